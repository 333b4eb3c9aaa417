//! The engine: resources, slots, sources and listeners in one value.

mod builder;
mod global;
mod limits;
mod registry;
mod review;
mod source;

use std::any::Any;
use std::collections::BTreeMap;
use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

pub use builder::EngineBuilder;
pub use global::{GlobalAlreadySet, global, guarded_resource, set_global};
pub use limits::Limits;
pub(crate) use registry::Name;
use registry::Registry;
pub use review::{MOST_NOTICES, Notice, Review};
pub use source::{Rules, SourceHandle};

use crate::clock::Timeline;
use crate::delay::QueueDelays;
use crate::event::Listeners;
use crate::slot::Slot;
use crate::stats::{ChildrenBudget, Stats};
use crate::status::{Reading, SourceStatus, Statistics};
use crate::striped::StripeIndex;
use crate::sync::lock;
use crate::{Blocked, Call, Clock, Entry, Event, ListenerId, Resource};

/// What a call needs of its engine. Resources hold this and not the engine, which holds them.
#[derive(Debug)]
pub(crate) struct Context {
    pub(crate) timeline: Timeline,
    pub(crate) limits: Limits,
    pub(crate) listeners: Listeners,
    pub(crate) inbound: Stats,
    pub(crate) children: Arc<ChildrenBudget>,
    pub(crate) queue_delays: Arc<QueueDelays>,
    pub(crate) resets: crate::call::Resets,
    pub(crate) next_review: AtomicU64,
    engine: Weak<Inner>,
}

impl Context {
    /// The engine, unless only handles on its resources are left.
    pub(crate) fn engine(&self) -> Option<Engine> {
        self.engine.upgrade().map(Engine)
    }
}

struct Inner {
    context: Arc<Context>,
    registry: Registry,
    sources: Mutex<BTreeMap<Arc<str>, SourceStatus>>,
}

/// Holds rules and statistics, and decides calls. Clones share one engine, and engines are independent.
///
/// An engine starts no thread of its own, and without rules it admits and counts every call.
#[derive(Clone)]
pub struct Engine(Arc<Inner>);

impl Engine {
    /// An engine on the real clock, with the default bounds on memory.
    pub fn new() -> Self {
        Self::builder().build()
    }

    /// An engine on another clock, such as a [`ManualClock`](crate::ManualClock).
    pub fn with_clock(clock: impl Clock) -> Self {
        Self::builder().clock(clock).build()
    }

    /// Starts to configure an engine.
    pub fn builder() -> EngineBuilder {
        EngineBuilder::default()
    }

    fn from_parts(timeline: Timeline, limits: Limits) -> Self {
        StripeIndex::prepare();
        Self(Arc::new_cyclic(|engine| {
            let context = Arc::new(Context {
                timeline,
                limits,
                listeners: Listeners::default(),
                inbound: Stats::new(),
                children: Arc::default(),
                queue_delays: Arc::default(),
                resets: crate::call::Resets::default(),
                next_review: AtomicU64::new(0),
                engine: Weak::clone(engine),
            });
            Inner { registry: Registry::new(Arc::clone(&context)), context, sources: Mutex::default() }
        }))
    }

    fn context(&self) -> &Context {
        &self.0.context
    }

    pub(crate) fn shared_context(&self) -> Arc<Context> {
        Arc::clone(&self.0.context)
    }

    /// The delays that it has been told of.
    #[doc(hidden)]
    #[inline]
    pub fn queue_delays(&self) -> &Arc<QueueDelays> {
        &self.context().queue_delays
    }

    /// What tells this engine and its clones from every other engine that exists.
    #[doc(hidden)]
    #[inline]
    pub fn id(&self) -> usize {
        Arc::as_ptr(&self.0).addr()
    }

    pub(crate) fn registry(&self) -> &Registry {
        &self.0.registry
    }

    /// A handle on the resource of this name.
    #[inline]
    pub fn resource(&self, name: &str) -> Resource {
        let name = Name { whole: name, kept: &self.limits().shorten(name) };
        match self.0.registry.track(name) {
            Some(state) if !name.is_shortened() => Resource::tracked(state),
            _ => Resource::untracked(name, self),
        }
    }

    /// Starts to describe a call on the resource of this name. A kept [`Resource`] spares the look-up.
    #[inline]
    pub fn call<'a>(&self, resource: &str) -> Call<'static, 'a> {
        Call::new(self.resource(resource).0)
    }

    /// Enters the resource of this name if every rule admits the call now.
    #[inline]
    pub fn try_enter(&self, resource: &str) -> Result<Entry<'static>, Blocked> {
        crate::call::try_enter_plain(self.resource(resource).0)
    }

    /// Replaces the rules of the source named `code`. Invalid rules change nothing.
    pub fn load<R: Rules>(&self, rules: R) -> Result<(), R::Error> {
        self.source("code").load(rules)
    }

    /// The share of the rules that belongs to the source of this name, which is shown to operators.
    pub fn source(&self, name: &str) -> SourceHandle {
        SourceHandle { engine: self.clone(), name: name.into() }
    }

    /// Calls `listener` for every [`Event`], on the thread where it happens, so it should be quick.
    ///
    /// It cannot change a decision. Its panics are caught, and after ten of them it is removed.
    pub fn add_listener(&self, listener: impl Fn(Event<'_>) + Send + Sync + 'static) -> ListenerId {
        self.context().listeners.add(Box::new(listener))
    }

    /// Stops calling a listener.
    pub fn remove_listener(&self, id: ListenerId) {
        self.context().listeners.remove(id);
    }

    /// Adds a slot, whose checks are in force when this returns.
    pub fn add_slot<S: Slot>(&self, slot: S) -> Arc<S> {
        let slot = Arc::new(slot);
        self.push_slot(&lock(&self.0.registry.reloading), Arc::clone(&slot) as _);
        self.replan();
        slot
    }

    /// The first slot of type `S`.
    pub fn slot<S: Slot>(&self) -> Option<Arc<S>> {
        let slots = self.0.registry.slots.load();
        slots.iter().find_map(|slot| (Arc::clone(slot) as Arc<dyn Any + Send + Sync>).downcast().ok())
    }

    /// The first slot of type `S`, added from `make` if there is none. Call [`replan`](Self::replan) next.
    pub fn slot_or_add<S: Slot>(&self, make: impl FnOnce() -> S) -> Arc<S> {
        self.slot().unwrap_or_else(|| {
            let made = Arc::new(make());
            let changing = lock(&self.0.registry.reloading);
            self.slot().unwrap_or_else(|| {
                self.push_slot(&changing, Arc::clone(&made) as _);
                made
            })
        })
    }

    fn push_slot(&self, _changing: &std::sync::MutexGuard<'_, ()>, slot: Arc<dyn Slot>) {
        let slots = &self.0.registry.slots;
        slots.store(Arc::new(slots.load().iter().cloned().chain([slot]).collect()));
    }

    /// Asks every slot again for each resource's checks, after a slot's rules have changed. Calls go on meanwhile.
    pub fn replan(&self) {
        self.replan_where(&|_| true);
    }

    /// Like [`replan`](Self::replan), when the rules have changed only for the names that are `affected`.
    #[doc(hidden)]
    pub fn replan_where(&self, affected: &dyn Fn(&str) -> bool) {
        self.0.registry.replan(affected);
    }

    /// The time since the Unix epoch, by the engine's clock.
    pub fn now(&self) -> Duration {
        Duration::from_nanos(self.context().timeline.now())
    }

    /// The bounds on memory.
    #[inline]
    pub fn limits(&self) -> &Limits {
        &self.context().limits
    }

    /// Every resource that is tracked, in no particular order.
    pub fn resources(&self) -> Vec<Resource> {
        self.0.registry.all().into_iter().map(Resource::tracked).collect()
    }

    /// The resource of this name if it is tracked. Unlike [`resource`](Self::resource) it adds none.
    pub fn find_resource(&self, name: &str) -> Option<Resource> {
        self.0.registry.find(&self.limits().shorten(name)).map(Resource::tracked)
    }

    /// What has been counted for all inbound calls together.
    pub fn inbound_statistics(&self) -> Statistics {
        self.context().inbound.snapshot(self.context().timeline.now())
    }

    /// The health of every source, by name.
    pub fn sources(&self) -> Vec<SourceStatus> {
        let mut sources: Vec<_> = lock(&self.0.sources).values().cloned().collect();
        self.add_notices(&mut sources);
        sources
    }

    /// The figures of the engine and its slots that belong to no resource or source.
    pub fn readings(&self) -> Vec<Reading> {
        let mut readings = Vec::from(self.0.registry.readings());
        let panics = self.context().listeners.panics.load(Relaxed);
        readings.push(Reading::counter(
            "listener_panics_total",
            "Panics that were caught in listeners.",
            panics,
        ));
        readings.extend(global::guard_reading());
        readings.extend(self.queue_delays().readings(self.context().timeline.now()).into_iter().flatten());
        for slot in self.0.registry.slots.load_full().iter() {
            slot.readings(&mut readings);
        }
        readings
    }
}

impl Default for Engine {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for Engine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Engine").field("limits", self.limits()).finish_non_exhaustive()
    }
}
