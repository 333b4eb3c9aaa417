//! The live page. Everything is under the page's own address, told apart by the query, so that it works
//! under any path and behind any proxy.

mod detail;
mod history;
mod overview;
mod query;
mod track;

use std::sync::{Arc, Mutex};
use std::{fmt, io};

use history::History;
use http::header::{CONTENT_SECURITY_POLICY, REFERRER_POLICY};
use http::{HeaderValue, Request, Response, StatusCode};
use query::{File, Query};
use serde::Serialize;
use sluicegate_core::Engine;
use sluicegate_core::internal::lock;

use crate::body::Body;
use crate::page::{self, POLICY};
use crate::response;
use crate::ticker::Ticker;

/// A read-only page that shows an engine live. It needs no other server, and has no login of its own.
///
/// Give it to an [`Endpoint`](crate::Endpoint), or route any one path to [`respond`](Self::respond).
///
/// ```
/// # use sluicegate_core::Engine;
/// # use sluicegate_metrics::{Dashboard, Endpoint};
/// let engine = Engine::new();
/// let server = Endpoint::new(&engine).dashboard(Dashboard::start(&engine)?).serve("127.0.0.1:0")?;
/// println!("open http://{}/", server.address());
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Clone)]
pub struct Dashboard {
    engine: Engine,
    history: Arc<Mutex<History>>,
    show_keys: bool,
    _recording: Ticker,
}

impl Dashboard {
    /// Starts a thread that keeps the engine's last five minutes, until the last clone of this is dropped.
    ///
    /// # Errors
    /// If the thread cannot be started.
    pub fn start(engine: &Engine) -> io::Result<Self> {
        let history = Arc::new(Mutex::new(History::starting_from(engine)));
        let (sampled, stepped, recorded) = (engine.clone(), Arc::clone(&history), Arc::clone(&history));
        let recording = Ticker::start(
            "sluicegate-history",
            engine,
            move || lock(&stepped).step(),
            move || {
                let sample = history::Sample::of(&sampled);
                lock(&recorded).record(sample);
            },
        )?;
        Ok(Self { engine: engine.clone(), history, show_keys: false, _recording: recording })
    }

    /// Shows each rule's hottest keys. They may be personal data, so by default none leaves the process.
    #[must_use]
    pub fn show_keys(self, show_keys: bool) -> Self {
        Self { show_keys, ..self }
    }

    /// Answers a request for the page, its files or its data. The path and the body are ignored.
    pub fn respond<B>(&self, request: &Request<B>) -> Response<String> {
        let mut response = response::read_only(request.method(), || {
            match Query::parse(request.uri().query().unwrap_or_default()) {
                Ok(query) => self.answer(query),
                Err(cause) => response::error(StatusCode::BAD_REQUEST, &cause),
            }
        });
        response.headers_mut().extend([
            (CONTENT_SECURITY_POLICY, HeaderValue::from_static(POLICY)),
            (REFERRER_POLICY, HeaderValue::from_static("no-referrer")),
        ]);
        response.map(Body::into_string)
    }

    fn answer(&self, query: Query) -> Response<Body> {
        match query {
            Query::File(file) => {
                let (content_type, text) = contents(file);
                response::ok(content_type, text)
            }
            Query::Overview(listing) => json(&overview::read(&self.engine, &self.history, &listing)),
            Query::Resource(name) => match self.engine.find_resource(&name) {
                Some(resource) => json(&detail::read(&resource, &self.history, self.show_keys)),
                None => response::error(StatusCode::NOT_FOUND, "no resource of this name is tracked"),
            },
        }
    }
}

impl fmt::Debug for Dashboard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Dashboard").field("show_keys", &self.show_keys).finish_non_exhaustive()
    }
}

fn contents(file: File) -> (&'static str, String) {
    const SCRIPT: &str = "text/javascript; charset=utf-8";
    match file {
        File::Page => ("text/html; charset=utf-8", page::files!("index.html").to_owned()),
        File::Icon => ("image/svg+xml", page::ICON.to_owned()),
        File::Style => ("text/css; charset=utf-8", page::STYLE.to_owned()),
        File::Charts => (SCRIPT, page::CHARTS.to_owned()),
        File::Script => {
            (SCRIPT, [page::COMMON_SCRIPTS, page::files!("overview.js", "detail.js", "main.js")].concat())
        }
    }
}

fn json(data: &impl Serialize) -> Response<Body> {
    match serde_json::to_string(data) {
        Ok(text) => response::ok("application/json", text),
        Err(error) => response::error(StatusCode::INTERNAL_SERVER_ERROR, &error.to_string()),
    }
}
