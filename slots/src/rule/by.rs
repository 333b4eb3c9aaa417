use std::fmt;

/// The value of a call for which a rule keeps separate state. A call without that value passes the rule.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum By {
    /// The key of this name.
    Key(String),
    /// The argument at this position, from 0. A negative position counts from the end.
    Arg(i32),
}

impl From<&str> for By {
    fn from(name: &str) -> Self {
        Self::Key(name.to_owned())
    }
}

impl From<String> for By {
    fn from(name: String) -> Self {
        Self::Key(name)
    }
}

impl From<i32> for By {
    fn from(position: i32) -> Self {
        Self::Arg(position)
    }
}

impl fmt::Display for By {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Key(name) => name.fmt(f),
            Self::Arg(position) => position.fmt(f),
        }
    }
}
