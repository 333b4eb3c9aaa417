//! Accepting connections, and bounding their number.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpSocket};
use tokio::sync::{Semaphore, watch};
use tokio::time;

use super::Server;
use super::connection::{Connection, linger};
use super::meters::Rejection;
use super::phase::{Phase, closing};
use super::protocol::Protocol;
use crate::Result;
use crate::tls::Tls;

const BACKLOG: u32 = 4096;
/// Connections past the limit that are told so at one time. Any more are just closed.
const MAX_TURNED_AWAY: usize = 64;
/// The pause after the system has refused to accept, for want of memory for instance.
const ACCEPT_RETRY: Duration = Duration::from_millis(100);
const TOO_MANY: &str = "HTTP/1.1 503 Service Unavailable\r\nconnection: close\r\nretry-after: 1\r\n\
    content-type: application/json\r\ncontent-length: 33\r\n\r\n{\"error\":\"too many connections\"}\n";

pub(super) struct Port {
    protocol: Protocol,
    tls: Option<Arc<Tls>>,
    listener: TcpListener,
    address: SocketAddr,
}

impl Port {
    pub(super) fn bind(protocol: Protocol, address: SocketAddr, tls: Option<Arc<Tls>>) -> Result<Self> {
        let bind = || {
            let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
            // On Windows this would allow taking a port that is in use.
            socket.set_reuseaddr(cfg!(unix))?;
            socket.bind(address)?;
            Ok(Self { protocol, tls, address: socket.local_addr()?, listener: socket.listen(BACKLOG)? })
        };
        bind().map_err(|error: io::Error| format!("cannot listen on {address}: {error}").into())
    }

    pub(super) fn protocol(&self) -> Protocol {
        self.protocol
    }

    pub(super) fn address(&self) -> SocketAddr {
        self.address
    }

    pub(super) async fn accept(self, server: Arc<Server>, most: usize, mut phase: watch::Receiver<Phase>) {
        let places = Arc::new(Semaphore::new(most));
        let turned_away = Arc::new(Semaphore::new(MAX_TURNED_AWAY));
        loop {
            let accepted = tokio::select! {
                accepted = self.listener.accept() => accepted,
                () = closing(&mut phase) => return,
            };
            let Ok((mut stream, _)) =
                accepted.inspect_err(|error| tracing::warn!("cannot accept on {self}: {error}"))
            else {
                time::sleep(ACCEPT_RETRY).await;
                continue;
            };
            if let Ok(place) = Arc::clone(&places).try_acquire_owned() {
                let connection = Connection::new(Arc::clone(&server), phase.clone());
                let (protocol, tls, open) =
                    (self.protocol, self.tls.clone(), server.meters.connections(self.protocol));
                tokio::spawn(async move {
                    open.inc();
                    connection.serve(protocol, tls.as_deref(), stream).await;
                    drop(place);
                    open.dec();
                });
                continue;
            }
            server
                .meters
                .reject(Rejection::Connections, format_args!("{self} has {most} connections already"));
            if self.protocol == Protocol::Http
                && self.tls.is_none()
                && let Ok(turn) = Arc::clone(&turned_away).try_acquire_owned()
            {
                tokio::spawn(async move {
                    if stream.write_all(TOO_MANY.as_bytes()).await.is_ok() {
                        linger(stream).await;
                    }
                    drop(turn);
                });
            }
        }
    }
}

impl fmt::Display for Port {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let secure = if self.tls.is_some() { "s" } else { "" };
        write!(f, "{}{secure}://{}", self.protocol.as_str(), self.address)
    }
}
