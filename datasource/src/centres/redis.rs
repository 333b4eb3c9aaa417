//! A Redis key, and the channel on which its writers publish each new document.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use redis::RedisError;
use redis::aio::PubSub;
use sluicegate_connect::Address;
use sluicegate_connect::redis::{self as connect, Deployment, Task};

use super::overwrite::overwrite;
use super::runtime::Runtime;
use super::servers::{Centre, HEARTBEAT, POLL, Server};
use crate::error::{Result, SourceError, SourceErrorKind};
use crate::transport::{Connection, Update};
use crate::url::{Options, Url};
use crate::version::{Version, Versioned};

const MAX_REDIRECTS: usize = 5;
const QUERY_MARKS: &AsciiSet = &CONTROLS.add(b'%').add(b'&').add(b'#');
/// The arguments are whether the key existed, what it held, the new document, and the channel if there is one.
const COMPARE_AND_SET: &str = "\
if redis.call('GET', KEYS[1]) ~= (ARGV[1] == '1' and ARGV[2]) then return 0 end
if ARGV[4] and redis.acl_check_cmd and not redis.acl_check_cmd('PUBLISH', ARGV[4], '') then
  return redis.error_reply('NOPERM this user may not publish on the channel')
end
redis.call('SET', KEYS[1], ARGV[3])
if ARGV[4] then redis.call('PUBLISH', ARGV[4], ARGV[3]) end
return 1";

pub(super) fn open(url: &Url<'_>, tls: bool, options: &mut Options) -> Result<Centre> {
    options.add(url.query)?;
    let key = options.take("key").ok_or_else(|| {
        SourceError::settings("it needs a key; write redis://HOST:6379[/DATABASE]?key=KEY&channel=CHANNEL")
    })?;
    let channel = options.take("channel");
    let deployment = Deployment::parse(url.authority, url.path, tls, options)?;

    let path = if deployment.database == 0 { String::new() } else { format!("/{}", deployment.database) };
    let mut location = format!("{path}?key={}", utf8_percent_encode(&key, QUERY_MARKS));
    location.extend(deployment.sentinels.iter().map(|sentinels| format!("&master={}", sentinels.master)));
    let interval = if channel.is_some() { HEARTBEAT } else { POLL };
    let (servers, target) = (deployment.servers.clone(), Arc::new(Target { deployment, key, channel }));
    Centre::new(url, servers, &location, interval, move |server| Redis::connect(&server, Arc::clone(&target)))
        .map(Centre::in_random_order)
}

/// How Redis is made to compare. A user's ACL or a proxy may allow only one of the two ways.
#[derive(Clone, Copy, PartialEq)]
enum Guard {
    WatchAndScript,
    /// It holds behind Envoy, which takes `WATCH` and ignores it, but misses a rewrite with the same content.
    Script,
    Watch,
}

struct Target {
    deployment: Deployment,
    key: String,
    channel: Option<String>,
}

/// A connection to one server.
struct Node {
    address: Address,
    commands: connect::Connection,
    io: Task,
}

impl Node {
    /// Follows a Cluster's redirects to the node that has the key. Messages reach every node anyway.
    async fn with_key(mut address: Address, target: &Target) -> Result<Self> {
        for _ in 0..MAX_REDIRECTS {
            let (mut commands, io) = connect::Connection::open(&address, &target.deployment).await?;
            let Err(error) = commands.query(redis::cmd("EXISTS").arg(&target.key)).await else {
                return Ok(Self { address, commands, io });
            };
            (address, _) = connect::redirection(&address, &error).ok_or_else(|| failure(error))?;
        }
        Err(SourceError::unreachable("the nodes of the Cluster do not agree on which has the key"))
    }

    /// Asks this sentinel. One that does not know the name is passed over like one that is down.
    async fn find_master(&mut self, name: &str) -> Result<Address> {
        self.commands.find_master(&self.address, name).await.map_err(|error| match SourceError::from(error) {
            error if error.kind() == SourceErrorKind::Settings => SourceError::unreachable(error),
            error => error,
        })
    }

    /// A sentinel that is cut off goes on naming a server that has become a replica, whose data may be old.
    async fn require_master(&mut self) -> Result<()> {
        if self.commands.is_replica().await? {
            return Err(SourceError::unreachable(format!(
                "the sentinel names {}, which is a replica",
                self.address
            )));
        }
        Ok(())
    }
}

struct Redis {
    node: Node,
    /// The one that named `node`, for as long as it answers.
    sentinel: Option<Node>,
    subscription: Option<PubSub>,
    target: Arc<Target>,
    byte_limit: usize,
    /// A hash of what the key was last known to hold. A document that was only published stays in force
    /// until the key changes.
    stored: Option<u64>,
    hasher: RandomState,
    runtime: Runtime,
}

impl Redis {
    fn connect(server: &Server, target: Arc<Target>) -> Result<Self> {
        let runtime = Runtime::new(server.timeout)?;
        let address = server.endpoint.clone();
        let (node, sentinel) = runtime.run(async {
            let Some(sentinels) = &target.deployment.sentinels else {
                return Ok((Node::with_key(address, &target).await?, None));
            };
            let (commands, io) =
                connect::Connection::open_for_discovery(&address, &target.deployment).await?;
            let mut sentinel = Node { address, commands, io };
            let mut master = Node::with_key(sentinel.find_master(&sentinels.master).await?, &target).await?;
            master.require_master().await.map(|()| (master, Some(sentinel)))
        })?;
        let (byte_limit, hasher) = (server.byte_limit, RandomState::new());
        Ok(Self { node, sentinel, subscription: None, target, byte_limit, stored: None, hasher, runtime })
    }

    /// The key's value, cut off one byte past the limit.
    fn get(&mut self) -> Result<Option<Vec<u8>>> {
        let (key, last) = (&self.target.key, i64::try_from(self.byte_limit).unwrap_or(-1));
        let mut request = redis::pipe();
        request.cmd("GETRANGE").arg(key).arg(0).arg(last).cmd("EXISTS").arg(key);
        let (value, exists): (Vec<u8>, bool) =
            self.runtime.run(async { self.node.commands.query_all(&request).await.map_err(failure) })?;
        Ok((exists || !value.is_empty()).then_some(value))
    }

    /// One transaction, which Redis drops if a key that this connection watches has changed.
    fn set_and_publish(&mut self, document: &[u8]) -> Result<()> {
        let mut request = redis::pipe();
        request.atomic().cmd("SET").arg(&self.target.key).arg(document);
        if let Some(channel) = &self.target.channel {
            request.cmd("PUBLISH").arg(channel).arg(document);
        }
        let replies: Option<redis::Value> =
            self.runtime.run(async { self.node.commands.query_all(&request).await.map_err(failure) })?;
        replies.map(drop).ok_or_else(SourceError::conflict)
    }

    fn write_guarded(&mut self, document: &[u8], expected: &Version, guard: Guard) -> Result<()> {
        if guard != Guard::Script {
            let watch = redis::cmd("WATCH").arg(&self.target.key).clone();
            self.runtime.run(async { self.node.commands.query(&watch).await.map_err(failure_of_guard) })?;
        }
        let old = expected.require(self.read_versioned())?.into_bytes();
        if guard == Guard::Watch {
            return self.set_and_publish(document);
        }
        let mut request = redis::pipe();
        if guard == Guard::WatchAndScript {
            request.atomic();
        }
        request.cmd("EVAL").arg(COMPARE_AND_SET).arg(1).arg(&self.target.key);
        request.arg(old.is_some()).arg(old.unwrap_or_default()).arg(document).arg(&self.target.channel);
        let reply: Option<(bool,)> = self
            .runtime
            .run(async { self.node.commands.query_all(&request).await.map_err(failure_of_guard) })?;
        if reply == Some((true,)) { Ok(()) } else { Err(SourceError::conflict()) }
    }

    /// A server with an idle `timeout` closes the connection between two checks, which is no outage.
    fn reopen_if_closed(&mut self) -> Result<()> {
        if self.node.io.0.is_finished() {
            self.node = self.runtime.run(Node::with_key(self.node.address.clone(), &self.target))?;
        }
        Ok(())
    }

    /// A master that was replaced may live on, unaware of it.
    fn require_same_master(&mut self) -> Result<()> {
        let Some(sentinels) = &self.target.deployment.sentinels else { return Ok(()) };
        self.runtime.run(self.node.require_master())?;
        let Some(sentinel) = &mut self.sentinel else { return Ok(()) };
        match self.runtime.run(sentinel.find_master(&sentinels.master)) {
            Ok(master) if master == self.node.address => {}
            Ok(master) => return Err(SourceError::unreachable(format!("the master has moved to {master}"))),
            Err(_) => self.sentinel = None,
        }
        Ok(())
    }

    /// Notes what the key holds, and returns whether that is new.
    fn note(&mut self, value: Option<&[u8]>) -> bool {
        let hash = Some(self.hasher.hash_one(value));
        std::mem::replace(&mut self.stored, hash) != hash
    }
}

impl Connection for Redis {
    fn read(&mut self) -> Result<Vec<u8>> {
        let value = self.get()?;
        self.note(value.as_deref());
        let key = &self.target.key;
        value.ok_or_else(|| {
            SourceError::new(SourceErrorKind::Missing, format!("the key `{key}` does not exist"))
        })
    }

    fn subscribe(&mut self) -> Result<()> {
        let Some(channel) = &self.target.channel else { return Ok(()) };
        self.subscription = Some(self.runtime.run(async {
            let mut subscription = connect::subscriber(&self.node.address, &self.target.deployment).await?;
            subscription.subscribe(channel).await.map_err(failure).map(|()| subscription)
        })?);
        Ok(())
    }

    fn wait(&mut self, patience: Duration) -> Result<Update> {
        let message = self.runtime.run_for(patience, async {
            match &mut self.subscription {
                Some(subscription) => subscription.on_message().next().await,
                None => std::future::pending().await,
            }
        });
        let Some(message) = message else { return Ok(Update::Nothing) };
        let message = message.ok_or_else(|| SourceError::unreachable("the subscription was closed"))?;
        let document = message.get_payload_bytes();
        // Otherwise the next check would take this write for a new one, and undo a later message.
        if self
            .reopen_if_closed()
            .and_then(|()| self.get())
            .is_ok_and(|value| value.as_deref() == Some(document))
        {
            self.note(Some(document));
        }
        Ok(Update::Content(document.to_vec()))
    }

    fn check(&mut self) -> Result<Update> {
        if let Some(subscription) = &mut self.subscription {
            self.runtime.run(async { subscription.ping::<()>().await.map_err(failure) })?;
        }
        self.reopen_if_closed()?;
        self.require_same_master()?;
        let value = self.get().inspect_err(|_| self.stored = None)?;
        Ok(if self.note(value.as_deref()) {
            value.map_or(Update::Changed, Update::Content)
        } else {
            Update::Nothing
        })
    }

    fn write(&mut self, document: &[u8]) -> Result<()> {
        overwrite(self, document, self.runtime.timeout, |redis, _| redis.set_and_publish(document))
    }

    fn read_versioned(&mut self) -> Result<Versioned> {
        match self.get()? {
            // Only its beginning was read, which is no version of it.
            Some(value) if value.len() > self.byte_limit => Err(SourceError::too_large(self.byte_limit)),
            value => Ok(Versioned::by_content(value)),
        }
    }

    fn write_if(&mut self, document: &[u8], expected: &Version) -> Result<()> {
        let is_refused = |written: &Result<()>| {
            written.as_ref().is_err_and(|error| {
                matches!(error.kind(), SourceErrorKind::Denied | SourceErrorKind::Unsupported)
            })
        };
        let mut written = self.write_guarded(document, expected, Guard::WatchAndScript);
        for guard in [Guard::Script, Guard::Watch] {
            if is_refused(&written) {
                written = self.write_guarded(document, expected, guard);
            }
        }
        written
    }
}

/// Tells apart a server or proxy that does not offer the command. Envoy says so without an error code.
fn failure_of_guard(error: RedisError) -> SourceError {
    let error = failure(error);
    let text = error.to_string();
    let is_unknown =
        text.starts_with("ERR") || text.contains("not supported") || text.contains("unsupported");
    if is_unknown && error.kind() == SourceErrorKind::Unreachable {
        SourceError::new(SourceErrorKind::Unsupported, text)
    } else {
        error
    }
}

fn failure(error: RedisError) -> SourceError {
    match connect::failure(error) {
        error if error.to_string().starts_with("WRONGTYPE") => {
            SourceError::new(SourceErrorKind::Invalid, "the key holds something other than a string")
        }
        error => error.into(),
    }
}
