-- A closed session is lines: its day, its facts, its first figure and any latest one. `more` has
-- its whole history. The rule that merges figures is in proxy/store/history.py.

local function load_closed(session)
  local record = call('GET', V2 .. 'closed:' .. session)
  return record and {record = record, more = call('GET', V3 .. 'closed:' .. session) or null}
end

local function save_closed(session, new, expiry)
  set_until(V2 .. 'closed:' .. session, new.record, expiry)
  local more, noted = new.more, call('GET', V1 .. 'error:' .. session)
  if noted and not cjson.decode(more).error then
    more = more:sub(1, -2) .. ',"error":' .. cjson.encode(noted) .. '}'
  end
  set_until(V3 .. 'closed:' .. session, more, expiry)
end

local function close_first(session, new, expiry, messages)
  local facts = cjson.decode(new.facts)
  local listing = tenant_key('closed-on', facts[TENANT], new.day)
  expiry = expiry_of(new.day, expiry)
  save_closed(session, new, expiry)
  -- If it is listed, its record was evicted, and the totals have counted it.
  if not call('ZSCORE', listing, session) then
    add(listing, 0, session, expiry)
    add_to_totals(facts, new.day, new.change, expiry)
    index(facts, new, expiry)
  end
  post(messages)
end

function steps.rewrite(session, expected, new, withdrawn, posted)
  local stored = load_closed(session)
  if not stored or stored.record ~= expected.record or stored.more ~= expected.more then
    return false
  end
  local expiry = expiry_of(new.day, now + call('PTTL', V2 .. 'closed:' .. session))
  save_closed(session, new, expiry)
  local facts = cjson.decode(new.facts)
  if math.max(unpack(new.change)) > 0 or math.min(unpack(new.change)) < 0 then
    add_to_totals(facts, new.day, new.change, expiry)
  end
  charge(session, new, false)
  if is_indexed(facts[TENANT], new.day, new.place) then
    add_to_cells(facts[TENANT], new, new.cell_change, expiry)
  else
    index(facts, new, expiry)
  end
  for _, message in ipairs(withdrawn) do steps.discard(message[1], message[2]) end
  post(posted)
  return true
end

-- Whether the keys of a closed session are all there. PTTL does not count as a use of a key.
local function is_whole(session, tenant, headings)
  for _, heading in ipairs(headings) do
    if call('PTTL', totals_key(tenant, unpack(heading))) == -2 then return false end
  end
  return call('PTTL', V2 .. 'closed:' .. session) ~= -2
end

-- A short page means that the day is done, so it reads on past any evicted record.
function steps.read_closed(tenant, day, after, most)
  local found = {}
  while after and #found < most do
    local sessions = members_after(tenant_key('closed-on', tenant, day), after, most - #found)
    for _, session in ipairs(sessions) do found[#found + 1] = load_closed(session) or nil end
    after = sessions[#sessions]
  end
  return found
end

-- Release 0.2.0 closes without listing, and corrects without `more`.
function steps.read_unindexed(tenant, day, after, most)
  local found, sessions = {}, members_after(tenant_key('closed-on', tenant, day), after, most)
  for _, session in ipairs(sessions) do
    local stored = load_closed(session)
    if stored then
      local started, latest = stored.record:match('(%d+)%]\n'), stored.record:match('.*\n(.*)')
      local place = day:gsub('-', '') .. string.format('%05d', started % 86400) .. session
      local is_seen = given(stored.more) and stored.more:find(latest, 1, true)
      if not (is_seen and is_indexed(tenant, day, place)) then found[#found + 1] = stored end
    end
  end
  return {found, sessions[#sessions] or false}
end

function steps.read_ended(tenant, user, months, first, before, most)
  local found = {}
  if tenant == '' then return found end
  for _, month in ipairs(months) do
    local key = ended_key(tenant, user, month)
    local high = count_up_to(key, before)
    -- The one at `before` itself may be among them.
    local places = high > 0 and call('ZRANGE', key, math.max(0, high - most - 1), high - 1) or {}
    for i = #places, 1, -1 do
      if #found == most or sorts_after(first, places[i]) then return found end
      if places[i] ~= before then found[#found + 1] = load_closed(places[i]:sub(14)) or nil end
    end
  end
  return found
end
