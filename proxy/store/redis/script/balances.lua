-- Prepaid balances, as in proxy/store/sqlite/balances.py. Amounts are whole thousandths.
-- Retention must never change a balance, so these keys alone have no expiry.

local GRANTED, RATE = 1, 4  -- Of [granted, grants, charged, rate, round_up_seconds].

local function balance_key(tenant, user)
  return tenant_key('balance', tenant, label_of(user), V3)
end

-- The first three are added to, and the last two raised. cjson would round them to 14 digits.
local function change_balance(tenant, user, changes)
  local key, sums = balance_key(tenant, user), {}
  local before = get_json(key) or {0, 0, 0, 0, 0}
  for i, change in ipairs(changes) do
    sums[i] = string.format('%d', i < RATE and before[i] + change or math.max(before[i], change))
  end
  call('SET', key, '[' .. table.concat(sums, ',') .. ']')
end

-- An id's key has a line for each grant, which is one unless the store has lost data.
function steps.grant(tenant, id, line, is_restored)
  local key = tenant_key('grant', tenant, id, V3)
  local known, user, credits = call('GET', key), unpack(cjson.decode(line))
  if known and ('\n' .. known):find('\n' .. line .. '\n', 1, true) then return 'known' end
  if not is_restored then
    if known then return 'conflict' end
    local balance = get_json(balance_key(tenant, user))
    if math.abs((balance and balance[GRANTED] or 0) + credits) > MOST then return 'too_much' end
  end
  call('SET', key, (known or '') .. line .. '\n')
  change_balance(tenant, user, {credits, 1, 0, 0, 0})
  return 'added'
end

function steps.balances(accounts, months)
  local found = {}
  for i, account in ipairs(accounts) do
    local tenant, user = unpack(account)
    found[i] = {call('GET', balance_key(tenant, user))}
    for m, month in ipairs(months) do
      found[i][m + 1] = call('GET', running_key(tenant, month, label_of(user)))
    end
  end
  return found
end

local function note_price(tenant, price)
  local users, rate, round_up_seconds = unpack(price)
  for _, user in ipairs(users) do change_balance(tenant, user, {0, 0, 0, rate, round_up_seconds}) end
end

-- A charge is the list of proxy/store/credits.py.
local function draw(charge, sign)
  local tenant, users, credits = unpack(charge)
  for _, user in ipairs(users) do change_balance(tenant, user, {0, 0, sign * credits, 0, 0}) end
end

-- Replaces what the session has drawn so far.
local function charge(session, closed, only_if_better)
  local key, new = V3 .. 'charge:' .. session, given(closed.charge) and cjson.decode(closed.charge)
  if only_if_better and not new then return end
  local old = get_json(key)
  if old and only_if_better then
    local is_better = new[4] > old[4] or new[4] == old[4] and new[5] > old[5]
    if closed.is_guess or not is_better then return end
  end
  if old then draw(old, -1) end
  if new then
    call('SET', key, closed.charge)
    draw(new, 1)
  elseif old then
    delete(key)
  end
end
