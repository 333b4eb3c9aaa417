//! What the transports of all centres have in common: hosts, a login and TLS.

use std::fmt::Display;
use std::time::Duration;

use sluicegate_connect::{Address, ErrorKind, Servers, Tls};

use super::redaction::ErrorEditor;
use crate::error::{Result, SourceError, SourceErrorKind};
use crate::transport::{ConnectOptions, Connection, Transport};
use crate::url::{Options, Url};

/// How often a centre that pushes its changes is asked whether it is still there.
pub(super) const HEARTBEAT: Duration = Duration::from_secs(3);
/// How often one that does not is read.
pub(super) const POLL: Duration = Duration::from_secs(1);
const MAX_ENDPOINTS: usize = 32;

impl sluicegate_connect::Options for Options {
    fn take(&mut self, name: &'static str) -> Option<String> {
        self.take(name)
    }
}

#[doc(hidden)]
impl From<sluicegate_connect::Error> for SourceError {
    fn from(error: sluicegate_connect::Error) -> Self {
        let kind = match error.kind() {
            ErrorKind::Settings => SourceErrorKind::Settings,
            // Another server's certificate may be in order.
            ErrorKind::Unreachable | ErrorKind::Tls => SourceErrorKind::Unreachable,
            ErrorKind::Denied => SourceErrorKind::Denied,
        };
        Self::new(kind, error)
    }
}

pub(super) fn denied(cause: impl Display) -> SourceError {
    SourceError::new(SourceErrorKind::Denied, format!("authentication failed or access denied: {cause}"))
}

/// Credentials as they are now. On purpose they have no `Debug`.
#[derive(Clone)]
pub(super) struct Login {
    pub(super) user: String,
    pub(super) password: String,
}

/// All that it takes to connect to one server.
#[derive(Clone)]
pub(super) struct Server {
    pub(super) endpoint: Address,
    pub(super) login: Option<Login>,
    pub(super) tls: Option<Tls>,
    pub(super) timeout: Duration,
    pub(super) byte_limit: usize,
}

type Connect = dyn Fn(Server) -> Result<Box<dyn Connection>> + Send + Sync;

pub(super) struct Centre {
    name: String,
    servers: Servers,
    interval: Duration,
    connect: Box<Connect>,
}

impl Centre {
    /// `location` ends the source's name: it tells the document from all others on these servers.
    pub(super) fn new<C: Connection + 'static>(
        url: &Url<'_>,
        servers: Servers,
        location: &str,
        interval: Duration,
        connect: impl Fn(Server) -> Result<C> + Send + Sync + 'static,
    ) -> Result<Self> {
        if servers.hosts.len() > MAX_ENDPOINTS {
            return Err(SourceError::settings(format!("it has more than {MAX_ENDPOINTS} hosts")));
        }
        let name = format!("{}://{}{location}", url.scheme, servers.name);
        Ok(Self { name, servers, interval, connect: Box::new(move |server| Ok(Box::new(connect(server)?))) })
    }

    /// For hosts that are members of one service, so that a fleet with one URL spreads over them.
    pub(super) fn in_random_order(mut self) -> Self {
        fastrand::shuffle(&mut self.servers.hosts);
        self
    }
}

impl Transport for Centre {
    fn name(&self) -> String {
        self.name.clone()
    }

    fn endpoints(&self) -> usize {
        self.servers.hosts.len()
    }

    fn interval(&self) -> Duration {
        self.interval
    }

    fn connect(&self, options: &ConnectOptions) -> Result<Box<dyn Connection>> {
        let Servers { hosts, login, tls, .. } = &self.servers;
        let login = match login {
            Some(login) => Some(Login { user: login.user.clone(), password: login.password.reveal()? }),
            None => None,
        };
        let server = Server {
            endpoint: hosts[options.endpoint()].clone(),
            login,
            tls: tls.clone(),
            timeout: options.timeout(),
            byte_limit: options.byte_limit(),
        };
        let editor = ErrorEditor {
            password: server.login.as_ref().map(|login| login.password.clone()).unwrap_or_default(),
            endpoint: (hosts.len() > 1).then(|| server.endpoint.to_string()),
        };
        editor.apply((self.connect)(server))
    }
}
