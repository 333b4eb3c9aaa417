//! From the bytes of a request to those of its answer, through the HTTP/1.1 server of `ureq-proto`.

use std::io::{self, IoSlice, Write};
use std::panic::{AssertUnwindSafe, catch_unwind};

use http::header::CONNECTION;
use http::{HeaderValue, Response, StatusCode};
use ureq_proto::server::{RecvRequestResult, Reply};

use super::Handler;
use crate::body::Body;

/// Browsers send the cookies of every other service on the same host.
const MAX_REQUEST_BYTES: usize = 32 << 10;

/// What is left to send.
pub(super) struct Answer {
    head: Vec<u8>,
    body: Body,
}

impl Answer {
    /// For input that is no request, to which the protocol has no reply.
    fn refusal(status: StatusCode, cause: &str) -> Self {
        let body = format!("{cause}\n");
        let head = format!(
            "HTTP/1.1 {status}\r\ncontent-type: text/plain\r\ncontent-length: {}\r\nconnection: close\r\n\r\n",
            body.len()
        );
        Self { head: head.into_bytes(), body: body.into() }
    }

    pub(super) fn len(&self) -> usize {
        self.head.len() + self.body.len()
    }

    pub(super) fn send_some(&mut self, socket: &mut impl Write) -> io::Result<usize> {
        let sent = socket.write_vectored(&[&self.head, self.body.front()].map(IoSlice::new))?;
        let of_head = self.head.drain(..sent.min(self.head.len())).len();
        self.body.advance(sent - of_head);
        Ok(sent)
    }
}

/// The answer, once `input` holds a request's head or cannot become one.
pub(super) fn answer(input: &[u8], handler: &Handler) -> Option<Answer> {
    // Slots and a registry's collectors are users' code.
    match catch_unwind(AssertUnwindSafe(|| try_answer(input, handler))) {
        Ok(Ok(None)) if input.len() >= MAX_REQUEST_BYTES => Some(Answer::refusal(
            StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE,
            &format!("the request's head is longer than {MAX_REQUEST_BYTES} bytes"),
        )),
        Ok(Ok(answer)) => answer,
        Ok(Err(error)) => Some(Answer::refusal(StatusCode::BAD_REQUEST, &error.to_string())),
        Err(_) => Some(Answer::refusal(StatusCode::INTERNAL_SERVER_ERROR, "a slot or a collector panicked")),
    }
}

fn try_answer(input: &[u8], handler: &Handler) -> Result<Option<Answer>, ureq_proto::Error> {
    let mut reply = Reply::new()?;
    let (_, Some(request)) = reply.try_request(input)? else { return Ok(None) };
    let reply = match reply.proceed() {
        Some(RecvRequestResult::ProvideResponse(reply)) => reply,
        Some(RecvRequestResult::RecvBody(reply)) => reply.abandon(),
        Some(RecvRequestResult::Send100(reply)) => reply.reject(),
        None => return Ok(None),
    };

    let (mut parts, body) = handler(&request).into_parts();
    // A kept connection would need a timer, which would wake the thread between scrapes.
    parts.headers.insert(CONNECTION, HeaderValue::from_static("close"));
    let mut reply = reply.provide(Response::from_parts(parts, ()))?;
    let (mut head, mut buffer) = (Vec::new(), [0; 1024]);
    while !reply.is_finished() {
        let written = reply.write(&mut buffer)?;
        head.extend_from_slice(&buffer[..written]);
    }
    Ok(Some(Answer { head, body }))
}
