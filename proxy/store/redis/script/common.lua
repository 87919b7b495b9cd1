-- The files of this folder are joined into one script, which starts here and ends in batch.lua.
--
-- It keeps to Redis 5, and to the commands that release 0.1.0 used, so that an ACL written for
-- that release still serves. Keys of formats 1 and 2 are shared with the replicas of 0.1.0 and
-- 0.2.0, which run their own scripts on them. Every key expires, but for those of balances.lua.

local V1, V2, V3 = ARGV[1] .. ':1:', ARGV[1] .. ':2:', ARGV[1] .. ':3:'
local call, null = redis.call, cjson.null
local time = call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
local steps = {}

local function given(value)
  return value ~= null and value
end

local function milliseconds(seconds)
  return math.floor(seconds * 1000 + 0.5)
end

local function delete(key)
  call('PEXPIRE', key, 0)
end

local function get_json(key)
  local text = call('GET', key)
  return text and cjson.decode(text)
end

local function set_until(key, text, expiry)
  call('SET', key, text, 'PX', math.max(1, expiry - now))
end

-- A sorted set is kept for its longest-lived member.
local function add(key, score, member, expiry)
  call('ZADD', key, score, member)
  if call('PTTL', key) < expiry - now then call('PEXPIREAT', key, expiry) end
end

local function lowest(key, highest_score, most)
  return call('ZRANGEBYSCORE', key, '-inf', highest_score, 'LIMIT', 0, most)
end

local function trim(key, highest_score)
  for _, member in ipairs(lowest(key, highest_score, 100)) do call('ZREM', key, member) end
end

-- Rises with every call in a batch, so that a score can keep their order.
local microseconds = time[1] * 1000000 + time[2]
local function tick()
  microseconds = microseconds + 1
  return microseconds
end

-- By bytes, as a sorted set does it. Lua's own comparison follows the server's locale.
local function sorts_after(text, other)
  for i = 1, math.min(#text, #other) do
    local mine, theirs = text:byte(i), other:byte(i)
    if mine ~= theirs then return mine > theirs end
  end
  return #text > #other
end

-- Of a set whose scores are all 0: how many members do not sort after the text.
local function count_up_to(key, text)
  local low, high = 0, call('ZCARD', key)
  while low < high do
    local middle = math.floor((low + high) / 2)
    if sorts_after(call('ZRANGE', key, middle, middle)[1], text) then
      high = middle
    else
      low = middle + 1
    end
  end
  return low
end

local function members_after(key, after, most)
  local low = given(after) and count_up_to(key, after) or 0
  return call('ZRANGE', key, low, low + most - 1)
end

-- A key's parts are a tenant's name, then fixed words, and only then a user's own text.
local function tenant_key(family, tenant, rest, format)
  local name = tenant:gsub('[%%:]', {['%'] = '%25', [':'] = '%3A'})
  return (format or V2) .. family .. ':' .. name .. ':' .. rest
end

local function label_of(name)
  return given(name) and '=' .. name or ''
end
