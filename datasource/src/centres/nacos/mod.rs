//! One configuration of Nacos 2 or later, over the gRPC protocol of its own clients.
//!
//! The `nacos-sdk` crate does not fit: it answers reads from a cache, runs on after it is dropped, logs the
//! password, and needs OpenSSL for TLS.

mod grpc;
mod login;
mod session;
mod settings;

use std::sync::Arc;
use std::time::Duration;

use serde_json::{Value, json};
use session::Session;
use settings::Settings;
use sluicegate_connect::Servers;

use super::overwrite::overwrite;
use super::runtime::Runtime;
use super::servers::{Centre, HEARTBEAT, Server};
use crate::error::{Result, SourceError, SourceErrorKind};
use crate::transport::{Connection, Update};
use crate::url::{Options, Url, decode};
use crate::version::{Version, Versioned};

/// As a condition it lets a configuration be created, and matches none that exists.
const MD5_OF_NO_CONTENT: &str = "00000000000000000000000000000000";

pub(super) fn open(url: &Url<'_>, tls: bool, options: &mut Options) -> Result<Centre> {
    options.add(url.query)?;
    let servers = Servers::parse(url.authority, tls, 8848, options)?;
    let parts: Vec<_> = url.path.split('/').skip(1).map(decode).collect::<Result<_>>()?;
    let [group, data_id] = <[String; 2]>::try_from(parts)
        .ok()
        .filter(|parts| parts.iter().all(|part| !part.is_empty()))
        .ok_or_else(|| {
            SourceError::settings("it needs a group and a data id; write nacos://HOST:8848/GROUP/DATA_ID")
        })?;
    // Nacos 2 stores what its console calls `public` under the empty id.
    let namespace = options.take("namespace").filter(|id| id != "public").unwrap_or_default();
    let settings = Arc::new(Settings::take(options)?);
    let suffix = if namespace.is_empty() { String::new() } else { format!("?namespace={namespace}") };
    let location = format!("/{group}/{data_id}{suffix}");
    let address = json!({ "tenant": namespace, "group": group, "dataId": data_id });
    let connect = move |server| Nacos::connect(server, Arc::clone(&settings), address.clone());
    Centre::new(url, servers, &location, HEARTBEAT, connect).map(Centre::in_random_order)
}

struct Nacos {
    session: Session,
    /// The fields that name the configuration in every request.
    address: Value,
    is_subscribed: bool,
    /// The server's hash of the content read last; empty if there was none.
    md5: String,
    runtime: Runtime,
}

impl Nacos {
    fn connect(server: Server, settings: Arc<Settings>, address: Value) -> Result<Self> {
        let runtime = Runtime::new(server.timeout)?;
        let session = runtime.run(Session::open(server, settings, &address["tenant"]))?;
        Ok(Self { session, address, is_subscribed: false, md5: String::new(), runtime })
    }

    fn address_with<const N: usize>(&self, fields: [(&str, Value); N]) -> Value {
        let mut request = self.address.clone();
        fields.into_iter().for_each(|(name, value)| request[name] = value);
        request
    }

    fn query(&mut self) -> Result<Value> {
        self.runtime.run(self.session.call("ConfigQueryRequest", &self.address))
    }

    fn query_or_null(&mut self) -> Result<Value> {
        match self.query() {
            Err(error) if error.kind() == SourceErrorKind::Missing => Ok(Value::Null),
            reply => reply,
        }
    }

    /// Replaces `old`, which is the reply to a query, if the server's hash is still `md5`.
    fn publish(&mut self, document: &[u8], old: &Value, md5: Option<&str>) -> Result<()> {
        let content = str::from_utf8(document)
            .map_err(|_| SourceError::new(SourceErrorKind::Invalid, "Nacos stores only UTF-8 text"))?;
        // A write without the type would reset it, and with it the console's editor.
        let additions = old["contentType"].as_str().map_or_else(|| json!({}), |kind| json!({ "type": kind }));
        let request = self.address_with([
            ("content", json!(content)),
            ("additionMap", additions),
            ("casMd5", json!(md5)),
        ]);
        self.runtime.run(self.session.call("ConfigPublishRequest", &request)).map(drop)
    }

    /// Asks to be told of changes, and returns whether there has been one since the latest read.
    fn listen(&mut self) -> Result<bool> {
        let request = json!({ "listen": true, "configListenContexts": [self.address_with([("md5", json!(self.md5))])] });
        let reply = self.runtime.run(self.session.call("ConfigBatchListenRequest", &request))?;
        Ok(!reply["changedConfigs"][0].is_null())
    }
}

impl Connection for Nacos {
    fn read(&mut self) -> Result<Vec<u8>> {
        // Each time, because a server may forget the listeners of a configuration that is deleted.
        if self.is_subscribed {
            self.listen()?;
        }
        self.md5.clear();
        let reply = self.query()?;
        self.md5.push_str(reply["md5"].as_str().unwrap_or_default());
        Ok(reply["content"].as_str().unwrap_or_default().into())
    }

    fn subscribe(&mut self) -> Result<()> {
        self.is_subscribed = true;
        Ok(())
    }

    fn wait(&mut self, patience: Duration) -> Result<Update> {
        let change = self.runtime.run_for(patience, self.session.next_change());
        Ok(change.transpose()?.map_or(Update::Nothing, |()| Update::Changed))
    }

    fn check(&mut self) -> Result<Update> {
        Ok(if self.listen()? { Update::Changed } else { Update::Nothing })
    }

    fn write(&mut self, document: &[u8]) -> Result<()> {
        overwrite(self, document, self.runtime.timeout, |nacos, _| {
            let old = match nacos.query() {
                Err(error) if error.kind() == SourceErrorKind::Unreachable => return Err(error),
                old => old.unwrap_or_default(),
            };
            nacos.publish(document, &old, None)
        })
    }

    fn read_versioned(&mut self) -> Result<Versioned> {
        versioned(&self.query_or_null()?)
    }

    /// Compares first: Java's server takes any `casMd5` for a configuration that is gone, and r-nacos ignores it.
    fn write_if(&mut self, document: &[u8], expected: &Version) -> Result<()> {
        let old = self.query_or_null()?;
        expected.require(versioned(&old))?;
        self.publish(document, &old, Some(old["md5"].as_str().unwrap_or(MD5_OF_NO_CONTENT)))
    }
}

fn versioned(reply: &Value) -> Result<Versioned> {
    if reply["beta"] == true
        || reply["isBeta"] == true
        || reply["tag"].as_str().is_some_and(|tag| !tag.is_empty())
    {
        let cause =
            "this host is given a beta release, so it cannot see the version of the configuration itself";
        return Err(SourceError::new(SourceErrorKind::Unsupported, cause));
    }
    Ok(Versioned::by_content(
        (!reply.is_null()).then(|| reply["content"].as_str().unwrap_or_default().into()),
    ))
}
