//! Accepts connections, and bounds their number and their time.

mod job;
mod page;
mod reply;
mod route;
mod service;

use std::convert::Infallible;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use route::MAX_HEAD_BYTES;
pub use service::Routes;
use service::{CLIENT_TIMEOUT, Service};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio::time;
use tokio_rustls::TlsAcceptor;

use crate::Console;

/// Gives TLS as it is configured now.
pub type Acceptor = Box<dyn Fn() -> TlsAcceptor + Send>;

/// After this a connection is asked to close, and after `CLIENT_TIMEOUT` more it is cut, even if it has stopped reading.
const LIFE: Duration = Duration::from_secs(600);
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

impl Console {
    /// Answers on `listener` for ever, with at most `max_connections` open. Any more are closed at once.
    pub async fn serve(
        self: Arc<Self>,
        listener: TcpListener,
        tls: Option<Acceptor>,
        routes: Routes,
        max_connections: usize,
    ) {
        let (service, places) =
            (Arc::new(Service::new(self, routes)), Arc::new(Semaphore::new(max_connections)));
        loop {
            let Ok((stream, peer)) =
                listener.accept().await.inspect_err(|error| tracing::warn!("cannot accept: {error}"))
            else {
                time::sleep(ACCEPT_RETRY).await;
                continue;
            };
            let Ok(place) = Arc::clone(&places).try_acquire_owned() else { continue };
            // It only affects latency.
            let _ = stream.set_nodelay(true);
            let (service, peer, tls) =
                (Arc::clone(&service), peer.ip().to_canonical(), tls.as_ref().map(|make| make()));
            tokio::spawn(async move {
                match tls {
                    None => serve_connection(stream, &service, peer).await,
                    Some(tls) => {
                        if let Ok(Ok(stream)) = time::timeout(CLIENT_TIMEOUT, tls.accept(stream)).await {
                            serve_connection(stream, &service, peer).await;
                        }
                    }
                }
                drop(place);
            });
        }
    }
}

async fn serve_connection(stream: impl AsyncRead + AsyncWrite + Unpin, service: &Service, peer: IpAddr) {
    let answer =
        service_fn(|request| async move { Ok::<_, Infallible>(service.answer(request, peer).await) });
    let mut builder = http1::Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(CLIENT_TIMEOUT).max_buf_size(MAX_HEAD_BYTES);
    let mut connection = std::pin::pin!(builder.serve_connection(TokioIo::new(stream), answer));
    if time::timeout(LIFE, &mut connection).await.is_err() {
        connection.as_mut().graceful_shutdown();
        // However it ends, nobody is left to tell.
        let _ = time::timeout(CLIENT_TIMEOUT, connection).await;
    }
}
