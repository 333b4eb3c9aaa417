//! Polls one Java service, and turns its answers into reports.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use reqwest::{Client, StatusCode};
use sluicegate_core::Engine;
use sluicegate_core::internal::lock;
use sluicegate_datasource::SentinelKind;
use sluicegate_metrics::sample::{Report, Rule, Sample, Source, VERSION};
use tokio::time::{self, MissedTickBehavior};

use super::answers;
use super::listed::ListedRules;
use crate::fault::LastFault;
use crate::fleet::{Fleet, LATEST_ARRIVAL, Runtime};
use crate::rules::Documents;

const POLL: Duration = Duration::from_secs(1);
const POLLS_BETWEEN_RULES: u64 = 3;
/// Java writes a second to its log within a second of its end. This counts from its start.
const LOG_LAG: u64 = 3;
const MAX_ANSWER_BYTES: usize = 4 << 20;
/// A machine is no longer called after so many seconds without a heartbeat.
const HEARTBEAT_EXPIRY: f64 = 60.0;

#[derive(Clone, Copy)]
pub(super) struct Heartbeat {
    pub(super) heard_at: f64,
    /// By how many seconds its clock is ahead of the console's.
    pub(super) lead: f64,
}

/// What all machines are polled with.
pub(super) struct Shared {
    pub(super) client: Client,
    /// By application, and the address that is called.
    pub(super) heard: Mutex<HashMap<(String, SocketAddr), Heartbeat>>,
    pub(super) fleet: Arc<Fleet>,
    pub(super) documents: Arc<Documents>,
    pub(super) clock: Engine,
}

impl Shared {
    pub(super) fn now(&self) -> f64 {
        self.clock.now().as_secs_f64()
    }

    /// `None` once it has been silent for too long, and is then forgotten.
    fn last_heartbeat(&self, machine: &(String, SocketAddr)) -> Option<Heartbeat> {
        let mut heard = lock(&self.heard);
        let recent =
            heard.get(machine).copied().filter(|it| (self.now() - it.heard_at).abs() < HEARTBEAT_EXPIRY);
        recent.or_else(|| heard.remove(machine).and(None))
    }
}

pub(super) struct Machine {
    shared: Arc<Shared>,
    key: (String, SocketAddr),
    /// The start of the first second that has not been read, by its own clock.
    next_second: u64,
    listed: ListedRules,
    rules: HashMap<String, Vec<Rule>>,
    sources: Vec<Source>,
    fault: LastFault,
}

impl Machine {
    pub(super) fn new(shared: Arc<Shared>, key: (String, SocketAddr)) -> Self {
        Self {
            shared,
            key,
            next_second: 0,
            listed: ListedRules::default(),
            rules: HashMap::new(),
            sources: Vec::new(),
            fault: LastFault::default(),
        }
    }

    pub(super) async fn poll(mut self) {
        let mut ticks = time::interval(POLL);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
        for round in 0_u64.. {
            ticks.tick().await;
            let Some(heartbeat) = self.shared.last_heartbeat(&self.key) else {
                return;
            };
            if round.is_multiple_of(POLLS_BETWEEN_RULES) && self.fault.get().is_none() {
                self.read_rules().await;
            }
            let fault = self.read_figures(heartbeat.lead).await.err();
            if let Some(fault) = self.fault.note(fault) {
                tracing::warn!(app = self.key.0, "cannot poll {}: {fault}", self.key.1);
            }
        }
    }

    async fn call(&self, command: &str) -> Result<String, String> {
        let failed =
            |error: reqwest::Error| if error.is_timeout() { "it does not answer" } else { "the call failed" };
        let request = self.shared.client.get(format!("http://{}/{command}", self.key.1));
        let mut response = request.send().await.map_err(failed)?;
        if response.status() != StatusCode::OK {
            return Err(format!("it answered {}", response.status()));
        }
        let mut body = Vec::new();
        while let Some(chunk) = response.chunk().await.map_err(failed)? {
            if body.len() + chunk.len() > MAX_ANSWER_BYTES {
                return Err(format!("its answer has more than {MAX_ANSWER_BYTES} bytes"));
            }
            body.extend_from_slice(&chunk);
        }
        Ok(String::from_utf8_lossy(&body).into_owned())
    }

    async fn read_figures(&mut self, lead: f64) -> Result<(), String> {
        let last = ((self.shared.now() + lead) as u64).saturating_sub(LOG_LAG);
        // After its clock was set back, too.
        let first = self.next_second.clamp((last + LOG_LAG + 2).saturating_sub(LATEST_ARRIVAL), last + 1);
        if first > last {
            return Ok(());
        }
        let lines =
            self.call(&format!("metric?startTime={first}000&endTime={last}000&refetch=false")).await?;
        let (mut seconds, now) = (answers::seconds(&lines), self.shared.now());
        self.next_second = last + 1;
        for second in first..=last {
            let (resources, omitted) =
                answers::with_rules(seconds.remove(&second).unwrap_or_default(), &self.rules);
            let sample =
                Sample { time: second + 1, seconds: 1.0, resources, omitted, sources: self.sources.clone() };
            let report =
                Report { version: VERSION, instance: self.key.1.to_string(), sent_at: now + lead, sample };
            self.shared
                .fleet
                .take(&self.key.0, report, Runtime::Sentinel, now)
                .map_err(|problem| problem.cause)?;
        }
        Ok(())
    }

    async fn read_rules(&mut self) {
        let documents = self.shared.documents.get(&self.key.0);
        let states: Vec<_> = documents.into_iter().flatten().map(|document| document.state()).collect();
        for (kind, command) in answers::RULE_COMMANDS {
            let is_held = states.iter().any(|state| state.sentinel_kind() == Some(kind));
            if is_held || matches!(kind, SentinelKind::Flow | SentinelKind::Degrade) {
                let answer = self.call(command).await.ok();
                self.listed.note(kind, answer);
            } else {
                self.listed.forget(kind);
            }
        }
        (self.rules, self.sources) = (self.listed.by_resource(), self.listed.sources(&states));
    }
}
