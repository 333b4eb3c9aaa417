//! The config centres: a transport each, behind a feature each.

// Each centre uses only some of what they share.
#![cfg_attr(
    not(all(
        feature = "etcd",
        feature = "http",
        feature = "nacos",
        feature = "redis",
        feature = "zookeeper"
    )),
    allow(dead_code)
)]

#[cfg(feature = "etcd")]
mod etcd;
#[cfg(feature = "http")]
mod http;
#[cfg(feature = "nacos")]
mod nacos;
mod overwrite;
#[cfg(any(feature = "etcd", feature = "http", feature = "nacos", feature = "redis", feature = "zookeeper"))]
mod redaction;
#[cfg(feature = "redis")]
mod redis;
#[cfg(any(feature = "etcd", feature = "http", feature = "nacos", feature = "redis"))]
mod runtime;
#[cfg(any(feature = "etcd", feature = "http", feature = "nacos", feature = "redis", feature = "zookeeper"))]
mod servers;
#[cfg(any(feature = "etcd", feature = "http", feature = "nacos"))]
mod web;
#[cfg(feature = "zookeeper")]
mod zookeeper;

use std::sync::Arc;

use crate::error::{Result, SourceError, SourceErrorKind};
use crate::transport::Transport;
use crate::url::{Options, Url};

/// The feature that a scheme needs, and whether it means TLS.
fn centre_of(scheme: &str) -> Option<(&'static str, bool)> {
    Some(match scheme {
        "etcd" => ("etcd", false),
        "etcd+tls" => ("etcd", true),
        "nacos" => ("nacos", false),
        "nacos+tls" => ("nacos", true),
        "redis" => ("redis", false),
        "rediss" | "redis+tls" => ("redis", true),
        "zk" | "zookeeper" => ("zookeeper", false),
        "zk+tls" | "zookeeper+tls" => ("zookeeper", true),
        "http" => ("http", false),
        "https" => ("http", true),
        _ => return None,
    })
}

pub(crate) fn is_scheme(scheme: &str) -> bool {
    centre_of(scheme).is_some()
}

#[allow(unused_variables, reason = "in a build without any centre")]
pub(crate) fn open(url: &Url<'_>, options: &mut Options) -> Result<Arc<dyn Transport>> {
    let (feature, tls) = centre_of(&url.scheme).ok_or_else(|| unknown_scheme(&url.scheme))?;
    match feature {
        #[cfg(feature = "etcd")]
        "etcd" => Ok(Arc::new(etcd::open(url, tls, options)?)),
        #[cfg(feature = "http")]
        "http" => Ok(Arc::new(http::open(url, tls, options)?)),
        #[cfg(feature = "nacos")]
        "nacos" => Ok(Arc::new(nacos::open(url, tls, options)?)),
        #[cfg(feature = "redis")]
        "redis" => Ok(Arc::new(redis::open(url, tls, options)?)),
        #[cfg(feature = "zookeeper")]
        "zookeeper" => Ok(Arc::new(zookeeper::open(url, tls, options)?)),
        _ => Err(SourceError::new(
            SourceErrorKind::Unsupported,
            format!("{}:// needs the cargo feature `{feature}`, which this build lacks", url.scheme),
        )),
    }
}

fn unknown_scheme(scheme: &str) -> SourceError {
    let is_plain =
        scheme.len() <= 24 && scheme.bytes().all(|b| b.is_ascii_alphanumeric() || b"+-".contains(&b));
    let shown = if is_plain { format!(" `{scheme}`") } else { String::new() };
    SourceError::settings(format!("unknown scheme{shown}; use etcd, nacos, redis, zk, http, https or file"))
}
