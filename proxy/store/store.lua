-- The operations of memory.py, for Redis. One call runs a whole batch, atomically.
--
-- ARGV[1] is a JSON list of [operation, number of keys, arguments]; KEYS holds all their keys in
-- order. A lease scope is one sorted set of expiry times, and a second, which orders the
-- confirmed leases by their last check.

local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
local operations = {}

local function outlive_members(leases, checks)
  local last = redis.call('ZRANGE', leases, -1, -1, 'WITHSCORES')[2]
  redis.call('PEXPIREAT', leases, last)
  redis.call('PEXPIREAT', checks, last)
end

function operations.count(keys, rates)
  local result = {0}
  for i, key in ipairs(keys) do
    result[2 * i] = tonumber(redis.call('GET', key)) or 0
    result[2 * i + 1] = redis.call('PTTL', key)
    if result[1] == 0 and result[2 * i] >= rates[i][1] then result[1] = i end
  end
  for i, key in ipairs(keys) do
    local fresh = result[2 * i + 1] < 0
    if fresh then result[2 * i + 1] = rates[i][2] end
    if result[1] == 0 then
      result[2 * i] = redis.call('INCR', key)
      if fresh then redis.call('PEXPIRE', key, rates[i][2]) end
    end
  end
  return result
end

function operations.reserve(keys, member, caps, hold)
  for i, cap in ipairs(caps) do
    local leases, checks = keys[2 * i - 1], keys[2 * i]
    for _, expired in ipairs(redis.call('ZRANGEBYSCORE', leases, '-inf', now)) do
      redis.call('ZREM', leases, expired)
      redis.call('ZREM', checks, expired)
    end
    if redis.call('ZCARD', leases) >= cap and not redis.call('ZSCORE', leases, member) then
      return i
    end
  end
  if hold > 0 then
    for i = 1, #keys, 2 do
      redis.call('ZADD', keys[i], now + hold, member)
      outlive_members(keys[i], keys[i + 1])
    end
  end
  return 0
end

function operations.confirm(keys, reserved, member, duration)
  for i = 1, #keys, 2 do
    redis.call('ZREM', keys[i], reserved)
    redis.call('ZADD', keys[i], now + duration, member)
    redis.call('ZADD', keys[i + 1], now, member)
    outlive_members(keys[i], keys[i + 1])
  end
end

function operations.release(keys, member)
  for _, key in ipairs(keys) do redis.call('ZREM', key, member) end
end

function operations.suspects(keys, most)
  local checks = keys[2]
  local members = redis.call('ZRANGE', checks, 0, most - 1)
  local last = tonumber(redis.call('ZRANGE', checks, -1, -1, 'WITHSCORES')[2]) or now
  for i, member in ipairs(members) do
    redis.call('ZADD', checks, math.max(now, last) + i, member)
  end
  return members
end

function operations.recall(keys)
  return redis.call('GET', keys[1])
end

function operations.swap(keys, value, duration)
  local previous = redis.call('GET', keys[1])
  redis.call('SET', keys[1], value, 'PX', duration)
  return previous
end

local results, used = {}, 0
for i, call in ipairs(cjson.decode(ARGV[1])) do
  local keys = {unpack(KEYS, used + 1, used + call[2])}
  used = used + call[2]
  results[i] = operations[call[1]](keys, unpack(call[3])) or cjson.null
end
return cjson.encode(results)
