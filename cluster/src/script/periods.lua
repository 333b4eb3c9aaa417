---Calendar periods differ in length, so a request says when those around the present begin.
---@class Periods
---@field start_of fun(number: number): number
---@field at fun(time: number): number

---Periods beyond those that were sent are taken to be `usual` microseconds long.
---@param position integer
---@param usual number
---@return Periods, integer
local function read_periods(position, usual)
  local SENT, starts, first = 6, {}, 0
  first, position = unpack_from('<d', ARGV[1], position)
  for index = 1, SENT do starts[index], position = unpack_from('<d', ARGV[1], position) end

  local function start_of(number)
    local index = number - first + 1
    local known = max(1, min(SENT, index))
    return starts[known] + (index - known) * usual
  end

  local function at(time)
    local index = SENT
    while index > 1 and starts[index] > time do index = index - 1 end
    local beyond = floor((time - starts[index]) / usual)
    return first + index - 1 + (index < SENT and min(beyond, 0) or beyond)
  end

  return { start_of = start_of, at = at }, position
end

