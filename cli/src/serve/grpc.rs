//! The gRPC port's methods, and the reading and writing of their messages.

use std::pin::pin;
use std::sync::Arc;

use envoy_types::pb::envoy::service::ratelimit::v3::RateLimitResponse;
use futures_util::future::Either;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderValue, Request, Response};
use http_body_util::{BodyExt, Full};
use hyper::body::{Bytes, Incoming};
use prost::Message;
use tokio::sync::SemaphorePermit;
use tokio::time;
use tonic::Status;
use tonic::body::Body;
use tonic::codegen::Service;
use tonic_health::pb::health_server::HealthServer;

use super::deadline::Deadline;
use super::meters::{Caller, Rejection};
use super::protocol::Protocol;
use super::{MAX_REQUEST_BYTES, Server, envoy};
use crate::output::quoted;
use crate::token;

const SHOULD_RATE_LIMIT: &str = "/envoy.service.ratelimit.v3.RateLimitService/ShouldRateLimit";
const HEALTH: &str = "/grpc.health.v1.Health/";
/// Four times the most headers that Envoy can be told to take, since descriptors may repeat a value.
const MESSAGE_BYTES: usize = 32 << 20;
/// For all messages at one time that are larger than [`MAX_REQUEST_BYTES`]. Smaller ones are always read.
pub(super) const ALL_MESSAGES_BYTES: usize = 128 << 20;
/// A flag for compression, and the length.
const PREFIX_BYTES: usize = 5;
const TOO_SLOW: &str = "the request did not come in time";

/// Not `async`, so that a caller is counted even if it has left before the future is polled.
pub(super) fn answer(
    server: Arc<Server>,
    request: Request<Incoming>,
) -> impl Future<Output = Response<Body>> {
    if request.uri().path().starts_with(HEALTH) {
        return Either::Left(health(server, request));
    }
    let (caller, deadline) = (server.meters.caller(Protocol::Grpc), Deadline::of_grpc(request.headers()));
    Either::Right(async move {
        match rate_limit(&server, request, deadline).await {
            Ok(verdict) => respond(&verdict, caller, deadline),
            Err(Failure::Left) => Status::cancelled("the request was broken off").into_http(),
            Err(Failure::Rejected(reason, status)) => {
                server.meters.reject(reason, status.message());
                // An error would let through whoever can make a header large enough.
                if status.code() == tonic::Code::ResourceExhausted {
                    return respond(&envoy::refusal(), caller, deadline);
                }
                caller.answered();
                status.into_http()
            }
        }
    })
}

enum Failure {
    Left,
    Rejected(Rejection, Status),
}

fn malformed(cause: impl Into<String>) -> Failure {
    Failure::Rejected(Rejection::Malformed, Status::invalid_argument(cause))
}

async fn health(server: Arc<Server>, request: Request<Incoming>) -> Response<Body> {
    let mut service =
        HealthServer::from_arc(Arc::clone(&server)).max_decoding_message_size(MAX_REQUEST_BYTES);
    match time::timeout(server.read_timeout, service.call(request)).await {
        Ok(Ok(response)) => response,
        _ => Status::deadline_exceeded(TOO_SLOW).into_http(),
    }
}

async fn rate_limit(
    server: &Server,
    request: Request<Incoming>,
    deadline: Option<Deadline>,
) -> Result<RateLimitResponse, Failure> {
    let (head, body) = request.into_parts();
    if server.token.as_ref().is_some_and(|token| !token.is_bearer_in(&head.headers)) {
        return Err(Failure::Rejected(Rejection::Unauthorized, Status::unauthenticated(token::NEEDED)));
    }
    if head.uri.path() != SHOULD_RATE_LIMIT {
        let cause = format!("{} is not served; {SHOULD_RATE_LIMIT} is", quoted(head.uri.path()));
        return Err(Failure::Rejected(Rejection::Method, Status::unimplemented(cause)));
    }
    if head.headers.iter().map(|(name, value)| name.as_str().len() + value.len()).sum::<usize>()
        > MAX_REQUEST_BYTES
    {
        let cause = format!("the metadata is larger than {MAX_REQUEST_BYTES} bytes");
        return Err(Failure::Rejected(Rejection::TooLarge, Status::out_of_range(cause)));
    }
    let read = time::timeout(server.read_timeout, read_message(server, body)).await;
    let (message, _room) =
        read.map_err(|_| Failure::Rejected(Rejection::Timeout, Status::deadline_exceeded(TOO_SLOW)))??;
    let request = envoy::Request::decode(message).map_err(malformed)?;
    Ok(envoy::judge(server, &request, deadline).await)
}

/// Room is taken as bytes come, so that announcing a large message holds none.
async fn read_message(
    server: &Server,
    body: Incoming,
) -> Result<(Bytes, Option<SemaphorePermit<'_>>), Failure> {
    let too_large = |cause| Failure::Rejected(Rejection::TooLarge, Status::resource_exhausted(cause));
    let (mut body, mut bytes, mut room) = (pin!(body), Vec::new(), None::<SemaphorePermit<'_>>);
    while let Some(frame) = body.frame().await {
        let Ok(data) = frame.map_err(|_| Failure::Left)?.into_data() else { continue };
        let length = bytes.len() + data.len();
        if length > PREFIX_BYTES + MESSAGE_BYTES {
            return Err(too_large(format!(
                "the message is larger than {MESSAGE_BYTES} bytes, and is refused"
            )));
        }
        if length > MAX_REQUEST_BYTES {
            let Ok(more) = server.message_room.try_acquire_many(data.len() as u32) else {
                return Err(too_large(
                    "too many large messages came at once, and this one is refused".to_owned(),
                ));
            };
            match &mut room {
                Some(held) => held.merge(more),
                None => room = Some(more),
            }
        }
        bytes.extend_from_slice(&data);
    }
    match bytes.split_first_chunk::<PREFIX_BYTES>() {
        Some(([0, length @ ..], message)) if u32::from_be_bytes(*length) as usize == message.len() => {
            Ok((Bytes::from(bytes).slice(PREFIX_BYTES..), room))
        }
        Some(([1, ..], _)) => Err(malformed("the message is compressed")),
        _ => Err(malformed("the body is not one whole gRPC message")),
    }
}

/// The trailers are asked for only if the stream is still open, which is what tells that the caller is still there.
fn respond(verdict: &RateLimitResponse, caller: Caller, deadline: Option<Deadline>) -> Response<Body> {
    let length = verdict.encoded_len();
    let mut bytes = Vec::with_capacity(PREFIX_BYTES + length);
    bytes.push(0);
    bytes.extend((length as u32).to_be_bytes());
    // A vector has room for anything.
    let _ = verdict.encode(&mut bytes);
    let trailers = async move {
        if !deadline.is_some_and(Deadline::has_passed) {
            caller.answered();
        }
        Some(Ok(HeaderMap::from_iter([(Status::GRPC_STATUS, HeaderValue::from_static("0"))])))
    };
    let mut response = Response::new(Body::new(Full::new(Bytes::from(bytes)).with_trailers(trailers)));
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/grpc"));
    response
}
