-- Runs a batch of steps atomically, at most once, and never after its sender has given up.
--
-- KEYS[1] is the sender's own key. It holds the highest number that the sender has used, the number
-- of the last batch that found data lost, and the reply to the last batch. ARGV is the prefix, this
-- batch's number, the last number that the sender saw acknowledged, the deadline, and a JSON list
-- of [step, arguments]. An empty batch bars all earlier ones, and fetches that reply.
--
-- The result is the time, the number of the loss, and the last reply, which names its batch.

local number, acknowledged, deadline = tonumber(ARGV[2]), tonumber(ARGV[3]), tonumber(ARGV[4])
local batch = cjson.decode(ARGV[5])
local highest, loss, reply = (call('GET', KEYS[1]) or '0 0 [0,[]]'):match('^(%d+) (%d+) (.*)$')

local function save()
  call('SET', KEYS[1], ARGV[2] .. ' ' .. loss .. ' ' .. reply, 'PX', LINK)
end

if number > tonumber(highest) and (#batch == 0 or now <= deadline) then
  if tonumber(highest) < acknowledged then loss = ARGV[2] end
  save()  -- Redis refuses a script for want of memory only at its first write.
  if #batch > 0 then
    local results = {}
    for i, step in ipairs(batch) do results[i] = steps[step[1]](unpack(step[2])) or false end
    save_windows()
    reply = cjson.encode({number, results})
    save()
  end
end
return {now, tonumber(loss), reply}
