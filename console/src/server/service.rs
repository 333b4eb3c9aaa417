//! Admits a request, reads its body, and finds a worker for it.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use http::{Request, StatusCode};
use http_body_util::{BodyExt, LengthLimitError, Limited};
use hyper::body::{Body, Bytes, Incoming};
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::{task, time};

use super::job::Job;
use super::reply::{self, Reply};
use super::route::{Part, Route};
use crate::Console;
use crate::access::{Caller, browsers};
use crate::problem::{Problem, Result};

/// For a handshake, for the next request's head, and for a body.
pub(super) const CLIENT_TIMEOUT: Duration = Duration::from_secs(10);
/// All bodies that are being read or worked on.
const ALL_BODIES_BYTES: usize = 128 << 20;
/// Requests that are worked on at once, besides reports.
const WORKERS: usize = 16;

/// What a port answers.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Routes {
    /// The page and the API. Java's heartbeats too, where there are neither users nor a token.
    All,
    /// Only Java's heartbeats, which cannot log in.
    Heartbeats,
}

pub(super) struct Service {
    console: Arc<Console>,
    routes: Routes,
    room: Semaphore,
    workers: Arc<Semaphore>,
}

impl Service {
    pub(super) fn new(console: Arc<Console>, routes: Routes) -> Self {
        Self {
            console,
            routes,
            room: Semaphore::new(ALL_BODIES_BYTES),
            workers: Arc::new(Semaphore::new(WORKERS)),
        }
    }

    pub(super) async fn answer(&self, request: Request<Incoming>, peer: IpAddr) -> Reply {
        self.try_answer(request, peer).await.unwrap_or_else(reply::problem)
    }

    async fn try_answer(&self, request: Request<Incoming>, peer: IpAddr) -> Result<Reply> {
        let (console, (request, body)) = (Arc::clone(&self.console), request.into_parts());
        if self.routes == Routes::All && !console.access.has_login() {
            browsers::require_loopback_host(&request.headers)?;
        }
        let route = Route::of(&request)?;
        let (right, longest) = route.terms();
        if longest > 0 {
            browsers::require_own_origin(&request.headers)?;
        }
        let caller = match (self.routes, &route) {
            (Routes::Heartbeats, Route::Heartbeat) => Caller::Anonymous,
            (Routes::Heartbeats, _) => {
                return Err(Problem::not_found("this port takes only Sentinel's heartbeats"));
            }
            (Routes::All, _) => console.access.admit(&request.headers, peer, right).await?,
        };
        let (body, _room) = self.read(body, longest).await?;
        let job = Job { request, body, caller, peer };
        if matches!(route, Route::Heartbeat | Route::Of(_, Part::Report)) {
            return job.run(&console, route);
        }
        let turn = Arc::clone(&self.workers).acquire_owned().await;
        let worked = task::spawn_blocking(move || (job.run(&console, route), turn).0).await;
        worked.unwrap_or_else(|_| {
            Err(Problem::new(StatusCode::INTERNAL_SERVER_ERROR, "the console failed; see its log"))
        })
    }

    async fn read(&self, body: Incoming, longest: usize) -> Result<(Bytes, SemaphorePermit<'_>)> {
        let too_large = || {
            Problem::new(StatusCode::PAYLOAD_TOO_LARGE, format!("the body may have at most {longest} bytes"))
        };
        let size = body.size_hint().exact().unwrap_or(longest as u64);
        if size > longest as u64 {
            return Err(too_large());
        }
        let busy = |_| {
            Problem::new(StatusCode::SERVICE_UNAVAILABLE, "the console is reading too many bodies; try again")
        };
        let room = self.room.try_acquire_many(size as u32).map_err(busy)?;
        match time::timeout(CLIENT_TIMEOUT, Limited::new(body, longest).collect()).await {
            Ok(Ok(collected)) => Ok((collected.to_bytes(), room)),
            Ok(Err(error)) if error.is::<LengthLimitError>() => Err(too_large()),
            Ok(Err(error)) => Err(Problem::bad_request(format!("the body broke off: {error}"))),
            Err(_) => Err(Problem::new(StatusCode::REQUEST_TIMEOUT, "the body took too long")),
        }
    }
}
