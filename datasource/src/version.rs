//! What a conditional write is conditional on.

use std::convert::Infallible;
use std::fmt;
use std::str::FromStr;

use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use siphasher::sip::SipHasher13;

use crate::error::{SourceError, SourceErrorKind};

const ABSENT: &str = "absent";

/// One state of a source's document, which may be that there is none.
///
/// Its text has only letters, digits, `%` and `-`, so it can travel in an `ETag` or a form, and `parse` brings
/// it back. Any other text parses as a version that no document has. Versions have no order.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Version(String);

impl Version {
    /// The version of a file or key that does not exist.
    pub fn absent() -> Self {
        Self(ABSENT.to_owned())
    }

    /// For a [`Connection`](crate::Connection): the version that its store knows by this tag.
    pub fn from_tag(tag: impl fmt::Display) -> Self {
        Self(format!("v-{}", utf8_percent_encode(&tag.to_string(), NON_ALPHANUMERIC)))
    }

    /// For a store that keeps no versions, where only the content tells one state from another.
    pub(crate) fn of_content(bytes: &[u8]) -> Self {
        let hash = SipHasher13::new().hash(bytes);
        Self::from_tag(format_args!("{hash:016x}{:08x}", crc32fast::hash(bytes)))
    }

    /// A conflict, unless this is the version of what was just read.
    pub(crate) fn require(&self, present: Result<Versioned, SourceError>) -> Result<Versioned, SourceError> {
        match present {
            Ok(present) if present.version == *self => Ok(present),
            // What cannot be read now is not what was read before.
            Err(error) if error.kind() != SourceErrorKind::Invalid => Err(error),
            _ => Err(SourceError::conflict()),
        }
    }

    /// Whether it is that of a file or key that does not exist.
    pub fn is_absent(&self) -> bool {
        self.0 == ABSENT
    }

    /// For a [`Connection`](crate::Connection): what [`from_tag`](Self::from_tag) was given.
    pub fn tag(&self) -> Option<String> {
        Some(percent_decode_str(self.0.strip_prefix("v-")?).decode_utf8().ok()?.into_owned())
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

impl FromStr for Version {
    type Err = Infallible;

    fn from_str(text: &str) -> Result<Self, Infallible> {
        let is_plain = text.bytes().all(|b| b.is_ascii_alphanumeric() || b"%-".contains(&b));
        Ok(Self(if is_plain { text } else { "unknown" }.to_owned()))
    }
}

/// What a source held at one moment, and the [`Version`] of that.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Versioned {
    bytes: Option<Vec<u8>>,
    version: Version,
}

impl Versioned {
    /// A document that exists.
    pub fn new(bytes: Vec<u8>, version: Version) -> Self {
        Self { bytes: Some(bytes), version }
    }

    /// A file or key that does not exist.
    pub fn absent() -> Self {
        Self { bytes: None, version: Version::absent() }
    }

    pub(crate) fn by_content(bytes: Option<Vec<u8>>) -> Self {
        Self { version: bytes.as_deref().map_or_else(Version::absent, Version::of_content), bytes }
    }

    /// The document as it was written, valid or not; `None` if there is none.
    pub fn bytes(&self) -> Option<&[u8]> {
        self.bytes.as_deref()
    }

    /// Like [`bytes`](Self::bytes), without a copy.
    pub fn into_bytes(self) -> Option<Vec<u8>> {
        self.bytes
    }

    /// What to give [`Source::write_if`](crate::Source::write_if).
    pub fn version(&self) -> &Version {
        &self.version
    }
}
