---Turns that were reserved and given up, with other reservations behind them. Their permits cannot go back, since the
---later starts rest on them. A new reservation of the same weight takes such a turn over as it is. Otherwise it goes
---back once all behind it have. Each is a weight, when it was granted, and the two marks, in the order of the queue.
---@param account Account
local function vacancies_of(account)
  local VACANCY_BYTES, MOST_VACANCIES = 32, 1024

  ---@param shape Shape
  local function field_of(shape) return pack('<d', shape.serial) end

  ---@return string field, string vacancies
  local function read_vacancies()
    local field = field_of(account.own)
    return field, call('HGET', account.key, field) or ''
  end

  local function write_vacancies(field, vacancies)
    if vacancies == '' then call('HDEL', account.key, field) else call('HSET', account.key, field, vacancies) end
  end

  ---@return number wait Nanoseconds from now.
  local function turn_of(_, granted, a, b)
    return (granted - account.now) * 1000 + (account.own.kind <= LOG and b or a)
  end

  ---False in the middle of the queue. A token bucket that an edit has made of this one since holds the permits too.
  local function refund(count, granted, a, b, leased)
    local own = account.own
    local is_bucket = own.kind == SMOOTH or own.kind == STEPPED
    if not meter_of(account, own).rare().refund(count, granted, a, b, leased) then return false end
    for _, shape in ipairs(account.shapes) do
      if is_bucket and shape.kind == own.kind and shape.serial > own.serial and shape.born >= granted then
        meter_of(account, shape).rare().refund(count, granted, a, b, leased)
      end
    end
    return true
  end

  ---Gives up a turn, and hands back from the end of the queue as many as the meter takes.
  local function leave(max_wait, leased, count, granted, a, b)
    local field, stored = read_vacancies()
    local vacancies = stored
    local function due(offset) return turn_of(unpack_from('<dddd', stored, offset + 1)) end
    if not refund(count, granted, a, b, leased) then
      local from, before = max(0, #stored - (MOST_VACANCIES - 1) * VACANCY_BYTES), #stored
      while from < before and due(from) < -max_wait do from = from + VACANCY_BYTES end
      while before > from and due(before - VACANCY_BYTES) > turn_of(count, granted, a, b) do
        before = before - VACANCY_BYTES
      end
      vacancies = stored:sub(from + 1, before) .. pack('<dddd', count, granted, a, b) .. stored:sub(before + 1)
    end
    local kept = #vacancies
    while kept > 0 do
      count, granted, a, b = unpack_from('<dddd', vacancies, kept - VACANCY_BYTES + 1)
      if granted >= account.own.born and not refund(count, granted, a, b, false) then break end
      kept = kept - VACANCY_BYTES
    end
    if kept > 0 or stored ~= '' then write_vacancies(field, vacancies:sub(1, kept)) end
  end

  ---The wait for the first vacant turn that suits a call, and a function that takes it and gives its stamp.
  ---@return number?, (fun(): number, number, number)?
  local function find(count, max_wait)
    local field, stored = read_vacancies()
    for at = 1, #stored, VACANCY_BYTES do
      local weight, granted, a, b = unpack_from('<dddd', stored, at)
      local wait = turn_of(weight, granted, a, b)
      if wait > max_wait then return end
      if wait > 0 and weight == count and granted >= account.own.born then
        return wait, function()
          write_vacancies(field, stored:sub(1, at - 1) .. stored:sub(at + VACANCY_BYTES))
          return granted, a, b
        end
      end
    end
  end

  return { leave = leave, find = find, forget = function(shape) write_vacancies(field_of(shape), '') end }
end

