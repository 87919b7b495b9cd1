-- Runs a batch of steps atomically, at most once, and never after its sender has given up.
--
-- KEYS[1] is the sender's own key. It holds the highest number that the sender has used, and the
-- reply to its last batch. ARGV is the prefix, this batch's number, its deadline, and a JSON list
-- of [step, arguments]. An empty batch bars all earlier ones, and fetches that reply.
--
-- The result is the time and the last reply, which names the batch that it answers.

local number, deadline, batch = tonumber(ARGV[2]), tonumber(ARGV[3]), cjson.decode(ARGV[4])
local highest, reply = (call('GET', KEYS[1]) or '0 [0,[]]'):match('^(%d+) (.*)$')
if number <= tonumber(highest) or (#batch > 0 and now > deadline) then return {now, reply} end

-- Redis refuses a script for want of memory only at its first write.
call('SET', KEYS[1], ARGV[2] .. ' ' .. reply, 'PX', REPLY)
if #batch > 0 then
  local results = {}
  for i, step in ipairs(batch) do results[i] = steps[step[1]](unpack(step[2])) or false end
  save_windows()
  reply = cjson.encode({number, results})
  call('SET', KEYS[1], ARGV[2] .. ' ' .. reply, 'PX', REPLY)
end
return {now, reply}
