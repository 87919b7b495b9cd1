-- A closed session is lines: its day, its facts, its first figure and any latest one. `more` has
-- its whole history. The rule that merges figures is in proxy/store/history.py.

local function load_closed(session)
  local record = call('GET', V2 .. 'closed:' .. session)
  return record and {record = record, more = call('GET', V3 .. 'closed:' .. session) or null}
end

local function save_closed(session, new, expiry)
  set_until(V2 .. 'closed:' .. session, new.record, expiry)
  set_until(V3 .. 'closed:' .. session, new.more, expiry)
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
  add_to_totals(cjson.decode(new.facts), new.day, new.change, expiry)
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

function steps.read_closed(tenant, day, after, most)
  local found = {}
  for _, session in ipairs(members_after(tenant_key('closed-on', tenant, day), after, most)) do
    found[#found + 1] = load_closed(session) or nil
  end
  return found
end
