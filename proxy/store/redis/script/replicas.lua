-- The heartbeat. It reads replicas and owners, and no session but those that have expired.

local function save_replicas(living)
  call('SET', V2 .. 'replicas', cjson.encode(living), 'PX', DEAD_AFTER)
end

local function absent_owners(replica, living)
  local absent = {}
  for _, owner in ipairs(call('ZRANGE', V2 .. 'owners', 0, -1)) do
    if owner ~= replica and not serves(living, owner) then absent[#absent + 1] = owner end
  end
  return absent
end

function steps.beat(replica, draining, moment, kinds, sample)
  for _, session in ipairs(lowest(V2 .. 'expiries', now, 100)) do
    local live = load_live(session)
    if live then forget(session, live) else call('ZREM', V2 .. 'expiries', session) end
  end
  for name, known in pairs(known_replicas()) do
    if not known.format then save_beat(name, known.seen) end
  end
  save_beat(replica, moment)
  local living, others = living_replicas(), {}
  local has_lapsed = not living[replica]
  living[replica] = {seen = now, draining = draining, format = 3}
  save_replicas(living)
  for name in pairs(living) do
    if name ~= replica then others[name] = serves(living, name) end
  end
  local orders = lowest(V2 .. 'orders:' .. replica, '+inf', ORDERS_PER_BEAT)
  if #orders > 0 then call('ZREM', V2 .. 'orders:' .. replica, unpack(orders)) end
  local has_orphans = #absent_owners(replica, living) > 0
  local logs, has_evicted = {}, false
  for _, kind in ipairs(kinds) do logs[kind] = log_state(kind) end
  for _, one in ipairs(sample) do has_evicted = has_evicted or not is_whole(unpack(one)) end
  return {has_lapsed, others, has_orphans, orders, logs, has_evicted}
end

function steps.adopt(replica, most)
  local adopted, living = {}, living_replicas()
  for _, owner in ipairs(absent_owners(replica, living)) do
    for _, session in ipairs(lowest(V2 .. 'owned:' .. owner, '+inf', most - #adopted)) do
      local live = load_live(session)
      if live then
        hand_over(session, live, replica, living)
        adopted[#adopted + 1] = view_of(session, live)
      end
      disown(session, owner)
    end
    if call('ZCARD', V2 .. 'owned:' .. owner) == 0 then call('ZREM', V2 .. 'owners', owner) end
  end
  return adopted
end

function steps.retire(replica)
  local living = living_replicas()
  living[replica] = nil
  save_replicas(living)
end
