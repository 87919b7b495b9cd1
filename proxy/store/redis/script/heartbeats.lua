-- Which replicas are alive, and the time of each one's last heartbeat.

-- When each was seen and whether it is draining. Release 0.2.0 gives no `format`.
local function known_replicas()
  return get_json(V2 .. 'replicas') or {}
end

local function living_replicas()
  local living = known_replicas()
  for name, replica in pairs(living) do
    if replica.seen <= now - DEAD_AFTER then living[name] = nil end
  end
  return living
end

local function serves(living, name)
  return living[name] and not living[name].draining
end

local last_beats = {}  -- Those that this batch has read or written.

local function save_beat(name, moment)
  call('SET', V3 .. 'beat:' .. name, moment, 'PX', LIVE)
  last_beats[name] = moment
end

function steps.last_beat(name)
  if last_beats[name] == nil then
    local known = known_replicas()[name]
    local old = known and not known.format and known.seen
    last_beats[name] = old or tonumber(call('GET', V3 .. 'beat:' .. name)) or false
  end
  return last_beats[name]
end
