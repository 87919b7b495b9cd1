-- Slots and notes, in format 1. A scope is one sorted set of expiry times, and a second, which
-- orders the sessions by their last check.

local function sets_of(scope)
  local stem = V1 .. 'sessions:' .. scope
  return stem .. ':leases', stem .. ':checks'
end

local function lease(scope, holder, expiry)
  local leases, checks = sets_of(scope)
  call('ZADD', leases, expiry, holder)
  local last = call('ZRANGE', leases, -1, -1, 'WITHSCORES')[2]
  call('PEXPIREAT', leases, last)
  call('PEXPIREAT', checks, last)
end

local function take_slots(session, public_id, scopes)
  for _, scope in ipairs(scopes) do
    local _, checks = sets_of(scope)
    call('ZADD', checks, now, session)
    lease(scope, session, now + LIVE)
  end
  if #scopes > 0 then call('SET', V1 .. 'session:' .. session, public_id, 'PX', LIVE) end
end

local function extend_slots(session, scopes)
  for _, scope in ipairs(scopes) do
    if call('ZSCORE', (sets_of(scope)), session) then lease(scope, session, now + LIVE) end
  end
  call('PEXPIRE', V1 .. 'session:' .. session, LIVE)
end

function steps.release(holder, scopes)
  for _, scope in ipairs(scopes) do
    local leases, checks = sets_of(scope)
    call('ZREM', leases, holder)
    call('ZREM', checks, holder)
  end
end

function steps.reserve(reservation, caps, duration)
  for _, cap in ipairs(caps) do
    local scope, leases = cap[1], sets_of(cap[1])
    for _, expired in ipairs(lowest(leases, now, -1)) do steps.release(expired, {scope}) end
    if call('ZCARD', leases) >= cap[2] and not call('ZSCORE', leases, reservation) then
      return scope
    end
  end
  if duration > 0 then
    for _, cap in ipairs(caps) do lease(cap[1], reservation, now + duration) end
  end
end

function steps.hold(session, public_id, scopes, instead_of)
  steps.release(instead_of, scopes)
  if not call('GET', V2 .. 'closed:' .. session) then take_slots(session, public_id, scopes) end
end

function steps.suspects(scope, most)
  local _, checks = sets_of(scope)
  local last = tonumber(call('ZRANGE', checks, -1, -1, 'WITHSCORES')[2]) or now
  local public_ids = {}
  for turn, session in ipairs(lowest(checks, '+inf', most)) do
    call('ZADD', checks, math.max(now, last) + turn, session)
    public_ids[#public_ids + 1] = call('GET', V1 .. 'session:' .. session) or nil
  end
  return public_ids
end

function steps.read_note(name)
  return call('GET', V1 .. name)
end

function steps.write_note(name, text, duration)
  local before = call('GET', V1 .. name)
  set_until(V1 .. name, text, now + duration)
  return before
end
