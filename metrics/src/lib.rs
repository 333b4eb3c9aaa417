//! Prometheus metrics and a live dashboard for Sluicegate. Both read the engine, and add nothing to a call.
//!
//! - [`Collector`] adds the metrics to a registry that the program already serves.
//! - [`Endpoint`] serves them, on a port of its own or in the program's router.
//! - `Dashboard`, with the feature `dashboard`, is a page that shows the engine live.
//! - `Reporter`, with the feature `console`, sends the engine's figures to `sluicegate console`.
//! - `SentinelLink`, with the feature `sentinel-dashboard`, shows the engine in Sentinel's dashboard.

mod body;
#[cfg(any(feature = "console", feature = "sentinel-dashboard"))]
mod client;
#[cfg(feature = "dashboard")]
mod dashboard;
mod endpoint;
#[cfg(feature = "dashboard")]
#[doc(hidden)]
pub mod page;
#[cfg(feature = "console")]
mod reporter;
mod response;
#[cfg(any(feature = "console", feature = "sentinel-dashboard"))]
#[doc(hidden)]
pub mod sample;
mod scrape;
#[cfg(feature = "sentinel-dashboard")]
mod sentinel;
mod server;
#[cfg(any(feature = "console", feature = "sentinel-dashboard"))]
mod target;
#[cfg(any(feature = "console", feature = "dashboard", feature = "sentinel-dashboard"))]
mod ticker;

#[cfg(feature = "dashboard")]
pub use dashboard::Dashboard;
pub use endpoint::Endpoint;
#[cfg(feature = "console")]
pub use reporter::{Reporter, Reporting};
pub use scrape::Collector;
#[cfg(feature = "sentinel-dashboard")]
pub use sentinel::{SentinelLink, SentinelPort};
pub use server::Server;
/// The versions that this crate's API uses.
pub use {http, prometheus};
