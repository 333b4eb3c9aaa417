---Leaky buckets: when the last call starts, as a moment and the nanoseconds after it.
---@param shape Shape
---@param now number
---@return Meter
local function open_pacer(shape, now)
  local base, offset, weight = now, -NEVER, 1
  if shape.state then base, offset = unpack_from('<dd', shape.state) end

  local function last_start(from) return (base - from) * 1000 + offset end

  local function cost(count) return max(1, floor(shape.per * count / shape.limit + 0.5)) end

  -- A call waits out its own cost after the one before it.
  local function wait(count)
    if offset == -NEVER then return 0 end
    return min(max(0, last_start(now) + cost(count)), 2 ^ 63)
  end

  ---@return RareOperations
  local function rare()
    local function add(_, delay)
      if last_start(now) < delay then base, offset = now, delay end
    end

    return {
      expiry = function(count, delay) return delay + cost(count) end,

      add = add,
      charge = add,

      overdraw = function(count) base, offset = now, min(max(last_start(now), 0) + cost(count), 2 ^ 62) end,

      -- Once another call has started, the time that this one took has been waited out.
      credit = function(count, age, slack)
        if last_start(now) <= min(slack, cost(1) / 2) - age then offset = offset - cost(count) end
      end,

      refund = function(_, granted, own, before)
        if last_start(granted) ~= own then return false end
        base, offset = granted, before
        return true
      end,

      history = function()
        return offset == -NEVER and {} or { now + floor(last_start(now) / 1000), 1 }
      end,

      restore = function(history)
        if #history > 0 then base, offset = history[#history - 1], 0 end
      end,
    }
  end

  return {
    rare = rare,
    turn = NEVER,
    wait = wait,

    look = function()
      local reset_after = wait(1)
      return reset_after == 0 and 1 or 0, reset_after
    end,

    take = function(count, delay, waited)
      local before = last_start(now)
      if waited > 0 and catches_up(-before - cost(count), cost(count), waited) then delay = before + cost(count) end
      base, offset, weight = now, delay, count
      return delay, before
    end,

    -- Kept for a period at least, in which a heavier call would still have to wait.
    save = function() return pack('<dd', base, offset), max(wait(weight), last_start(now) + shape.per) end,
  }
end

