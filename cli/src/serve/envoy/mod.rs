//! Envoy's rate-limit service, version 3.

mod domains;
mod matching;
mod overrides;
mod refusal;
mod request;
mod response;
mod target;

use std::sync::Arc;
use std::time::Duration;

use domains::Domains;
use envoy_types::pb::envoy::service::ratelimit::v3::RateLimitResponse;
use futures_util::future::join_all;
use overrides::Overrides;
use refusal::Refusal;
use request::Descriptor;
pub(super) use request::Request;
pub(super) use response::refusal;
use sluicegate_core::{Call, Engine, Quota, Reservation};
use sluicegate_datasource::Source;
use sluicegate_metrics::prometheus::Registry;
use target::Target;
use tokio::time;

use super::Server;
use super::deadline::Deadline;
use super::rules::Setup;
use crate::Result;

/// How long an answer waits for Redis to take a debt, if the caller has named no time.
const DEBT_PATIENCE: Duration = Duration::from_secs(1);

/// A descriptor's refusal, or else what is left of its limit.
type Decision = Result<Option<Quota>, Refusal>;

/// What the service keeps beside the engine's rules.
pub(super) struct Service {
    pub(super) domains: Domains,
    overrides: Overrides,
}

impl Service {
    pub(super) fn new(
        engine: &Engine,
        setup: Setup,
        redis_url: Option<&str>,
        registry: &Registry,
    ) -> Result<Arc<Self>> {
        let overrides = Overrides::new(redis_url, registry)?;
        Ok(Arc::new(Self { domains: Domains::new(engine, setup), overrides }))
    }

    /// Serves each configuration that the source puts in force.
    pub(super) fn follow(self: &Arc<Self>, source: Source) -> Source {
        let (service, name) = (Arc::clone(self), source.name().to_owned());
        source.load_under(&self.domains.loading).observe(move |document| {
            if document.envoy_domain().is_some() {
                service.overrides.connect();
            }
            service.domains.observe(&name, document)
        })
    }

    pub(super) fn stop(&self) {
        self.overrides.stop();
    }
}

/// What became of one descriptor. Its permits are handed back unless the reservation is started.
struct Asked<'a> {
    target: &'a Target<'a>,
    usage: Option<u32>,
    decision: Decision,
    permits: u32,
    reservation: Option<Reservation<'static>>,
}

/// Charges every descriptor, or none. They are asked together, so that Redis costs one round trip.
pub(super) async fn judge(
    server: &Server,
    request: &Request,
    deadline: Option<Deadline>,
) -> RateLimitResponse {
    let domain = server.envoy.domains.find(&request.domain);
    let targets = Target::all(request, domain.as_deref(), &server.envoy.overrides);
    let ask = |(descriptor, target)| ask(server, request, descriptor, target, deadline);
    let all = join_all(request.descriptors.iter().zip(&targets).map(ask)).await;
    let is_admitted = all.iter().all(|asked| asked.decision.is_ok());
    let overdraws = all.iter().any(Asked::overdraws);
    let debts: Vec<_> = all.iter().filter(|_| overdraws).filter_map(Asked::debt).collect();
    // Last first, since a paced rule can only take back its latest place.
    let finish = |asked: Asked<'_>| {
        let is_charged = is_admitted || (overdraws && asked.usage.is_some());
        asked.finish(is_charged)
    };
    let mut decisions: Vec<_> = all.into_iter().rev().map(finish).collect();
    decisions.reverse();
    if !debts.is_empty() {
        charge(server, &debts, deadline).await;
    }
    response::respond(&targets, &decisions, server.header_style)
}

fn call<'a>(server: &Server, target: &'a Target<'_>) -> Option<Call<'static, 'a>> {
    match target {
        Target::Nothing | Target::Unlimited => None,
        Target::Native(call) | Target::Configured { call, .. } => Some(call.call(&server.engine)),
        Target::Overridden { call, .. } => Some(call.call(&server.envoy.overrides.engine)),
    }
}

async fn ask<'a>(
    server: &Server,
    request: &Request,
    descriptor: &Descriptor,
    target: &'a Target<'a>,
    deadline: Option<Deadline>,
) -> Asked<'a> {
    let unasked = Asked { target, usage: None, decision: Ok(None), permits: 0, reservation: None };
    let Some(call) = call(server, target).filter(|_| !descriptor.is_negative_hits) else { return unasked };
    let hits = request.hits(descriptor);
    // Zero hits ask whether anything is left, which a permit that is handed back answers.
    let permits = response::saturating(hits).max(1);
    // Envoy gives up after 20 ms by default, and would then let a queued call through at once.
    let mut call = call.count(permits).inbound().max_wait(Duration::ZERO);
    if let Some(deadline) = deadline {
        call = call.timeout(deadline.time_to_decide());
    }
    let (decision, place) = match call.reserve_async().await {
        Ok(place) => match (target, place.quota()) {
            (Target::Overridden { limit, .. }, Some(counted)) => {
                (server.envoy.overrides.decide(*limit, permits, counted), Some(place))
            }
            (_, quota) => (Ok(quota), Some(place)),
        },
        Err(blocked) => (Err(Refusal::Rule(blocked)), None),
    };
    Asked { usage: descriptor.usage(), decision, permits, reservation: place.filter(|_| hits > 0), ..unasked }
}

/// Charges what did not fit. Redis is told in the background, so an answer that cannot wait for it loses nothing.
async fn charge(server: &Server, debts: &[(&Target<'_>, u32)], deadline: Option<Deadline>) {
    let calls = debts.iter().filter_map(|(target, hits)| Some((call(server, target)?, *hits)));
    let charges = join_all(calls.map(|(call, hits)| call.count(0).settle(hits, Duration::ZERO)));
    let _ = time::timeout(deadline.map_or(DEBT_PATIENCE, Deadline::time_to_decide), charges).await;
}

impl<'a> Asked<'a> {
    /// Usage that is more than what is left counts all the same, or a budget would never be spent. Once nothing is
    /// left it does not: a weighted request looks the same, and its retries would pile up debt.
    fn overdraws(&self) -> bool {
        let left = self.decision.as_ref().err().and_then(Refusal::quota).map_or(0, |quota| quota.remaining());
        left > 0 && self.usage.is_some_and(|usage| u64::from(usage) > left)
    }

    /// The usage that a limit has refused to reserve.
    fn debt(&self) -> Option<(&'a Target<'a>, u32)> {
        let is_owed =
            self.reservation.is_none() && self.decision.as_ref().is_err_and(|it| it.quota().is_some());
        Some((self.target, self.usage.filter(|_| is_owed)?))
    }

    fn finish(self, is_charged: bool) -> Decision {
        if let Some(reservation) = self.reservation.filter(|_| is_charged) {
            drop(reservation.into_entry());
            return self.decision;
        }
        let refunded = |left: Quota| {
            let remaining = left.remaining().saturating_add(self.permits.into());
            Quota::new(left.limit(), left.per(), remaining, left.reset_after())
        };
        self.decision.map(|quota| quota.map(refunded))
    }
}
