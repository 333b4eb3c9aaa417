//! The script that decides in Redis, and the packed form in which it is asked and answers.

use std::time::Duration;

use sluicegate_core::internal::{Adjustment, nanos};
use sluicegate_slots::store::Calendar;
use sluicegate_slots::{Algorithm, FlowRule, Refill};

pub(crate) const SOURCE: &str = concat!(
    include_str!("prelude.lua"),
    include_str!("roster.lua"),
    include_str!("periods.lua"),
    include_str!("ledger.lua"),
    include_str!("tokens.lua"),
    include_str!("pacer.lua"),
    include_str!("meters.lua"),
    include_str!("deferred.lua"),
    include_str!("vacancies.lua"),
    include_str!("forms.lua"),
    include_str!("account.lua"),
    include_str!("main.lua"),
);

/// The step of Redis's clock, in nanoseconds.
const TICK: u64 = 1000;
/// In place of a kind: a window whose periods follow its shape.
const CALENDAR_WINDOW: u8 = 6;
const RULING_BYTES: usize = 1 + 10 * 8;

#[derive(Debug, Clone, Copy)]
enum Operation {
    Decide = 1,
    Charge,
    Refund,
    Probe,
    Overdraw,
    Credit,
    Reset,
    Roster = 16,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Window = 1,
    Log,
    Smooth,
    Stepped,
    Pacer,
}

/// All of a rule that gives one key's state its meaning.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Shape {
    pub(crate) kind: Kind,
    pub(crate) per: u64,
    pub(crate) buckets: u64,
    pub(crate) limit: f64,
    /// Zero for anything but a token bucket.
    pub(crate) capacity: f64,
    /// For a window that follows the calendar.
    pub(crate) periods: Option<Periods>,
}

/// The calendar periods around a time: enough of them for a server whose clock is a day or two off.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Periods {
    first: u64,
    /// In microseconds.
    starts: [f64; 6],
}

impl Periods {
    pub(crate) fn around(calendar: &Calendar, time: u64) -> Self {
        let first = calendar.period_at(time).saturating_sub(2);
        Self {
            first,
            starts: std::array::from_fn(|index| (calendar.start_of(first + index as u64) / TICK) as f64),
        }
    }
}

impl Shape {
    pub(crate) fn of(rule: &FlowRule, limit: f64) -> Self {
        let kind = match rule.algorithm {
            Algorithm::SlidingLog => Kind::Log,
            Algorithm::TokenBucket if rule.refill == Some(Refill::Stepped) => Kind::Stepped,
            Algorithm::TokenBucket => Kind::Smooth,
            Algorithm::LeakyBucket => Kind::Pacer,
            _ => Kind::Window,
        };
        let per = nanos(rule.per).max(if kind == Kind::Window { TICK } else { 1 });
        let buckets = u64::from(rule.bucket_count()).min(per / TICK).max(1);
        let capacity = if rule.algorithm == Algorithm::TokenBucket { rule.capacity_for(limit) } else { 0.0 };
        Self { kind, per, buckets, limit, capacity, periods: None }
    }

    /// Whether no wait would make room for such a call.
    pub(crate) fn never_fits(&self, count: u32) -> bool {
        match self.kind {
            Kind::Window | Kind::Log => f64::from(count) > self.limit,
            Kind::Smooth | Kind::Stepped => f64::from(count) > self.capacity,
            Kind::Pacer => false,
        }
    }
}

/// What a call asks of one rule. Durations are nanoseconds.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Claim {
    pub(crate) count: u32,
    pub(crate) max_wait: u64,
    /// For how long other rules hold the call back in any case.
    pub(crate) not_before: u64,
    /// For how long the call has been in this process's queue.
    pub(crate) waited: u64,
    /// The further permits that are wanted for a lease, and for how long.
    pub(crate) extra: u64,
    pub(crate) life: u64,
    /// Whether it may wait for a window's next bucket.
    pub(crate) borrows: bool,
    pub(crate) dry_run: bool,
    pub(crate) count_blocked: bool,
    /// Whether a rule in another request may yet refuse the call.
    pub(crate) tentative: bool,
    /// Whether to say, after a grant, when the same claim would be granted again.
    pub(crate) wants_next: bool,
}

/// What the script needs to take back a grant.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Stamp {
    /// In microseconds of Redis's time.
    pub(crate) granted_at: u64,
    /// `None` for the permits of a lease.
    pub(crate) marks: Option<[f64; 2]>,
    pub(crate) is_deferred: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Verdict {
    Refused,
    Granted,
    /// The rule had room, but another refused.
    Spared,
}

/// What the script says of one claim. Durations are nanoseconds, and `u64::MAX` is never.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Ruling {
    pub(crate) verdict: Verdict,
    pub(crate) delay: u64,
    /// When the same claim would be granted. After a grant, it is known only if it was wanted.
    pub(crate) retry: u64,
    /// How long permits that others hold are likely to come back.
    pub(crate) unsettled: u64,
    pub(crate) remaining: u64,
    pub(crate) reset_after: u64,
    pub(crate) extra: u64,
    pub(crate) life: u64,
    pub(crate) stamp: Stamp,
}

impl Ruling {
    /// The rulings of a reply, unless it does not hold exactly `count`.
    pub(crate) fn read_all(reply: &[u8], count: usize) -> Option<Vec<Self>> {
        if reply.len() != count * RULING_BYTES {
            return None;
        }
        reply.chunks_exact(RULING_BYTES).map(Self::read).collect()
    }

    fn read(bytes: &[u8]) -> Option<Self> {
        let (verdict, numbers) = bytes.split_first()?;
        let numbers: [[u8; 8]; 10] = numbers.as_chunks().0.try_into().ok()?;
        let [whole @ .., a, b] = numbers.map(f64::from_le_bytes);
        let [delay, retry, unsettled, remaining, reset_after, extra, life, granted_at] =
            whole.map(|number| number as u64);
        let stamp = Stamp { granted_at, marks: Some([a, b]), is_deferred: *verdict == 3 };
        let verdicts = [Verdict::Refused, Verdict::Granted, Verdict::Spared, Verdict::Granted];
        let verdict = *verdicts.get(usize::from(*verdict))?;
        Some(Self { verdict, delay, retry, unsettled, remaining, reset_after, extra, life, stamp })
    }
}

/// One run of the script.
#[derive(Debug)]
pub(crate) struct Request {
    pub(crate) keys: Vec<String>,
    pub(crate) argument: Vec<u8>,
}

impl Request {
    /// Decides all claims that are added, or none. The caller can wait for `budget`.
    pub(crate) fn decide(budget: u64) -> Self {
        Self::new(Operation::Decide, budget)
    }

    /// Counts a call that something else has refused.
    pub(crate) fn charge(key: &str, shape: &Shape, count: u32) -> Self {
        let mut request = Self::new(Operation::Charge, 0);
        request.add(key, shape, &Claim { count, count_blocked: true, ..Claim::default() });
        request
    }

    /// Hands back permits of a rule that queues calls for up to `max_wait`.
    pub(crate) fn refund(key: &str, shape: &Shape, count: u64, max_wait: u64, stamp: Stamp) -> Self {
        let mut request = Self::new(Operation::Refund, 0);
        let [a, b] = stamp.marks.unwrap_or_default();
        request.name(key, shape);
        request.numbers([count as f64, max_wait as f64]);
        request.argument.push(if stamp.is_deferred { 2 } else { stamp.marks.is_none().into() });
        request.numbers([stamp.granted_at as f64, a, b]);
        request
    }

    /// Changes what has been spent. `now` is by the clock of the adjustment's own times.
    pub(crate) fn adjust(key: &str, shape: &Shape, adjustment: Adjustment, now: u64) -> Self {
        let (operation, permits, age) = match adjustment {
            Adjustment::Charge(permits) => (Operation::Overdraw, permits, 0),
            Adjustment::Credit { permits, started, .. } => {
                (Operation::Credit, permits, now.saturating_sub(started))
            }
            Adjustment::Reset => (Operation::Reset, 0, 0),
        };
        let mut request = Self::new(operation, 0);
        request.name(key, shape);
        request.numbers([permits.into(), age as f64]);
        request.argument.push(matches!(adjustment, Adjustment::Credit { is_exact: true, .. }).into());
        request
    }

    /// Shows that a server runs the script and takes its writes.
    pub(crate) fn probe(key: String) -> Self {
        Self { keys: vec![key], ..Self::new(Operation::Probe, 0) }
    }

    /// Leaves a member's report for so long, and asks for the others'. `None` if it is too large.
    pub(crate) fn roster(key: String, member: u64, report: &[u8], life: Duration) -> Option<Self> {
        let (life, length) = (life.as_millis() as f64, u32::try_from(report.len()).ok()?);
        let head = [
            &[Operation::Roster as u8][..],
            &member.to_le_bytes(),
            &life.to_le_bytes(),
            &length.to_le_bytes(),
        ];
        Some(Self { keys: vec![key], argument: [&head.concat(), report].concat() })
    }

    pub(crate) fn add(&mut self, key: &str, shape: &Shape, claim: &Claim) {
        self.name(key, shape);
        let Claim { count, max_wait, not_before, waited, extra, life, .. } = *claim;
        self.numbers([count.into(), max_wait, not_before, waited, extra, life].map(|number| number as f64));
        let flags = [claim.borrows, claim.dry_run, claim.count_blocked, claim.tentative, claim.wants_next];
        self.argument.extend(flags.map(u8::from));
    }

    fn new(operation: Operation, budget: u64) -> Self {
        let mut request = Self { keys: Vec::new(), argument: Vec::with_capacity(96) };
        request.argument.push(operation as u8);
        request.numbers([budget as f64]);
        request
    }

    fn name(&mut self, key: &str, shape: &Shape) {
        self.keys.push(key.to_owned());
        self.argument.push(if shape.periods.is_some() { CALENDAR_WINDOW } else { shape.kind as u8 });
        self.numbers([shape.per as f64, shape.buckets as f64, shape.limit, shape.capacity]);
        if let Some(Periods { first, starts }) = shape.periods {
            self.numbers([first as f64]);
            self.numbers(starts);
        }
    }

    fn numbers<const N: usize>(&mut self, numbers: [f64; N]) {
        self.argument.extend_from_slice(numbers.map(f64::to_le_bytes).as_flattened());
    }
}
