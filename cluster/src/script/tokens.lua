---Token buckets: a moment, and the millionths of tokens spent since then. While reservations are out, also when the
---last of them starts.
---@param shape Shape
---@param now number
---@return Meter
local function open_tokens(shape, now)
  local TOKEN = 1e6
  local per, period, stepped = shape.per, shape.per / 1000, shape.kind == STEPPED
  local rate, capacity = max(1, floor(shape.limit * TOKEN + 0.5)), floor(shape.capacity * TOKEN + 0.5)
  local stored_since, stored_spent, booked = 0, 0, 0
  if shape.state then
    stored_since, stored_spent = unpack_from('<dd', shape.state)
    if #shape.state > 16 then booked = unpack_from('<d', shape.state, 17) end
  end

  local function level(since, spent, time)
    local elapsed = max(0, time - since)
    if since == 0 then return time, 0 end
    if stepped then
      if elapsed <= period then return since, spent end
      return time, max(0, spent - floor(elapsed * rate / (period * TOKEN)) * TOKEN)
    end
    if spent * period <= elapsed * rate then return max(since, time), 0 end
    -- Keeps `spent` small in a bucket that is never full.
    local periods = max(0, floor(elapsed / period) - max(1, ceil(capacity / rate)))
    return since + periods * period, spent - periods * rate
  end
  local since, spent = level(stored_since, stored_spent, now)

  -- What is missing beyond `allowed`, times the period. Comparing two products, not a quotient, keeps ties exact.
  local function debt(allowed)
    return max(0, (spent - allowed) * period - (stepped and 0 or (now - since) * rate))
  end

  local function time_to_gain(owed)
    if owed == 0 or not stepped then return ceil(owed * 1000 / rate) end
    -- Nothing is stored until a call passes, so all of the gain counts from the last refill.
    local whole = ceil((floor(owed / period + 0.5) + stored_spent - spent) / TOKEN) * TOKEN
    return max(0, (stored_since - now) * 1000 + max(ceil(whole * per / rate), per + 1))
  end

  local function free() return max(0, capacity - ceil(debt(0) / period)) end

  local function store(new_since, new_spent)
    stored_since, stored_spent = new_since, new_spent
    since, spent = level(new_since, new_spent, now)
  end

  local function spend_at(time, count)
    local then_since, then_spent = level(stored_since, stored_spent, time)
    store(then_since, then_spent + count * TOKEN)
  end

  ---@return RareOperations
  local function rare()
    return {
      expiry = function(count, wait)
        return wait + ceil(max(capacity, count * TOKEN) * per / rate) + (stepped and per or 0)
      end,

      add = function(count, wait) spend_at(now + ceil(wait / 1000), count) end,

      charge = function(count, wait)
        local gain = stepped and 0 or ceil(wait * rate / per)
        if gain > 0 then booked = max(booked, now + ceil(wait / 1000)) end
        store(since, spent + min(max(0, capacity + gain - ceil(debt(0) / period)), count * TOKEN))
      end,

      -- A smooth bucket that has filled up since, or had the time to, has these tokens back already. After a period,
      -- it is taken to have been regaining these very tokens.
      credit = function(count, age, slack)
        if not stepped then count = max(0, count - floor(floor(max(0, age - per) * rate / per) / TOKEN)) end
        if stepped or (stored_since - now) * 1000 <= slack - age then
          store(stored_since, max(0, stored_spent - count * TOKEN))
        end
      end,

      refund = function(count, granted, a, b, leased)
        local cost = count * TOKEN
        if stepped and not leased then
          -- The refill that came with the call is undone with it.
          local then_since, then_spent = level(a, b, stored_since)
          if then_since == stored_since and then_spent + cost == stored_spent then
            store(a, b)
            return true
          end
        else
          local offset = (stored_since - granted) * 1000
          -- The bucket has been refilled since: these tokens are back already.
          if offset > a then return true end
          if a > 0 and offset + ceil(max(0, stored_spent - capacity) * per / rate) > a + 1 then return false end
        end
        store(stored_since, max(0, stored_spent - cost))
        return true
      end,

      history = function()
        local missing = ceil(debt(0) / period)
        local queued = max(0, missing - capacity)
        local wait = booked > now and min(ceil(queued * per / rate), (booked - now) * 1000) or 0
        local permits = ceil(missing / TOKEN)
        local reserved = min(permits, ceil(floor(wait * rate / per) / TOKEN))
        local history = { missing = missing, queued = queued, wait = wait, since = since, shape = shape }
        if permits > reserved then history[1], history[2] = now, permits - reserved end
        if reserved > 0 then history[#history + 1], history[#history + 2] = now + floor(wait / 1000), reserved end
        return history
      end,

      restore = function(history)
        local wait = history.wait or #history > 0 and max(0, history[#history - 1] - now) * 1000 or 0
        -- Reservations keep their starts, so a faster bucket must not hand the same time out again.
        local reserved = ceil(wait * rate / per)
        if wait > 0 then booked = now + ceil(wait / 1000) end
        if history.missing then
          -- A bucket that shrinks is at worst empty, beside its queue.
          local kept = min(history.missing - history.queued, capacity) + max(history.queued, reserved)
          -- The time stays, so that calls from before the edit can still be credited, where a local rule's does.
          local gained = stepped and 0 or floor((now - history.since) * rate / period)
          local is_slower = not stepped and shape.limit * history.shape.per < history.shape.limit * per
          if history.shape.kind ~= shape.kind or is_slower or gained >= 2 ^ 50 then return store(now, kept) end
          return store(history.since, kept + gained)
        end
        local from, used = 0, 0
        if wait > 0 then
          for index = 2, #history, 2 do used = used + history[index] * TOKEN end
          return store(now, min(used, capacity) + reserved)
        end
        for index = 1, #history, 2 do
          local time = history[index]
          from, used = level(from, used, time)
          local gained = stepped and 0 or floor((time - from) * rate / period)
          used = min(used + history[index + 1] * TOKEN, capacity + gained)
        end
        store(from, used)
      end,
    }
  end

  return {
    rare = rare,
    turn = stepped and (since - now) * 1000 + per or NEVER,

    wait = function(count)
      return count * TOKEN > capacity and NEVER or time_to_gain(debt(capacity - count * TOKEN))
    end,

    look = function() return floor(free() / TOKEN), time_to_gain(debt(0)) end,

    take = function(count, wait, waited)
      local a, b = wait, 0
      if wait > 0 then booked = now + ceil(wait / 1000) end
      if stepped then a, b = stored_since, stored_spent end
      local turn = waited > 0 and not stepped
        and stored_since + ceil((stored_spent + count * TOKEN - capacity) * period / rate)
      if turn and turn > stored_since and catches_up((now - turn) * 1000, per * count / shape.limit, waited) then
        spend_at(turn, count)
      else
        store(since, spent + count * TOKEN)
      end
      return a, b
    end,

    save = function()
      local lapse = max(time_to_gain(debt(0)), stepped and (stored_since - now) * 1000 + per + 1 or 0)
      return pack(booked > now and '<ddd' or '<dd', stored_since, stored_spent, booked), lapse
    end,
  }
end

