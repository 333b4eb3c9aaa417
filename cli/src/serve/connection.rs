//! Serving one connection, bounding its idleness, and closing it gently.

use std::convert::Infallible;
use std::error::Error;
use std::io::{self, ErrorKind};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::FutureExt;
use hyper::server::conn::{http1, http2};
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::watch;
use tokio::time::{self, Instant};

use super::meters::Rejection;
use super::phase::{Phase, closing};
use super::protocol::Protocol;
use super::{MAX_REQUEST_BYTES, Server, grpc, routes, sentinel};
use crate::tls::Tls;

const MAX_STREAMS: u32 = 1024;
/// Above the limit on metadata, since a stream that HTTP/2 itself refuses cannot be counted.
const MAX_HEADER_LIST: u32 = 128 << 10;
/// A connection that starts no request for this long, or at most twice as long, is closed.
const IDLE: Duration = Duration::from_secs(120);
/// Sentinel's clients are silent while idle and count as instances, so one whose host has died must be found out.
const KEEPALIVE: TcpKeepalive =
    TcpKeepalive::new().with_time(Duration::from_secs(15)).with_interval(Duration::from_secs(5));
const LINGER: Duration = Duration::from_secs(1);

/// A connection, with or without TLS.
pub(super) trait Stream: AsyncRead + AsyncWrite + Unpin + Send + 'static {}

impl<S: AsyncRead + AsyncWrite + Unpin + Send + 'static> Stream for S {}

pub(super) struct Connection {
    server: Arc<Server>,
    phase: watch::Receiver<Phase>,
    /// Whether a request has begun since the last look.
    is_used: Arc<AtomicBool>,
}

impl Connection {
    pub(super) fn new(server: Arc<Server>, phase: watch::Receiver<Phase>) -> Self {
        Self { server, phase, is_used: Arc::default() }
    }

    pub(super) async fn serve(mut self, protocol: Protocol, tls: Option<&Tls>, stream: TcpStream) {
        // Without it answers are slower, but still right.
        let _ = stream.set_nodelay(true);
        if protocol == Protocol::Sentinel {
            let _ = SockRef::from(&stream).set_tcp_keepalive(&KEEPALIVE);
        }
        let Some(tls) = tls else { return self.speak(protocol, stream).await };
        let acceptor = tls.acceptor(if protocol == Protocol::Grpc { "h2" } else { "http/1.1" });
        let handshake = tokio::select! {
            handshake = time::timeout(self.server.read_timeout, acceptor.accept(stream)) => handshake,
            () = closing(&mut self.phase) => return,
        };
        match handshake {
            Ok(Ok(stream)) => Box::pin(self.speak(protocol, stream)).await,
            Ok(Err(error)) if error.kind() == ErrorKind::InvalidData => {
                self.server.meters.reject(Rejection::Tls, format_args!("the TLS handshake failed: {error}"));
            }
            // A load balancer's probe connects and leaves.
            Ok(Err(_)) | Err(_) => {}
        }
    }

    async fn speak(mut self, protocol: Protocol, stream: impl Stream) {
        match protocol {
            Protocol::Http => self.serve_http(stream).await,
            Protocol::Grpc => self.serve_grpc(stream).await,
            Protocol::Sentinel => {
                if let Some(service) = &self.server.token_service {
                    sentinel::serve(service, stream, self.server.read_timeout, closing(&mut self.phase))
                        .await;
                }
            }
        }
    }

    async fn serve_http(mut self, mut stream: impl Stream) {
        let (server, is_used) = (Arc::clone(&self.server), Arc::clone(&self.is_used));
        let service = service_fn(|request| {
            is_used.store(true, Relaxed);
            routes::answer(&server, request).map(Ok::<_, Infallible>)
        });
        let connection = http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(server.read_timeout)
            .max_header_size(MAX_REQUEST_BYTES)
            .max_buf_size(2 * MAX_REQUEST_BYTES)
            .writev(false)
            .serve_connection(TokioIo::new(&mut stream), service);
        match self.oversee(connection, http1::Connection::graceful_shutdown).await {
            Some(Err(error)) if error.is_parse_too_large() => {
                server.meters.reject(Rejection::TooLarge, error)
            }
            Some(Err(error)) if error.is_parse() => server.meters.reject(Rejection::Malformed, error),
            Some(Ok(())) => {}
            Some(Err(_)) | None => return,
        }
        linger(stream).await;
    }

    async fn serve_grpc(mut self, stream: impl Stream) {
        let (server, is_used) = (Arc::clone(&self.server), Arc::clone(&self.is_used));
        let service = service_fn(move |request| {
            is_used.store(true, Relaxed);
            grpc::answer(Arc::clone(&server), request).map(Ok::<_, Infallible>)
        });
        let connection = http2::Builder::new(TokioExecutor::new())
            .max_header_list_size(MAX_HEADER_LIST)
            .max_concurrent_streams(MAX_STREAMS)
            // After a stall, Envoy has given up many requests that are still unread. That is no reason to cut it off.
            .max_pending_accept_reset_streams(MAX_STREAMS as usize)
            .serve_connection(TokioIo::new(stream), service);
        if let Some(Err(error)) = self.oversee(connection, http2::Connection::graceful_shutdown).await
            && let Some(cause) = error.source().filter(|cause| !cause.is::<io::Error>())
        {
            self.server.meters.reject(Rejection::Malformed, format_args!("on the gRPC port, {cause}"));
        }
    }

    /// Runs a connection until it ends by itself, which gives its result, or has to be closed.
    async fn oversee<C: Future>(&mut self, connection: C, wind_down: fn(Pin<&mut C>)) -> Option<C::Output> {
        let mut connection = pin!(connection);
        let mut look = pin!(time::sleep(self.server.read_timeout));
        let mut closing = pin!(closing(&mut self.phase));
        let mut grace = Duration::ZERO;
        loop {
            let is_closing = tokio::select! {
                biased;
                ended = &mut connection => return Some(ended),
                () = &mut closing => true,
                () = &mut look => false,
            };
            let is_used = self.is_used.swap(false, Relaxed);
            if is_used || is_closing {
                grace = self.server.read_timeout + self.server.max_wait + LINGER;
            }
            if is_closing || !is_used {
                break;
            }
            look.as_mut().reset(Instant::now() + IDLE);
        }
        wind_down(connection.as_mut());
        // Past the longest that a request can take, the client is not reading.
        let _ = time::timeout(grace, connection).await;
        None
    }
}

/// Closing with input unread would reset the connection, and the client might never see its answer.
pub(super) async fn linger(mut stream: impl Stream) {
    let discard = async {
        stream.shutdown().await?;
        tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
    };
    let _ = time::timeout(LINGER, discard).await;
}
