-- A live session is a JSON object: its packed record, its place in the listings, its day, when in
-- the month it began, and who owns, reads and listens. A closed one is lines: its day, its facts,
-- its first figure and any correction.

-- A beat must still find an expired session, to take it out of its month's running sums.
local live_expiry = now + LIVE + 32 * 86400000

local function load_live(session)
  return get_json(V2 .. 'live:' .. session)
end

local function save_live(session, live)
  set_until(V2 .. 'live:' .. session, cjson.encode(live), live_expiry)
end

local function entry_of(session, live)
  if live then return {live.record, live.ending, live.owner} end
  return call('GET', V2 .. 'closed:' .. session)
end

local function listing_key(tenant, user)
  return tenant_key('listed', given(tenant) or '', label_of(user))
end

local function listings_of(facts)
  local keys = {listing_key(null, null), listing_key(facts[TENANT], null)}
  if given(facts[USER]) then
    keys[3], keys[4] = listing_key(null, facts[USER]), listing_key(facts[TENANT], facts[USER])
  end
  return keys
end

local function own(session, replica)
  add(V2 .. 'owned:' .. replica, 0, session, live_expiry)
  add(V2 .. 'owners', 0, replica, live_expiry)
end

local function disown(session, replica)
  call('ZREM', V2 .. 'owned:' .. replica, session)
  if call('ZCARD', V2 .. 'owned:' .. replica) == 0 then call('ZREM', V2 .. 'owners', replica) end
end

local function hand_over(session, live, replica)
  if live.owner ~= replica then
    disown(session, live.owner)
    own(session, replica)
    live.owner = replica
  end
  save_live(session, live)
end

local function forget(session, live)
  local facts, _, slots = unpack(cjson.decode(live.record))
  steps.release(session, slots)
  delete(V1 .. 'session:' .. session)
  delete(V2 .. 'live:' .. session)
  call('ZREM', V2 .. 'expiries', session)
  for _, key in ipairs(listings_of(facts)) do call('ZREM', key, live.place) end
  disown(session, live.owner)
  count_running(facts, live, -1, live_expiry)
end

-- Whether each living replica is draining, and when it was seen.
local function living_replicas()
  local living = get_json(V2 .. 'replicas') or {}
  for name, replica in pairs(living) do
    if replica.seen <= now - DEAD_AFTER then living[name] = nil end
  end
  return living
end

local function serves(living, name)
  return living[name] and not living[name].draining
end

local function leave_order(replica, order)
  local key, text = V2 .. 'orders:' .. replica, cjson.encode(order)
  if not call('ZSCORE', key, text) then add(key, tick(), text, now + ORDER) end
end

function steps.enter(session, new, public_id, reservation, messages)
  local facts, _, slots = unpack(cjson.decode(new.record))
  if given(reservation) then steps.release(reservation, slots) end
  local live = load_live(session)
  if live then
    extend_slots(session, cjson.decode(live.record)[3])
  elseif call('GET', V2 .. 'closed:' .. session) then
    return {entry_of(session), false}
  else
    take_slots(session, public_id, slots)
    post(messages)
  end
  local kept = live or new
  save_live(session, kept)
  own(session, kept.owner)
  add(V2 .. 'expiries', now + LIVE, session, live_expiry)
  facts = live and cjson.decode(live.record)[1] or facts
  for _, key in ipairs(listings_of(facts)) do add(key, 0, kept.place, live_expiry) end
  count_running(facts, kept, live and 0 or 1, live_expiry)
  return {entry_of(session, kept), not live}
end

function steps.find(session)
  return entry_of(session, load_live(session))
end

function steps.leave_backlog(session, sealed)
  call('SET', V2 .. 'backlog:' .. session, sealed, 'PX', BACKLOG)
end

function steps.take_backlog(session)
  local backlog = call('GET', V2 .. 'backlog:' .. session)
  if backlog then delete(V2 .. 'backlog:' .. session) end
  return backlog
end

function steps.claim(session, replica, for_client)
  local live = load_live(session)
  if not live then return {entry_of(session), false, for_client and steps.take_backlog(session)} end
  local living, listeners = living_replicas(), {}
  local owner = serves(living, live.owner) and live.owner or replica
  for _, name in ipairs(live.listeners or {}) do
    if name ~= replica and living[name] then
      listeners[#listeners + 1] = name
      if serves(living, name) then owner = name end
    end
  end
  if for_client then listeners[#listeners + 1], owner = replica, replica end
  local reader, is_granted = live.reader, owner == replica
  live.listeners, live.reader = listeners, is_granted and replica or reader
  hand_over(session, live, owner)
  if not is_granted then return {entry_of(session, live), false, false} end
  local rival = reader ~= replica and living[reader or ''] and reader
  return {entry_of(session, live), rival or false, steps.take_backlog(session)}
end

function steps.tell(order, replica)
  local kind, session, reason = unpack(order)
  local live = load_live(session)
  if live and kind == 'end' and not given(live.ending) then
    live.ending = reason
    save_live(session, live)
  end
  local recipient = given(replica) or live and live.owner
  if recipient then leave_order(recipient, order) end
  return live ~= false
end

-- Gives whether it is the first close, and the record as it was if this one corrects it. Without
-- an expiry, the session is too old to book.
function steps.close(session, day, facts, figure, expiry, replica, messages)
  local live, key = load_live(session), V2 .. 'closed:' .. session
  if live then
    forget(session, live)
    if live.owner ~= replica then leave_order(live.owner, {'closed', session, null}) end
  end
  if not given(expiry) then return {live ~= false, false} end
  local before, new = call('GET', key), cjson.decode(figure)
  if not before then
    local whose = cjson.decode(facts)
    expiry = expiry_of(day, expiry)
    set_until(key, table.concat({day, facts, figure}, '\n'), expiry)
    add(tenant_key('closed-on', whose[TENANT], day), 0, session, expiry)
    add_to_totals(whose, day, total_of(new, 1), expiry)
    post(messages)
    return {true, false}
  end
  local lines = {}
  for line in before:gmatch('[^\n]+') do lines[#lines + 1] = line end
  local old = cjson.decode(lines[#lines])
  if not is_worthier(new, old) then return {false, false} end
  expiry, lines[4] = expiry_of(lines[1], expiry), figure
  set_until(key, table.concat(lines, '\n'), expiry)
  local change = total_of(new, 1)
  for i, less in ipairs(total_of(old, -1)) do change[i] = change[i] + less end
  add_to_totals(cjson.decode(lines[2]), lines[1], change, expiry)
  return {false, before}
end

function steps.read_live(tenant, user, after, most)
  local found = {}
  if tenant == '' then return found end
  for _, place in ipairs(members_after(listing_key(tenant, user), after, most)) do
    local live = load_live(place:sub(PLACE_DIGITS + 1))
    if live then found[#found + 1] = {live.record, live.ending} end
  end
  return found
end
