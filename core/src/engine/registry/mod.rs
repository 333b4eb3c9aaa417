//! The table of resources.
//!
//! A resource is *tracked* if it has statistics of its own. Past the cap on those, a name that a pattern rule matches
//! still gets an entry, with a plan of its own, and is counted under the overflow. When there is room it becomes
//! tracked and keeps that plan, so its rules never notice.

mod eviction;
mod reload;

use std::hash::BuildHasher;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicU64, AtomicUsize, fence};
use std::sync::{Arc, Mutex};

use arc_swap::ArcSwap;
use foldhash::quality::RandomState;

use super::Context;
use crate::OVERFLOW_NAME;
use crate::name_map::NameMap;
use crate::resource::ResourceState;
use crate::slot::{Plan, Planning, Slot};
use crate::status::Reading;
use crate::sweep::Sweep;
use crate::sync::lock;

/// The generation of a resource that has no plan yet.
const UNPLANNED: u64 = 0;
/// The generation of one that was planned without its whole name, and is planned again by its next call.
const PROVISIONAL: u64 = 1;

pub(crate) struct Registry {
    context: Arc<Context>,
    table: NameMap<Arc<ResourceState>>,
    /// Seeded, since callers choose the names.
    hasher: RandomState,
    overflow: Arc<ResourceState>,
    pub(super) slots: ArcSwap<Vec<Arc<dyn Slot>>>,
    /// Held by a reload, and never by a call.
    pub(super) reloading: Mutex<()>,
    /// Counts the reloads.
    generation: AtomicU64,
    /// Shared by all resources without rules.
    empty_plan: Arc<Plan>,
    /// The tracked resources that no slot names, and the entries that are not tracked. Changed under the table's lock.
    unnamed: AtomicUsize,
    untracked: AtomicUsize,
    sweep: Sweep,
    evicted: AtomicU64,
}

/// A name as the caller gave it, and as it is kept.
#[derive(Clone, Copy)]
pub(crate) struct Name<'a> {
    pub(crate) whole: &'a str,
    pub(crate) kept: &'a str,
}

impl Name<'_> {
    #[inline]
    pub(crate) fn is_shortened(self) -> bool {
        self.whole.len() != self.kept.len()
    }
}

/// What a new entry is to be.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Tracking {
    /// Tracked whatever the cap, because a slot names it in this generation.
    Named(u64),
    IfThereIsRoom,
    UnderOverflow,
}

impl Registry {
    pub(super) fn new(context: Arc<Context>) -> Self {
        let empty_plan = Arc::default();
        Self {
            overflow: Arc::new(ResourceState::new(OVERFLOW_NAME, &context, Arc::clone(&empty_plan), None)),
            context,
            table: NameMap::default(),
            hasher: RandomState::default(),
            slots: ArcSwap::default(),
            reloading: Mutex::new(()),
            generation: AtomicU64::new(PROVISIONAL + 1),
            empty_plan,
            unnamed: AtomicUsize::new(0),
            untracked: AtomicUsize::new(0),
            sweep: Sweep::default(),
            evicted: AtomicU64::new(0),
        }
    }

    /// The entry of a kept name, unless it is being evicted.
    #[inline]
    fn entry(&self, name: &str) -> Option<Arc<ResourceState>> {
        let named = |state: &Arc<ResourceState>| (*state.name == *name).then(|| Arc::clone(state));
        let state = self.table.find(self.hasher.hash_one(name), named)?;
        // Pairs with the fence in `evict`: either that sees this handle, or this sees the flag.
        fence(SeqCst);
        (!state.evicted.load(Relaxed)).then_some(state)
    }

    /// The resource of a kept name, if it is tracked.
    pub(super) fn find(&self, name: &str) -> Option<Arc<ResourceState>> {
        if name == OVERFLOW_NAME {
            return Some(Arc::clone(&self.overflow));
        }
        let state = self.entry(name).filter(|state| state.is_tracked())?;
        self.plan_before(&state, None, PROVISIONAL);
        Some(state)
    }

    /// The tracked resource of a name, unless it is new and there is no room.
    #[inline]
    pub(super) fn track(&self, name: Name<'_>) -> Option<Arc<ResourceState>> {
        match self.entry(name.kept) {
            Some(state)
                if state.is_tracked()
                    && state.generation.load(Acquire) != UNPLANNED
                    && !name.is_shortened() =>
            {
                Some(state)
            }
            found => self.track_slowly(name, found),
        }
    }

    #[cold]
    fn track_slowly(&self, name: Name<'_>, found: Option<Arc<ResourceState>>) -> Option<Arc<ResourceState>> {
        if name.kept == OVERFLOW_NAME {
            return Some(Arc::clone(&self.overflow));
        }
        let state = found.filter(|state| state.is_tracked()).or_else(|| {
            self.make_room_to_track();
            self.has_room().then(|| self.insert(name, Tracking::IfThereIsRoom))?
        })?;
        self.plan_for_call(&state, name);
        Some(state)
    }

    /// The resource whose plan judges a call on this name.
    pub(crate) fn resolve(&self, name: Name<'_>) -> Arc<ResourceState> {
        let untracked = || {
            let state = self.entry(name.kept).or_else(|| {
                self.slots.load().iter().find(|slot| slot.claims(name.whole))?;
                self.make_room_under_overflow();
                self.insert(name, Tracking::UnderOverflow)
            })?;
            self.plan_for_call(&state, name);
            Some(state)
        };
        self.track(name).or_else(untracked).unwrap_or_else(|| Arc::clone(&self.overflow))
    }

    fn has_room(&self) -> bool {
        self.unnamed.load(Relaxed) < self.context.limits.resources
    }

    /// The entry of a name, made or promoted if need be. It may have no plan yet.
    fn insert(&self, name: Name<'_>, tracking: Tracking) -> Option<Arc<ResourceState>> {
        let (hash, mut table) = (self.hasher.hash_one(name.kept), self.table.write());
        let found = self.entry(name.kept);
        let state = match found {
            Some(state) if state.is_tracked() || tracking == Tracking::UnderOverflow => state,
            _ if tracking == Tracking::IfThereIsRoom && !self.has_room() => return None,
            untracked => {
                let plan =
                    untracked.as_ref().map_or_else(|| Arc::clone(&self.empty_plan), |it| it.hand_over());
                let overflow = (tracking == Tracking::UnderOverflow).then_some(&self.overflow);
                let state = Arc::new(ResourceState::new(name.kept, &self.context, plan, overflow));
                state.shortened.store(name.is_shortened(), Relaxed);
                self.count_of(&state).fetch_add(1, Relaxed);
                match untracked {
                    Some(old) => {
                        table.replace(hash, |it| Arc::ptr_eq(it, &old), Some(Arc::clone(&state)));
                        self.untracked.fetch_sub(1, Relaxed);
                    }
                    None => table.insert(hash, Arc::clone(&state)),
                }
                state
            }
        };
        if let Tracking::Named(generation) = tracking
            && state.named_in.swap(generation, Relaxed) == 0
        {
            self.unnamed.fetch_sub(1, Relaxed);
        }
        Some(state)
    }

    /// The count that an entry which no slot names is part of.
    fn count_of(&self, state: &ResourceState) -> &AtomicUsize {
        if state.is_tracked() { &self.unnamed } else { &self.untracked }
    }

    /// A reload leaves to their next call the names that it does not know whole, and those under the overflow.
    fn plan_for_call(&self, state: &ResourceState, name: Name<'_>) {
        if name.is_shortened() && !state.is_shortened() && !state.shortened.swap(true, Relaxed) {
            state.generation.fetch_min(PROVISIONAL, Release);
        }
        let is_lazy = name.is_shortened() || !state.is_tracked();
        let wanted = if is_lazy { self.generation.load(Acquire) } else { PROVISIONAL };
        self.plan_before(state, name.is_shortened().then_some(name.whole), wanted);
    }

    /// Plans a resource anew if its plan is from before the `wanted` generation.
    fn plan_before(&self, state: &ResourceState, whole_name: Option<&str>, wanted: u64) {
        if state.generation.load(Acquire) < wanted {
            self.plan_under_lock(state, whole_name, wanted);
        }
    }

    fn plan_under_lock(&self, state: &ResourceState, whole_name: Option<&str>, wanted: u64) {
        let planning = lock(&state.planning);
        if state.generation.load(Acquire) >= wanted {
            return;
        }
        let whole_name = whole_name.or(Some(&*state.name).filter(|_| !state.is_shortened()));
        let generation = if whole_name.is_some() { self.generation.load(Acquire) } else { PROVISIONAL };
        let find_stats = &|name: &str| {
            let state = self.entry(&self.context.limits.shorten(name)).filter(|state| state.is_tracked());
            state.map(|state| state.stats.clone())
        };
        let (previous, now) = (state.plan.load_full(), self.context.timeline.now());
        let plan =
            Planning { state, whole_name, previous: &previous, find_stats, now }.run(&self.slots.load());
        let changed = (!plan.is_same_as(&previous)).then(|| Arc::new(plan));
        changed.iter().for_each(|plan| state.plan.store(Arc::clone(plan)));
        state.generation.store(generation, Release);
        drop(planning);
        changed.iter().for_each(|plan| previous.retire(plan, now));
    }

    /// Every tracked resource, but the overflow only once it has counted a call.
    pub(super) fn all(&self) -> Vec<Arc<ResourceState>> {
        let mut all =
            Vec::from_iter(self.overflow.stats.has_seen_calls().then(|| Arc::clone(&self.overflow)));
        self.table.for_each(|_, state| all.extend(state.is_tracked().then(|| Arc::clone(state))));
        fence(SeqCst);
        all.retain(|state| !state.evicted.load(Relaxed) || self.outlasts_eviction(state));
        all.iter().for_each(|state| self.plan_before(state, None, PROVISIONAL));
        all
    }

    /// Up to so many tracked resources that have seen a call, from among a few times as many entries.
    pub(super) fn some_called(&self, most: usize) -> Vec<Arc<ResourceState>> {
        let (mut called, mut looks) = (Vec::new(), 0..16 * most);
        self.table.for_each_while(|_, state| {
            called.extend((state.is_tracked() && state.stats.has_seen_calls()).then(|| Arc::clone(state)));
            called.len() < most && looks.next().is_some()
        });
        called
    }

    pub(super) fn readings(&self) -> [Reading; 3] {
        let tracked = self.table.len().saturating_sub(self.untracked.load(Relaxed));
        [
            Reading::gauge("resources", "Resources that are tracked.", tracked as f64),
            Reading::evictions("resource", self.evicted.load(Relaxed)),
            Reading::evictions("origin", self.context.children.evicted.load(Relaxed)),
        ]
    }
}
