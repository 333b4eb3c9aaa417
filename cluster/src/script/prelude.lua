-- Numbers are doubles, so a moment is in whole microseconds since the epoch, and a wait in nanoseconds from now.
-- They travel and rest packed, because turning one into text would round it to 14 digits.

local call, pack, unpack_from = redis.call, struct.pack, struct.unpack
local floor, ceil, min, max, NEVER = math.floor, math.ceil, math.min, math.max, math.huge

local WINDOW, LOG, SMOOTH, STEPPED, PACER, CALENDAR_WINDOW = 1, 2, 3, 4, 5, 6

---Whether a waiting call that has come late for its turn counts as on time. It is the same test as a local rule's.
---@param lateness number
---@param turn number
---@param waited number
local function catches_up(lateness, turn, waited)
  return lateness > turn / 16 and lateness < min(waited, 1e7)
end

---One form of a rule, and what it has counted.
---@class Shape
---@field kind integer
---@field per number Nanoseconds.
---@field buckets number
---@field limit number
---@field capacity number
---@field serial number Tells its lines from those of the key's other shapes.
---@field born number When it was first used.
---@field used number When an instance last decided by it.
---@field periods Periods?
---@field state string?
---@field meter Meter?

---Moments and the permits spent at them, in turn and oldest first. A token bucket adds its exact level.
---@class History
---@field [integer] number
---@field missing number?
---@field queued number?
---@field wait number? Until its last reservation starts.
---@field since number?
---@field shape Shape?

---An algorithm, brought up to the present.
---@class Meter
---@field turn number The wait until what is taken now would be counted elsewhere.
---@field wait fun(count: number): number How long a call would have to queue.
---@field look fun(): number, number The permits that are free, and the wait until all are.
---@field take fun(count: number, wait: number, waited: number): number, number Gives the two marks that a refund needs.
---@field save fun(): string, number The state, and the wait until a fresh one would do as well.
---@field rare fun(): RareOperations

---Redis runs the whole script for each request, and every function that is made costs time. So what a plain decision
---does not need is made on demand, here and for deferred starts and vacancies.
---@class RareOperations
---@field expiry fun(count: number, wait: number): number When a call that starts after `wait` stops weighing on others.
---@field add fun(count: number, wait: number) Counts permits as spent `-wait` ago, whether or not they fit.
---@field charge fun(count: number, wait: number) Counts permits whether or not they fit, and lengthens a queue no further than to `wait`.
---@field overdraw (fun(count: number))? Counts a cost beyond its estimate, where `add` does not serve.
---@field credit fun(count: number, age: number, slack: number, is_exact: boolean) Takes back permits spent `age` ago, give or take `slack`.
---@field refund fun(count: number, granted: number, a: number, b: number, leased: boolean): boolean False mid-queue.
---@field history fun(): History
---@field restore fun(history: History)
---@field erase (fun(): boolean)? Deletes some of what it keeps beside its state. True once all is gone.

