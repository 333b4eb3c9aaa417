//! Answers in JSON.

use http::header::{CACHE_CONTROL, CONTENT_TYPE, HeaderName};
use http::{HeaderValue, Response, StatusCode};

/// Those of a refusal, so that the map is allocated once.
const MOST_HEADERS: usize = 7;

pub(super) fn json_response(status: StatusCode, body: String) -> Response<String> {
    let mut response = Response::new(body);
    *response.status_mut() = status;
    response.headers_mut().reserve(MOST_HEADERS);
    // A cached verdict would be a call that was never counted.
    with(with(response, CONTENT_TYPE, "application/json"), CACHE_CONTROL, "no-store")
}

pub(super) fn with(
    mut response: Response<String>,
    name: HeaderName,
    value: &'static str,
) -> Response<String> {
    response.headers_mut().insert(name, HeaderValue::from_static(value));
    response
}
