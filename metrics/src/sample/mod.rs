//! One second of an engine, as a console or Sentinel's dashboard is told of it.
//!
//! The JSON of these types is version 1 of the report. Later consoles read it, so a field may be added, and none may
//! change its meaning.

mod sampler;

use serde::{Deserialize, Serialize};

pub(crate) use sampler::start;
#[cfg(feature = "sentinel-dashboard")]
pub(crate) use sampler::whole_limit;

pub const VERSION: u32 = 1;
pub const MAX_REPORT_BYTES: usize = 1 << 20;
/// The busiest are sent.
pub const MAX_RESOURCES: usize = 1000;
pub const MAX_RULES: usize = 16;
pub const MAX_KEYS: usize = 10;
pub const MAX_SOURCES: usize = 16;
pub const MAX_WARNINGS: usize = 20;
pub const MAX_NAME_BYTES: usize = 128;
/// The upper ends of all latency buckets but the last, in milliseconds.
pub const LATENCY_BOUNDS: [f64; 15] =
    [0.1, 0.5, 1.0, 2.5, 5.0, 10.0, 25.0, 50.0, 100.0, 250.0, 500.0, 1000.0, 2500.0, 5000.0, 10_000.0];

/// Checks the name of an application or an instance.
pub fn check_name(what: &str, name: &str) -> Result<(), String> {
    let is_valid = name.len() <= MAX_NAME_BYTES
        && !matches!(name.trim(), "" | "." | "..")
        && !name.contains(char::is_control);
    is_valid.then_some(()).ok_or_else(|| {
        format!("{what} is 1 to {MAX_NAME_BYTES} bytes of text on one line, and not `.` or `..`")
    })
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Report {
    pub version: u32,
    pub instance: String,
    /// The sender's clock, in seconds since the Unix epoch, so that one that is off can be allowed for.
    pub sent_at: f64,
    #[serde(flatten)]
    pub sample: Sample,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Sample {
    /// The whole second at which it ends.
    pub time: u64,
    /// How long it lasted: more than a second if the process was held up.
    pub seconds: f64,
    #[serde(default)]
    pub resources: Vec<Resource>,
    /// Resources that had something to tell, and did not fit.
    #[serde(default, skip_serializing_if = "is_default")]
    pub omitted: usize,
    #[serde(default)]
    pub sources: Vec<Source>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Resource {
    pub name: String,
    pub passed: u64,
    #[serde(skip_serializing_if = "is_default")]
    pub blocked: u64,
    #[serde(skip_serializing_if = "is_default")]
    pub failed: u64,
    pub ended: u64,
    /// Summed over the calls that ended.
    pub latency_ms: f64,
    /// The calls that ended in each bucket, without the empty buckets at the end.
    pub latencies: Vec<u64>,
    #[serde(skip_serializing_if = "is_default")]
    pub in_flight: u64,
    #[serde(skip_serializing_if = "is_default")]
    pub rules: Vec<Rule>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Rule {
    pub rule: String,
    pub kind: String,
    pub description: String,
    #[serde(skip_serializing_if = "is_default")]
    pub dry_run: bool,
    /// What it refused, or as a dry run would have.
    #[serde(skip_serializing_if = "is_default")]
    pub blocked: u64,
    /// In calls a second or in flight, if it is a limit on all calls of the resource and no others.
    #[serde(skip_serializing_if = "is_default")]
    pub limit: Option<f64>,
    #[serde(skip_serializing_if = "is_default")]
    pub shared: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub breaker: Option<String>,
    #[serde(skip_serializing_if = "is_default")]
    pub waiting: u64,
    /// The hottest, with their recent attempts.
    #[serde(skip_serializing_if = "is_default")]
    pub keys: Vec<(String, u64)>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Source {
    pub name: String,
    pub digest: Option<String>,
    /// Why its present document was refused.
    pub error: Option<String>,
    pub connection_error: Option<String>,
    pub warnings: Vec<String>,
}
