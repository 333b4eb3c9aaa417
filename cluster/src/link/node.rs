//! One server that holds state, and the breaker that keeps calls from waiting for it.

use std::convert::Infallible;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use futures_util::future::{Either, select};
use sluicegate_connect::Address;
use sluicegate_connect::redis::{Connection, Task, failure};
use tokio::sync::{Notify, watch};
use tokio::time::{sleep, timeout};

use super::sharding::keeps_keys_together;
use super::timeout::{silence, within};
use super::{Backoff, Context};
use crate::error::{Result, StoreError};
use crate::script::Request;

/// A connection that has been quiet this long is pinged.
const HEARTBEAT: Duration = Duration::from_secs(1);
/// The first probes of a connection also load the script, so they may be slow with a sound server.
const SLOW_PROBES_EXCUSED: u32 = 3;

#[derive(Clone)]
pub(super) enum Condition {
    Connecting,
    Ready(Connection),
    Failed(StoreError),
}

pub(super) struct Node {
    state: Arc<State>,
    _keeper: Task,
}

struct State {
    address: Address,
    context: Arc<Context>,
    probe: Request,
    condition: watch::Sender<Condition>,
    /// Repeats the condition for callers, who take no lock.
    has_failed: AtomicBool,
    has_answered: AtomicBool,
    doubt: Notify,
}

impl Node {
    pub(super) fn start(address: Address, probe_key: String, context: &Arc<Context>) -> Arc<Self> {
        let state = Arc::new(State {
            address,
            context: Arc::clone(context),
            probe: Request::probe(probe_key),
            condition: watch::Sender::new(Condition::Connecting),
            has_failed: AtomicBool::new(false),
            has_answered: AtomicBool::new(false),
            doubt: Notify::new(),
        });
        Arc::new(Self { _keeper: Task(tokio::spawn(Arc::clone(&state).keep())), state })
    }

    pub(super) fn address(&self) -> &Address {
        &self.state.address
    }

    pub(super) fn condition(&self) -> Condition {
        self.state.condition.borrow().clone()
    }

    pub(super) fn has_failed(&self) -> bool {
        self.state.has_failed.load(Relaxed)
    }

    /// Waits for a first connection, and if `patient` also for the end of a failure.
    pub(super) async fn connection(&self, patient: bool) -> Option<Connection> {
        let mut changes = self.state.condition.subscribe();
        loop {
            match &*changes.borrow_and_update() {
                Condition::Ready(connection) => return Some(connection.clone()),
                Condition::Failed(_) if !patient => return None,
                _ => {}
            }
            changes.changed().await.ok()?;
        }
    }

    pub(super) fn note_answer(&self) {
        self.state.has_answered.store(true, Relaxed);
    }

    /// Has the server probed, while calls go on.
    pub(super) fn doubt(&self) {
        self.state.doubt.notify_one();
    }

    /// Keeps calls away until a probe is answered in time.
    pub(super) fn trip(&self) {
        if !self.has_failed() {
            self.state.fail(silence(self.state.context.settings.deadline));
            self.doubt();
        }
    }
}

impl State {
    async fn keep(self: Arc<Self>) {
        let mut backoff = Backoff::default();
        loop {
            let Err(error) = self.serve(&mut backoff).await;
            self.fail(error);
            sleep(backoff.next()).await;
        }
    }

    async fn serve(&self, backoff: &mut Backoff) -> Result<Infallible> {
        let connect = async { Ok(Connection::open(&self.address, &self.context.settings.deployment).await?) };
        let (connection, mut io) = within(self.context.patience(), connect).await?;
        match select(pin!(self.watch(connection, backoff)), &mut io.0).await {
            Either::Left((failure, _)) => failure,
            Either::Right(_) => Err(StoreError::unreachable("the connection was closed")),
        }
    }

    async fn look_for_proxy(&self, connection: &Connection) -> Result<()> {
        let Context { settings, is_cluster, is_sharded_by_proxy, .. } = &*self.context;
        if settings.deployment.sentinels.is_some() || is_cluster.load(Relaxed) {
            return Ok(());
        }
        let is_sharded =
            !within(self.context.patience(), keeps_keys_together(connection, &settings.prefix)).await?;
        if !is_sharded_by_proxy.swap(is_sharded, Relaxed) && is_sharded {
            tracing::info!(server = %self.address, "a proxy shards the keys: each shared rule is asked on its own");
        }
        Ok(())
    }

    async fn watch(&self, mut connection: Connection, backoff: &mut Backoff) -> Result<Infallible> {
        let mut is_new = true;
        loop {
            let mut slow_probes = 0;
            while self.probe(&mut connection).await? > self.context.settings.deadline {
                slow_probes += 1;
                if slow_probes > SLOW_PROBES_EXCUSED {
                    self.fail(silence(self.context.settings.deadline));
                    sleep(backoff.next()).await;
                }
            }
            if std::mem::take(&mut is_new) {
                self.look_for_proxy(&connection).await?;
            }
            self.resume(&connection);
            *backoff = Backoff::default();
            while timeout(HEARTBEAT, self.doubt.notified()).await.is_err() {
                if !self.has_answered.swap(false, Relaxed) {
                    // Any answer will do, and a closed connection is noticed elsewhere.
                    let ping = async { Ok(connection.query(&redis::cmd("PING")).await.is_ok()) };
                    within(self.context.patience(), ping).await?;
                }
            }
        }
    }

    /// How long the server took.
    async fn probe(&self, connection: &mut Connection) -> Result<Duration> {
        let started = Instant::now();
        let probe = async {
            match self.context.script.run(connection, &self.probe, false).await {
                Err(error) if error.redirect_node().is_none() => Err(failure(error).into()),
                _ => Ok(started.elapsed()),
            }
        };
        within(self.context.patience(), probe).await
    }

    fn resume(&self, connection: &Connection) {
        self.condition.send_replace(Condition::Ready(connection.clone()));
        if self.has_failed.swap(false, Relaxed) {
            tracing::info!(server = %self.address, "Redis answers again: sharing resumes");
        }
    }

    fn fail(&self, error: StoreError) {
        let error = error.at(&self.address);
        if !self.has_failed.swap(true, Relaxed) {
            tracing::warn!(%error, "cannot use Redis: shared rules fall back");
            self.context.epoch.fetch_add(1, Relaxed);
        }
        self.condition.send_replace(Condition::Failed(error));
        self.context.trouble.notify_one();
    }
}
