//! The layers. A request goes through `naming` and `extract`, then `admission`, `running` and `body`;
//! `exchange` leads it through them for tower.

#[cfg(feature = "actix-web")]
mod actix;
mod admission;
mod body;
mod client;
mod config;
mod cost;
mod exchange;
mod extract;
mod grpc;
mod handles;
mod hook;
mod http_keys;
mod methods;
mod naming;
mod options;
mod pause;
mod request;
#[cfg(feature = "reqwest")]
mod reqwest;
mod resolve;
mod running;
mod runtime_delay;
mod server;
mod stacking;
mod values;

#[cfg(feature = "actix-web")]
pub use actix::ActixGuard;
pub use body::GuardedBody;
pub use client::{ClientFuture, ClientGuard, ClientLayer};
pub use cost::Cost;
pub use extract::{Extract, InvalidProxy, TrustedProxies};
#[cfg(feature = "tonic")]
pub use grpc::{grpc_status, grpc_status_with};
pub use server::{ServerFuture, ServerGuard, ServerLayer};
#[doc(hidden)]
pub use values::grpc_timeout;

/// The resource that requests share when they match no route or gRPC method. Rules can name it.
pub const UNMATCHED: &str = "__unmatched__";
