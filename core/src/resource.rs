use std::borrow::Cow;
use std::fmt;
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex};

use arc_swap::ArcSwap;

use crate::engine::{Context, Name};
use crate::slot::{Plan, Step};
use crate::stats::{Children, Stats};
use crate::status::{RuleDetails, RuleStatus, Statistics};
use crate::{Blocked, Call, Engine, Entry, call};

/// Everything that the engine keeps for one resource.
#[derive(Debug)]
pub(crate) struct ResourceState {
    pub(crate) name: Arc<str>,
    pub(crate) context: Arc<Context>,
    pub(crate) plan: ArcSwap<Plan>,
    pub(crate) stats: Stats,
    pub(crate) origins: Children,
    pub(crate) entrances: Children,
    /// The overflow, if the resource is counted there.
    pub(crate) overflow: Option<Arc<Self>>,
    /// The reload that its plan is from.
    pub(crate) generation: AtomicU64,
    pub(crate) planning: Mutex<()>,
    /// The last reload in which a slot named it, which exempts it from the cap and from eviction; or zero.
    pub(crate) named_in: AtomicU64,
    pub(crate) shortened: AtomicBool,
    /// Whether it is being, or has been, evicted.
    pub(crate) evicted: AtomicBool,
}

impl ResourceState {
    pub(crate) fn new(
        name: &str,
        context: &Arc<Context>,
        plan: Arc<Plan>,
        overflow: Option<&Arc<Self>>,
    ) -> Self {
        Self {
            name: name.into(),
            context: Arc::clone(context),
            plan: ArcSwap::new(plan),
            stats: overflow.map_or_else(Stats::new, |overflow| overflow.stats.clone()),
            origins: Children::default(),
            entrances: Children::default(),
            overflow: overflow.cloned(),
            generation: AtomicU64::new(0),
            planning: Mutex::new(()),
            named_in: AtomicU64::new(0),
            shortened: AtomicBool::new(false),
            evicted: AtomicBool::new(false),
        }
    }

    #[inline]
    pub(crate) fn is_tracked(&self) -> bool {
        self.overflow.is_none()
    }

    pub(crate) fn is_shortened(&self) -> bool {
        self.shortened.load(Relaxed)
    }

    /// Gives its plan to the tracked resource that takes its place, and is never planned again.
    pub(crate) fn hand_over(&self) -> Arc<Plan> {
        let _planning = crate::sync::lock(&self.planning);
        self.generation.store(u64::MAX, Release);
        self.plan.load_full()
    }

    #[inline]
    pub(crate) fn counted_under(&self) -> &Self {
        self.overflow.as_deref().unwrap_or(self)
    }
}

/// A name that found no room, or that is kept shortened. Each call looks it up again, so that a rule loaded later
/// is enforced, and shows checks the whole name.
#[derive(Debug)]
pub(crate) struct Untracked {
    /// Only if it differs.
    kept_name: Option<Box<str>>,
    pub(crate) whole_name: Box<str>,
    engine: Engine,
}

impl Untracked {
    fn kept_name(&self) -> &str {
        self.kept_name.as_deref().unwrap_or(&self.whole_name)
    }

    #[cold]
    pub(crate) fn resolve(&self) -> Arc<ResourceState> {
        self.engine.registry().resolve(Name { whole: &self.whole_name, kept: self.kept_name() })
    }
}

/// The resource of a call, borrowed from a handle or owned.
#[derive(Debug, Clone)]
pub(crate) enum Target<'r> {
    Tracked(Cow<'r, Arc<ResourceState>>),
    Untracked(Arc<Untracked>),
}

/// The state that a call is judged by, and its name if that is not tracked.
pub(crate) type Resolved<'r> = (Cow<'r, Arc<ResourceState>>, Option<Arc<Untracked>>);

impl<'r> Target<'r> {
    #[inline(always)]
    pub(crate) fn resolve(self) -> Resolved<'r> {
        match self {
            Self::Tracked(state) => (state, None),
            Self::Untracked(untracked) => (Cow::Owned(untracked.resolve()), Some(untracked)),
        }
    }
}

/// A handle on something that is protected. Get it once from [`Engine::resource`], and clone it freely.
///
/// It follows every reload, and spares a call the look-up of its name.
#[derive(Clone)]
pub struct Resource(pub(crate) Target<'static>);

impl Resource {
    #[inline]
    pub(crate) fn tracked(state: Arc<ResourceState>) -> Self {
        Self(Target::Tracked(Cow::Owned(state)))
    }

    pub(crate) fn untracked(name: Name<'_>, engine: &Engine) -> Self {
        Self(Target::Untracked(Arc::new(Untracked {
            kept_name: name.is_shortened().then(|| name.kept.into()),
            whole_name: name.whole.into(),
            engine: engine.clone(),
        })))
    }

    #[inline]
    fn target(&self) -> Target<'_> {
        match &self.0 {
            Target::Tracked(state) => Target::Tracked(Cow::Borrowed(state)),
            Target::Untracked(untracked) => Target::Untracked(Arc::clone(untracked)),
        }
    }

    /// The name, shortened if it was longer than the engine keeps.
    #[inline]
    pub fn name(&self) -> &str {
        match &self.0 {
            Target::Tracked(state) => &state.name,
            Target::Untracked(untracked) => untracked.kept_name(),
        }
    }

    /// Starts to describe a call that has an origin, keys, a weight or the like.
    #[inline]
    pub fn call<'a>(&self) -> Call<'_, 'a> {
        Call::new(self.target())
    }

    /// Enters if every rule admits the call now. See [`Call::try_enter`].
    #[inline]
    pub fn try_enter(&self) -> Result<Entry<'_>, Blocked> {
        call::try_enter_plain(self.target())
    }

    /// Enters, after queueing if a rule has `max_wait`. See [`Call::enter`].
    #[inline]
    pub fn enter(&self) -> impl Future<Output = Result<Entry<'_>, Blocked>> {
        call::enter(self.target(), &call::PLAIN)
    }

    /// Enters, after sleeping if a rule has `max_wait`. See [`Call::blocking_enter`].
    pub fn blocking_enter(&self) -> Result<Entry<'_>, Blocked> {
        self.call().blocking_enter()
    }

    /// Takes a call's place without waiting for it. See [`Call::reserve`].
    pub fn reserve(&self) -> Result<crate::Reservation<'_>, Blocked> {
        self.call().reserve()
    }

    /// Enters and runs `work`. See [`Call::run`].
    #[inline]
    pub fn run<T, E>(
        &self,
        work: impl IntoFuture<Output = Result<T, E>>,
    ) -> impl Future<Output = Result<Result<T, E>, Blocked>> {
        call::run(self.enter(), work)
    }

    /// Enters and runs `work` on this thread. See [`Call::blocking_run`].
    pub fn blocking_run<T, E>(&self, work: impl FnOnce() -> Result<T, E>) -> Result<Result<T, E>, Blocked> {
        self.call().blocking_run(work)
    }

    /// Whether any call has come to it.
    #[doc(hidden)]
    pub fn has_seen_calls(&self) -> bool {
        self.read(|state, _| state.stats.has_seen_calls())
    }

    /// Whether any rule applies to it.
    #[doc(hidden)]
    pub fn has_rules(&self) -> bool {
        self.read(|state, _| state.plan.load().shown().next().is_some())
    }

    /// What has been counted.
    pub fn statistics(&self) -> Statistics {
        self.read(|state, now| state.stats.snapshot(now))
    }

    /// The statistics without the last second and minute, which take most of the time to read.
    #[doc(hidden)]
    pub fn totals(&self) -> Statistics {
        self.read(|state, _| state.stats.totals())
    }

    /// What has been counted for each origin, by name.
    pub fn origins(&self) -> Vec<(String, Statistics)> {
        self.read(|state, now| state.counted_under().origins.snapshots(now))
    }

    /// What has been counted for each entrance, by name.
    pub fn entrances(&self) -> Vec<(String, Statistics)> {
        self.read(|state, now| state.counted_under().entrances.snapshots(now))
    }

    /// The rules that apply, in the order they are checked.
    pub fn rules(&self) -> Vec<RuleStatus> {
        self.read(|state, now| state.plan.load().shown().map(|step| status_of(step, now)).collect())
    }

    /// The rules with their descriptions, and at most `hot_keys` of the hottest keys of each.
    pub fn rule_details(&self, hot_keys: usize) -> Vec<RuleDetails> {
        self.read(|state, now| {
            let details = |step: &Step| RuleDetails {
                status: status_of(step, now),
                description: step.check.describe(),
                hot_keys: if hot_keys == 0 { Vec::new() } else { step.check.hot_keys(now, hot_keys) },
            };
            state.plan.load_full().shown().map(details).collect()
        })
    }

    fn read<T>(&self, read: impl FnOnce(&ResourceState, u64) -> T) -> T {
        let (state, _) = self.target().resolve();
        read(&state, state.context.timeline.now())
    }
}

fn status_of(step: &Step, now: u64) -> RuleStatus {
    let mut status = step.label.status();
    step.check.report(now, &mut status);
    let queue = step.queue().map(|queue| queue.status());
    status.queue = queue.filter(|queue| step.profile().queues || queue.waiting + queue.waits > 0);
    status
}

impl fmt::Debug for Resource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Resource").field(&self.name()).finish()
    }
}
