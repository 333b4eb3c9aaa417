//! What all responses have in common.

use http::header::{ALLOW, CACHE_CONTROL, CONTENT_LENGTH, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderValue, Method, Response, StatusCode};

use crate::body::Body;

pub(crate) fn ok(content_type: &'static str, body: impl Into<Body>) -> Response<Body> {
    let body = body.into();
    let length = body.len();
    let mut response = Response::new(body);
    response.headers_mut().extend([
        (CONTENT_TYPE, HeaderValue::from_static(content_type)),
        (CONTENT_LENGTH, length.into()),
        (CACHE_CONTROL, HeaderValue::from_static("no-store")),
        (X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff")),
    ]);
    response
}

pub(crate) fn error(status: StatusCode, cause: &str) -> Response<Body> {
    let mut response = ok("text/plain; charset=utf-8", format!("{cause}\n"));
    *response.status_mut() = status;
    response
}

/// Answers `GET` and `HEAD` from `get`, and refuses other methods.
pub(crate) fn read_only(method: &Method, get: impl FnOnce() -> Response<Body>) -> Response<Body> {
    match *method {
        Method::GET => get(),
        Method::HEAD => get().map(|_| Body::default()),
        _ => {
            let mut response = error(StatusCode::METHOD_NOT_ALLOWED, "this is read-only: use GET or HEAD");
            response.headers_mut().insert(ALLOW, HeaderValue::from_static("GET, HEAD"));
            response
        }
    }
}
