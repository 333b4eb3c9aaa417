//! The flags of `serve`.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use http::StatusCode;
use sluicegate_adapters::reply::HeaderStyle;

use super::durations::{setting, timeout};
use super::{check, sentinel};
use crate::options::{Reading, Reporting};
use crate::{Result, address, tls};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The rules to follow; repeat it for several sources
    #[arg(long, value_name = "SOURCE", required = true)]
    pub(super) rules: Vec<String>,
    #[command(flatten)]
    pub(super) reading: Reading,
    /// Where to serve /v1/check, /metrics, /healthz, /readyz and the dashboard
    #[arg(long, value_name = "ADDR", value_parser = address::parse, default_value = "127.0.0.1:9181")]
    pub(super) listen: SocketAddr,
    /// Where to serve Envoy's rate-limit service and the gRPC health service
    #[arg(long, value_name = "ADDR", value_parser = address::parse)]
    pub(super) grpc: Option<SocketAddr>,
    #[command(flatten)]
    pub(super) token_protocol: sentinel::Flags,
    /// The Redis in which replicas count the rules that say `shared: true`
    #[arg(long, value_name = "URL", env = "SLUICEGATE_REDIS", hide_env_values = true)]
    pub(super) redis: Option<String>,
    /// A file with the bearer token that clients must send [default: $SLUICEGATE_TOKEN, if it is set]
    #[arg(long, value_name = "PATH")]
    pub(super) token_file: Option<PathBuf>,
    #[command(flatten)]
    pub(super) tls: tls::Files,
    #[command(flatten)]
    pub(super) reporting: Reporting,
    /// The rate-limit headers: those of a revision of the IETF's draft (draft-6, draft-11), or none
    #[arg(long, value_name = "STYLE", value_parser = header_style, default_value = "draft-6")]
    pub(super) header_style: HeaderStyle,
    /// The HTTP status of a refusal; nginx's auth_request needs 403
    #[arg(long, value_name = "STATUS", value_parser = check::refusal_status, default_value = "429")]
    pub(super) refusal_status: StatusCode,
    /// The longest that a check is held in a rule's queue
    #[arg(long, value_name = "DURATION", value_parser = setting, default_value = "10s")]
    pub(super) max_wait: Duration,
    /// The most open connections on each port
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=1_000_000), default_value_t = 4096)]
    pub(super) max_connections: u32,
    /// How long a client may take to send its headers, and again its body
    #[arg(long, value_name = "DURATION", value_parser = timeout, default_value = "10s")]
    pub(super) read_timeout: Duration,
    /// After SIGTERM, go on serving this long with /readyz failing, so that load balancers can turn away first
    #[arg(long, value_name = "DURATION", value_parser = setting, default_value = "0s")]
    pub(super) drain_delay: Duration,
    /// Show the hottest keys on the dashboard; they may be personal data
    #[arg(long)]
    pub(super) show_keys: bool,
}

fn header_style(text: &str) -> Result<HeaderStyle> {
    match text {
        "draft-6" => Ok(HeaderStyle::Draft6),
        "draft-11" => Ok(HeaderStyle::Draft11),
        "none" => Ok(HeaderStyle::Off),
        _ => Err("it must be draft-6, draft-11 or none".into()),
    }
}
