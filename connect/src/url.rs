use std::collections::BTreeMap;

use percent_encoding::percent_decode_str;

use crate::error::{Error, Result};

/// The `name=value` pairs of a URL, of which each reader takes those that it knows.
pub trait Options {
    /// Removes an option, and returns its decoded value.
    fn take(&mut self, name: &'static str) -> Option<String>;
}

/// Undoes percent-encoding. A `+` stands for itself.
pub fn decode(text: &str) -> Result<String> {
    let decoded = percent_decode_str(text).decode_utf8();
    decoded.map(Into::into).map_err(|_| Error::settings("a percent-encoded part is not UTF-8"))
}

/// The options of a URL, as they are written.
#[expect(missing_debug_implementations, reason = "it may hold secrets")]
pub struct Query {
    left: BTreeMap<String, String>,
    asked_for: Vec<&'static str>,
}

impl Query {
    /// Reads pairs that are joined by `&`.
    pub fn parse(query: &str) -> Result<Self> {
        let mut left = BTreeMap::new();
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            let (name, value) = pair.split_once('=').unwrap_or_default();
            // What does not look like a name may be the rest of a password.
            if name.is_empty()
                || !name.chars().all(|c| c.is_ascii_lowercase() || c == '_')
                || value.is_empty()
            {
                return Err(Error::settings("each option must be name=value"));
            }
            if left.insert(name.to_owned(), decode(value)?).is_some() {
                return Err(Error::settings(format!("it has the option `{name}` twice")));
            }
        }
        Ok(Self { left, asked_for: Vec::new() })
    }

    /// Fails if there is an option that nobody took.
    pub fn finish(mut self) -> Result<()> {
        self.asked_for.sort_unstable();
        self.left.keys().next().map_or(Ok(()), |name| {
            let known = self.asked_for.join(", ");
            Err(Error::settings(format!("`{name}` is not an option; there are {known}")))
        })
    }
}

impl Options for Query {
    fn take(&mut self, name: &'static str) -> Option<String> {
        self.asked_for.push(name);
        self.left.remove(name)
    }
}
