---One key. After an edit of its rule it holds a shape for each form that instances still use. A new shape
---starts from what the latest has counted, and what one admits is charged to the others.
---@class Account
---@field key string
---@field now number
---@field skew number The sum of all long steps back of the server's clock.
---@field expires number In milliseconds of the server's clock.
---@field unsettled number Until when permits that were taken are likely to come back.
---@field shapes Shape[]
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
    -- Only a token bucket's state depends on its limit.
    local same_size = capacity == 0 or (shape.limit == limit and shape.capacity == capacity)
    if shape.kind == kind and shape.per == per and shape.buckets == buckets and same_size then own = shape end
  end

  local account = {
    key = key, now = now, skew = skew, expires = expires, unsettled = unsettled, shapes = shapes, own = own,
    changed = stepped_back or #shapes > 1,
  }
  if own then
    -- Instances may differ in the limit, and a log must keep as many permits as the largest needs.
    if kind == LOG and own.limit ~= limit then own.capacity = max(own.capacity, own.limit, limit) end
    own.limit = limit
    if may_add then own.used = now end
  elseif may_add then
    own = {
      kind = kind, per = per, buckets = buckets, limit = limit, capacity = capacity, serial = serial + 1,
      born = now, used = now,
    }
    shapes[#shapes + 1], account.own = own, own
    if latest then
      -- As of the last write: nothing was spent later, and the new form has been recovering since.
      local converted = open_meter(key, own, written)
      converted.rare().restore(open_meter(key, latest, written).rare().history())
      own.state, account.changed = converted.save(), true
    end
  end
  if own and periods then own.periods = periods end
  if account.own and unsettled > written then deferred_of(account).load() end
  return account, next_position
end

---@param account Account
local function save_account(account)
  local SHORTEST_DISUSE, LONGEST_LIFE = 1e7, 2 ^ 62
  local SPARE_MILLISECONDS = 250
  local now, records, life = account.now, '', 0
  if account.deferred then life = deferred_of(account).save() end
  for _, shape in ipairs(account.shapes) do
    local meter = meter_of(account, shape)
    local disused = shape ~= account.own and now - shape.used > max(shape.per / 1000, SHORTEST_DISUSE)
    local erase = disused and meter.rare().erase
    if not disused or (erase and not erase()) then
      local state, lapse = meter.save()
      life = max(life, lapse)
      records = records .. pack('<BdddddddBc0', shape.kind, shape.per, shape.buckets, shape.limit, shape.capacity,
        shape.serial, shape.born, shape.used, #state, state)
    end
  end
  local needed = ceil((now - account.skew + min(life, LONGEST_LIFE) / 1000) / 1000)
  -- The spare time saves a busy key most of the renewals.
  local renews = needed > account.expires
  local expires = renews and needed + SPARE_MILLISECONDS or account.expires
  call('HSET', account.key, 'state', pack('<dddd', now, account.skew, expires, account.unsettled) .. records)
  if renews then call('PEXPIREAT', account.key, string.format('%.0f', expires)) end
end

