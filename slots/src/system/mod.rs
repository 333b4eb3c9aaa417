//! Limits on all inbound calls together.

mod backlog;
mod host;
mod pressure;
pub(crate) mod queue_delay;
mod sampler;

use std::sync::Arc;

use backlog::Backlog;
use pressure::Pressure;
use queue_delay::Shedder;
use sampler::Sampler;
use sluicegate_core::internal::{Profile, StartCheck, nanos};
use sluicegate_core::slot::{
    Attempt, Check, Completion, Decision, Grant, Planner, Refusal, Retry, Stats, Ticket,
};
use sluicegate_core::status::Reading;

use crate::SystemRule;
use crate::flow::{self, Counts, Demand, Meter, Window};
use crate::gauge::Gauge;

/// One check serves every resource.
pub(crate) struct SystemCheck {
    rule: SystemRule,
    inbound: Stats,
    passes: Option<Arc<Counts>>,
    in_flight: Option<Arc<Gauge>>,
    sampler: Option<Sampler>,
    /// Only under `max_load`.
    backlog: Option<Backlog>,
    shedder: Option<Shedder>,
}

impl SystemCheck {
    /// Goes on with the state of `before`, the check of the source's last system rule.
    pub(crate) fn new(rule: &SystemRule, before: Option<&Self>, planner: &Planner<'_>) -> Self {
        let (inbound, now) = (planner.inbound_stats(), planner.now());
        let fresh_passes = || {
            let counts = Window::SECOND.fresh();
            Window::SECOND.restore(&counts, &flow::last_second(inbound, now), now, 0.0);
            Arc::new(counts)
        };
        let fresh_gauge = || Arc::new(Gauge::new(Some(inbound).filter(|_| !rule.dry_run)));
        let cpu_demand =
            before.and_then(|before| before.sampler.as_ref()).map(|sampler| sampler.pressure().cpu_demand());
        Self {
            rule: rule.clone(),
            inbound: inbound.clone(),
            passes: rule
                .max_qps
                .map(|_| before.and_then(|before| before.passes.clone()).unwrap_or_else(fresh_passes)),
            in_flight: rule
                .max_concurrency
                .map(|_| before.and_then(|before| before.in_flight.clone()).unwrap_or_else(fresh_gauge)),
            shedder: rule.max_queue_delay.map(|delay| Shedder::new(nanos(delay), planner.queue_delays())),
            backlog: rule.max_load.map(|_| Backlog::default()),
            sampler: Pressure::new(rule, cpu_demand.unwrap_or(0.0)).map(Sampler::start),
        }
    }

    pub(crate) fn readings(&self) -> Vec<Reading> {
        self.sampler.as_ref().map_or_else(Vec::new, |sampler| sampler.wanted().readings())
    }

    fn is_too_slow(&self, now: u64) -> bool {
        self.rule.max_avg_latency.is_some_and(|most| {
            let second = self.inbound.last_second(now);
            second.latency.as_nanos() > most.as_nanos() * u128::from(second.calls_ended)
        })
    }

    fn has_backlog(&self, attempt: &Attempt<'_>) -> bool {
        self.backlog.as_ref().is_some_and(|backlog| backlog.exists(self.inbound.in_flight(), attempt.now()))
    }

    fn qps_demand(&self, attempt: &Attempt<'_>) -> Option<(&Counts, Demand)> {
        Some((
            self.passes.as_deref()?,
            Demand::new(attempt.now(), attempt.count().into(), self.rule.max_qps?),
        ))
    }

    fn qps_retry(&self, attempt: &Attempt<'_>) -> Option<Retry> {
        let (counts, demand) = self.qps_demand(attempt)?;
        if demand.limit == 0.0 {
            Some(Retry::Never)
        } else {
            Window::SECOND.availability(counts, &demand).retry
        }
    }

    fn decide(&self, attempt: &Attempt<'_>) -> Result<Grant, Retry> {
        if self.is_too_slow(attempt.now())
            || self.sampler.as_ref().is_some_and(|sampler| {
                !sampler.wanted().admits(attempt.criticality(), || self.has_backlog(attempt))
            })
            || self.shedder.as_ref().is_some_and(|shedder| !shedder.admits(attempt))
        {
            return Err(Retry::Unknown);
        }
        let mut ticket = Ticket::default();
        if let Some((counts, demand)) = self.qps_demand(attempt) {
            let taken = Window::SECOND.take(counts, &demand).filter(|_| demand.limit > 0.0);
            ticket[0] = taken.ok_or_else(|| self.qps_retry(attempt).unwrap_or(Retry::After(0)))?.stamp[1];
        }
        let (Some(gauge), Some(limit)) = (&self.in_flight, self.rule.max_concurrency) else {
            return Ok(if self.backlog.is_some() { Grant::new(ticket).held() } else { Grant::new(ticket) });
        };
        if gauge.acquire(limit as u64, Some(&self.inbound)).is_none() {
            self.refund_passes(ticket, attempt.count());
            return Err(if limit < 1.0 { Retry::Never } else { Retry::Unknown });
        }
        Ok(Grant::new(ticket).held())
    }

    fn refund_passes(&self, [bucket, ..]: Ticket, count: u32) {
        if let Some(counts) = &self.passes {
            Window::SECOND.refund(counts, [0, bucket], count.into(), 0.0);
        }
    }

    fn release(&self) {
        self.in_flight.iter().for_each(|gauge| gauge.release());
    }
}

impl Check for SystemCheck {
    fn reserve(&self, attempt: &Attempt<'_>) -> Decision {
        if !attempt.is_inbound() {
            return Decision::Pass;
        }
        self.decide(attempt).map_or_else(|retry| Decision::Refuse(Refusal::new(retry)), Decision::Grant)
    }

    fn refund(&self, ticket: Ticket, count: u32) {
        self.refund_passes(ticket, count);
        self.release();
    }

    fn finish(&self, _token: u64, completion: &Completion) {
        self.backlog.iter().for_each(|backlog| backlog.observe(completion));
        self.release();
    }

    fn refused_elsewhere(&self, attempt: &Attempt<'_>) -> Option<Retry> {
        self.qps_retry(attempt).filter(|_| attempt.is_inbound())
    }

    fn at_start(&self) -> Option<&dyn StartCheck> {
        Some(self)
    }

    fn describe(&self) -> String {
        let is_idle = self.shedder.as_ref().is_some_and(Shedder::is_idle);
        format!("{}{}", self.rule, if is_idle { " (idle: nothing reports a queue delay)" } else { "" })
    }
}

impl StartCheck for SystemCheck {
    fn profile(&self) -> Profile {
        Profile::default()
    }

    /// What it sheds by chance cannot be foreseen.
    fn forecast(&self, attempt: &Attempt<'_>) -> Option<Retry> {
        let mut cap = self.in_flight.iter().zip(self.rule.max_concurrency);
        let is_full = cap.any(|(gauge, limit)| gauge.calls_with_elders(Some(&self.inbound)) >= limit as u64);
        let is_busy = is_full || self.is_too_slow(attempt.now());
        self.qps_retry(attempt).or(is_busy.then_some(Retry::Unknown)).filter(|_| attempt.is_inbound())
    }
}
