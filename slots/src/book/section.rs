//! One source's rules of one kind, indexed by resource.

use std::hash::BuildHasher;
use std::sync::Arc;

use foldhash::fast::RandomState;
use foldhash::{HashMap, HashMapExt};
use hashbrown::HashTable;
use sluicegate_core::Limits;
use smallvec::SmallVec;

use super::changes::Changes;
use super::patterns::Patterns;
use super::{Loaded, ResourceRule};

type Few<R> = SmallVec<[Arc<Loaded<R>>; 1]>;

#[derive(Debug)]
pub(super) struct Section<R> {
    all: Box<[Arc<Loaded<R>>]>,
    hasher: RandomState,
    /// The rules of each name, with the hash of that name as the engine keeps it.
    exact: HashTable<(u64, Few<R>)>,
    patterns: Vec<Arc<Loaded<R>>>,
    matcher: Arc<Patterns>,
}

impl<R: ResourceRule> Section<R> {
    /// Indexes valid `rules`, and ties each to its earlier form in `before`.
    pub(super) fn new(rules: Vec<R>, before: Option<&Self>, limits: &Limits, now: u64) -> Self {
        let hasher = RandomState::default();
        let identity =
            |rule: &R| rule.id().map_or_else(|| hasher.hash_one(rule.digest()), |id| hasher.hash_one(id));
        let (section_before, before) = (before, before.map_or(&[][..], |before| &before.all));
        let (renumbered, before) = find_renumbered(&rules, before, &hasher);
        let mut earlier: HashMap<u64, SmallVec<[&Arc<Loaded<R>>; 1]>> = HashMap::with_capacity(before.len());
        for loaded in before.into_iter().rev() {
            earlier.entry(identity(&loaded.rule)).or_default().push(loaded);
        }
        let load = |(index, rule): (usize, R)| {
            if let Some(old) = renumbered.get(&index) {
                return Loaded::new(rule, Some(old), now);
            }
            let is_same = |old: &R| old.id() == rule.id() && (rule.id().is_some() || *old == rule);
            let old = earlier.get_mut(&identity(&rule)).and_then(|candidates| {
                Some(candidates.remove(candidates.iter().rposition(|old| is_same(&old.rule))?))
            });
            Loaded::new(rule, old, now)
        };
        let all: Box<[_]> = rules.into_iter().enumerate().map(load).collect();

        let mut exact = HashTable::<(u64, Few<R>)>::with_capacity(all.len());
        for loaded in all.iter().filter(|loaded| !loaded.rule.is_pattern()) {
            let name = limits.shorten(loaded.rule.resource());
            let hash = hasher.hash_one(&*name);
            let entry = exact.entry(hash, |(_, rules)| is_for(rules, &name, limits), |(hash, _)| *hash);
            entry.or_insert_with(|| (hash, Few::new())).into_mut().1.push(Arc::clone(loaded));
        }
        let patterns: Vec<_> = all.iter().filter(|loaded| loaded.rule.is_pattern()).cloned().collect();
        let texts = patterns.iter().map(|loaded| loaded.rule.resource());
        let same =
            section_before.filter(|it| it.patterns.iter().map(|it| it.rule.resource()).eq(texts.clone()));
        let matcher = same.map_or_else(|| Arc::new(Patterns::new(texts)), |it| Arc::clone(&it.matcher));
        Self { all, hasher, exact, patterns, matcher }
    }

    /// Adds the resources for which `other` does not have the same rules in the same order.
    pub(super) fn differences(&self, other: Option<&Self>, limits: &Limits, changes: &mut Changes) {
        let are_same = |a: &[Arc<Loaded<R>>], b: &[Arc<Loaded<R>>]| {
            a.iter().map(Arc::as_ptr).eq(b.iter().map(Arc::as_ptr))
        };
        // In the order in which they lie in memory.
        for loaded in self.all.iter().filter(|loaded| !loaded.rule.is_pattern()) {
            let name = limits.shorten(loaded.rule.resource());
            let differs = |other: &Self| {
                let own = self.exact(&name, limits);
                own.first().is_some_and(|first| Arc::ptr_eq(first, loaded))
                    && !are_same(own, other.exact(&name, limits))
            };
            if !changes.names.contains(&*name) && other.is_none_or(differs) {
                changes.names.insert(name.into_owned());
            }
        }
        let others = other.map_or(&[][..], |other| &other.patterns);
        let places: HashMap<_, _> = others.iter().map(Arc::as_ptr).zip(1..).collect();
        let mut last_place = 0;
        for loaded in &self.patterns {
            match places.get(&Arc::as_ptr(loaded)) {
                Some(&place) if place > last_place => last_place = place,
                _ => changes.patterns.push(loaded.rule.resource().to_owned()),
            }
        }
    }

    pub(super) fn has_pattern_for(&self, name: &str) -> bool {
        self.matcher.any_matches(name)
    }

    pub(super) fn patterns_for(&self, name: &str) -> impl Iterator<Item = &Arc<Loaded<R>>> + use<'_, R> {
        self.matcher.matching(name).into_iter().map(|index| &self.patterns[index])
    }

    pub(super) fn loaded(&self) -> &[Arc<Loaded<R>>] {
        &self.all
    }

    pub(super) fn rules(&self) -> impl Iterator<Item = &R> {
        self.all.iter().map(|loaded| &loaded.rule)
    }

    pub(super) fn exact(&self, name: &str, limits: &Limits) -> &[Arc<Loaded<R>>] {
        if self.exact.is_empty() {
            return &[];
        }
        let found = self.exact.find(self.hasher.hash_one(name), |(_, rules)| is_for(rules, name, limits));
        found.map_or(&[], |(_, rules)| rules)
    }

    pub(super) fn patterns(&self) -> &[Arc<Loaded<R>>] {
        &self.patterns
    }
}

type Earlier<'b, R> = &'b Arc<Loaded<R>>;

/// Sentinel's dashboard numbers its rules anew when it restarts, so an equal rule goes before an equal number.
///
/// Gives the earlier form of each such rule by its index, and the earlier rules that are left.
fn find_renumbered<'b, R: ResourceRule>(
    rules: &[R],
    before: &'b [Arc<Loaded<R>>],
    hasher: &RandomState,
) -> (HashMap<usize, Earlier<'b, R>>, Vec<Earlier<'b, R>>) {
    let is_numbered = |rule: &R| rule.id().is_some_and(|id| id.bytes().all(|byte| byte.is_ascii_digit()));
    let mut numbered: HashMap<u64, SmallVec<[usize; 1]>> = HashMap::new();
    for (index, rule) in rules.iter().enumerate().filter(|(_, rule)| is_numbered(rule)) {
        numbered.entry(hasher.hash_one(rule.digest())).or_default().push(index);
    }
    let (mut found, mut left) = (HashMap::new(), Vec::with_capacity(before.len()));
    for old in before {
        let candidates =
            is_numbered(&old.rule).then(|| numbered.get_mut(&hasher.hash_one(old.rule.digest()))).flatten();
        let position =
            |all: &[usize]| all.iter().position(|index| rules[*index].equals_but_for_id(&old.rule));
        match candidates.and_then(|all| Some(all.remove(position(all)?))) {
            Some(index) => _ = found.insert(index, old),
            None => left.push(old),
        }
    }
    (found, left)
}

fn is_for<R: ResourceRule>(rules: &Few<R>, name: &str, limits: &Limits) -> bool {
    rules.first().is_some_and(|loaded| limits.shorten(loaded.rule.resource()) == name)
}
