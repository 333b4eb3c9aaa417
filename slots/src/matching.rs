//! A rule's conditions and overrides, made ready once for all its resources.

use std::collections::BTreeMap;
use std::sync::Arc;

use arc_swap::ArcSwapOption;
use foldhash::{HashMap, HashSet};
use ipnet::IpNet;
use regex::Regex;
use sluicegate_core::Key;
use sluicegate_core::slot::KeyText;

use crate::Condition;
use crate::rule::network::parse_network;
use crate::rule::validate::whole_name_pattern;

/// Finds the narrowest of many networks that holds an address, with one look-up for each length of prefix.
#[derive(Debug)]
pub(crate) struct Networks<T> {
    values: HashMap<IpNet, T>,
    longest_first: Vec<u8>,
}

impl<T: Copy> Networks<T> {
    fn new<'a>(networks: impl Iterator<Item = (&'a String, T)>) -> Self {
        let values: HashMap<_, _> =
            networks.filter_map(|(text, it)| Some((parse_network(text)?, it))).collect();
        let mut longest_first: Vec<_> = values.keys().map(IpNet::prefix_len).collect();
        longest_first.sort_unstable_by(|a, b| b.cmp(a));
        longest_first.dedup();
        Self { values, longest_first }
    }

    /// The network's prefix length, and its value.
    fn find(&self, key: &Key<'_>) -> Option<(u8, T)> {
        let address = self.longest_first.first().and_then(|_| key.address())?;
        let of_length =
            |length: &u8| Some((*length, *self.values.get(&IpNet::new(address, *length).ok()?.trunc())?));
        self.longest_first.iter().find_map(of_length)
    }
}

#[derive(Debug)]
pub(crate) enum Test {
    OneOf(HashSet<String>),
    Regex(Option<Regex>),
    Networks(Networks<()>),
    /// With the paths that the sources give it, if any does.
    Group(String, ArcSwapOption<Vec<Arc<Test>>>),
    Not(Box<Test>),
}

impl Test {
    pub(crate) fn new(condition: &Condition) -> Self {
        match condition {
            Condition::OneOf(texts) => Self::OneOf(texts.iter().cloned().collect()),
            Condition::Regex(pattern) => Self::Regex(whole_name_pattern(pattern).ok()),
            Condition::Networks(networks) => {
                Self::Networks(Networks::new(networks.iter().map(|it| (it, ()))))
            }
            Condition::Group(name) => Self::Group(name.clone(), ArcSwapOption::empty()),
            Condition::Not(inner) => Self::Not(Box::new(Self::new(inner))),
        }
    }

    /// The API group that it names, and where that group's paths go.
    pub(crate) fn group(&self) -> Option<(&str, &ArcSwapOption<Vec<Arc<Self>>>)> {
        match self {
            Self::Group(name, paths) => Some((name, paths)),
            Self::Not(inner) => inner.group(),
            _ => None,
        }
    }

    pub(crate) fn is_met_by(&self, key: Option<&Key<'_>>, is_inbound: bool) -> bool {
        let mut room = KeyText::default();
        match (self, key) {
            (Self::Not(inner), _) => !inner.is_met_by(key, is_inbound),
            (_, None) => false,
            (Self::OneOf(texts), Some(key)) => key.text(&mut room).is_some_and(|text| texts.contains(text)),
            (Self::Regex(regex), Some(key)) => {
                regex.as_ref().zip(key.text(&mut room)).is_some_and(|(regex, text)| regex.is_match(text))
            }
            (Self::Networks(networks), Some(key)) => networks.find(key).is_some(),
            (Self::Group(_, paths), key) => {
                is_inbound && paths.load().iter().flat_map(|all| all.iter()).any(|it| it.is_met_by(key, true))
            }
        }
    }
}

#[derive(Debug)]
pub(crate) struct Overrides {
    by_text: HashMap<String, f64>,
    by_network: Networks<f64>,
}

impl Overrides {
    pub(crate) fn new(overrides: &BTreeMap<String, f64>) -> Self {
        let limits = overrides.iter().map(|(value, limit)| (value, *limit));
        let by_text = limits.clone().map(|(value, limit)| (value.clone(), limit)).collect();
        Self { by_text, by_network: Networks::new(limits) }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.by_text.is_empty()
    }

    #[inline]
    pub(crate) fn for_text(&self, text: &str) -> Option<f64> {
        if self.by_text.is_empty() { None } else { self.by_text.get(text).copied() }
    }

    /// The override for the narrowest network that holds the value, with that network's prefix length.
    #[inline]
    pub(crate) fn for_address(&self, key: &Key<'_>) -> Option<(u8, f64)> {
        if self.by_network.values.is_empty() { None } else { self.by_network.find(key) }
    }
}
