-- Webhooks that wait. A message is [attempts, body], and each receiver has two sorted sets of
-- ids, by when they were posted and when they are due, in microseconds.

local function outbox_key(receiver, part)
  return tenant_key('outbox', receiver, part)
end

function steps.discard(receiver, id)
  call('ZREM', outbox_key(receiver, 'posted'), id)
  call('ZREM', outbox_key(receiver, 'due'), id)
  delete(outbox_key(receiver, 'message:' .. id))
end

local function post(messages)
  for _, message in ipairs(messages) do
    local receiver, id, body = unpack(message)
    local key, posted = outbox_key(receiver, 'message:' .. id), outbox_key(receiver, 'posted')
    if call('SET', key, cjson.encode({0, body}), 'PX', OUTBOX, 'NX') then
      local moment = tick()
      add(posted, moment, id, now + OUTBOX)
      add(outbox_key(receiver, 'due'), moment, id, now + OUTBOX)
      if call('ZCARD', posted) > OUTBOX_MESSAGES then
        steps.discard(receiver, call('ZRANGE', posted, 0, 0)[1])
        call('INCR', outbox_key(receiver, 'dropped'))
        call('PEXPIRE', outbox_key(receiver, 'dropped'), OUTBOX)
      end
    end
  end
end

function steps.post(messages, once)
  if given(once) and not call('SET', V2 .. 'once:' .. once, '', 'PX', ONCE, 'NX') then
    return false
  end
  post(messages)
  return true
end

function steps.due(receiver, most, hold)
  local due, deliveries = outbox_key(receiver, 'due'), {}
  -- After a step back of the clock, these would wait for as long as the step.
  local by_age = outbox_key(receiver, 'posted')
  for _, id in ipairs(call('ZRANGEBYSCORE', by_age, tick() + 1e6, '+inf', 'LIMIT', 0, most)) do
    call('ZADD', by_age, tick(), id)
    call('ZADD', due, tick(), id)
  end
  for _, id in ipairs(lowest(due, tick(), most)) do
    local message = get_json(outbox_key(receiver, 'message:' .. id))
    local posted = call('ZSCORE', outbox_key(receiver, 'posted'), id)
    if message and posted then
      call('ZADD', due, tick() + hold * 1000, id)
      deliveries[#deliveries + 1] = {id, message[2], posted, message[1]}
    else
      steps.discard(receiver, id)
    end
  end
  return deliveries
end

function steps.postpone(receiver, id, delay)
  local key = outbox_key(receiver, 'message:' .. id)
  local message = get_json(key)
  if message then
    set_until(key, cjson.encode({message[1] + 1, message[2]}), now + call('PTTL', key))
    add(outbox_key(receiver, 'due'), tick() + delay * 1000, id, now + OUTBOX)
  end
end

function steps.outbox(receiver)
  local posted = outbox_key(receiver, 'posted')
  local oldest = call('ZRANGE', posted, 0, 0, 'WITHSCORES')[2]
  return {call('ZCARD', posted), oldest or false, call('GET', outbox_key(receiver, 'dropped'))}
end
