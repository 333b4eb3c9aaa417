use std::fmt;

use super::InvalidRule;
use super::validate::Section;

const SECTION: Section = Section("access");

/// What an [`AccessRule`] does with the origins that it lists.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Access {
    /// Only they may call.
    Allow,
    /// They may not call.
    Deny,
}

/// A list of origins that may, or may not, call a resource.
///
/// As in Sentinel, a call without an origin always passes. This is traffic control, not authentication.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct AccessRule {
    /// Names the rule in refusals and metrics.
    pub id: Option<String>,
    /// The resource's name, or a pattern with `regex`.
    pub resource: String,
    /// Whether `resource` is a regular expression for the whole name.
    pub regex: bool,
    /// Counts what the rule would refuse, and refuses nothing.
    pub dry_run: bool,
    /// Whether `origins` are allowed or denied.
    pub access: Access,
    /// The origins, matched exactly.
    pub origins: Vec<String>,
}

impl AccessRule {
    /// Refuses every origin but these.
    pub fn allow(resource: impl Into<String>, origins: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self {
            id: None,
            resource: resource.into(),
            regex: false,
            dry_run: false,
            access: Access::Allow,
            origins: origins.into_iter().map(Into::into).collect(),
        }
    }

    /// Refuses these origins.
    pub fn deny(resource: impl Into<String>, origins: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self { access: Access::Deny, ..Self::allow(resource, origins) }
    }

    common_setters!();

    /// Checks that the rule names a resource and no empty origin.
    pub fn validate(&self) -> Result<(), InvalidRule> {
        SECTION.target(self.id.as_deref(), &self.resource, self.regex)?;
        SECTION.forbid(self.origins.iter().any(String::is_empty), self.field(), "lists an empty origin")
    }

    fn field(&self) -> &'static str {
        match self.access {
            Access::Allow => "allow",
            Access::Deny => "deny",
        }
    }
}

impl fmt::Display for AccessRule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} [{}]", self.field(), self.origins.join(", "))
    }
}
