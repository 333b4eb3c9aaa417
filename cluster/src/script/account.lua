---One key. After an edit of its rule it holds a shape for each form that instances still use. A new shape
---starts from what they have counted, and what one admits is charged to the others.
---@class Account
---@field key string
---@field now number
---@field skew number The sum of all long steps back of the server's clock.
---@field expires number In milliseconds of the server's clock.
---@field unsettled number Until when permits that were taken are likely to come back, or starts are deferred.
---@field shapes Shape[]
---@field disused Shape[]? Shapes that are only left to be deleted.
---@field own Shape?
---@field changed boolean
---@field deferred number[][]? Only once they have been asked for.
---@field deferred_changed boolean?

---Reads a key, and finds the shape that the request describes from `position` on.
---@param key string
---@param clock number
---@param position integer
---@param may_add boolean
---@return Account, integer
local function open_account(key, clock, position, may_add)
  local LONGEST_STALL = 3e6
  local kind, per, buckets, limit, capacity, next_position = unpack_from('<Bdddd', ARGV[1], position)
  local periods
  if kind == CALENDAR_WINDOW then kind, periods, next_position = WINDOW, read_periods(next_position, per / 1000) end
  local stored = call('HGET', key, 'state')
  local written, skew, expires, unsettled, at = 0, 0, 0, 0, 1
  if stored then written, skew, expires, unsettled, at = unpack_from('<dddd', stored) end

  -- A short step back of the clock is waited out. After a long one, time runs on from where it stood.
  local stepped_back = written - (clock + skew) > LONGEST_STALL
  if stepped_back then skew, expires = written - clock, 0 end
  local now, shapes, own, latest, serial = max(clock + skew, written), {}, nil, nil, 0

  while stored and at <= #stored do
    local shape = { kind = 0, per = 0, buckets = 0, limit = 0, capacity = 0, serial = 0, born = 0, used = 0, state = '' }
    shape.kind, shape.per, shape.buckets, shape.limit, shape.capacity, shape.serial, shape.born, shape.used,
      shape.state, at = unpack_from('<BdddddddBc0', stored, at)
    shapes[#shapes + 1], serial = shape, max(serial, shape.serial)
    if not latest or shape.used >= latest.used then latest = shape end
  end

  local account = {
    key = key, now = now, skew = skew, expires = expires, unsettled = unsettled, shapes = shapes, own = nil,
    changed = stepped_back or #shapes > 1,
  }
  if #shapes > 1 then forms_of(account).set_disused_aside(latest, written) end
  for index = 1, #shapes do
    local shape = shapes[index]
    -- Only a token bucket's state depends on its limit.
    local same_size = capacity == 0 or (shape.limit == limit and shape.capacity == capacity)
    if shape.kind == kind and shape.per == per and shape.buckets == buckets and same_size then own = shape end
  end

  account.own = own
  if own then
    -- A vacant turn had room only under the limit that granted it.
    if limit < own.limit then vacancies_of(account).forget(own) end
    local is_outgrown = kind == LOG and own ~= latest and limit > max(own.limit, own.capacity)
    -- Instances may differ in the limit, and a log must keep as many permits as the largest needs.
    if kind == LOG and own.limit ~= limit then own.capacity = max(own.capacity, own.limit, limit) end
    own.limit = limit
    if is_outgrown then forms_of(account).top_up(own, latest) end
    if may_add then own.used = now end
  elseif may_add then
    own = {
      kind = kind, per = per, buckets = buckets, limit = limit, capacity = capacity, serial = serial + 1,
      born = now, used = now,
    }
    if latest then own.state, account.changed = forms_of(account).convert(own, latest, written), true end
    shapes[#shapes + 1], account.own = own, own
  end
  if own and periods then own.periods = periods end
  if own and unsettled > 0 then deferred_of(account).load() end
  return account, next_position
end

---@param account Account
local function save_account(account)
  local LONGEST_LIFE = 2 ^ 62
  local SPARE_MILLISECONDS = 250
  local now, records, life = account.now, '', 0
  if account.deferred then life = deferred_of(account).save() end
  if account.disused then forms_of(account).delete_disused() end
  for index = 1, #account.shapes do
    local shape = account.shapes[index]
    local state, lapse = meter_of(account, shape).save()
    life = max(life, lapse)
    records = records .. pack('<BdddddddBc0', shape.kind, shape.per, shape.buckets, shape.limit, shape.capacity,
      shape.serial, shape.born, shape.used, #state, state)
  end
  local needed = ceil((now - account.skew + min(life, LONGEST_LIFE) / 1000) / 1000)
  -- The spare time saves a busy key most of the renewals.
  local renews = needed > account.expires
  local expires = renews and needed + SPARE_MILLISECONDS or account.expires
  -- Zero says that no deferred start is left. A time that has passed does not, since 0.1.0 writes without reading them.
  local unsettled = account.unsettled > now and account.unsettled or 0
  call('HSET', account.key, 'state', pack('<dddd', now, account.skew, expires, unsettled) .. records)
  if renews then call('PEXPIREAT', account.key, string.format('%.0f', expires)) end
end

