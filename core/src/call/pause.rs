//! Pausing a resource, or some of its keys, for a time chosen while the program runs.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use foldhash::HashMap;

use super::admission::Admission;
use super::expiring::Expiring;
use super::{Call, KeyText};
use crate::clock::nanos;
use crate::queue::{Queue, QueueTerms};
use crate::slot::start::Profile;
use crate::slot::{Attempt, Check, Decision, Planner, Refusal, Retry, RuleName, Slot, Stage, StartCheck};
use crate::sync::lock;
use crate::{Kind, Limits};

/// A resource may have pauses for so many different sets of key names.
const MOST_NAME_SETS: usize = 16;

/// What a pause tells calls apart by.
#[derive(PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Name {
    Key(String),
    Argument(i32),
}

/// Added to an engine by its first pause. A resource has a check only once it has been paused.
#[derive(Default)]
struct Pauses(Mutex<Expiring<Arc<PauseCheck>>>);

struct PauseCheck {
    /// When the last of its pauses ends.
    ends: AtomicU64,
    /// The end of each pause by its values, for each set of their names. The whole resource's has none.
    by_names: Mutex<HashMap<Vec<Name>, Expiring<u64>>>,
    queue: Arc<Queue>,
    limits: Limits,
}

impl Call<'_, '_> {
    /// Refuses calls for this long: those with the same values of all the keys and arguments that this call has, or if
    /// it has none, all calls of its resource. Calls that are waiting go on doing so, as long as their rules allow.
    ///
    /// It needs no rule, and holds in this process. A longer pause is not cut short; [`reset`](Self::reset) ends it.
    pub fn pause(&self, length: Duration) {
        let admission = Admission::new(self.target.clone(), &self.details);
        let attempt = admission.attempt(self.details.request(false, 0));
        let Some(engine) = admission.context.state.context.engine() else { return };
        let (now, limits) = (attempt.now(), engine.limits());
        let (ends, name) = (now.saturating_add(nanos(length)), limits.shorten(attempt.resource()));
        let pauses = engine.slot_or_add(Pauses::default);
        let mut checks = lock(&pauses.0);
        if !checks.entries.contains_key(&*name) {
            checks.make_room(limits.keys, now, |check| check.ends.load(SeqCst));
        }
        let check =
            Arc::clone(checks.entries.entry(name.to_string()).or_insert_with(|| PauseCheck::new(limits)));
        check.add(&attempt, ends);
        drop(checks);
        if !admission
            .ledger
            .steps()
            .iter()
            .any(|step| std::ptr::addr_eq(Arc::as_ptr(&step.check), &raw const *check))
        {
            engine.registry().replan_one(crate::engine::Name { whole: attempt.resource(), kept: &name });
        }
    }

    pub(super) fn resume(&self) {
        let admission = Admission::new(self.target.clone(), &self.details);
        let attempt = admission.attempt(self.details.request(false, 0));
        let checks = admission.ledger.steps().iter().map(|step| &*step.check as &dyn std::any::Any);
        checks
            .filter_map(|check| check.downcast_ref::<PauseCheck>())
            .for_each(|check| check.remove(&attempt));
    }
}

impl Slot for Pauses {
    fn plan(&self, planner: &mut Planner<'_>) {
        let check = lock(&self.0).entries.get(planner.resource()).cloned();
        if let Some(check) = check {
            let label = planner.label(RuleName::new(Kind::Paused));
            planner.add(Stage::Access, label, check);
        }
    }

    fn claims(&self, name: &str) -> bool {
        let checks = lock(&self.0);
        checks
            .entries
            .values()
            .next()
            .is_some_and(|any| checks.entries.contains_key(&*any.limits.shorten(name)))
    }
}

fn names_of(attempt: &Attempt<'_>) -> Vec<Name> {
    let arguments = (0..).take_while(|position| attempt.arg(*position).is_some()).map(Name::Argument);
    let mut names: Vec<_> =
        attempt.key_names().map(|name| Name::Key(name.to_owned())).chain(arguments).collect();
    names.sort_unstable();
    names.dedup();
    names
}

impl PauseCheck {
    fn new(limits: &Limits) -> Arc<Self> {
        Arc::new(Self {
            ends: 0.into(),
            by_names: Mutex::default(),
            queue: Arc::default(),
            limits: limits.clone(),
        })
    }

    /// To lack a value is a value like any other.
    fn values_of(&self, names: &[Name], attempt: &Attempt<'_>) -> String {
        let quoted = |name: &Name| {
            let key = match name {
                Name::Key(name) => attempt.key(name).cloned().or_else(|| attempt.supplied_key(name)),
                Name::Argument(position) => attempt.arg(*position).cloned(),
            };
            key.and_then(|key| Some(format!("{:?}", key.text(&mut KeyText::default())?)))
                .unwrap_or("-".into())
        };
        self.limits.shorten(&names.iter().map(quoted).collect::<String>()).into_owned()
    }

    fn add(&self, attempt: &Attempt<'_>, ends: u64) {
        let (names, mut by_names) = (names_of(attempt), lock(&self.by_names));
        let values = self.values_of(&names, attempt);
        if self.ends.fetch_max(ends, SeqCst) <= attempt.now() {
            by_names.clear();
        }
        if !by_names.contains_key(&names) {
            by_names.retain(|_, pauses| pauses.entries.values().any(|ends| *ends > attempt.now()));
            if by_names.len() >= MOST_NAME_SETS {
                return tracing::warn!(
                    resource = attempt.resource(),
                    "not paused: it has pauses for too many sets of keys"
                );
            }
        }
        let pauses = by_names.entry(names).or_default();
        pauses.make_room(self.limits.keys, attempt.now(), |ends| *ends);
        let known = pauses.entries.entry(values).or_default();
        *known = ends.max(*known);
    }

    fn remove(&self, attempt: &Attempt<'_>) {
        let (names, mut by_names) = (names_of(attempt), lock(&self.by_names));
        let removed = by_names
            .get_mut(&names)
            .and_then(|pauses| pauses.entries.remove(&self.values_of(&names, attempt)));
        // Calls look their pause up for as long as any may last.
        if removed == Some(self.ends.load(SeqCst)) {
            let ends = by_names.values().flat_map(|pauses| pauses.entries.values()).max();
            self.ends.store(ends.copied().unwrap_or(0), SeqCst);
        }
        drop(by_names);
        self.queue.notify_all(attempt.now());
    }

    /// When the call's pause ends, and what tells that pause from the others.
    fn pause_of(&self, attempt: &Attempt<'_>) -> Option<(u64, String)> {
        if attempt.now() >= self.ends.load(SeqCst) {
            return None;
        }
        let by_names = lock(&self.by_names);
        let pauses = by_names.iter().filter_map(|(names, pauses)| {
            let values = self.values_of(names, attempt);
            Some((*pauses.entries.get(&values)?, values))
        });
        pauses.max().filter(|(ends, _)| *ends > attempt.now())
    }
}

impl Check for PauseCheck {
    fn reserve(&self, attempt: &Attempt<'_>) -> Decision {
        self.forecast(attempt).map_or(Decision::Pass, |retry| Decision::Refuse(Refusal::new(retry)))
    }

    fn refused_elsewhere(&self, attempt: &Attempt<'_>) -> Option<Retry> {
        self.forecast(attempt)
    }

    fn describe(&self) -> String {
        "pauses that the program has asked for".to_owned()
    }

    fn at_start(&self) -> Option<&dyn StartCheck> {
        Some(self)
    }
}

impl StartCheck for PauseCheck {
    fn profile(&self) -> Profile {
        Profile { grouping: 2, ..Profile::default() }
    }

    fn forecast(&self, attempt: &Attempt<'_>) -> Option<Retry> {
        self.pause_of(attempt).map(|(ends, _)| Retry::After(ends - attempt.now()))
    }

    fn queue(&self) -> Option<&Arc<Queue>> {
        Some(&self.queue)
    }

    fn queue_terms(&self, attempt: &Attempt<'_>) -> Option<QueueTerms> {
        use std::hash::BuildHasher;
        let key = foldhash::fast::FixedState::default().hash_one(self.pause_of(attempt)?.1);
        Some(QueueTerms { key, max_wait: 0, capacity: usize::MAX, turn: Some(0) })
    }
}
