//! What a URL says of its servers (hosts, a login and TLS), and connections to Redis.
//!
//! Sluicegate's rule sources and its shared store have this in common. It is no part of the public API, and may
//! change in any release.
#![doc(hidden)]

mod address;
mod error;
mod file;
mod login;
#[cfg(feature = "redis")]
pub mod redis;
mod servers;
mod tls;
mod url;

pub use address::{Address, parse_port};
pub use error::{Error, ErrorKind};
pub use login::{Login, Secret};
pub use servers::Servers;
pub use tls::{Tls, TlsParts};
pub use url::{Options, Query, decode};
