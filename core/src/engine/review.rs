//! Asking slots which of their rules do nothing. An engine has no thread, so calls and readers of the status take turns.

use std::sync::atomic::Ordering::Relaxed;

use super::{Context, Engine};
use crate::status::SourceStatus;

const STEP_INTERVAL: u64 = 10_000_000_000;
/// A source shows so many notices, and counts the rest.
pub const MOST_NOTICES: usize = 20;

/// How much a slot is to look at.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Review {
    /// A few rules, on a call's thread, for the log.
    Step,
    /// All rules, for the status.
    Full,
    /// All rules, when no more calls will come.
    Final,
}

/// A rule that does nothing, and why.
#[derive(Debug, Clone)]
pub struct Notice {
    /// The source that loaded it.
    pub source: String,
    /// A sentence that names it.
    pub message: String,
}

impl Context {
    /// The time, for a call that also takes its turn at reviewing if one is due.
    #[inline(always)]
    pub(crate) fn now_for_call(&self) -> u64 {
        let now = self.timeline.now();
        if now >= self.next_review.load(Relaxed) {
            self.review_a_step(now);
        }
        now
    }

    #[cold]
    fn review_a_step(&self, now: u64) {
        if self.next_review.fetch_max(now + STEP_INTERVAL, Relaxed) <= now {
            self.engine().inspect(|engine| _ = engine.review(Review::Step));
        }
    }
}

impl Engine {
    /// The rules that do nothing, as far as calls have shown.
    #[doc(hidden)]
    pub fn review(&self, review: Review) -> Vec<Notice> {
        self.0.registry.slots.load_full().iter().flat_map(|slot| slot.review(self, review)).collect()
    }

    /// Up to so many of the resources that have seen a call.
    #[doc(hidden)]
    pub fn some_called_resources(&self, most: usize) -> Vec<crate::Resource> {
        self.0.registry.some_called(most).into_iter().map(crate::Resource::tracked).collect()
    }

    pub(super) fn add_notices(&self, sources: &mut [SourceStatus]) {
        super::global::add_guard_warning(sources);
        let notices = self.review(Review::Full);
        for source in sources {
            let mut own = notices.iter().filter(|notice| notice.source == source.name);
            source.silent_rules = own.clone().count();
            source.warnings.extend(own.by_ref().take(MOST_NOTICES).map(|notice| notice.message.clone()));
            let more = own.count();
            source.warnings.extend((more > 0).then(|| format!("{more} more rules have met no call")));
        }
    }
}
