//! A server on one thread with non-blocking sockets, so that no client can make another wait.

mod clients;
mod connection;
mod exchange;

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use clients::Clients;
use mio::net::TcpListener;
use mio::{Events, Interest, Poll, Token, Waker};

use crate::body::Body;

/// Answers a request, whose body is not read.
pub(crate) type Handler = Box<dyn Fn(&http::Request<()>) -> http::Response<Body> + Send>;

const STOP: Token = Token(usize::MAX - 1);
const LISTENER: Token = Token(usize::MAX - 2);
/// Connections accepted before those already open get a turn.
const ACCEPT_BATCH: usize = 16;
/// The pause after the system has refused a connection, for want of file descriptors for instance.
const ACCEPT_RETRY: Duration = Duration::from_millis(250);

/// A running [`Endpoint`](crate::Endpoint). Dropping it closes the port and every connection.
///
/// Its one thread sleeps until a client comes.
#[derive(Debug)]
#[must_use = "the server stops when this is dropped"]
pub struct Server {
    address: SocketAddr,
    stop: Waker,
    thread: Option<JoinHandle<()>>,
}

impl Server {
    pub(crate) fn start(handler: Handler, addresses: &[SocketAddr]) -> io::Result<Self> {
        let listener = std::net::TcpListener::bind(addresses).map_err(|error| {
            let tried = match addresses {
                [first, _, _, .., last] => format!("any address from {first} to {last}"),
                few => few.iter().map(SocketAddr::to_string).collect::<Vec<_>>().join(" or "),
            };
            io::Error::new(error.kind(), format!("cannot listen on {tried}: {error}"))
        })?;
        listener.set_nonblocking(true)?;
        let address = listener.local_addr()?;
        let mut listener = TcpListener::from_std(listener);
        let poll = Poll::new()?;
        poll.registry().register(&mut listener, LISTENER, Interest::READABLE)?;
        let stop = Waker::new(poll.registry(), STOP)?;

        let mut event_loop = EventLoop { poll, listener, clients: Clients::new(handler) };
        let thread = thread::Builder::new().name("sluicegate-http".to_owned()).spawn(move || {
            if let Err(error) = event_loop.run() {
                tracing::error!(%address, "the metrics endpoint has stopped: {error}");
            }
        })?;
        Ok(Self { address, stop, thread: Some(thread) })
    }

    /// The address that is bound, with the port that the system chose if it was 0.
    pub fn address(&self) -> SocketAddr {
        self.address
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if let (Ok(()), Some(thread)) = (self.stop.wake(), self.thread.take()) {
            // A panic there has been reported already.
            let _ = thread.join();
        }
    }
}

struct EventLoop {
    poll: Poll,
    listener: TcpListener,
    clients: Clients,
}

impl EventLoop {
    fn run(&mut self) -> io::Result<()> {
        let mut events = Events::with_capacity(64);
        let mut accept_at: Option<Instant> = None;
        loop {
            let wake_at = self.clients.next_deadline().into_iter().chain(accept_at).min();
            match self.poll.poll(&mut events, wake_at.map(|at| at.saturating_duration_since(Instant::now())))
            {
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                result => result?,
            }
            // Taken before any answer is made, so that time spent here is held against no client.
            let now = Instant::now();
            if events.iter().any(|event| event.token() == STOP) {
                return Ok(());
            }
            for event in &events {
                match event.token() {
                    LISTENER => accept_at = Some(now),
                    client => self.clients.advance(client),
                }
            }
            self.clients.close_overdue(now);
            if accept_at.is_some_and(|at| at <= now) {
                accept_at = self.accept().map(|pause| Instant::now() + pause);
            }
        }
    }

    /// Returns how soon to accept again if connections may still be waiting, for which no event will come.
    fn accept(&mut self) -> Option<Duration> {
        for _ in 0..ACCEPT_BATCH {
            match self
                .listener
                .accept()
                .and_then(|(stream, _)| self.clients.add(stream, self.poll.registry()))
            {
                Ok(()) => {}
                Err(error) if error.kind() == ErrorKind::WouldBlock => return None,
                Err(error)
                    if matches!(error.kind(), ErrorKind::ConnectionAborted | ErrorKind::Interrupted) => {}
                Err(error) => {
                    tracing::warn!("the metrics endpoint cannot accept a connection: {error}");
                    return Some(ACCEPT_RETRY);
                }
            }
        }
        Some(Duration::ZERO)
    }
}
