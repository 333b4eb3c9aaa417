//! Making room in the table of resources, a few entries at a time.

use std::hash::BuildHasher;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::fence;
use std::sync::{Arc, Weak};

use super::Registry;
use crate::resource::ResourceState;

/// A full table forgets the least spent of so many names.
const SAMPLE: usize = 8;
/// A new name pays for a look at so many entries. A leaf may hold far fewer, since the table never shrinks.
const LEAST_LOOKS: usize = 4;
/// Past this many leaves whose every name has a call in flight, a new name is added all the same.
const MOST_LEAVES_SEARCHED: usize = 64;
/// The holders of a resource that nothing uses.
const TABLE: usize = 1;
const TABLE_AND_EVICTOR: usize = 2;

/// A leaf that has been searched for idle entries.
struct Searched {
    entries: usize,
    /// Whether it ends the table.
    is_last: bool,
}

impl Registry {
    pub(super) fn make_room_to_track(&self) {
        let now = self.context.timeline.now();
        self.sweep.until(now, || self.has_room(), || self.evict_from_next_leaf(now, &mut Vec::new()).is_last);
    }

    /// Each new name pays for a look at a few others, so idle ones go long before the cap is reached.
    pub(super) fn make_room_under_overflow(&self) {
        let now = self.context.timeline.now();
        let is_full = || self.untracked.load(Relaxed) >= self.context.limits.keys;
        let (mut sample, mut looks) = (Vec::new(), 0);
        for _ in 0..MOST_LEAVES_SEARCHED {
            let leaf = self.evict_from_next_leaf(now, &mut sample);
            looks += leaf.entries;
            if sample.len() >= SAMPLE || (!is_full() && (looks >= LEAST_LOOKS || leaf.is_last)) {
                break;
            }
        }
        sample.sort_by(|a, b| a.1.total_cmp(&b.1));
        for (state, spent) in sample.iter().take_while(|_| is_full()) {
            state.upgrade().inspect(|state| self.evict(state, now, *spent));
        }
    }

    /// Evicts the idle ones of the resources that slots name no longer, and others if they are now too many.
    pub(super) fn evict_after_reload(&self, unnamed: Vec<Weak<ResourceState>>) {
        let now = self.context.timeline.now();
        for state in unnamed.iter().filter_map(Weak::upgrade) {
            if self.spent(&state, TABLE_AND_EVICTOR, now) == Some(0.0) {
                self.evict(&state, now, 0.0);
            }
        }
        while self.unnamed.load(Relaxed) > self.context.limits.resources
            && !self.evict_from_next_leaf(now, &mut Vec::new()).is_last
        {}
    }

    /// Evicts the idle ones of a few resources. Those that are not tracked and have spent something go into the `sample`.
    fn evict_from_next_leaf(&self, now: u64, sample: &mut Vec<(Weak<ResourceState>, f64)>) -> Searched {
        let ((leaf, is_last), mut idle) = (self.table.next_leaf(), Vec::new());
        for (_, state) in leaf.iter() {
            match self.spent(state, TABLE, now) {
                Some(0.0) => idle.push(Arc::clone(state)),
                Some(spent) if !state.is_tracked() => sample.push((Arc::downgrade(state), spent)),
                _ => {}
            }
        }
        let searched = Searched { entries: leaf.len(), is_last };
        // Each eviction copies the leaf, and this older copy would count as a handle on all that it holds.
        drop(leaf);
        idle.iter().for_each(|state| self.evict(state, now, 0.0));
        searched
    }

    /// What would be forgiven with a resource, unless it must stay: it is named, has been called lately, or is held
    /// more often than by the `holders` that are known.
    fn spent(&self, state: &Arc<ResourceState>, holders: usize, now: u64) -> Option<f64> {
        let may_go = state.named_in.load(Relaxed) == 0
            && Arc::strong_count(state) == holders
            && (!state.is_tracked() || state.stats.is_quiet(now));
        may_go.then(|| state.plan.load().spent(now))
    }

    /// Evicts a resource, unless a call has come to it since it was found to have `spent` so much.
    fn evict(&self, state: &Arc<ResourceState>, now: u64, spent: f64) {
        let mut table = self.table.write();
        if state.evicted.swap(true, Relaxed) {
            return;
        }
        fence(SeqCst);
        let hash = self.hasher.hash_one(&*state.name);
        let is_unchanged =
            self.spent(state, TABLE_AND_EVICTOR, now).is_some_and(|now_spent| now_spent <= spent);
        if !is_unchanged || table.replace(hash, |it| Arc::ptr_eq(it, state), None).is_none() {
            return state.evicted.store(false, Relaxed);
        }
        self.count_of(state).fetch_sub(1, Relaxed);
        drop(table);
        if state.is_tracked() || spent > 0.0 {
            self.evicted.fetch_add(1, Relaxed);
        }
        state.plan.load_full().retire(&self.empty_plan, now);
    }

    /// Waits for an eviction that is under way, and says whether the resource stayed.
    pub(super) fn outlasts_eviction(&self, state: &ResourceState) -> bool {
        let _table = self.table.write();
        !state.evicted.load(Relaxed)
    }
}
