-- The listings of ended sessions and the finest totals, as in proxy/store/indexes.py. Each key
-- belongs to one month, and expires with it.

local function ended_key(tenant, user, month)
  return tenant_key('ended', given(tenant) or '', month .. ':' .. label_of(user), V3)
end

local function cells_key(tenant, period, kind)
  return tenant_key('cells', tenant, period .. ':' .. kind, V3)
end

local function is_indexed(tenant, day, place)
  return call('ZSCORE', ended_key(tenant, null, day:sub(1, 7)), place) ~= false
end

local function add_to_cells(tenant, new, change, expiry)
  for _, cell in ipairs(new.cells) do
    local period, kind, label = unpack(cell)
    local cells = cells_key(tenant, period, kind)
    if select(2, add_sums(cells .. ':' .. label, change, expiry)) then
      add(cells, 0, label, expiry)
    end
  end
  for _, period in ipairs({new.day, new.day:sub(1, 7)}) do
    add_sums(cells_key(tenant, period, 'indexed'), {unpack(change, 1, SHARED_SUMS)}, expiry)
  end
end

local function index(facts, new, expiry)
  local month, users = new.day:sub(1, 7), {null, given(facts[USER]) or nil}
  for _, tenant in ipairs({null, facts[TENANT]}) do
    for _, user in ipairs(users) do add(ended_key(tenant, user, month), 0, new.place, expiry) end
  end
  add_to_cells(facts[TENANT], new, new.total, expiry)
end

function steps.read_gaps(tenants, periods)
  local gaps = {}
  for _, tenant in ipairs(tenants) do
    for _, period in ipairs(periods) do
      local whole = call('GET', totals_key(tenant, period, 'all', ''))
      local indexed = whole and call('GET', cells_key(tenant, period, 'indexed'))
      if whole ~= indexed then gaps[#gaps + 1] = {tenant, period, whole .. (indexed or '')} end
    end
  end
  return gaps
end

function steps.read_cells(tenant, period, kind, after, most)
  local found, cells = {}, cells_key(tenant, period, kind)
  for i, label in ipairs(members_after(cells, after ~= '' and after or null, most)) do
    found[i] = {label, call('GET', cells .. ':' .. label)}
  end
  return found
end
