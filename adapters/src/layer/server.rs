//! The layer for servers.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use http::request::Parts;
use http::{Request, Response};
use http_body::Body;
use pin_project_lite::pin_project;
use sluicegate_core::{Blocked, Engine};
use tower_layer::Layer;
use tower_service::Service;

use super::config::Config;
use super::exchange::Exchange;
use super::hook::Hook;
use super::methods::Methods;
use super::naming::Naming;
use super::options::shared_options;
use super::{Extract, GuardedBody, TrustedProxies, grpc};
use crate::reply::HeaderStyle;

/// Guards a server. Each request is one inbound call, even through stacked layers, and a refusal is a response,
/// never an error.
///
/// The protocol is stated and not read from the request, so that no caller can choose its own resource.
#[derive(Debug, Clone)]
#[must_use]
pub struct ServerLayer {
    pub(super) config: Arc<Config>,
}

impl ServerLayer {
    /// For HTTP. The resource is the route's template, such as `/users/{id}`.
    ///
    /// That needs the `axum` feature and the layer added with `Router::layer` or `route_layer`, or the `actix-web`
    /// feature and `wrap`. Requests without a template share
    /// [`UNMATCHED`](crate::UNMATCHED), unless [`resource`](Self::resource) names them.
    pub fn http(engine: &Engine) -> Self {
        Self { config: Config::new(engine, Naming::Route { with_method: false }) }
    }

    /// Like [`http`](Self::http), with a resource for each method: `POST /users/{id}`.
    ///
    /// `HEAD` counts as `GET`, and methods outside the standard as `OTHER`.
    pub fn http_by_method(engine: &Engine) -> Self {
        Self { config: Config::new(engine, Naming::Route { with_method: true }) }
    }

    /// For gRPC. The resource is the method, as `package.Service/Method`.
    ///
    /// A method that no rule names exactly counts under [`UNMATCHED`](crate::UNMATCHED) until the server has begun
    /// to handle one call of it. [`grpc_methods`](Self::grpc_methods) does without that.
    pub fn grpc(engine: &Engine) -> Self {
        Self { config: Config::new(engine, Naming::ServedMethod(Methods::learned())) }
    }

    /// Like [`grpc`](Self::grpc), for a server with just these methods. Every other path is unmatched.
    ///
    /// # Panics
    /// If a name is not of the form `package.Service/Method`.
    pub fn grpc_methods(engine: &Engine, methods: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        Self { config: Config::new(engine, Naming::ServedMethod(Methods::listed(engine, methods))) }
    }

    shared_options!();

    /// Has the key `http.ip` be the client that these proxies report, where one of them is the peer.
    pub fn trusted_proxies(mut self, proxies: TrustedProxies) -> Self {
        self.config_mut().proxies = Some(proxies);
        self
    }

    /// Says how many leading bits of an IPv6 address make one client for `by`, in place of 64. With 128 each address
    /// counts alone. It holds for `http.ip`, and for keys from the peer's or a forwarded address.
    ///
    /// # Panics
    /// If `bits` is over 128.
    #[track_caller]
    pub fn ipv6_prefix(mut self, bits: u8) -> Self {
        assert!(bits <= 128, "an IPv6 prefix has at most 128 bits, not {bits}");
        self.config_mut().ipv6_prefix = bits;
        self
    }

    /// Says when a proxy took the request in, so that `max_queue_delay` sees the wait in front of this process too.
    ///
    /// The value is the time since the Unix epoch in seconds, milliseconds, microseconds or nanoseconds, with or
    /// without `t=`, as in `X-Request-Start`. One that is over five minutes from now is ignored. The proxy must
    /// overwrite what callers send, and its clock must agree with this machine's.
    pub fn arrived_at(mut self, from: Extract) -> Self {
        self.config_mut().arrived_at = Some(self.config_mut().reading(from));
        self
    }

    /// Sends the rate-limit headers with admitted requests too, not only with refusals. They are those of the
    /// tightest limit, in this layer and the layers inside it.
    pub fn quota_headers(mut self, send: bool) -> Self {
        self.config_mut().quota_headers = send;
        self
    }

    /// Chooses the rate-limit headers, of refusals and of admitted requests alike.
    pub fn header_style(mut self, style: HeaderStyle) -> Self {
        self.config_mut().header_style = style;
        self
    }

    /// Answers refused requests with what `respond` returns. [`reply`](crate::reply) has the usual status and headers.
    pub fn on_refusal<B: Into<Bytes>>(
        mut self,
        respond: impl Fn(&Blocked, &Parts) -> Response<B> + Send + Sync + 'static,
    ) -> Self {
        let as_bytes = move |blocked: &Blocked, request: &Parts| respond(blocked, request).map(Into::into);
        self.config_mut().refuse = Some(Hook(Arc::new(as_bytes)));
        self
    }
}

impl<S> Layer<S> for ServerLayer {
    type Service = ServerGuard<S>;

    fn layer(&self, inner: S) -> ServerGuard<S> {
        ServerGuard { inner, config: Arc::clone(&self.config) }
    }
}

/// A service behind a [`ServerLayer`]. It is ready when the inner service is.
#[derive(Debug, Clone)]
pub struct ServerGuard<S> {
    inner: S,
    config: Arc<Config>,
}

impl<S, B, ResponseBody> Service<Request<B>> for ServerGuard<S>
where
    S: Service<Request<B>, Response = Response<ResponseBody>> + Clone,
    ResponseBody: Body,
{
    type Response = Response<GuardedBody<ResponseBody>>;
    type Error = S::Error;
    type Future = ServerFuture<S, B>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, request: Request<B>) -> Self::Future {
        ServerFuture { exchange: Exchange::begin(&self.config, &mut self.inner, request, refusal) }
    }
}

#[cfg(feature = "tonic")]
impl<S: tonic::server::NamedService> tonic::server::NamedService for ServerGuard<S> {
    const NAME: &'static str = S::NAME;
}

pin_project! {
    /// The response of a [`ServerGuard`]. Dropping it cancels the call.
    pub struct ServerFuture<S, B> where S: Service<Request<B>> {
        #[pin]
        exchange: Exchange<S, B, Response<Bytes>>,
    }
}

impl<S, B, ResponseBody> Future for ServerFuture<S, B>
where
    S: Service<Request<B>, Response = Response<ResponseBody>> + Clone,
    ResponseBody: Body,
{
    type Output = Result<Response<GuardedBody<ResponseBody>>, S::Error>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.project().exchange.poll(cx, |refusal| Ok(refusal.map(GuardedBody::refusal)))
    }
}

impl<S: Service<Request<B>>, B> fmt::Debug for ServerFuture<S, B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ServerFuture").finish_non_exhaustive()
    }
}

pub(super) fn refusal(config: &Config, blocked: Blocked, request: &Parts) -> Response<Bytes> {
    let mut response = match &config.refuse {
        Some(respond) => respond.0(&blocked, request),
        None if config.naming.is_grpc() => grpc::refusal(&blocked, config.header_style),
        None => config.header_style.refusal(&blocked),
    };
    response.extensions_mut().insert(blocked);
    response
}
