//! A document at an HTTP URL, polled with conditional requests.

mod client;
mod coding;

use std::time::{Duration, Instant};

use client::Client;
use reqwest::StatusCode;
use reqwest::header::{self, HeaderMap, HeaderName, HeaderValue};
use sluicegate_connect::{Secret, Servers};

use super::overwrite::overwrite;
use super::runtime::Runtime;
use super::servers::{Centre, POLL, Server, denied};
use super::web;
use crate::error::{Result, SourceError, SourceErrorKind};
use crate::transport::{Connection, Update};
use crate::url::{Options, Url};
use crate::version::{Version, Versioned};

/// A file that is replaced by one of the same size and time keeps its ETag, so none is trusted for longer.
const VALIDATOR_LIFE: Duration = Duration::from_secs(60);

pub(super) fn open(url: &Url<'_>, tls: bool, options: &mut Options) -> Result<Centre> {
    let (ours, theirs): (Vec<_>, Vec<_>) = url.query.split('&').partition(|pair| pair.starts_with("kind="));
    options.add(&ours.join("&"))?;
    let servers = Servers::parse(url.authority, tls, if tls { 443 } else { 80 }, options)?;
    let token = Secret::choose(options.take("token"), options, "token_file")?;
    if token.is_some() && servers.login.is_some() {
        return Err(SourceError::settings("give a password or a token, not both"));
    }
    let (target, location) = match theirs.join("&") {
        query if query.is_empty() => (url.path.to_owned(), url.path.to_owned()),
        query => (format!("{}?{query}", url.path), format!("{}#{}", url.path, fingerprint(&query))),
    };
    // The hosts stay in their order: they may be a primary and its mirrors.
    Centre::new(url, servers, &location, POLL, move |server| {
        Http::new(&server, &target, token.as_ref().map(Secret::reveal).transpose()?)
    })
}

/// Tells queries apart without showing them, since they may hold a token.
fn fingerprint(query: &str) -> String {
    let digest = ring::digest::digest(&ring::digest::SHA256, query.as_bytes());
    digest.as_ref().iter().take(4).map(|byte| format!("{byte:02x}")).collect()
}

type Condition = (HeaderName, HeaderValue);

struct Http {
    client: Client,
    byte_limit: usize,
    /// The header that asks for the document only if it differs from the one read last.
    condition: Option<Condition>,
    read_at: Instant,
    runtime: Runtime,
}

impl Http {
    fn new(server: &Server, target: &str, token: Option<String>) -> Result<Self> {
        Ok(Self {
            client: Client::new(server, target, token)?,
            byte_limit: server.byte_limit,
            condition: None,
            read_at: Instant::now(),
            runtime: Runtime::new(server.timeout)?,
        })
    }

    /// The document, unless it is the one read last.
    fn get(&mut self) -> Result<Option<Vec<u8>>> {
        let asked = self.condition.take().filter(|_| self.read_at.elapsed() < VALIDATOR_LIFE);
        self.runtime.run(async {
            let response = self.client.get(asked.iter().cloned().collect()).await?;
            match response.status() {
                status if is_document(status) => {
                    (self.condition, self.read_at) = (condition(response.headers()), Instant::now());
                    coding::document(response, self.byte_limit).await.map(Some)
                }
                StatusCode::NOT_MODIFIED if asked.is_some() => {
                    self.condition = asked;
                    Ok(None)
                }
                status => Err(refusal(status)),
            }
        })
    }

    /// The document, and the header that lets a write replace only that.
    fn read_for_write(&self) -> Result<(Versioned, Option<Condition>)> {
        let uncached = HeaderMap::from_iter([(header::CACHE_CONTROL, HeaderValue::from_static("no-cache"))]);
        self.runtime.run(async {
            let response = self.client.get(uncached).await?;
            match response.status() {
                status if is_document(status) => {
                    // A weak tag never satisfies `If-Match`.
                    let tag = response
                        .headers()
                        .get(header::ETAG)
                        .filter(|tag| !tag.as_bytes().starts_with(b"W/"))
                        .cloned();
                    let bytes = coding::document(response, self.byte_limit).await?;
                    // With the content, since a file server's tag misses a change within one second.
                    let version = Version::of_content(
                        &[tag.as_ref().map_or(&[][..], HeaderValue::as_bytes), &bytes].concat(),
                    );
                    Ok((Versioned::new(bytes, version), tag.map(|tag| (header::IF_MATCH, tag))))
                }
                StatusCode::NOT_FOUND | StatusCode::GONE => {
                    Ok((Versioned::absent(), Some((header::IF_NONE_MATCH, HeaderValue::from_static("*")))))
                }
                status => Err(refusal(status)),
            }
        })
    }

    /// The status, and the body of the answer.
    fn put(&self, document: &[u8], condition: Option<Condition>) -> Result<(StatusCode, Vec<u8>)> {
        self.runtime.run(async {
            let response = self.client.put(condition.into_iter().collect(), document).await?;
            Ok((response.status(), web::body(response, web::ENVELOPE, 0).await.unwrap_or_default()))
        })
    }

    fn put_outcome(&self, status: StatusCode, body: &[u8]) -> Result<()> {
        match status {
            status if status.is_success() => Ok(()),
            StatusCode::PRECONDITION_FAILED => Err(SourceError::conflict()),
            StatusCode::PRECONDITION_REQUIRED => Err(SourceError::new(
                SourceErrorKind::Unsupported,
                format!("the server answered {status}, and gives no strong ETag to send in If-Match"),
            )),
            StatusCode::UNPROCESSABLE_ENTITY | StatusCode::PAYLOAD_TOO_LARGE => {
                let said =
                    self.client.without_secrets(SourceError::new(SourceErrorKind::Invalid, reason_in(body)));
                let reason = web::quote(&said.to_string());
                let colon = if reason.is_empty() { "" } else { ": " };
                Err(SourceError::new(
                    SourceErrorKind::Invalid,
                    format!("the server answered {status}{colon}{reason}"),
                ))
            }
            status => Err(refusal(status)),
        }
    }
}

impl Connection for Http {
    fn read(&mut self) -> Result<Vec<u8>> {
        self.condition = None;
        self.get().map(Option::unwrap_or_default)
    }

    fn wait(&mut self, patience: Duration) -> Result<Update> {
        // The client has to run to notice that the server has closed an idle connection.
        self.runtime.run_for(patience, std::future::pending::<()>());
        Ok(Update::Nothing)
    }

    fn check(&mut self) -> Result<Update> {
        Ok(self.get()?.map_or(Update::Nothing, Update::Content))
    }

    fn write(&mut self, document: &[u8]) -> Result<()> {
        // Unless the server insists, this does not read first: a cache may answer a GET with an old ETag.
        match self.put(document, None)? {
            (StatusCode::PRECONDITION_REQUIRED, reason) => {
                overwrite(self, document, self.runtime.timeout, |http, error| match error.kind() {
                    SourceErrorKind::Unsupported => {
                        http.put_outcome(StatusCode::PRECONDITION_REQUIRED, &reason)
                    }
                    _ => Err(error),
                })
            }
            (status, reason) => self.put_outcome(status, &reason),
        }
    }

    fn read_versioned(&mut self) -> Result<Versioned> {
        self.read_for_write().map(|(present, _)| present)
    }

    /// Compares first, which is all that can be done where a server ignores conditions, as nginx's DAV does.
    fn write_if(&mut self, document: &[u8], expected: &Version) -> Result<()> {
        let (present, condition) = self.read_for_write()?;
        expected.require(Ok(present))?;
        let (status, reason) = self.put(document, condition)?;
        self.put_outcome(status, &reason)
    }
}

fn condition(headers: &HeaderMap) -> Option<Condition> {
    let modified = headers.get(header::LAST_MODIFIED);
    // File servers make both validators from the time in whole seconds, so neither would show another
    // change within the present second.
    if modified.is_some() && modified == headers.get(header::DATE) {
        return None;
    }
    let by_tag = headers.get(header::ETAG).map(|tag| (header::IF_NONE_MATCH, tag.clone()));
    by_tag.or_else(|| Some((header::IF_MODIFIED_SINCE, modified?.clone())))
}

fn is_document(status: StatusCode) -> bool {
    matches!(status, StatusCode::OK | StatusCode::NON_AUTHORITATIVE_INFORMATION | StatusCode::NO_CONTENT)
}

/// Why a server refused a document: the message in its JSON, or its text. A web page gives none.
fn reason_in(body: &[u8]) -> String {
    let json: serde_json::Value = serde_json::from_slice(body).unwrap_or_default();
    let message = ["/error", "/error/message", "/message", "/detail"]
        .iter()
        .find_map(|field| json.pointer(field)?.as_str());
    match message {
        Some(message) => message.to_owned(),
        None if body.trim_ascii_start().starts_with(b"<") => String::new(),
        None => String::from_utf8_lossy(body).into_owned(),
    }
}

/// The body is left out: an error page may repeat the request.
fn refusal(status: StatusCode) -> SourceError {
    let answer = format!("the server answered {status}");
    let kind = match status {
        StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => return denied(answer),
        StatusCode::NOT_FOUND | StatusCode::GONE => SourceErrorKind::Missing,
        StatusCode::METHOD_NOT_ALLOWED | StatusCode::NOT_IMPLEMENTED => SourceErrorKind::Unsupported,
        _ => SourceErrorKind::Unreachable,
    };
    SourceError::new(kind, answer)
}
