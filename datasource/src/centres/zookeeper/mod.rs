//! One node of ZooKeeper. Each connection is a new session, so one that has expired is never resumed.
//!
//! The few requests are written out here, since the `zookeeper-client` crate needs aws-lc for TLS.

mod record;
mod session;

use std::time::Duration;

use record::{Fields, Record};
use session::Session;
use sluicegate_connect::Servers;

use super::overwrite::overwrite;
use super::servers::{Centre, HEARTBEAT, Server, denied};
use crate::error::{Result, SourceError, SourceErrorKind};
use crate::transport::{Connection, Update};
use crate::url::{Options, Url, decode};
use crate::version::{Version, Versioned};

const CREATE: i32 = 1;
const EXISTS: i32 = 3;
const GET_DATA: i32 = 4;
const SET_DATA: i32 = 5;
const SYNC: i32 = 9;

const NO_NODE: i32 = -101;
const NO_AUTH: i32 = -102;
const BAD_VERSION: i32 = -103;
const NODE_EXISTS: i32 = -110;
const AUTH_FAILED: i32 = -115;
const AUTH_REQUIRED: i32 = -124;

const ANY_VERSION: i32 = -1;
const PERSISTENT: i32 = 0;
const MAY_READ: i32 = 1;
const MAY_DO_ALL: i32 = 31;
/// Unless told otherwise, a server closes the connection on a longer request.
const USUAL_REQUEST_LIMIT: usize = 0xf_ffff;

pub(super) fn open(url: &Url<'_>, tls: bool, options: &mut Options) -> Result<Centre> {
    options.add(url.query)?;
    let servers = Servers::parse(url.authority, tls, 2181, options)?;
    let root = options.take("namespace").map(|root| format!("/{}", root.trim_matches('/')));
    let path = root.unwrap_or_default() + &decode(url.path)?;
    if url.path.is_empty() || path.split('/').skip(1).any(|step| matches!(step, "" | "." | "..")) {
        return Err(SourceError::settings(
            "it needs a path with no empty, `.` or `..` step; write zk://HOST:2181/PATH",
        ));
    }
    Centre::new(url, servers, &path.clone(), HEARTBEAT, move |server| ZooKeeper::connect(&server, &path))
        .map(Centre::in_random_order)
}

struct ZooKeeper {
    session: Session,
    path: String,
    has_login: bool,
    byte_limit: usize,
    timeout: Duration,
    /// The node as it was at the latest read.
    seen: Option<Stat>,
}

#[derive(Clone, Copy, PartialEq)]
struct Stat {
    changed_in: i64,
    version: i32,
    length: usize,
}

impl Stat {
    fn read(mut fields: Fields<'_>) -> Result<Self> {
        let (_created_in, changed_in) = (fields.long()?, fields.long()?);
        let (_created_at, _changed_at, version) = (fields.long()?, fields.long()?, fields.int()?);
        // The versions of the children and the ACL, and an owner.
        fields.skip(2 * 4 + 8)?;
        Ok(Self { changed_in, version, length: fields.int()?.try_into().unwrap_or_default() })
    }
}

impl ZooKeeper {
    fn connect(server: &Server, path: &str) -> Result<Self> {
        let mut session = Session::open(server)?;
        if let Some(login) = &server.login {
            session.log_in(login)?.map_err(refusal)?;
        }
        // A follower may lag, and would then hand out older rules than those in force.
        session.call(SYNC, Record::new().bytes(path))?.map_err(refusal)?;
        let (has_login, byte_limit) = (server.login.is_some(), server.byte_limit);
        Ok(Self {
            session,
            path: path.to_owned(),
            has_login,
            byte_limit,
            timeout: server.timeout,
            seen: None,
        })
    }

    /// Also leaves a watch, which fires once, when the node is created, changed or deleted.
    fn stat(&mut self) -> Result<Option<Stat>> {
        match self.session.call(EXISTS, Record::new().bytes(&self.path).flag(true))? {
            Ok(reply) => Stat::read(Fields(&reply)).map(Some),
            Err(NO_NODE) => Ok(None),
            Err(code) => Err(refusal(code)),
        }
    }

    /// Returns whether the node was there to be set, in that version.
    fn set(&mut self, data: &[u8], version: i32) -> Result<bool> {
        match self.session.call(SET_DATA, Record::new().bytes(&self.path).bytes(data).int(version))? {
            Ok(_) => Ok(true),
            Err(NO_NODE | BAD_VERSION) => Ok(false),
            Err(code) => Err(refusal(code)),
        }
    }

    /// Returns whether the node is new. Anyone may read it; after a login, only that user may change it.
    fn create(&mut self, path: &str, data: &[u8]) -> Result<bool> {
        let access: &[_] = if self.has_login {
            &[(MAY_DO_ALL, "auth", ""), (MAY_READ, "world", "anyone")]
        } else {
            &[(MAY_DO_ALL, "world", "anyone")]
        };
        let start = Record::new().bytes(path).bytes(data).int(access.len() as i32);
        let request =
            access.iter().fold(start, |record, (may, scheme, id)| record.int(*may).bytes(scheme).bytes(id));
        match self.session.call(CREATE, request.int(PERSISTENT))? {
            Ok(_) => Ok(true),
            Err(NODE_EXISTS) => Ok(false),
            Err(code) => Err(refusal(code)),
        }
    }

    /// Returns whether the node is new.
    fn create_with_parents(&mut self, data: &[u8]) -> Result<bool> {
        let path = self.path.clone();
        for (end, _) in path.match_indices('/').skip(1) {
            // Creating a node that exists is refused where its parent is closed to this user.
            let parent = &path[..end];
            if self.session.call(EXISTS, Record::new().bytes(parent).flag(false))? == Err(NO_NODE) {
                self.create(parent, b"")?;
            }
        }
        self.create(&path, data)
    }

    fn set_or_create(&mut self, data: &[u8]) -> Result<()> {
        while !self.set(data, ANY_VERSION)? && !self.create_with_parents(data)? {}
        Ok(())
    }
}

impl Connection for ZooKeeper {
    fn read(&mut self) -> Result<Vec<u8>> {
        self.seen = self.stat()?;
        if self.seen.ok_or_else(|| refusal(NO_NODE))?.length > self.byte_limit {
            return Err(SourceError::too_large(self.byte_limit));
        }
        let reply =
            self.session.call(GET_DATA, Record::new().bytes(&self.path).flag(false))?.map_err(refusal)?;
        Fields(&reply).bytes().map(<[u8]>::to_vec)
    }

    fn wait(&mut self, patience: Duration) -> Result<Update> {
        if self.session.is_idle() {
            return self.check();
        }
        Ok(if self.session.await_event(patience)? { Update::Changed } else { Update::Nothing })
    }

    fn check(&mut self) -> Result<Update> {
        Ok(if self.stat()? == self.seen { Update::Nothing } else { Update::Changed })
    }

    fn write(&mut self, document: &[u8]) -> Result<()> {
        overwrite(self, document, self.timeout, |node, _| {
            node.set_or_create(document).map_err(|error| with_size_hint(error, document))
        })
    }

    /// The version is the transaction that last changed the node: its own count starts anew when it is made again.
    fn read_versioned(&mut self) -> Result<Versioned> {
        // Should the node change between the two requests of `read`, the version is the older, and a write fails.
        match (self.read(), self.seen) {
            (Ok(bytes), Some(stat)) => Ok(Versioned::new(bytes, Version::from_tag(stat.changed_in))),
            (Err(error), _) if error.kind() != SourceErrorKind::Missing => Err(error),
            _ => Ok(Versioned::absent()),
        }
    }

    fn write_if(&mut self, document: &[u8], expected: &Version) -> Result<()> {
        let written = match self.stat()? {
            None if expected.is_absent() => self.create_with_parents(document),
            Some(stat) if *expected == Version::from_tag(stat.changed_in) => self.set(document, stat.version),
            _ => Ok(false),
        };
        if written.map_err(|error| with_size_hint(error, document))? {
            Ok(())
        } else {
            Err(SourceError::conflict())
        }
    }
}

fn with_size_hint(error: SourceError, document: &[u8]) -> SourceError {
    match document.len() {
        ..USUAL_REQUEST_LIMIT => error,
        _ => error.and("ZooKeeper takes less than 1 MiB unless its jute.maxbuffer is raised"),
    }
}

fn refusal(code: i32) -> SourceError {
    match code {
        NO_NODE => SourceError::new(SourceErrorKind::Missing, "the node does not exist"),
        NO_AUTH => denied("the node's ACL does not admit this user name and password"),
        AUTH_FAILED | AUTH_REQUIRED => {
            denied("ZooKeeper refused the login, or wants one of another scheme than digest")
        }
        _ => SourceError::unreachable(format!("ZooKeeper answered with the error code {code}")),
    }
}
