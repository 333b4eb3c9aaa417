//! The flags of the token protocol.

use std::net::SocketAddr;
use std::time::Duration;

use sluicegate_slots::MAX_LIMIT;

use crate::serve::durations::timeout;
use crate::{Result, address};

/// The Java client's `requestTimeout`.
const CLIENT_TIMEOUT: Duration = Duration::from_millis(20);

#[derive(clap::Args)]
pub(in crate::serve) struct Flags {
    /// Where to serve Sentinel's token protocol, for the rules with `clusterMode`; Sentinel's port is 18730
    #[arg(long, value_name = "ADDR", value_parser = address::parse)]
    pub(in crate::serve) sentinel: Option<SocketAddr>,
    /// How long Sentinel's clients wait: their requestTimeout [default: 20ms, unless the Redis URL has a deadline]
    #[arg(long, value_name = "DURATION", value_parser = timeout, requires = "sentinel")]
    sentinel_timeout: Option<Duration>,
    #[command(flatten)]
    pub(super) settings: Settings,
}

impl Flags {
    /// How long Redis is waited for, if not for the store's own deadline. The rest is for the answer's way back.
    pub(super) fn patience(&self, redis_url: &str) -> Option<Duration> {
        let has_deadline = redis_url.split(['?', '&']).any(|option| option.starts_with("deadline="));
        self.sentinel_timeout.or((!has_deadline).then_some(CLIENT_TIMEOUT)).map(|timeout| timeout / 4 * 3)
    }
}

/// The settings of Sentinel's own server.
#[derive(Clone, Copy, clap::Args, serde::Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Settings {
    /// Sentinel's exceedCount, which multiplies the thresholds of flow rules
    #[arg(long = "sentinel-exceed-count", value_name = "FACTOR", value_parser = amount, default_value_t = 1.0, requires = "sentinel")]
    pub(super) exceed_count: f64,
    /// Sentinel's maxOccupyRatio: the share of a threshold that prioritised requests may borrow
    #[arg(long = "sentinel-max-occupy-ratio", value_name = "RATIO", value_parser = amount, default_value_t = 1.0, requires = "sentinel")]
    pub(super) max_occupy_ratio: f64,
    /// Sentinel's maxAllowedQps: the requests a second that a replica takes for each namespace
    #[arg(long = "sentinel-max-qps", value_name = "N", value_parser = amount, default_value_t = 30_000.0, requires = "sentinel")]
    pub(super) max_allowed_qps: f64,
}

fn amount(text: &str) -> Result<f64> {
    let amount = text.parse().ok().filter(|amount| (0.0..=MAX_LIMIT).contains(amount));
    Ok(amount.ok_or_else(|| format!("it must be a number from 0 to {MAX_LIMIT}"))?)
}
