-- Release 0.2.0 keeps each replica's running totals in one note, as {session: [seconds, when]},
-- and the names of those replicas in another. Whoever adopts a session looks there.

local TOTALS_KEPT = 3600000
local notes = {}  -- Those that this batch has read.

local function noted_totals(replica)
  notes[replica] = notes[replica] or get_json(V1 .. 'totals:' .. replica) or {}
  return notes[replica]
end

local function has_old_peer()
  for _, replica in pairs(living_replicas()) do
    if not replica.format then return true end
  end
end

local function note_totals(replica, totals)
  local note, seconds = noted_totals(replica), math.floor(now / 1000)
  for session, noted in pairs(note) do
    local is_stale = noted[2] < seconds - 60
    if is_stale and not call('ZSCORE', V2 .. 'owned:' .. replica, session) then
      note[session] = nil
    end
  end
  for session, total in pairs(totals) do note[session] = {total / 1000, seconds} end
  call('SET', V1 .. 'totals:' .. replica, cjson.encode(note), 'PX', TOTALS_KEPT)
  local names = call('GET', V1 .. 'totals') or ''
  if not names:find(replica, 1, true) then names = names .. ' ' .. replica end
  call('SET', V1 .. 'totals', names, 'PX', TOTALS_KEPT)
end
