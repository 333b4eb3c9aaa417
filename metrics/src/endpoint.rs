use std::io;
use std::net::ToSocketAddrs;

use http::{Request, Response, StatusCode};
use prometheus::Registry;
use sluicegate_core::Engine;

use crate::body::Body;
use crate::{Server, response, scrape};

const TEXT_FORMAT: &str = "text/plain; version=0.0.4; charset=utf-8";
/// Of a scrape that the endpoint sends itself.
const PIECE_BYTES: usize = 32 << 10;

/// Answers `/metrics`, and `/` with the dashboard if it has one.
///
/// [`serve`](Self::serve) gives it a port of its own, and [`respond`](Self::respond) fits it in any router.
///
/// ```
/// # use sluicegate_core::Engine;
/// # use sluicegate_metrics::Endpoint;
/// let engine = Engine::new();
/// let server = Endpoint::new(&engine).serve("127.0.0.1:0")?;
/// println!("scrape http://{}/metrics", server.address());
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Debug, Clone)]
pub struct Endpoint {
    engine: Engine,
    registry: Option<Registry>,
    /// Empty, or a path with no `/` at its end.
    prefix: String,
    #[cfg(feature = "dashboard")]
    dashboard: Option<crate::Dashboard>,
}

impl Endpoint {
    /// An endpoint for this engine's metrics.
    pub fn new(engine: &Engine) -> Self {
        Self {
            engine: engine.clone(),
            registry: None,
            prefix: String::new(),
            #[cfg(feature = "dashboard")]
            dashboard: None,
        }
    }

    /// Serves this registry's metrics after the engine's. It needs no [`Collector`](crate::Collector).
    #[must_use]
    pub fn registry(self, registry: &Registry) -> Self {
        Self { registry: Some(registry.clone()), ..self }
    }

    /// Serves this dashboard at `/`.
    #[cfg(feature = "dashboard")]
    #[must_use]
    pub fn dashboard(self, dashboard: crate::Dashboard) -> Self {
        Self { dashboard: Some(dashboard), ..self }
    }

    /// Expects every path to begin with this one. Leave it out behind a router that strips its prefix.
    #[must_use]
    pub fn prefix(self, prefix: &str) -> Self {
        let segments = prefix.split('/').filter(|segment| !segment.is_empty());
        Self { prefix: segments.flat_map(|segment| ["/", segment]).collect(), ..self }
    }

    /// Listens on `address`, on a thread of its own, until the returned guard is dropped.
    ///
    /// # Errors
    /// If the address cannot be resolved or bound, or the thread cannot be started.
    pub fn serve(self, address: impl ToSocketAddrs) -> io::Result<Server> {
        Server::start(
            Box::new(move |request| self.respond_in_pieces(request, Some(PIECE_BYTES))),
            &address.to_socket_addrs()?.collect::<Vec<_>>(),
        )
    }

    /// Answers one request, whose body is ignored.
    ///
    /// It does no I/O, but its work grows with the number of resources. With thousands of them, an async
    /// server should call it where it may block.
    pub fn respond<B>(&self, request: &Request<B>) -> Response<String> {
        self.respond_in_pieces(request, None).map(Body::into_string)
    }

    fn respond_in_pieces<B>(&self, request: &Request<B>, piece_bytes: Option<usize>) -> Response<Body> {
        response::read_only(request.method(), || match request.uri().path().strip_prefix(&self.prefix) {
            Some("/metrics") => self.metrics(piece_bytes),
            #[cfg(feature = "dashboard")]
            Some("" | "/") if let Some(dashboard) = &self.dashboard => {
                dashboard.respond(request).map(Body::from)
            }
            _ => response::error(StatusCode::NOT_FOUND, &format!("not found: try {}/metrics", self.prefix)),
        })
    }

    fn metrics(&self, piece_bytes: Option<usize>) -> Response<Body> {
        match scrape::render(&self.engine, self.registry.as_ref(), piece_bytes) {
            Ok(text) => response::ok(TEXT_FORMAT, text),
            Err(error) => response::error(
                StatusCode::INTERNAL_SERVER_ERROR,
                &format!("the registry's metrics cannot be encoded: {error}"),
            ),
        }
    }
}
