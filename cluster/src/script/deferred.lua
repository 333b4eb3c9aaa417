---Reservations that start later than this rule alone would have them, because another rule holds them back. They weigh
---on each call near enough in time to share a window with them, and go into the meters once they have come.
---Each is when it was granted, its wait and its weight. They are read only while the account is unsettled.
---@param account Account
local function deferred_of(account)
  local FIELD, DEFERRED_BYTES, MOST_DEFERRED = 'deferred', 24, 1024
  account.deferred = account.deferred or {}

  ---@param start number[]
  ---@return number wait Nanoseconds from now.
  local function wait_until(start) return (start[1] - account.now) * 1000 + start[2] end

  local function load()
    local stored = call('HGET', account.key, FIELD) or ''
    for at = 1, #stored, DEFERRED_BYTES do
      local granted, wait, count = unpack_from('<ddd', stored, at)
      local start = { granted, wait, count }
      if wait_until(start) > 0 then
        account.deferred[#account.deferred + 1] = start
      else
        for _, shape in ipairs(account.shapes) do meter_of(account, shape).rare().add(count, wait_until(start)) end
        account.changed, account.deferred_changed = true, true
      end
    end
  end

  ---Returns the wait until the last of them stops counting.
  ---@return number
  local function save()
    local packed, life, expiry = {}, 0, meter_of(account, account.own).rare().expiry
    for index, start in ipairs(account.deferred) do
      packed[index] = pack('<ddd', unpack(start))
      life = max(life, expiry(start[3], wait_until(start)))
    end
    if account.deferred_changed and #packed > 0 then
      call('HSET', account.key, FIELD, table.concat(packed))
    elseif account.deferred_changed then
      call('HDEL', account.key, FIELD)
    end
    return life
  end

  ---The shortest wait from `wait` on after which a call fits beside them, and whether any of them is near it.
  ---@param count number
  ---@param wait number
  ---@return number, boolean
  local function earliest(count, wait)
    local meter, starts, heaviest = meter_of(account, account.own), account.deferred, count
    for _, start in ipairs(starts) do heaviest = max(heaviest, start[3]) end
    local expiry_of = meter.rare().expiry
    local function expiry(index) return expiry_of(heaviest, wait_until(starts[index])) end
    local first, past, permits = 1, 1, 0
    while true do
      while starts[past] and wait_until(starts[past]) < expiry_of(heaviest, wait) do
        past, permits = past + 1, permits + starts[past][3]
      end
      while first < past and expiry(first) <= wait do first, permits = first + 1, permits - starts[first][3] end
      if first == past then return wait, false end
      local with_room = account.own.kind == PACER and NEVER or meter.wait(count + permits)
      if with_room <= wait then return wait, true end
      wait = min(with_room, expiry(first))
    end
  end

  ---@param count number
  ---@param wait number
  local function defer(count, wait)
    local starts, index = account.deferred, #account.deferred + 1
    while index > 1 and wait_until(starts[index - 1]) > wait do index = index - 1 end
    table.insert(starts, index, { account.now, wait, count })
    account.unsettled, account.deferred_changed = max(account.unsettled, account.now + ceil(wait / 1000)), true
  end

  local function cancel(granted, wait, count)
    for index, start in ipairs(account.deferred) do
      if start[1] == granted and start[2] == wait and start[3] == count then
        account.deferred_changed = true
        return table.remove(account.deferred, index)
      end
    end
  end

  local has_room = #account.deferred < MOST_DEFERRED
  return { has_room = has_room, load = load, save = save, earliest = earliest, defer = defer, cancel = cancel }
end

