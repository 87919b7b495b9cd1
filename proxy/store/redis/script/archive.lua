-- For backup and restore. Only `scan` goes beyond the commands that the proxy needs.

-- The names, without the prefix, that match any of the Lua patterns. False if SCAN is refused.
function steps.scan(cursor, patterns)
  local stem, names = ARGV[1] .. ':', {}
  local reply = redis.pcall('SCAN', cursor, 'MATCH', stem:gsub('%p', '\\%0') .. '*', 'COUNT', 500)
  if reply.err then return false end
  for _, key in ipairs(reply[2]) do
    local name = key:sub(#stem + 1)
    for _, pattern in ipairs(patterns) do
      if name:find(pattern) then
        names[#names + 1] = name
        break
      end
    end
  end
  return {reply[1], names}
end

function steps.read_keys(names)
  local found = {}
  for _, name in ipairs(names) do
    local key = ARGV[1] .. ':' .. name
    local text = call('GET', key)
    if text then found[#found + 1] = {name, text, call('PTTL', key)} end
  end
  return found
end

-- Gives a page, and the score to go on from, which is false at the end.
function steps.read_messages(receiver, after, most)
  local posted, found = outbox_key(receiver, 'posted'), {}
  local page = call('ZRANGEBYSCORE', posted, '(' .. after, '+inf', 'WITHSCORES', 'LIMIT', 0, most)
  for i = 1, #page, 2 do
    local message = get_json(outbox_key(receiver, 'message:' .. page[i]))
    if message then found[#found + 1] = {page[i], message[2]} end
  end
  return {found, #page == 2 * most and page[#page]}
end

function steps.restore_charge(session, text)
  local key = V3 .. 'charge:' .. session
  local before = call('GET', key)
  if not before and load_closed(session) then return false end
  charge(session, {charge = text}, true)
  return call('GET', key) ~= before
end
