//! The HTTP port's paths.

use std::sync::Arc;

use http::header::{ALLOW, CONNECTION, WWW_AUTHENTICATE};
use http::{Method, Request, Response, StatusCode};
use http_body_util::{BodyExt, LengthLimitError, Limited};
use hyper::body::{Body, Bytes, Incoming};
use tokio::time;

use super::check::{CHECK, Check, RESET, SETTLE};
use super::meters::Rejection;
use super::phase::Phase;
use super::protocol::Protocol;
use super::response::{json_response, with};
use super::{MAX_REQUEST_BYTES, Server};
use crate::{json, token};

/// Not `async`, so that a caller is counted even if it has left before the future is polled.
pub(super) fn answer(
    server: &Arc<Server>,
    request: Request<Incoming>,
) -> impl Future<Output = Response<String>> {
    let caller = (request.uri().path() == CHECK).then(|| server.meters.caller(Protocol::Http));
    async move {
        let response = route(server, request).await;
        if let Some(caller) = caller {
            caller.answered();
        }
        response
    }
}

async fn route(server: &Arc<Server>, request: Request<Incoming>) -> Response<String> {
    match request.uri().path() {
        CHECK | SETTLE | RESET => check(server, request).await,
        "/healthz" => json_response(StatusCode::OK, "{\"status\":\"alive\"}\n".into()),
        "/readyz" if *server.phase.borrow() == Phase::Serving => {
            json_response(StatusCode::OK, "{\"status\":\"ready\"}\n".into())
        }
        "/readyz" => json_response(StatusCode::SERVICE_UNAVAILABLE, "{\"status\":\"draining\"}\n".into()),
        "/" | "/metrics" => page(server, request).await,
        _ => error(
            StatusCode::NOT_FOUND,
            "the paths are /v1/check, /metrics, /healthz, /readyz and /, and /v1/settle and /v1/reset",
        ),
    }
}

async fn check(server: &Server, request: Request<Incoming>) -> Response<String> {
    let (head, body) = request.into_parts();
    if server.token.as_ref().is_some_and(|token| !token.is_bearer_in(&head.headers)) {
        return unauthorized(server, "Bearer");
    }
    if head.method != Method::POST && head.uri.path() != CHECK {
        return with(rejection(server, Rejection::Method, "use POST"), ALLOW, "POST");
    }
    if head.method != Method::GET && head.method != Method::POST {
        return with(rejection(server, Rejection::Method, "use GET or POST"), ALLOW, "GET, POST");
    }
    let body = match read(server, body).await {
        Ok(body) => body,
        Err(refusal) => return with(refusal, CONNECTION, "close"),
    };
    match Check::parse(head.uri.query().unwrap_or_default(), &body) {
        Ok(check) => (check.answer(head.uri.path(), server).await)
            .unwrap_or_else(|cause| rejection(server, Rejection::Malformed, cause)),
        Err(cause) => rejection(server, Rejection::Malformed, &cause),
    }
}

async fn read(server: &Server, body: Incoming) -> Result<Bytes, Response<String>> {
    let too_large = || {
        rejection(server, Rejection::TooLarge, &format!("the body is larger than {MAX_REQUEST_BYTES} bytes"))
    };
    if body.is_end_stream() {
        return Ok(Bytes::new());
    }
    if body.size_hint().lower() > MAX_REQUEST_BYTES as u64 {
        return Err(too_large());
    }
    match time::timeout(server.read_timeout, Limited::new(body, MAX_REQUEST_BYTES).collect()).await {
        Ok(Ok(body)) => Ok(body.to_bytes()),
        Ok(Err(fault)) if fault.is::<LengthLimitError>() => Err(too_large()),
        Ok(Err(fault)) => Err(rejection(server, Rejection::Malformed, &fault.to_string())),
        Err(_) => Err(rejection(server, Rejection::Timeout, "the body did not come in time")),
    }
}

async fn page(server: &Arc<Server>, request: Request<Incoming>) -> Response<String> {
    let headers = request.headers();
    if server
        .token
        .as_ref()
        .is_some_and(|token| !token.is_bearer_in(headers) && !token.is_password_in(headers))
    {
        return unauthorized(
            server,
            "Basic realm=\"Sluicegate: any user name, and the token as the password\"",
        );
    }
    let (server, request) = (Arc::clone(server), request.map(drop));
    // The turn goes with the work, which goes on even if the client hangs up.
    let turn = Arc::clone(&server.page_turns).acquire_owned().await;
    let page = tokio::task::spawn_blocking(move || {
        let _turn = turn;
        server.pages.respond(&request)
    });
    page.await.unwrap_or_else(|_| error(StatusCode::INTERNAL_SERVER_ERROR, "the page could not be made"))
}

fn unauthorized(server: &Server, challenge: &'static str) -> Response<String> {
    with(rejection(server, Rejection::Unauthorized, token::NEEDED), WWW_AUTHENTICATE, challenge)
}

fn rejection(server: &Server, reason: Rejection, cause: &str) -> Response<String> {
    server.meters.reject(reason, cause);
    let status = match reason {
        Rejection::Connections | Rejection::Overload | Rejection::Store => StatusCode::SERVICE_UNAVAILABLE,
        Rejection::Malformed | Rejection::NoRule | Rejection::Tls => StatusCode::BAD_REQUEST,
        Rejection::Method => StatusCode::METHOD_NOT_ALLOWED,
        Rejection::Timeout => StatusCode::REQUEST_TIMEOUT,
        Rejection::TooLarge => StatusCode::PAYLOAD_TOO_LARGE,
        Rejection::Unauthorized => StatusCode::UNAUTHORIZED,
    };
    error(status, cause)
}

fn error(status: StatusCode, cause: &str) -> Response<String> {
    json_response(status, format!("{{\"error\":{}}}\n", json::string(cause)))
}
