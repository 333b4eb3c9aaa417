//! Putting changed rules in force. Each lock that a call may need is held for one resource at a time.

use std::sync::Arc;
use std::sync::atomic::Ordering::{AcqRel, Relaxed};

use super::{Name, Registry, Tracking};
use crate::resource::ResourceState;
use crate::sync::lock;

impl Registry {
    /// Tracks the resources that slots name, and plans anew those whose name is `affected`.
    pub(in crate::engine) fn replan(&self, affected: &dyn Fn(&str) -> bool) {
        let reloading = lock(&self.reloading);
        let generation = self.generation.load(Relaxed) + 1;
        // Before any is planned, since one resource's rules may read another's statistics.
        let (mut long_names, mut to_plan) = (Vec::new(), Vec::new());
        for slot in self.slots.load().iter() {
            slot.resources(&mut |whole| {
                let name = Name { whole, kept: &self.context.limits.shorten(whole) };
                if name.kept != crate::OVERFLOW_NAME {
                    match self.insert(name, Tracking::Named(generation)) {
                        Some(state) if name.is_shortened() => long_names.push((state, whole.to_owned())),
                        // Planning in the slots' order reads memory in the order in which it was filled.
                        state => to_plan.extend(state.filter(|_| affected(whole))),
                    }
                }
            });
        }
        let mut unnamed = Vec::new();
        let wanted = self.generation.fetch_add(1, AcqRel) + 1;
        self.table.for_each(|_, state| {
            let named_in = state.named_in.load(Relaxed);
            if (1..generation).contains(&named_in) {
                self.unname(state);
                unnamed.push(Arc::downgrade(state));
            }
            // A name under the overflow is planned by its next call, which those who wait there cannot count on.
            let is_urgent = state.is_tracked() || state.plan.load().has_waiting_calls();
            if is_urgent && (state.is_shortened() || (named_in != generation && affected(&state.name))) {
                to_plan.push(Arc::clone(state));
            }
        });
        // Planning tells listeners of breakers that go, and a listener may load rules.
        drop(reloading);

        self.plan_before(&self.overflow, None, wanted);
        // Names under the overflow take parts of its plan, so they must not count as planned before this.
        self.generation.fetch_add(1, AcqRel);
        long_names.into_iter().for_each(|(state, whole)| self.plan_before(&state, Some(&whole), wanted));
        to_plan.into_iter().for_each(|state| self.plan_before(&state, None, wanted));
        self.evict_after_reload(unnamed);
    }

    /// Plans one name anew, without holding up the caller for a reload.
    pub(crate) fn replan_one(&self, name: Name<'_>) {
        if name.kept == crate::OVERFLOW_NAME {
            return self.replan(&|_| false);
        }
        self.plan_under_lock(&self.resolve(name), name.is_shortened().then_some(name.whole), u64::MAX);
    }

    fn unname(&self, state: &ResourceState) {
        let _table = self.table.write();
        state.named_in.store(0, Relaxed);
        self.unnamed.fetch_add(1, Relaxed);
    }
}
