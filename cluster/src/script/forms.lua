---What only a key with several shapes needs, or one that is about to have.
---@param account Account
local function forms_of(account)
  local shapes = account.shapes

  ---Sets aside the shapes that no instance has decided by for a period, as of the key's last write. They count nothing
  ---any more, so a form that comes back gets a new shape.
  ---@param latest Shape The one that was used last.
  ---@param written number
  local function set_disused_aside(latest, written)
    local SHORTEST_DISUSE = 1e7
    for index = #shapes, 1, -1 do
      local shape = shapes[index]
      if shape.used < latest.used and written - shape.used > max(shape.per / 1000, SHORTEST_DISUSE) then
        -- What it has counted lives on, and may still be credited.
        latest.born, account.disused = min(latest.born, shape.born), account.disused or {}
        table.insert(account.disused, table.remove(shapes, index))
      end
    end
  end

  ---Deletes the disused shapes. One with many lines takes several requests, and is saved meanwhile.
  local function delete_disused()
    for _, shape in ipairs(account.disused) do
      local erase = meter_of(account, shape).rare().erase
      if erase and not erase() then table.insert(shapes, 1, shape) else vacancies_of(account).forget(shape) end
    end
  end

  ---A shape's history at a time, the permits in it, and when its queue ends.
  ---@param shape Shape
  ---@param time number
  ---@return History, number, number
  local function survey(shape, time)
    local history, permits = open_meter(account.key, shape, time).rare().history(), 0
    for index = 2, #history, 2 do permits = permits + history[index] end
    return history, permits, max(time, history[#history - 1] or 0)
  end

  ---The first state of a new shape, as of the key's last write: nothing was spent later, and the new form has been
  ---recovering since.
  ---@param new Shape
  ---@param latest Shape
  ---@param written number
  ---@return string
  local function convert(new, latest, written)
    local fullest, most, queue_end = survey(latest, written)
    for _, shape in ipairs(shapes) do
      -- Of forms that run side by side, a small one knows only that it is used up.
      if shape ~= latest and shape.used > latest.born and shape.per == latest.per then
        local history, permits, its_queue_end = survey(shape, written)
        if permits > most and its_queue_end >= queue_end then fullest, most = history, permits end
      end
    end
    local meter = open_meter(account.key, new, written)
    meter.rare().restore(fullest)
    return (meter.save())
  end

  ---For a log that comes back with a higher limit. Of what other forms admitted, it has kept only enough for the old one.
  ---@param log Shape
  ---@param latest Shape
  local function top_up(log, latest)
    local lacking = select(2, survey(latest, account.now)) - select(2, survey(log, account.now))
    if lacking > 0 and latest.per <= log.per then meter_of(account, log).rare().add(lacking, 0) end
  end

  return { set_disused_aside = set_disused_aside, delete_disused = delete_disused, convert = convert, top_up = top_up }
end

