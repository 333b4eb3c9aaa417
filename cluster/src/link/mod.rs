//! The way to Redis. All I/O and all timers run on one thread of the store's own, so that a caller may wait on
//! any executor, or block one.

mod node;
mod router;
mod script;
mod sharding;
mod survey;
mod timeout;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use futures_util::future::BoxFuture;
pub(crate) use router::{Miss, Router};
use script::Script;
use tokio::sync::{Notify, mpsc};

use crate::error::{Result, StoreError};
use crate::settings::Settings;

/// How long connecting, and all else that no call waits for, may take.
pub(crate) const PATIENCE: Duration = Duration::from_secs(2);
/// The decisions that may be under way. Refunds may take as many places again.
const MOST_DECISIONS: usize = 16_384;

/// What the parts of a link share.
struct Context {
    settings: Settings,
    script: Script,
    /// Asks for a new survey.
    trouble: Notify,
    epoch: AtomicU64,
    /// Whether the servers are nodes of a Cluster, as they have said or shown by a redirection.
    is_cluster: AtomicBool,
    /// Whether a proxy spreads keys over servers in a way of its own, so that a request may name only one.
    is_sharded_by_proxy: AtomicBool,
}

impl Context {
    fn patience(&self) -> Duration {
        PATIENCE.max(self.settings.deadline)
    }
}

/// Pauses that grow to a second, and differ between instances.
#[derive(Default)]
struct Backoff(Duration);

impl Backoff {
    fn next(&mut self) -> Duration {
        self.0 = (self.0 * 2).clamp(Duration::from_millis(50), Duration::from_secs(1));
        self.0.mul_f64(0.5 + fastrand::f64() / 2.0)
    }
}

/// Counts work that is under way, by the marks that it holds.
#[derive(Default)]
pub(crate) struct Tally(Arc<()>);

impl Tally {
    pub(crate) fn mark(&self) -> Arc<()> {
        Arc::clone(&self.0)
    }

    pub(crate) fn count(&self) -> usize {
        Arc::strong_count(&self.0) - 1
    }
}

/// The store's thread, which ends when this is dropped.
pub(crate) struct Link {
    pub(crate) router: Arc<Router>,
    jobs: mpsc::UnboundedSender<BoxFuture<'static, ()>>,
    pub(crate) under_way: Tally,
}

impl Link {
    /// `chore` runs on the thread for as long as that lives.
    pub(crate) fn start(
        settings: Settings,
        script: &str,
        chore: impl Future<Output = ()> + Send + 'static,
    ) -> Result<Self> {
        let context = Context {
            settings,
            script: Script::new(script),
            trouble: Notify::new(),
            epoch: AtomicU64::new(0),
            is_cluster: AtomicBool::new(false),
            is_sharded_by_proxy: AtomicBool::new(false),
        };
        let router = Arc::new(Router::new(context));
        let (jobs, mut queue) = mpsc::unbounded_channel();
        let (report, started) = std::sync::mpsc::channel();
        let survey = survey::follow(Arc::clone(&router));
        // The runtime is made on its own thread, since dropping one inside another panics.
        let run = move || match tokio::runtime::Builder::new_current_thread().enable_all().build() {
            Err(error) => _ = report.send(error),
            Ok(runtime) => {
                drop(report);
                runtime.spawn(survey);
                runtime.spawn(chore);
                runtime.block_on(async {
                    while let Some(job) = queue.recv().await {
                        tokio::spawn(job);
                    }
                });
                runtime.shutdown_background();
            }
        };
        let thread = std::thread::Builder::new().name("sluicegate-redis".to_owned()).spawn(run);
        match thread.err().or_else(|| started.recv().ok()) {
            Some(error) => Err(StoreError::unreachable(error).at("cannot start the store's thread")),
            None => Ok(Self { router, jobs, under_way: Tally::default() }),
        }
    }

    pub(crate) fn settings(&self) -> &Settings {
        &self.router.context.settings
    }

    /// How long a request that no call waits for may take.
    pub(crate) fn patience(&self) -> Duration {
        self.router.context.patience()
    }

    /// Starts a job, unless too many are under way. Jobs start in the order in which they came.
    pub(crate) fn submit(&self, job: impl Future<Output = ()> + Send + 'static) {
        self.submit_within(MOST_DECISIONS, job);
    }

    /// Like [`submit`](Self::submit), with room that decisions cannot take.
    pub(crate) fn submit_refund(&self, job: impl Future<Output = ()> + Send + 'static) {
        self.submit_within(2 * MOST_DECISIONS, job);
    }

    fn submit_within(&self, most: usize, job: impl Future<Output = ()> + Send + 'static) {
        let mark = self.under_way.mark();
        let marked = async move {
            job.await;
            drop(mark);
        };
        if self.under_way.count() > most || self.jobs.send(Box::pin(marked)).is_err() {
            self.router.errors.fetch_add(1, std::sync::atomic::Ordering::Relaxed);
        }
    }
}
