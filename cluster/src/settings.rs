//! What a store's URL says. Errors never quote it, because in a malformed one a secret can be anywhere.

use std::time::Duration;

use sluicegate_connect::redis::Deployment;
use sluicegate_connect::{Options, Query};

use crate::error::{Result, StoreError};

const DEFAULT_DEADLINE: Duration = Duration::from_millis(50);
const LONGEST_DEADLINE: Duration = Duration::from_secs(3600);
const DEFAULT_PREFIX: &str = "sluicegate";
const LONGEST_PREFIX: usize = 128;

pub(crate) struct Settings {
    /// The URL without its login and options.
    pub(crate) name: String,
    pub(crate) deployment: Deployment,
    pub(crate) deadline: Duration,
    pub(crate) prefix: String,
}

impl Settings {
    /// `deadline` and `prefix` go before those of the URL.
    pub(crate) fn new(url: &str, deadline: Option<Duration>, prefix: Option<String>) -> Result<Self> {
        let parsed = Self::parse(url.trim()).map_err(|error| error.at("cannot use the Redis URL"))?;
        let (deadline, prefix) = (deadline.unwrap_or(parsed.deadline), prefix.unwrap_or(parsed.prefix));
        if deadline.is_zero() || deadline > LONGEST_DEADLINE {
            return Err(StoreError::settings("the store's `deadline` must be above zero and at most 1h"));
        }
        let is_plain =
            |letter: char| !letter.is_control() && !letter.is_whitespace() && !"{}".contains(letter);
        if !(1..=LONGEST_PREFIX).contains(&prefix.len()) || !prefix.chars().all(is_plain) {
            return Err(StoreError::settings(format!(
                "the store's `prefix` must be 1 to {LONGEST_PREFIX} bytes, without braces or spaces"
            )));
        }
        Ok(Self { deadline, prefix, ..parsed })
    }

    fn parse(url: &str) -> Result<Self> {
        let (scheme, rest) = url.split_once("://").unwrap_or_default();
        let scheme = scheme.to_ascii_lowercase();
        if scheme != "redis" && scheme != "rediss" {
            return Err(StoreError::settings("it must start with `redis://`, or for TLS `rediss://`"));
        }
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (authority, path) = rest.split_once('/').unwrap_or((rest, ""));
        // Otherwise a password with a bare `/` or `?` would pass for a host, and be shown.
        if path.contains('@') || query.contains('@') || url.contains('#') {
            return Err(StoreError::settings("in a password or an option, write @ / ? # as %40 %2F %3F %23"));
        }
        let mut options = Query::parse(query)?;
        let deployment = Deployment::parse(authority, path, scheme == "rediss", &mut options)?;
        deployment.check_files()?;
        let deadline = options.take("deadline").map(|text| humantime::parse_duration(&text)).transpose();
        let deadline =
            deadline.map_err(|_| StoreError::settings("`deadline` must be a duration, like 50ms"))?;
        let Deployment { servers, database, sentinels } = &deployment;
        let mut name = format!("{scheme}://{}", servers.name);
        name.extend((*database > 0).then(|| format!("/{database}")));
        name.extend(sentinels.as_ref().map(|sentinels| format!("?master={}", sentinels.master)));
        let settings = Self {
            name,
            deployment,
            deadline: deadline.unwrap_or(DEFAULT_DEADLINE),
            prefix: options.take("prefix").unwrap_or_else(|| DEFAULT_PREFIX.to_owned()),
        };
        options.finish()?;
        Ok(settings)
    }
}
