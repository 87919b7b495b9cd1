-- Replicated records. A kind's log is a sorted set of their texts, by position. Its first member
-- is empty, and scores minus the time at which the log began. Each record has a key of its own too.

local FOREVER = now + 100 * 365 * 86400000

local function log_key(kind)
  return V3 .. 'log:' .. kind
end

local function score_at(key, rank)
  return tonumber(call('ZRANGE', key, rank, rank, 'WITHSCORES')[2]) or 0
end

local function supersedes(text, other)
  local mine, theirs = tonumber(text:match('%-?%d+')), tonumber(other:match('%-?%d+'))
  if mine ~= theirs then return mine > theirs end
  return text ~= other and sorts_after(text, other)
end

-- Release 0.2.0 has its revocations in one sorted set, and a revision that each change replaces.
-- Format 3 has the last revision whose changes are all in the log.
local function foreign_revision(kind)
  local revision = kind == 'revocation' and call('GET', V2 .. 'revision')
  return revision and revision ~= call('GET', V3 .. 'revision') and revision or ''
end

local function share_revocation(subject, version)
  local key, at = V2 .. 'revocations', version / 1000000
  -- Half a microsecond is what a version rounds away.
  if at - 0.0000006 > tonumber(call('ZSCORE', key, subject) or '-inf') then
    trim(key, (now - REVOCATION) / 1000)
    add(key, at, subject, now + REVOCATION)
    local revision = string.format('%d', tick())
    if foreign_revision('revocation') == '' then steps.took_in(revision) end
    call('SET', V2 .. 'revision', revision, 'PX', REVOCATION)
  end
end

function steps.foreign_revocations()
  local since = (now - REVOCATION) / 1000
  return call('ZRANGEBYSCORE', V2 .. 'revocations', since, '+inf', 'WITHSCORES')
end

function steps.took_in(revision)
  call('SET', V3 .. 'revision', revision, 'PX', 2 * REVOCATION)
end

-- As text, because cjson would round the numbers to 14 digits.
local function log_state(kind)
  local origin, last = score_at(log_key(kind), 0), score_at(log_key(kind), -1)
  return {string.format('%d', -origin), string.format('%d', last), foreign_revision(kind)}
end

function steps.write_records(kind, texts)
  local log, expiries, standing = log_key(kind), V3 .. 'expiring:' .. kind, {}
  local function remove(text)
    call('ZREM', log, text)
    call('ZREM', expiries, text)
  end
  local last = score_at(log, -1)
  if last == 0 then add(log, -tick(), '', FOREVER) end
  for _, text in ipairs(lowest(expiries, now, 100 + #texts)) do remove(text) end
  for i, text in ipairs(texts) do
    local key = V3 .. 'record:' .. kind .. ':' .. cjson.decode(text)[2]
    local stored = call('GET', key)
    if stored and supersedes(text, stored) then remove(stored) else text = stored or text end
    local version, name, _, expires = unpack(cjson.decode(text))
    local expiry = given(expires) and milliseconds(expires) or FOREVER
    if text ~= stored then set_until(key, text, expiry) end
    if not call('ZSCORE', log, text) then
      last = math.max(last + 1, tick())
      add(log, last, text, FOREVER)
      if given(expires) then add(expiries, expiry, text, FOREVER) end
    end
    if kind == 'revocation' then share_revocation(name, version) end
    standing[i] = text
  end
  return standing
end

function steps.read_records(kind, after, most)
  local page = call('ZRANGEBYSCORE', log_key(kind), '(' .. after, '+inf', 'LIMIT', 0, most)
  local last = #page > 0 and string.format('%d', call('ZSCORE', log_key(kind), page[#page]))
  return {page, last or after, foreign_revision(kind)}
end
