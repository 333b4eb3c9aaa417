//! The bearer token.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use base64::prelude::{BASE64_STANDARD, Engine};
use http::HeaderMap;
use http::header::AUTHORIZATION;
use subtle::ConstantTimeEq;

use crate::Result;

const LONGEST: usize = 4096;
pub(crate) const NEEDED: &str = "the token is missing or wrong: send `Authorization: Bearer TOKEN`";

/// It has no `Debug`, so that it cannot end up in a log.
pub(crate) struct Token(Vec<u8>);

impl Token {
    /// The token in the file, or else that in the environment, if there is one.
    pub(crate) fn load(file: Option<&Path>, variable: &str) -> Result<Option<Self>> {
        let (place, bytes) = match (file, std::env::var_os(variable)) {
            (Some(path), _) => (path.display().to_string(), read(path)),
            (None, Some(value)) => (variable.to_owned(), Ok(value.into_encoded_bytes())),
            (None, None) => return Ok(None),
        };
        let bytes = bytes.map_err(|error| format!("{place}: cannot read the token: {error}"))?;
        let token = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes).trim_ascii();
        // An empty one is more likely a secret that failed to mount than a wish to let everyone in.
        if token.is_empty() || bytes.len() > LONGEST || !token.iter().all(u8::is_ascii_graphic) {
            return Err(format!(
                "{place}: a token is 1 to {LONGEST} printable ASCII characters, with no space"
            )
            .into());
        }
        Ok(Some(Self(token.to_vec())))
    }

    pub(crate) fn into_bytes(self) -> Vec<u8> {
        self.0
    }

    pub(crate) fn is_bearer_in(&self, headers: &HeaderMap) -> bool {
        credentials(headers, "bearer").is_some_and(|given| self.is(given.as_bytes()))
    }

    /// Whether it is the password of any user, which is how a browser can send it.
    pub(crate) fn is_password_in(&self, headers: &HeaderMap) -> bool {
        let pair = credentials(headers, "basic").and_then(|pair| BASE64_STANDARD.decode(pair).ok());
        pair.is_some_and(|pair| {
            pair.splitn(2, |byte| *byte == b':').nth(1).is_some_and(|given| self.is(given))
        })
    }

    fn is(&self, given: &[u8]) -> bool {
        self.0.ct_eq(given).into()
    }
}

fn read(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?.take(LONGEST as u64 + 1).read_to_end(&mut bytes)?;
    Ok(bytes)
}

fn credentials<'h>(headers: &'h HeaderMap, scheme: &str) -> Option<&'h str> {
    let (given, credentials) = headers.get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    given.eq_ignore_ascii_case(scheme).then(|| credentials.trim())
}
