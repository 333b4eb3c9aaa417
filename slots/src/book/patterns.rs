use regex::{Regex, RegexSet, RegexSetBuilder};

use crate::rule::validate::whole_name_pattern;

/// The cache of each thread that matches names, which grows only as far as the names make it.
const CACHE_BYTES: usize = 32 << 20;

/// Patterns for whole names, all tried in one search.
#[derive(Debug, Clone)]
pub(super) enum Patterns {
    Together(RegexSet),
    /// They are more than one automaton can hold.
    OneByOne(Vec<Option<Regex>>),
}

impl Patterns {
    pub(super) fn new<'a>(patterns: impl Iterator<Item = &'a str> + Clone) -> Self {
        let mut builder = RegexSetBuilder::new(patterns.clone().map(crate::rule::validate::anchored));
        // Validation has bounded each pattern's size already.
        match builder.size_limit(usize::MAX).dfa_size_limit(CACHE_BYTES).build() {
            Ok(set) => Self::Together(set),
            Err(_) => Self::OneByOne(patterns.map(|pattern| whole_name_pattern(pattern).ok()).collect()),
        }
    }

    pub(super) fn any_matches(&self, name: &str) -> bool {
        match self {
            Self::Together(set) => !set.is_empty() && set.is_match(name),
            Self::OneByOne(_) => !self.matching(name).is_empty(),
        }
    }

    /// The indexes of those that match, in order.
    pub(super) fn matching(&self, name: &str) -> Vec<usize> {
        match self {
            Self::Together(set) if set.is_empty() => Vec::new(),
            Self::Together(set) => set.matches(name).into_iter().collect(),
            Self::OneByOne(all) => (0..all.len())
                .filter(|index| all[*index].as_ref().is_some_and(|it| it.is_match(name)))
                .collect(),
        }
    }
}
