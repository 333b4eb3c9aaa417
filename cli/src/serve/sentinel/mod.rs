//! Sentinel's token protocol, for Java services whose rules say `clusterMode`.

mod catalogue;
mod connection;
pub mod frame;
mod instances;
mod limit;
#[cfg(test)]
mod recordings;
mod settings;
mod threshold;

use std::sync::Arc;
use std::time::Duration;

use catalogue::Catalogue;
pub(super) use connection::serve;
use frame::{Body, Demand, Response, Verdict};
use instances::{Instances, Namespace};
pub(super) use settings::Flags;
use settings::Settings;
use sluicegate_cluster::RedisStore;
use sluicegate_core::Engine;
use sluicegate_datasource::{Source, TokenKind};
use tokio::{task, time};

use super::meters::{Meters, Rejection};
use super::protocol::Protocol;
use crate::Result;

const EXCHANGE_INTERVAL: Duration = Duration::from_millis(100);
const EXCHANGE_PATIENCE: Duration = Duration::from_secs(1);

pub(super) struct TokenService {
    /// Its own, so that neither a pattern among the other rules nor a check that names a resource meets its counts.
    engine: Engine,
    store: Option<RedisStore>,
    /// How long a request waits for the store, if not for the store's own deadline.
    patience: Option<Duration>,
    catalogue: Catalogue,
    instances: Instances,
    meters: Arc<Meters>,
}

impl TokenService {
    /// `None` unless the flags ask for one.
    pub(super) fn start(
        flags: &Flags,
        redis_url: Option<&str>,
        meters: &Arc<Meters>,
    ) -> Result<Option<Arc<Self>>> {
        if flags.sentinel.is_none() {
            return Ok(None);
        }
        let engine = Engine::new();
        let store = redis_url.map(|url| super::attach_store(url, &engine)).transpose()?;
        let patience = redis_url.and_then(|url| flags.patience(url));
        Ok(Some(Arc::new(Self { patience, ..Self::new(engine, store, flags.settings, meters)? })))
    }

    fn new(
        engine: Engine,
        store: Option<RedisStore>,
        settings: Settings,
        meters: &Arc<Meters>,
    ) -> Result<Self> {
        let catalogue = Catalogue::new(&engine, store.is_some(), settings, meters.registry())?;
        Ok(Self {
            engine,
            store,
            patience: None,
            catalogue,
            instances: Instances::new(),
            meters: Arc::clone(meters),
        })
    }

    pub(super) fn stop(&self) {
        if let Some(store) = self.store.clone() {
            store.detach();
        }
    }

    /// Serves the `clusterMode` rules of each document that the source puts in force.
    pub(super) fn follow(self: &Arc<Self>, source: Source) -> Source {
        let (service, name, app) =
            (Arc::clone(self), source.name().to_owned(), source.app().map(str::to_owned));
        source.observe(move |document| {
            service.catalogue.load(&name, app.as_deref(), document.token_rules(), &service.instances)
        })
    }

    pub(super) fn has_rules(&self) -> bool {
        !self.catalogue.is_empty()
    }

    /// Keeps counting the clients of the other replicas.
    pub(super) async fn follow_replicas(self: Arc<Self>) {
        while self.store.is_some() {
            self.exchange_instances().await;
            time::sleep(EXCHANGE_INTERVAL).await;
        }
    }

    async fn exchange_instances(self: &Arc<Self>) {
        if let Some(store) = &self.store {
            let _ = time::timeout(EXCHANGE_PATIENCE, self.instances.exchange(store)).await;
            self.update_thresholds().await;
        }
    }

    async fn relocate(self: &Arc<Self>, from: Option<Namespace>, to: Option<Namespace>) {
        if from != to {
            self.instances.relocate(from, to);
            self.update_thresholds().await;
        }
    }

    /// Of many clients that come at once, the first to get its turn makes the reload for all.
    async fn update_thresholds(self: &Arc<Self>) {
        let service = Arc::clone(self);
        let _ = task::spawn_blocking(move || service.catalogue.follow(&service.instances)).await;
    }

    /// A ping's client has been counted here already.
    async fn answer(self: &Arc<Self>, body: Body) -> Response {
        match body {
            Body::Ping(None) => {
                self.meters.reject(Rejection::Malformed, "a ping names no namespace");
                Response::Ping(None)
            }
            Body::Ping(Some(name)) => {
                if self.store.is_some() {
                    // A task of its own, since a connection whose client does not read stops polling its requests.
                    let service = Arc::clone(self);
                    let _ = task::spawn(async move { service.exchange_instances().await }).await;
                }
                Response::Ping(Some(
                    self.instances.count(Some(Namespace::named(&name))).try_into().unwrap_or(i32::MAX),
                ))
            }
            Body::Tokens(demand) => {
                let caller = self.meters.caller(Protocol::Sentinel);
                let verdict = self.decide(&demand).await;
                self.note_if_unjudged(&demand, verdict);
                caller.answered();
                Response::Tokens(demand.kind, verdict)
            }
        }
    }

    async fn decide(&self, demand: &Demand) -> Verdict {
        if demand.id <= 0
            || demand.count <= 0
            || (demand.kind == TokenKind::Param && demand.values.is_empty())
        {
            return Verdict::BadRequest;
        }
        let Some(served) = self.catalogue.find(demand.kind, demand.id) else { return Verdict::NoRule };
        if self.engine.try_enter(&served.requests).is_err() {
            return Verdict::TooManyRequests;
        }
        // Not `Call::timeout`, which would also forbid the wait that a borrowing client does by itself.
        let decision = served.limit.decide(&self.engine, demand);
        let verdict = match self.patience {
            Some(patience) => time::timeout(patience, decision).await.unwrap_or(Verdict::Fail),
            None => decision.await,
        };
        served.count(verdict);
        verdict
    }

    fn note_if_unjudged(&self, demand: &Demand, verdict: Verdict) {
        let (reason, cause) = match verdict {
            Verdict::Pass { .. } | Verdict::Blocked | Verdict::Wait { .. } => return,
            Verdict::BadRequest => {
                (Rejection::Malformed, "the `flowId` or the count is below 1, or no value came")
            }
            Verdict::NoRule => (Rejection::NoRule, "no rule has this `flowId`"),
            Verdict::TooManyRequests => (Rejection::Overload, "its namespace is over --sentinel-max-qps"),
            Verdict::Fail => (Rejection::Store, "its count could not be had in time"),
        };
        self.meters.reject(
            reason,
            format_args!("{} tokens of {}: {cause}", limit::kind_name(demand.kind), demand.id),
        );
    }
}
