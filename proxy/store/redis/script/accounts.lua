-- Totals and spend, as in proxy/store/totals.py. Facts are the list of proxy/store/packing.py.

local TENANT, USER, MODEL = 2, 3, 5
local SHARED_SUMS = 5  -- Release 0.2.0 reads this many. The others have a key of format 3.

-- Gives the new sums, and whether the key is new. cjson would round them to 14 digits.
local function add_sums(key, changes, expiry)
  local before, sums = get_json(key), {}
  for i, change in ipairs(changes) do
    sums[i] = string.format('%d', change + (before and before[i] or 0))
  end
  set_until(key, '[' .. table.concat(sums, ',') .. ']', expiry)
  return sums, not before
end

local function totals_key(tenant, period, kind, label, format)
  return tenant_key('totals', tenant, period .. ':' .. kind .. ':' .. label, format)
end

local function running_key(tenant, period, label)
  return tenant_key('running', tenant, period .. ':' .. label)
end

local function day_number(day)
  return tonumber((day:gsub('-', '')))
end

-- A month expires as a whole, even if the retention changes, so its total is the sum of its days.
local function expiry_of(day, proposed)
  local key = V2 .. 'month:' .. day:sub(1, 7)
  local expiry = tonumber(call('GET', key))
  if not expiry then set_until(key, proposed, proposed) end
  return expiry or proposed
end

local function add_to_totals(facts, day, change, expiry)
  local tenant = facts[TENANT]
  local labels = {user = label_of(facts[USER]), model = label_of(facts[MODEL])}
  local shared, more = {unpack(change, 1, SHARED_SUMS)}, {unpack(change, SHARED_SUMS + 1)}
  local has_more = math.max(unpack(more)) > 0 or math.min(unpack(more)) < 0
  local function add_is_first(period, kind, label)
    if has_more then add_sums(totals_key(tenant, period, kind, label, V3), more, expiry) end
    return select(2, add_sums(totals_key(tenant, period, kind, label), shared, expiry))
  end
  for _, period in ipairs({day, day:sub(1, 7)}) do
    if add_is_first(period, 'all', '') and period == day then
      local days = tenant_key('days', tenant, '')
      add(days, day_number(day), day, expiry)
      trim(days, day_number(day) - 110000)  -- Eleven years, which is past any retention.
      add(V2 .. 'tenants', now + call('PTTL', days), tenant, expiry)
      trim(V2 .. 'tenants', now)
    end
    for kind, label in pairs(labels) do
      if add_is_first(period, kind, label) then
        add(tenant_key('groups', tenant, period .. ':' .. kind), 0, label, expiry)
      end
    end
  end
end

local function count_running(facts, live, sign, expiry)
  local labels = {'', given(facts[USER]) and label_of(facts[USER]) or nil}
  for _, period in ipairs({live.day, live.day:sub(1, 7)}) do
    for _, label in ipairs(labels) do
      local key = running_key(facts[TENANT], period, label)
      if tonumber(add_sums(key, {sign, sign * live.begun}, expiry)[1]) <= 0 then delete(key) end
    end
  end
end

-- A total that is missing while its period lists it has been evicted.
local function is_listed(tenant, period, kind, label)
  local users = tenant_key('groups', tenant, period .. ':user')
  if kind == 'all' then return call('ZCARD', users) > 0 end
  return call('ZSCORE', users, label) ~= false
end

function steps.spend(accounts)
  local found = {}
  for i, account in ipairs(accounts) do
    local tenant, period, kind, label = unpack(account)
    local total = call('GET', totals_key(tenant, period, kind, label))
    found[i] = {
      total,
      total and call('GET', totals_key(tenant, period, kind, label, V3)),
      call('GET', running_key(tenant, period, label)),
      not total and is_listed(tenant, period, kind, label),
    }
  end
  return found
end

function steps.read_tenants()
  return call('ZRANGEBYSCORE', V2 .. 'tenants', now, '+inf')
end

function steps.read_days(tenant, first, last)
  return call('ZRANGEBYSCORE', tenant_key('days', tenant, ''), first, last)
end

local function load_total(tenant, period, kind, label)
  local more = call('GET', totals_key(tenant, period, kind, label, V3))
  return {call('GET', totals_key(tenant, period, kind, label)), more}
end

function steps.read_totals(tenant, periods)
  local found = {}
  for i, period in ipairs(periods) do
    found[i] = load_total(tenant, period, 'all', '')
  end
  return found
end

function steps.read_groups(tenant, period, kind, after, most)
  local found = {}
  local labels = members_after(tenant_key('groups', tenant, period .. ':' .. kind), after, most)
  for i, label in ipairs(labels) do found[i] = {label, load_total(tenant, period, kind, label)} end
  return found
end
