//! One client's connection. All its threads share it, so requests are decided together and answered as they end.

use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::{self, Instant};

use super::TokenService;
use super::frame::{Body, MAX_PAYLOAD, Reader, Request, Unreadable};
use super::instances::Namespace;
use crate::serve::meters::Rejection;

/// The requests of one connection that wait for Redis. Further ones stay unread meanwhile.
const MAX_PENDING: usize = 1024;
const READ_BYTES: usize = 4096;

/// Serves a client until it leaves or `closing` ends.
///
/// `read_timeout` is for its first frame, for the rest of a frame that has begun, and for taking its answers. Between
/// frames it may be silent for any time, since it counts as an instance.
pub(in crate::serve) async fn serve(
    service: &Arc<TokenService>,
    mut stream: impl AsyncRead + AsyncWrite + Unpin,
    read_timeout: Duration,
    closing: impl Future<Output = ()>,
) {
    let mut namespace = None;
    let ended = answer_requests(service, &mut stream, &mut namespace, read_timeout, closing).await;
    if let Err(error) = ended
        && error.kind() == io::ErrorKind::TimedOut
    {
        service
            .meters
            .reject(Rejection::Timeout, format_args!("a client of Sentinel's was cut off: {error}"));
    }
    if namespace.is_some() {
        service.relocate(namespace, None).await;
        service.exchange_instances().await;
    }
}

async fn answer_requests(
    service: &Arc<TokenService>,
    stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
    namespace: &mut Option<Namespace>,
    read_timeout: Duration,
    closing: impl Future<Output = ()>,
) -> io::Result<()> {
    let timed_out = |cause| io::Error::new(io::ErrorKind::TimedOut, cause);
    let (mut reader, mut input, mut output) = (Reader::default(), vec![0; READ_BYTES], Vec::new());
    let mut pending = FuturesUnordered::new();
    let (mut closing, mut is_closing) = (pin!(closing), false);
    let (mut last_frame, mut has_spoken) = (Instant::now(), false);
    loop {
        while pending.len() < MAX_PENDING
            && let Some(frame) = reader.pop()
        {
            (last_frame, has_spoken) = (Instant::now(), true);
            let Request { xid, body } = match frame {
                Ok(request) => request,
                Err(unreadable) => {
                    reject(service, &unreadable);
                    continue;
                }
            };
            // The client does not wait for its ping's answer, and its next request must find it counted.
            if let Body::Ping(Some(name)) = &body {
                let joined = Some(Namespace::named(name));
                service.relocate(std::mem::replace(namespace, joined), joined).await;
            }
            pending.push(service.answer(body).map(move |response| (xid, response)));
            while let Some(Some((xid, response))) = pending.next().now_or_never() {
                response.write(xid, &mut output);
            }
        }
        if !output.is_empty() {
            let written = time::timeout(read_timeout, stream.write_all(&output)).await;
            written.map_err(|_| timed_out("it does not read its answers"))??;
            output.clear();
        }
        if is_closing && pending.is_empty() {
            return Ok(());
        }
        let reads = !is_closing && pending.len() < MAX_PENDING;
        let is_between_frames = reader.is_between_frames();
        tokio::select! {
            Some(first) = pending.next() => {
                let others = std::iter::from_fn(|| pending.next().now_or_never().flatten());
                [first].into_iter().chain(others).for_each(|(xid, response)| response.write(xid, &mut output));
            }
            read = stream.read(&mut input), if reads => match read? {
                0 => return Ok(()),
                length => {
                    if is_between_frames {
                        last_frame = Instant::now();
                    }
                    reader.push(&input[..length]);
                }
            },
            () = time::sleep_until(last_frame + read_timeout), if reads && !(has_spoken && is_between_frames) => {
                return if is_between_frames { Ok(()) } else { Err(timed_out("the rest of a frame did not come in time")) };
            }
            () = &mut closing, if !is_closing => is_closing = true,
        }
    }
}

fn reject(service: &TokenService, unreadable: &Unreadable) {
    let meters = &service.meters;
    match unreadable {
        Unreadable::TooLarge => {
            meters.reject(
                Rejection::TooLarge,
                format_args!("a token frame is longer than {MAX_PAYLOAD} bytes"),
            );
        }
        Unreadable::Truncated => {
            meters.reject(Rejection::Malformed, "a token frame ends before its fields do")
        }
        Unreadable::UnknownType(kind) => {
            meters.reject(Rejection::Method, format_args!("a token frame has the unknown type {kind}"));
        }
    }
}
