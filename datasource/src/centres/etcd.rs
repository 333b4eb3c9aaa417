//! One key of etcd, through its v3 JSON gateway.

use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use reqwest::header::AUTHORIZATION;
use reqwest::{Client, Response, StatusCode};
use serde_json::{Value, json};
use sluicegate_connect::Servers;

use super::overwrite::overwrite;
use super::runtime::Runtime;
use super::servers::{Centre, HEARTBEAT, Server, denied};
use super::web;
use crate::error::{Result, SourceError, SourceErrorKind};
use crate::transport::{Connection, Update};
use crate::url::{Options, Url, decode};
use crate::version::{Version, Versioned};

pub(super) fn open(url: &Url<'_>, tls: bool, options: &mut Options) -> Result<Centre> {
    options.add(url.query)?;
    let servers = Servers::parse(url.authority, tls, 2379, options)?;
    let key = decode(url.path.get(1..).unwrap_or_default())?;
    if key.is_empty() {
        return Err(SourceError::settings("it names no key; write etcd://HOST:2379/KEY"));
    }
    let key = options.take("namespace").unwrap_or_default() + &key;
    Centre::new(url, servers, &format!("/{key}"), HEARTBEAT, move |server| Etcd::connect(server, &key))
        .map(Centre::in_random_order)
}

struct Etcd {
    gateway: Gateway,
    key: String,
    watch: Option<WatchStream>,
    /// When the key had last changed at the latest read; null if it did not exist.
    revision: Value,
    runtime: Runtime,
}

impl Etcd {
    fn connect(server: Server, key: &str) -> Result<Self> {
        let runtime = Runtime::new(server.timeout)?;
        let client = web::client(&server, "http/1.1")?.no_proxy().build().map_err(web::failure)?;
        let mut gateway = Gateway { client, server, token: None };
        runtime.run(gateway.log_in())?;
        Ok(Self { gateway, key: key.to_owned(), watch: None, revision: Value::Null, runtime })
    }

    /// The key's entry, or null. The read is linearizable, so it fails on a member that is cut off.
    fn range(&mut self, keys_only: bool) -> Result<Value> {
        let request = json!({ "key": BASE64.encode(&self.key), "keys_only": keys_only });
        let mut reply = self.runtime.run(self.gateway.call("kv/range", &request))?;
        Ok(reply.pointer_mut("/kvs/0").map(Value::take).unwrap_or_default())
    }

    fn put_request(&self, document: &[u8]) -> Value {
        json!({ "key": BASE64.encode(&self.key), "value": BASE64.encode(document) })
    }

    fn missing(&self) -> SourceError {
        let hint =
            if self.key.starts_with('/') { "" } else { " (for a key that starts with a slash, write two)" };
        SourceError::new(SourceErrorKind::Missing, format!("the key `{}` does not exist{hint}", self.key))
    }
}

impl Connection for Etcd {
    fn read(&mut self) -> Result<Vec<u8>> {
        let entry = self.range(false);
        self.revision = match &entry {
            Err(error) if error.is_about_content() => self.range(true)?["mod_revision"].clone(),
            entry => entry.as_ref().map_err(Clone::clone)?["mod_revision"].clone(),
        };
        match entry? {
            Value::Null => Err(self.missing()),
            entry => value_of(&entry),
        }
    }

    /// Watches from the present revision and never from an older one, so compaction cannot get in the way.
    fn subscribe(&mut self) -> Result<()> {
        let request = json!({ "create_request": { "key": BASE64.encode(&self.key) } });
        self.watch = Some(self.runtime.run(async {
            let response = self.gateway.post("watch", &request).await?;
            let mut watch = WatchStream { response, line: Vec::new() };
            watch.next().await.map(|()| watch)
        })?);
        Ok(())
    }

    fn wait(&mut self, patience: Duration) -> Result<Update> {
        let message = self.watch.as_mut().and_then(|watch| self.runtime.run_for(patience, watch.next()));
        Ok(message.transpose()?.map_or(Update::Nothing, |()| Update::Changed))
    }

    fn check(&mut self) -> Result<Update> {
        if self.range(true)?["mod_revision"] == self.revision {
            return Ok(Update::Nothing);
        }
        // The watch has a connection to itself, which may have gone silent alone.
        self.runtime.run(self.gateway.log_in())?;
        self.subscribe().map(|()| Update::Changed)
    }

    fn write(&mut self, document: &[u8]) -> Result<()> {
        overwrite(self, document, self.runtime.timeout, |etcd, _| {
            let request = etcd.put_request(document);
            etcd.runtime.run(etcd.gateway.call("kv/put", &request)).map(drop)
        })
    }

    fn read_versioned(&mut self) -> Result<Versioned> {
        match self.range(false)? {
            Value::Null => Ok(Versioned::absent()),
            entry => {
                let revision = entry["mod_revision"].as_str().ok_or_else(not_etcd)?;
                Ok(Versioned::new(value_of(&entry)?, Version::from_tag(revision)))
            }
        }
    }

    fn write_if(&mut self, document: &[u8], expected: &Version) -> Result<()> {
        // etcd compares a key that does not exist as if its revision were 0.
        let revision = if expected.is_absent() {
            Some(0)
        } else {
            expected.tag().and_then(|tag| tag.parse::<i64>().ok())
        };
        let revision = revision.ok_or_else(SourceError::conflict)?.to_string();
        let request = json!({
            "compare": [{ "key": BASE64.encode(&self.key), "target": "MOD", "result": "EQUAL", "mod_revision": revision }],
            "success": [{ "request_put": self.put_request(document) }],
        });
        let reply = self.runtime.run(self.gateway.call("kv/txn", &request))?;
        if reply["succeeded"] == true { Ok(()) } else { Err(SourceError::conflict()) }
    }
}

struct Gateway {
    client: Client,
    server: Server,
    token: Option<String>,
}

impl Gateway {
    async fn log_in(&mut self) -> Result<()> {
        let Some(login) = &self.server.login else { return Ok(()) };
        let request = json!({ "name": login.user, "password": login.password });
        self.token = None;
        match self.call_once("auth/authenticate", &request).await {
            Ok(reply) => self.token = reply["token"].as_str().map(str::to_owned),
            // As with etcd's own client, credentials can be rolled out before they are required.
            Err(error) if error.to_string().contains("authentication is not enabled") => {}
            Err(error) => return Err(error),
        }
        Ok(())
    }

    /// Logs in again if the token has expired.
    async fn call(&mut self, method: &str, request: &Value) -> Result<Value> {
        match self.call_once(method, request).await {
            Err(error) if error.kind() == SourceErrorKind::Denied && self.server.login.is_some() => {
                self.log_in().await?;
                self.call_once(method, request).await
            }
            reply => reply,
        }
    }

    async fn call_once(&self, method: &str, request: &Value) -> Result<Value> {
        let limit = self.server.byte_limit;
        let in_base64 = (limit / 3).saturating_mul(4).saturating_add(web::ENVELOPE);
        let body = web::body(self.post(method, request).await?, in_base64, limit).await?;
        serde_json::from_slice(&body)
            .ok()
            .filter(|reply: &Value| reply["header"].is_object())
            .ok_or_else(not_etcd)
    }

    async fn post(&self, method: &str, request: &Value) -> Result<Response> {
        let url = format!("{}/v3/{method}", web::origin(&self.server, &self.server.endpoint));
        let mut request = self.client.post(url).body(request.to_string());
        if let Some(token) = &self.token {
            request = request.header(AUTHORIZATION, token);
        }
        let response = request.send().await.map_err(web::failure)?;
        let status = response.status();
        if status == StatusCode::OK {
            return Ok(response);
        }
        let body = web::body(response, web::ENVELOPE, 0).await.unwrap_or_default();
        let reply: Value = serde_json::from_slice(&body).unwrap_or_default();
        let error = match reply["message"].as_str().or(reply["error"]["message"].as_str()) {
            Some(message) => refusal(message),
            None if status == StatusCode::NOT_FOUND => SourceError::unreachable(
                "the server has no v3 gateway (404); etcd 3.4 with a config file needs `enable-grpc-gateway: true`",
            ),
            None => refusal(&format!("{status} {}", String::from_utf8_lossy(&body))),
        };
        Err(error.without(self.token.as_deref().unwrap_or_default()))
    }
}

/// The lines of JSON in which the gateway streams a watch.
struct WatchStream {
    response: Response,
    /// The start of a line that is not complete yet.
    line: Vec<u8>,
}

impl WatchStream {
    /// Waits for at least one message. It can be cancelled and called again.
    async fn next(&mut self) -> Result<()> {
        let mut has_message = false;
        while !has_message {
            let chunk = self.response.chunk().await.map_err(web::failure)?;
            for piece in chunk.ok_or_else(|| refusal("the watch has ended"))?.split_inclusive(|b| *b == b'\n')
            {
                // Only an event is longer, and its value is not needed: the key is read afresh.
                let room = web::ENVELOPE.saturating_sub(self.line.len());
                self.line.extend_from_slice(&piece[..piece.len().min(room)]);
                if piece.ends_with(b"\n") {
                    has_message = true;
                    still_watching(&std::mem::take(&mut self.line))?;
                }
            }
        }
        Ok(())
    }
}

fn still_watching(line: &[u8]) -> Result<()> {
    let message: Value = serde_json::from_slice(line).unwrap_or_default();
    if message["result"]["canceled"] != true && message["error"].is_null() {
        return Ok(());
    }
    let reason = message["result"]["cancel_reason"].as_str().or(message["error"]["message"].as_str());
    Err(refusal(reason.unwrap_or("the watch was cancelled")))
}

/// The gateway's status codes do not tell a wrong password from a malformed request; its messages do.
fn refusal(message: &str) -> SourceError {
    const ABOUT_ACCESS: [&str; 6] = [
        "authentication failed",
        "permission denied",
        "auth token",
        "user name is empty",
        "auth store",
        "CommonName",
    ];
    let answer = format!("etcd says: {}", web::quote(message));
    if ABOUT_ACCESS.iter().any(|words| message.contains(words)) {
        denied(answer)
    } else {
        SourceError::unreachable(answer)
    }
}

fn value_of(entry: &Value) -> Result<Vec<u8>> {
    BASE64.decode(entry["value"].as_str().unwrap_or_default()).map_err(|_| not_etcd())
}

fn not_etcd() -> SourceError {
    SourceError::unreachable("the answer is not that of etcd's v3 gateway")
}
