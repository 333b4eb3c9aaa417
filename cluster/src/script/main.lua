local DECIDE, CHARGE, REFUND, PROBE, OVERDRAW, CREDIT, RESET = 1, 2, 3, 4, 5, 6, 7
local operation, budget, position = unpack_from('<Bd', ARGV[1])
local time = redis.call('TIME')
local clock = time[1] * 1e6 + time[2]

if operation == PROBE then
  -- Uses every command that a decision needs, and leaves nothing behind.
  call('HSET', KEYS[1], 'state', '')
  call('HGET', KEYS[1], 'state')
  call('HDEL', KEYS[1], 'state')
  call('PEXPIREAT', KEYS[1], '1')
  return ''
end

if operation == REFUND then
  local account, at = open_account(KEYS[1], clock, position, false)
  local OF_LEASE, OF_DEFERRED_START = 1, 2
  local count, max_wait, form, granted, a, b = unpack_from('<ddBddd', ARGV[1], at)
  -- Permits from before the state was lost are not in it.
  if not account.own or granted < account.own.born then return '' end
  if form == OF_DEFERRED_START then
    deferred_of(account).cancel(granted, a, count)
  else
    vacancies_of(account).leave(max_wait, form == OF_LEASE, count, granted, a, b)
  end
  save_account(account)
  return ''
end

if operation == RESET then
  call('PEXPIREAT', KEYS[1], '1')
  return ''
end

if operation == OVERDRAW or operation == CREDIT then
  -- An exact age is off by the difference between two trips to this server, and a caller's guess by more.
  local LONGEST_TRIP = 5e7
  local LONGEST_GUESS = 2e9
  local account, at = open_account(KEYS[1], clock, position, true)
  local count, age, is_exact = unpack_from('<ddB', ARGV[1], at)
  if operation == CREDIT and not account.own.state then return '' end
  local born = account.own.born
  for _, shape in ipairs(account.shapes) do born = min(born, shape.born) end
  for _, shape in ipairs(account.shapes) do
    local meter = meter_of(account, shape).rare()
    local slack = min(is_exact == 1 and LONGEST_TRIP or LONGEST_GUESS, shape.per / 10)
    if operation == CREDIT then
      -- Permits from before a reset are not in the state. A stepped bucket does not ask when its were spent.
      local still_count = shape.kind == STEPPED or age - slack <= (account.now - born) * 1000
      if still_count then meter.credit(count, age, slack, is_exact == 1) end
    else
      (meter.overdraw or meter.add)(count, 0)
    end
  end
  save_account(account)
  return ''
end

local REFUSED, GRANTED, SPARED, DEFERRED = 0, 1, 2, 3
-- How long after a lease's end, or after a grant that another shard may overturn, a refund is to be expected.
local REFUND_DELAY = 1e5

---Reads a claim, and finds the wait that its rule would give it.
local function hear(account, at)
  local count, max_wait, not_before, waited, extra, life, borrows, dry_run, count_blocked, tentative, wants_next, past =
    unpack_from('<ddddddBBBBB', ARGV[1], at)
  position = past
  -- All fields at once, since a table that grows is rebuilt each time that it doubles.
  local claim = {
    account = account, count = count, max_wait = max_wait, waited = waited, extra = extra, life = life,
    dry_run = dry_run, count_blocked = count_blocked, tentative = tentative, wants_next = wants_next, wait = 0, reach = 0,
  }
  local meter = meter_of(account, account.own)
  local own_wait = meter.wait(count)
  local wait, reach = own_wait, max(max_wait, borrows == 1 and min(budget, meter.turn) or 0)
  if wait < NEVER and (not_before > 0 or account.deferred and #account.deferred > 0) then
    local is_near
    wait, is_near = deferred_of(account).earliest(count, max(own_wait, not_before))
    claim.is_deferred, claim.extra = not_before > 0 or wait > own_wait or (wait > 0 and is_near), 0
    if claim.is_deferred then reach = deferred_of(account).has_room and max_wait or -1 end
  end
  if wait > 0 and max_wait > 0 and not_before == 0 then
    local vacant_wait
    vacant_wait, claim.fill_vacancy = vacancies_of(account).find(count, max_wait)
    if vacant_wait then wait, reach, claim.is_deferred, claim.extra = vacant_wait, max_wait, false, 0 end
  end
  claim.wait, claim.reach = wait, reach
  return claim
end

---Charges an admitted claim, and gives its stamp.
local function grant(claim)
  local account, count, wait = claim.account, claim.count, claim.wait
  local own, now = account.own, account.now
  account.changed = true
  if claim.fill_vacancy then return claim.fill_vacancy() end
  if claim.is_deferred then
    deferred_of(account).defer(count, wait)
    return now, wait, 0
  end
  if claim.extra > 0 then
    -- A batch takes a quarter of what is left at most, until little is left.
    local free = wait > 0 and 0 or own.meter.look() - count
    claim.extra = min(claim.extra, max(floor(free / 4), min(free, floor(own.limit / 200))))
    claim.life = min(claim.life, own.meter.turn)
  end
  local a, b = own.meter.take(count + claim.extra, wait, claim.waited)
  for index = 1, #account.shapes do
    local shape = account.shapes[index]
    if shape ~= own then
      -- Another form books a reservation where it would have itself, but no later than it starts.
      local other = meter_of(account, shape)
      other.rare().charge(count + claim.extra, wait > 0 and min(wait, other.wait(count)) or 0)
    end
  end
  if claim.extra > 0 or claim.tentative == 1 then
    account.unsettled = max(account.unsettled, now + (claim.extra > 0 and claim.life / 1000 or 0) + REFUND_DELAY)
  end
  return now, a, b
end

-- First every rule is heard, so that a refusal by one leaves the others as they were.
local claims, admitted = {}, operation == DECIDE
for index = 1, #KEYS do
  local claim = hear(open_account(KEYS[index], clock, position, true))
  claims[index], admitted = claim, admitted and (claim.dry_run == 1 or claim.wait <= claim.reach)
end

local reply = ''
for index = 1, #claims do
  local claim = claims[index]
  local account, next_wait = claim.account, claim.wait
  local meter, verdict = account.own.meter, claim.wait > claim.reach and REFUSED or SPARED
  local granted, a, b, extra = account.now, 0, 0, 0

  if admitted and verdict == SPARED then
    granted, a, b = grant(claim)
    verdict, extra = claim.is_deferred and DEFERRED or GRANTED, claim.extra
    -- Saves the holder of a lease, or the next call in a queue, the question that it would ask next.
    next_wait = (claim.life > 0 or claim.wants_next == 1) and meter.wait(claim.count) or 0
  elseif claim.count_blocked == 1 then
    meter.rare().charge(claim.count, 0)
    next_wait, account.changed = meter.wait(claim.count), true
  end

  local retry = next_wait > claim.reach and max(0, next_wait - claim.max_wait) or 0
  local remaining, reset_after = meter.look()
  if account.changed then save_account(account) end
  reply = reply .. pack('<Bdddddddddd', verdict, claim.wait, retry, max(0, account.unsettled - account.now) * 1000,
    remaining, reset_after, extra, claim.life, granted, a, b)
end
return reply
