---Windows and logs: lines of a place (a bucket, or for a log a microsecond) and the running total of permits.
---The newest line is part of the state. Each other one is a field of the key.
---@param key string
---@param shape Shape
---@param now number
---@return Meter
local function open_ledger(key, shape, now)
  -- Totals wrap, so that they stay exact in a key that never rests.
  local WRAP, MOST_SWEPT = 2 ^ 52, 512
  local per, buckets, is_log = shape.per, shape.buckets, shape.kind == LOG
  local period, ceiling, periods = per / 1000, floor(shape.limit), shape.periods
  local first, last, swept, dropped, oldest, newest, total = 1, 0, 1, 0, 0, 0, 0
  if shape.state then
    first, last, swept, dropped, oldest, newest, total = unpack_from('<ddddddd', shape.state)
  end

  local function place_at(time)
    if is_log then return time, time, 0 end
    if periods then return periods.at(time), 0, 0 end
    local phase = math.fmod(time, period)
    local origin = floor((time - phase) / period + 0.5) * buckets
    return origin + floor(phase * buckets / period), origin, phase
  end
  local present, origin, phase = place_at(now)
  local span = is_log and ceil(period) or buckets

  local function wait_for(place)
    if is_log then return (place - now) * 1000 end
    if periods then return (periods.start_of(place) - now) * 1000 end
    return ceil((place - origin) * per / buckets) - phase * 1000
  end

  local function read(index)
    if index == last then return newest, total end
    local place, running = unpack_from('<dd', call('HGET', key, pack('<dd', shape.serial, index)))
    return place, running
  end

  local function write(index, place, running)
    if index == first then oldest = place end
    if index == last then
      newest, total = place, running % WRAP
    else
      call('HSET', key, pack('<dd', shape.serial, index), pack('<dd', place, running % WRAP))
    end
  end

  -- The first line that is at `place` or later and up to which `permits` are held. It is mostly near the front.
  local function search(place, permits)
    local low, high, stride, found = first, last, 1, newest
    while low < high do
      local probe = min(low + stride - 1, floor((low + high) / 2))
      local at, running = read(probe)
      if at >= place and (running - dropped) % WRAP >= permits then
        high, found = probe, at
      else
        low, stride = probe + 1, stride * 2
      end
    end
    return low, found
  end

  local function drop_before(index, place)
    if index == first then return end
    local _, running = read(index - 1)
    first, dropped, oldest = index, running, place
  end

  local function expire()
    if first > last or oldest + span > present then return end
    if newest + span <= present then return drop_before(last + 1, 0) end
    drop_before(search(present - span + 1, 0))
  end
  expire()

  local function append(place, count)
    if first <= last and newest >= place then return write(last, newest, total + count) end
    last = last + 1
    if first < last then write(last - 1, newest, total) end
    write(last, place, total + count)
  end

  ---@return RareOperations
  local function rare()
    local LONGEST_WALK, LONGEST_HISTORY, NEIGHBOURS, MOST_LINES_OF_DEBT = 1024, 256, 16, 1024

    local function place_after(wait)
      if is_log then return now + ceil(wait / 1000) end
      if periods then return periods.at(now + floor(wait / 1000 + 0.5)) end
      return origin + floor((phase * 1000 + wait) * buckets / per)
    end

    local function total_before(index) return index > first and select(2, read(index - 1)) or dropped end

    -- Changes a line that others may follow. A line that is missing is added.
    local function amend(place, change)
      local later, index, at, running = {}, last, newest, total
      while index >= first and at > place do
        if #later >= LONGEST_WALK then return end
        later[#later + 1], index = { at, running }, index - 1
        if index >= first then at, running = read(index) else running = dropped end
      end
      local exists = index >= first and at == place
      if change < 0 then
        if not exists then return end
        change = max(change, -((running - total_before(index)) % WRAP))
      elseif not exists then
        index, last = index + 1, last + 1
      end
      write(index, place, running + change)
      for behind, line in ipairs(later) do write(last + 1 - behind, line[1], line[2] + change) end
    end

    -- An empty line at the end would pass for a queue.
    local function trim()
      while first <= last do
        local place, running = 0, dropped
        if first < last then place, running = read(last - 1) end
        if running ~= total then break end
        last, newest = last - 1, place
        if first <= last then call('HDEL', key, pack('<dd', shape.serial, last)) end
      end
    end

    local function add(count, wait)
      local place = place_after(wait)
      if place + span <= present then return end
      if first <= last and newest > place then amend(place, count) else append(place, count) end
    end

    return {
      expiry = function(_, wait) return wait_for(place_after(wait) + span) end,

      add = add,

      -- Past so many lines, a debt joins the newest, which then counts from now.
      overdraw = is_log and last - first >= ceiling + MOST_LINES_OF_DEBT and function(count)
        write(last, max(newest, present), total + count)
      end or nil,

      charge = function(count, wait)
        if is_log then
          -- Only the newest permits that fill the limit can decide anything.
          local kept = max(ceiling, floor(shape.capacity), 1)
          append(place_after(wait), min(count, kept))
          return drop_before(search(0, (total - dropped) % WRAP - kept + 1))
        end
        if (total - dropped) % WRAP <= WRAP / 4 then add(count, wait) end
      end,

      refund = function(count, granted, ahead)
        local own = place_at(granted) + ahead
        if ahead > 0 and first <= last and newest > own then return false end
        amend(own, -count)
        trim()
        return true
      end,

      -- The line of that moment is tried first, and then its neighbours.
      credit = function(count, age, slack, is_exact)
        local own, lowest, highest = place_after(-age), place_after(-age - slack), place_after(min(0, slack - age))
        if first > last or own + span <= present then return end
        if is_log and not is_exact then lowest = 0 end
        local nearest = search(own, 0)
        for step = 0, 2 * NEIGHBOURS do
          local index = nearest + (step % 2 == 0 and step / 2 or -ceil(step / 2))
          if count > 0 and index >= first and index <= last then
            local place, running = read(index)
            local taken = min(count, (running - total_before(index)) % WRAP)
            if taken > 0 and place >= lowest and place <= highest then
              amend(place, -taken)
              count = count - taken
            end
          end
        end
        trim()
      end,

      -- Lines are merged into later ones, and a bucket's permits are spent at its end, so that none is freed early.
      history = function()
        local history, before, step = {}, dropped, max(1, ceil((last - first + 1) / LONGEST_HISTORY))
        for index = first + (last - first) % step, last, step do
          local place, running = read(index)
          local wait = is_log and wait_for(place) or max(wait_for(place), min(wait_for(place + 1) - 1, 0))
          if running ~= before then
            history[#history + 1] = now + floor(wait / 1000)
            history[#history + 1] = (running - before) % WRAP
          end
          before = running
        end
        return history
      end,

      restore = function(history)
        for index = 1, #history, 2 do append((place_at(history[index])), history[index + 1]) end
        expire()
      end,

      erase = function()
        drop_before(last + 1, 0)
        return swept >= first
      end,
    }
  end

  return {
    rare = rare,
    turn = is_log and NEVER or wait_for(present + 1),

    wait = function(count)
      if count > ceiling then return NEVER end
      local start, excess = max(present, first <= last and newest or 0), (total - dropped) % WRAP + count - ceiling
      if excess > 0 then start = max(start, select(2, search(0, excess)) + span) end
      return start > present and wait_for(start) or 0
    end,

    look = function()
      if first > last then return ceiling, 0 end
      return newest > present and 0 or max(0, ceiling - (total - dropped) % WRAP), wait_for(newest + span)
    end,

    take = function(count, wait)
      local ahead = 0
      if wait > 0 and periods then
        ahead = periods.at(now + floor(wait / 1000 + 0.5)) - present
      elseif wait > 0 then
        ahead = is_log and wait / 1000 or floor((wait + phase * 1000) * buckets / per + 0.5) + origin - present
      end
      append(present + ahead, count)
      return ahead, wait
    end,

    save = function()
      if swept < first then
        local fields = {}
        for index = swept, min(first - 1, swept + MOST_SWEPT) do
          fields[#fields + 1] = pack('<dd', shape.serial, index)
        end
        call('HDEL', key, unpack(fields))
        swept = swept + #fields
      end
      local state = pack('<ddddddd', first, last, swept, dropped, oldest, newest, total)
      return state, first <= last and wait_for(newest + span) or 0
    end,
  }
end

