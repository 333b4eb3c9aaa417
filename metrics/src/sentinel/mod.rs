//! Shows an engine in the dashboard of Sentinel for Java: heartbeats go to it, and it calls a port of ours.

mod commands;
mod nodes;

use std::net::{IpAddr, Ipv4Addr, SocketAddr, ToSocketAddrs, UdpSocket};
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread;
use std::time::Duration;
use std::{fmt, io};

use commands::Commands;
use sluicegate_core::Engine;

use crate::Server;
use crate::client::{Client, host_name};
use crate::sample::{self, check_name};
use crate::target::{Target, invalid};
use crate::ticker::Ticker;

/// The dashboard takes a first number of 0 for no version at all.
const VERSION: &str = concat!("1.8.9-sluicegate.", env!("CARGO_PKG_VERSION"));
const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(10);
/// Java takes the first of these that is free.
const PORTS: std::ops::Range<u16> = 8719..8819;

/// Makes an engine appear in an existing Sentinel dashboard, with live charts and its resources.
///
/// The dashboard can change nothing, because what it writes back has lost fields of the rules. The port that it calls
/// has no login, as in Java, and tells the names and figures of resources to whoever reaches it.
///
/// ```no_run
/// # use sluicegate_metrics::SentinelLink;
/// # let engine = sluicegate_core::Engine::new();
/// let _port = SentinelLink::new("http://127.0.0.1:8080", "shop").start(&engine)?;
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Clone)]
#[must_use = "nothing is shown until `start` is called"]
pub struct SentinelLink {
    url: String,
    app: String,
    listen: Option<SocketAddr>,
    advertise: Option<SocketAddr>,
}

impl fmt::Debug for SentinelLink {
    /// Leaves out the URL, which may hold a token.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SentinelLink")
            .field("app", &self.app)
            .field("listen", &self.listen)
            .finish_non_exhaustive()
    }
}

impl SentinelLink {
    /// For the dashboard at `url`, as a machine of the application `app`.
    pub fn new(url: impl Into<String>, app: impl Into<String>) -> Self {
        Self { url: url.into(), app: app.into(), listen: None, advertise: None }
    }

    /// Where the dashboard is answered. By default that is this host's address on the way to the dashboard, at
    /// port 8719 or the next free one.
    pub fn listen(self, address: SocketAddr) -> Self {
        Self { listen: Some(address), ..self }
    }

    /// Where the dashboard should call, if that differs, as it does behind a container's published port.
    pub fn advertise(self, address: SocketAddr) -> Self {
        Self { advertise: Some(address), ..self }
    }

    /// Opens the port and sends heartbeats, until the returned guard is dropped. The dashboard need not be up.
    ///
    /// # Errors
    /// If the URL or the name cannot be used, no address to listen on is found, or a thread cannot be started.
    pub fn start(self, engine: &Engine) -> io::Result<SentinelPort> {
        check_name("an application's name", &self.app).map_err(invalid)?;
        let target = Target::parse(&self.url)?;
        let ip = match self.advertise.or(self.listen).filter(|address| !address.ip().is_unspecified()) {
            Some(address) if self.listen.is_some() => address.ip(),
            _ => address_towards(&target)?,
        };
        let commands = Arc::new(Commands::new(engine, ip));
        let addresses =
            self.listen.map_or_else(|| PORTS.map(|port| (ip, port).into()).collect(), |it| vec![it]);
        let server = Server::start(
            Box::new({
                let commands = Arc::clone(&commands);
                move |request| commands.respond(request)
            }),
            &addresses,
        )?;
        let sampling = sample::start(engine, false, move |sample| commands.remember(sample))?;

        let called = self.advertise.unwrap_or((ip, server.address().port()).into());
        let (mut client, engine, (stop, stopped)) = (Client::new(target)?, engine.clone(), mpsc::channel());
        thread::Builder::new().name("sluicegate-heartbeat".to_owned()).spawn(move || {
            loop {
                let form = heartbeat(&self.app, called, engine.now());
                // It refuses with status 200.
                let is_accepted = |answer: &str| !answer.replace(' ', "").contains(r#""success":false"#);
                client.post(
                    "/registry/machine",
                    "application/x-www-form-urlencoded",
                    form.into(),
                    is_accepted,
                );
                if stopped.recv_timeout(HEARTBEAT_INTERVAL) != Err(RecvTimeoutError::Timeout) {
                    return;
                }
            }
        })?;
        Ok(SentinelPort { server, _sampling: sampling, _heartbeats: stop })
    }
}

/// A running [`SentinelLink`]. Dropping it closes the port and ends the heartbeats.
#[derive(Debug)]
#[must_use = "the link ends when this is dropped"]
pub struct SentinelPort {
    server: Server,
    _sampling: Ticker,
    _heartbeats: Sender<()>,
}

impl SentinelPort {
    /// The address that is bound.
    pub fn address(&self) -> SocketAddr {
        self.server.address()
    }
}

/// The dashboard can call IPv4 only. Connecting a UDP socket chooses a route and sends nothing.
fn address_towards(target: &Target) -> io::Result<IpAddr> {
    let find = || {
        let mut found = target.servers.hosts[0].to_string().to_socket_addrs()?;
        let socket = UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0))?;
        socket.connect(found.find(SocketAddr::is_ipv4).ok_or_else(|| invalid("it has no IPv4 address"))?)?;
        Ok(socket.local_addr()?.ip())
    };
    find().map_err(|error: io::Error| {
        io::Error::new(
            error.kind(),
            format!("cannot find the way to {}: {error}; give `listen` an address", target.base),
        )
    })
}

fn heartbeat(app: &str, called: SocketAddr, now: Duration) -> String {
    form_urlencoded::Serializer::new(String::new())
        .extend_pairs([("app", app), ("hostname", &host_name()), ("app_type", "0"), ("v", VERSION)])
        .append_pair("ip", &called.ip().to_string())
        .append_pair("port", &called.port().to_string())
        .append_pair("version", &now.as_millis().to_string())
        .finish()
}
