//! What a layer was told, which all its services share.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::request::Parts;
use http::{HeaderMap, Response, StatusCode};
use sluicegate_core::{Blocked, Engine};

use super::handles::Handles;
use super::hook::Hook;
use super::naming::Naming;
use super::{Extract, TrustedProxies};
use crate::reply::HeaderStyle;

type Skip = dyn Fn(&Parts) -> bool + Send + Sync;
pub(crate) type IsFailure = dyn Fn(StatusCode) -> bool + Send + Sync;
pub(crate) type RealCost = dyn Fn(StatusCode, &HeaderMap) -> Option<u32> + Send + Sync;
type Refuse = dyn Fn(&Blocked, &Parts) -> Response<Bytes> + Send + Sync;

#[derive(Debug, Clone)]
pub(crate) struct Config {
    pub(crate) engine: Engine,
    pub(crate) naming: Naming,
    pub(crate) handles: Arc<Handles>,
    /// Whether a request must be taken apart, for a closure or an extractor that takes [`Parts`].
    pub(crate) needs_parts: bool,
    #[cfg(any(feature = "axum", feature = "actix-web"))]
    pub(crate) reads_path_params: bool,
    pub(crate) resource: Option<Extract>,
    pub(crate) origin: Option<Extract>,
    pub(crate) keys: Vec<(String, Extract)>,
    pub(crate) weight: Option<Extract>,
    /// Whether the weight may be settled later.
    pub(crate) is_estimate: bool,
    pub(crate) real_cost: Option<Hook<RealCost>>,
    pub(crate) criticality: Option<Extract>,
    pub(crate) caller_timeout: Option<Extract>,
    pub(crate) arrived_at: Option<Extract>,
    pub(crate) proxies: Option<TrustedProxies>,
    pub(crate) ipv6_prefix: u8,
    pub(crate) longest_pause: Option<Duration>,
    pub(crate) skip: Option<Hook<Skip>>,
    pub(crate) is_failure: Option<Hook<IsFailure>>,
    pub(crate) refuse: Option<Hook<Refuse>>,
    pub(crate) quota_headers: bool,
    pub(crate) header_style: HeaderStyle,
    #[cfg(feature = "actix-web")]
    pub(crate) actix_extensions: Vec<super::actix::CopyExtension>,
}

impl Config {
    pub(crate) fn new(engine: &Engine, naming: Naming) -> Arc<Self> {
        Arc::new(Self {
            engine: engine.clone(),
            naming,
            handles: Arc::new(Handles::new()),
            needs_parts: false,
            #[cfg(any(feature = "axum", feature = "actix-web"))]
            reads_path_params: false,
            resource: None,
            origin: None,
            keys: Vec::new(),
            weight: None,
            is_estimate: false,
            real_cost: None,
            criticality: None,
            caller_timeout: None,
            arrived_at: None,
            proxies: None,
            ipv6_prefix: 64,
            longest_pause: None,
            skip: None,
            is_failure: None,
            refuse: None,
            quota_headers: false,
            header_style: HeaderStyle::default(),
            #[cfg(feature = "actix-web")]
            actix_extensions: Vec::new(),
        })
    }

    /// Notes what reading from `from` takes.
    pub(crate) fn reading(&mut self, from: Extract) -> Extract {
        self.needs_parts |= from.has_closure();
        #[cfg(any(feature = "axum", feature = "actix-web"))]
        if from.reads_path_params() {
            (self.needs_parts, self.reads_path_params) = (true, true);
        }
        from
    }
}
