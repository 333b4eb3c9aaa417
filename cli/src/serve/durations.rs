//! Reading the flags that are durations.

use std::time::Duration;

use crate::Result;

const LONGEST_SETTING: Duration = Duration::from_secs(60 * 60);

pub(super) fn setting(text: &str) -> Result<Duration> {
    Some(humantime::parse_duration(text)?)
        .filter(|span| *span <= LONGEST_SETTING)
        .ok_or("it must be at most 1h".into())
}

pub(super) fn timeout(text: &str) -> Result<Duration> {
    Some(setting(text)?).filter(|span| !span.is_zero()).ok_or("it must be above zero".into())
}
