use std::fmt;

use super::api_group::PATH_KEY;
use super::network::parse_network;
use super::validate::{Checked, Section, whole_name_pattern};

/// Conditions may be nested this deep.
const MAX_DEPTH: usize = 8;

/// What the value of a key must be for a rule to apply. A missing value meets only [`Not`](Self::Not).
///
/// ```
/// # use sluicegate_slots::{Condition, FlowRule};
/// let paid = FlowRule::new("api", 1000).when("plan", ["pro", "team"]);
/// let free = FlowRule::new("api", 60).when("plan", !Condition::from(["pro", "team"]));
/// let office = FlowRule::new("admin", 5).when("http.ip", Condition::networks(["10.0.0.0/8"]));
/// ```
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Condition {
    /// It is one of these texts.
    OneOf(Vec<String>),
    /// All of it matches this regular expression.
    Regex(String),
    /// It is an address, in any spelling, in one of these networks. A bare address is a network of one.
    Networks(Vec<String>),
    /// It is a path of the [`ApiGroup`](crate::ApiGroup) of this name, and the call is inbound. A request is
    /// therefore in a group once, however many layers it passes. Only for the key `http.path`.
    Group(String),
    /// It is missing, or does not meet this.
    Not(Box<Condition>),
}

impl Condition {
    /// All of the value matches a regular expression.
    pub fn regex(pattern: impl Into<String>) -> Self {
        Self::Regex(pattern.into())
    }

    /// The value is an address in one of these networks, such as `10.0.0.0/8`.
    pub fn networks(networks: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self::Networks(networks.into_iter().map(Into::into).collect())
    }

    /// The path of an inbound call is in the [`ApiGroup`](crate::ApiGroup) of this name.
    pub fn group(name: impl Into<String>) -> Self {
        Self::Group(name.into())
    }

    /// What is left without its `not`s, unless there are too many.
    fn innermost(&self) -> &Self {
        let nested =
            std::iter::successors(Some(self), |it| if let Self::Not(it) = it { Some(it) } else { None });
        nested.take(MAX_DEPTH).last().unwrap_or(self)
    }

    pub(super) fn named_group(&self) -> Option<&str> {
        if let Self::Group(name) = self.innermost() { Some(name) } else { None }
    }

    pub(super) fn complaint(&self) -> Option<String> {
        match self.innermost() {
            Self::Not(_) => Some("has too many `not`s".to_owned()),
            Self::OneOf(all) | Self::Networks(all) if all.is_empty() => Some("has an empty list".to_owned()),
            Self::Regex(pattern) => whole_name_pattern(pattern)
                .err()
                .map(|cause| format!("has an invalid regular expression: {cause}")),
            Self::Networks(all) => {
                let bad = all.iter().find(|it| parse_network(it).is_none())?;
                Some(format!("has {bad:?}, which is no address or network such as 10.0.0.0/8"))
            }
            Self::Group(name) if name.trim().is_empty() => Some("names no group".to_owned()),
            Self::OneOf(_) | Self::Group(_) => None,
        }
    }

    pub(super) fn validate(&self, section: Section, key: &str) -> Checked {
        let is_misplaced = self.named_group().is_some() && key != PATH_KEY;
        let misplaced = is_misplaced.then(|| format!("names a group, which only `{PATH_KEY}` can be in"));
        let complaint = self.complaint().or(misplaced);
        complaint.map_or(Ok(()), |cause| section.forbid(true, "when", &format!("for {key:?} {cause}")))
    }
}

impl std::ops::Not for Condition {
    type Output = Self;

    fn not(self) -> Self {
        Self::Not(Box::new(self))
    }
}

impl From<&str> for Condition {
    fn from(text: &str) -> Self {
        text.to_owned().into()
    }
}

impl From<String> for Condition {
    fn from(text: String) -> Self {
        Self::OneOf(vec![text])
    }
}

impl<T: Into<String>, const N: usize> From<[T; N]> for Condition {
    fn from(texts: [T; N]) -> Self {
        Vec::from(texts).into()
    }
}

impl<T: Into<String>> From<Vec<T>> for Condition {
    fn from(texts: Vec<T>) -> Self {
        Self::OneOf(texts.into_iter().map(Into::into).collect())
    }
}

impl fmt::Display for Condition {
    /// Leaves out the values, which may be personal data.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::OneOf(_) => f.write_str("listed"),
            Self::Regex(_) => f.write_str("of a pattern"),
            Self::Networks(_) => f.write_str("in a network"),
            Self::Group(name) => write!(f, "in the group {name:?}"),
            Self::Not(inner) => write!(f, "not {inner}"),
        }
    }
}
