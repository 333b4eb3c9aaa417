//! The server's own metrics and log lines. A request without a verdict is a limit that did not hold, so each is counted.

use std::fmt::Display;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use sluicegate_metrics::prometheus::{
    IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry, Result,
};

use super::protocol::Protocol;

const LOG_INTERVAL: Duration = Duration::from_secs(10);

/// Why a request or connection got no verdict.
#[derive(Clone, Copy)]
pub(super) enum Rejection {
    Connections,
    Malformed,
    Method,
    NoRule,
    Overload,
    Store,
    Timeout,
    Tls,
    TooLarge,
    Unauthorized,
}

impl Rejection {
    const LABELS: [&str; 10] = [
        "connections",
        "malformed",
        "method",
        "no_rule",
        "overload",
        "store",
        "timeout",
        "tls",
        "too_large",
        "unauthorized",
    ];
}

/// A counter, of whose events one in each interval is logged.
struct LoggedCounter {
    counter: IntCounter,
    last_logged: Mutex<Option<Instant>>,
}

impl LoggedCounter {
    /// A series must exist before its first event, or `rate()` misses that event.
    fn new(family: &IntCounterVec, label: &str) -> Self {
        Self { counter: family.with_label_values(&[label]), last_logged: Mutex::default() }
    }

    /// Returns the total, if this event is to be logged.
    fn count(&self) -> Option<u64> {
        self.counter.inc();
        let mut last = self.last_logged.lock().unwrap_or_else(PoisonError::into_inner);
        last.is_none_or(|last| last.elapsed() >= LOG_INTERVAL).then(|| {
            *last = Some(Instant::now());
            self.counter.get()
        })
    }
}

pub(super) struct Meters {
    registry: Registry,
    connections: IntGaugeVec,
    rejected: [LoggedCounter; Rejection::LABELS.len()],
    abandoned: [LoggedCounter; Protocol::ALL.len()],
}

impl Meters {
    pub(super) fn new() -> Result<Self> {
        let registry = Registry::new();
        let counters = |name: &str, help: &str, label| -> Result<_> {
            let family = IntCounterVec::new(Opts::new(name, help), &[label])?;
            registry.register(Box::new(family.clone())).map(|()| family)
        };
        let rejected = counters(
            "sluicegate_server_rejected_total",
            "Requests and connections that got no verdict.",
            "reason",
        )?;
        let abandoned = counters(
            "sluicegate_server_abandoned_total",
            "Requests whose caller left before the answer.",
            "protocol",
        )?;
        let connections = Opts::new("sluicegate_server_connections", "Connections that are open.");
        let connections = IntGaugeVec::new(connections, &["protocol"])?;
        registry.register(Box::new(connections.clone()))?;
        Ok(Self {
            registry,
            connections,
            rejected: Rejection::LABELS.map(|reason| LoggedCounter::new(&rejected, reason)),
            abandoned: Protocol::ALL.map(|protocol| LoggedCounter::new(&abandoned, protocol.as_str())),
        })
    }

    pub(super) fn registry(&self) -> &Registry {
        &self.registry
    }

    pub(super) fn connections(&self, protocol: Protocol) -> IntGauge {
        self.connections.with_label_values(&[protocol.as_str()])
    }

    pub(super) fn reject(&self, reason: Rejection, cause: impl Display) {
        if let Some(total) = self.rejected[reason as usize].count() {
            let reason = Rejection::LABELS[reason as usize];
            tracing::warn!(reason, total, "a request could not be judged: {cause}");
        }
    }

    /// Notes a caller that waits for an answer.
    pub(super) fn caller(self: &Arc<Self>, protocol: Protocol) -> Caller {
        Caller { meters: Some(Arc::clone(self)), protocol }
    }
}

/// Counts as having left, if it is dropped before it is answered.
pub(super) struct Caller {
    meters: Option<Arc<Meters>>,
    protocol: Protocol,
}

impl Caller {
    pub(super) fn answered(mut self) {
        self.meters = None;
    }
}

impl Drop for Caller {
    fn drop(&mut self) {
        if let Some(total) =
            self.meters.as_ref().and_then(|meters| meters.abandoned[self.protocol as usize].count())
        {
            let protocol = self.protocol.as_str();
            tracing::warn!(
                protocol,
                total,
                "a caller left before the answer, and may have let its call through"
            );
        }
    }
}
