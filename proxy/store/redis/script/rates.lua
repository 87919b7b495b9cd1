-- Moving windows, as in proxy/accounts/windows.py. Each is read and written once in a batch.
--
-- A window is stored as [when the fixed counter ends, our share of it, then time and count of each
-- slice]. The fixed counter is format 1's. We raise it, so that old replicas see our requests, and
-- whatever else is in it came from them and counts until it ends.

local windows = {}

local function load_window(key, length)
  local stored = get_json(V2 .. 'rate:' .. key) or {0, 0}
  local window = {length = length, used = 0, slices = {}, ours = 0}
  for i = 3, #stored, 2 do
    if stored[i] > now - length then
      window.used = window.used + stored[i + 1]
      window.slices[#window.slices + 1] = stored[i]
      window.slices[#window.slices + 1] = stored[i + 1]
    end
  end
  local left = call('PTTL', V1 .. key)
  window.fixed = left > 0 and tonumber(call('GET', V1 .. key)) or 0
  window.fixed_ends = now + (left > 0 and left or length)
  -- The next counter ends at least a second later.
  if math.abs(window.fixed_ends - stored[1]) < 500 then
    window.ours = math.min(stored[2], window.fixed)
  end
  window.theirs = window.fixed - window.ours
  windows[key] = window
  return window
end

local function frees_in(window, amount)
  local slices, theirs = window.slices, window.theirs
  local used = window.used + theirs
  if used == 0 then return window.length end
  local enough = math.min(amount, used) - 1
  for i = 1, #slices, 2 do
    local leaves = slices[i] + window.length
    if theirs > 0 and window.fixed_ends <= leaves then
      used, theirs = used - theirs, 0
      if used <= enough then break end
    end
    used = used - slices[i + 1]
    if used <= enough then return leaves - now end
  end
  return window.fixed_ends - now
end

local function record(window)
  local slices, width = window.slices, window.length / WINDOW_SLICES
  local last = #slices - 1
  if last > 0 and math.floor(slices[last] / width) >= math.floor(now / width) then
    slices[last], slices[last + 1] = now, slices[last + 1] + 1
  else
    slices[last + 2], slices[last + 3] = now, 1
  end
  window.used, window.ours, window.fixed = window.used + 1, window.ours + 1, window.fixed + 1
  window.has_changed = true
end

function steps.count(quotas)
  local found, has_room = {}, true
  for i, quota in ipairs(quotas) do
    local window = windows[quota[1]] or load_window(quota[1], quota[3] * 1000)
    found[i] = {window.used + window.theirs, frees_in(window, quota[2])}
    has_room = has_room and found[i][1] < quota[2]
  end
  if has_room then
    for _, quota in ipairs(quotas) do record(windows[quota[1]]) end
  end
  return found
end

local function save_windows()
  for key, window in pairs(windows) do
    if window.has_changed then
      local stored = cjson.encode({window.fixed_ends, window.ours, unpack(window.slices)})
      set_until(V2 .. 'rate:' .. key, stored, now + window.length)
      call('SET', V1 .. key, window.fixed)
      call('PEXPIREAT', V1 .. key, window.fixed_ends)
    end
  end
end
