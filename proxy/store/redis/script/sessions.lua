-- A live session is a JSON object: its packed record, its place in the listings, its day, when in
-- the month it began, and who owns, reads and listens. Format 3 adds `more`, the running `total`,
-- and when it was `paused`. Release 0.2.0 keeps those as it finds them, so `paused_by` names the
-- owner for whom the pause holds.

-- A beat must still find an expired session, to take it out of its month's running sums.
local live_expiry = now + LIVE + 32 * 86400000

local function load_live(session)
  return get_json(V2 .. 'live:' .. session)
end

local function save_live(session, live)
  set_until(V2 .. 'live:' .. session, cjson.encode(live), live_expiry)
end

local function pause_of(live)
  return live.paused_by == live.owner and live.paused or nil
end

local function pause(live, moment)
  live.paused, live.paused_by = moment, moment and live.owner
end

-- Gives the running total, and the owner's last sign of life.
local function progress_of(session, live)
  local seconds, when = unpack(noted_totals(live.owner)[session] or {0, 0})
  local total = math.max(live.total or 0, milliseconds(seconds))
  return total, math.max(steps.last_beat(live.owner) or 0, when * 1000)
end

-- The arguments of unpack_live in proxy/store/packing.py, and then the owner.
local function view_of(session, live)
  local total, seen = progress_of(session, live)
  return {live.record, live.more or null, live.ending, total, pause_of(live) or seen, live.owner}
end

local function entry_of(session, live)
  return live and view_of(session, live) or load_closed(session)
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

local function hand_over(session, live, replica, living)
  if live.owner ~= replica then
    local total, seen = progress_of(session, live)
    local paused = pause_of(live) or not living[live.owner] and seen or nil
    disown(session, live.owner)
    own(session, replica)
    live.owner, live.total = replica, total
    pause(live, paused)
  end
  save_live(session, live)
end

local function unlist(facts, live)
  for _, key in ipairs(listings_of(facts)) do call('ZREM', key, live.place) end
  count_running(facts, live, -1, live_expiry)
end

local function forget(session, live)
  local facts, _, slots = unpack(cjson.decode(live.record))
  steps.release(session, slots)
  delete(V1 .. 'session:' .. session)
  delete(V2 .. 'live:' .. session)
  call('ZREM', V2 .. 'expiries', session)
  disown(session, live.owner)
  unlist(facts, live)
end

local function replace_record(session, live, new)
  local facts, _, slots = unpack(cjson.decode(live.record))
  local is_kept = {}
  for _, scope in ipairs(cjson.decode(new.record)[3]) do is_kept[scope] = true end
  for _, scope in ipairs(slots) do
    if not is_kept[scope] then steps.release(session, {scope}) end
  end
  unlist(facts, live)
  for _, part in ipairs({'record', 'more', 'place', 'day', 'begun'}) do live[part] = new[part] end
end

local function leave_order(replica, order)
  local key, text = V2 .. 'orders:' .. replica, cjson.encode(order)
  if not call('ZSCORE', key, text) then add(key, tick(), text, now + ORDER) end
end

function steps.enter(session, new, public_id, reservation, messages, price)
  local facts, _, slots = unpack(cjson.decode(new.record))
  if given(reservation) then steps.release(reservation, slots) end
  local live = load_live(session)
  local is_counted = live and live.owner ~= new.owner
  if live then
    extend_slots(session, cjson.decode(live.record)[3])
    live.ending = given(live.ending) or new.ending
    if live.owner == new.owner then replace_record(session, live, new) end
  elseif call('GET', V2 .. 'closed:' .. session) then
    return {entry_of(session), false}
  else
    take_slots(session, public_id, slots)
    post(messages)
  end
  if given(price) then note_price(facts[TENANT], price) end
  local kept = live or new
  save_live(session, kept)
  own(session, kept.owner)
  add(V2 .. 'expiries', now + LIVE, session, live_expiry)
  facts = live and cjson.decode(live.record)[1] or facts
  for _, key in ipairs(listings_of(facts)) do add(key, 0, kept.place, live_expiry) end
  count_running(facts, kept, is_counted and 0 or 1, live_expiry)
  return {entry_of(session, kept), not live}
end

function steps.save_progress(replica, sessions)
  local owned = {}
  for _, one in ipairs(sessions) do
    local session, total, paused = one[1], milliseconds(one[2]), given(one[3])
    local live = load_live(session)
    if live then
      live.total = math.max(live.total or 0, total)
      if live.owner == replica then
        pause(live, paused and milliseconds(paused) or nil)
        owned[session] = live.total > 0 and live.total or nil
      end
      save_live(session, live)
    end
  end
  if next(owned) and has_old_peer() then note_totals(replica, owned) end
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
  hand_over(session, live, owner, living)
  if not is_granted then return {entry_of(session, live), false, false} end
  local previous_reader = reader ~= replica and living[reader or ''] and reader
  return {entry_of(session, live), previous_reader or false, steps.take_backlog(session)}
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

-- Gives what is stored if it was closed before, or else whether this close counts as the first.
-- Without an expiry, the session is too old to record.
function steps.close(session, new, expiry, replica, messages, slots)
  local live = load_live(session)
  if live then
    forget(session, live)
    if live.owner ~= replica then leave_order(live.owner, {'closed', session, null}) end
  else
    steps.release(session, slots)
  end
  local stored = given(expiry) and load_closed(session)
  if not stored then charge(session, new, true) end
  if not given(expiry) then return live ~= false end
  if not stored then close_first(session, new, expiry, messages) end
  return stored or true
end

function steps.read_live(tenant, user, after, most)
  local found = {}
  if tenant == '' then return found end
  for _, place in ipairs(members_after(listing_key(tenant, user), after, most)) do
    local session = place:sub(PLACE_DIGITS + 1)
    local live = load_live(session)
    if live then found[#found + 1] = view_of(session, live) end
  end
  return found
end
