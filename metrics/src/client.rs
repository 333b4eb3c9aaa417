//! Requests to a console or a dashboard, from a thread of their own.

use std::io::{self, Read};
use std::time::Duration;

use sluicegate_connect::{Secret, Servers, Tls, TlsParts};
use ureq::Agent;
use ureq::tls::{Certificate, ClientCert, PrivateKey, RootCerts, TlsConfig};

use crate::target::{Target, invalid};

const TIMEOUT: Duration = Duration::from_secs(3);
const LONGEST_QUOTE: u64 = 300;

type Failure = Box<dyn std::error::Error>;

/// Logs a failure unless it is the same as the last, and the end of an outage.
pub(crate) struct Client {
    target: Target,
    /// Made anew after a failure, which also takes up renewed TLS files.
    agent: Option<Agent>,
    failure: Option<String>,
}

impl Client {
    /// Reads the target's files once, so that a wrong path is an error at the start.
    pub(crate) fn new(target: Target) -> io::Result<Self> {
        target.token.as_ref().map(Secret::reveal).transpose().map_err(invalid)?;
        Ok(Self { agent: Some(agent(&target.servers).map_err(invalid)?), target, failure: None })
    }

    /// Blocks for a few seconds at most. `accept` judges the body of a successful answer.
    pub(crate) fn post(&mut self, path: &str, media_type: &str, body: Vec<u8>, accept: fn(&str) -> bool) {
        let failure = self.try_post(path, media_type, body, accept).err().map(|failure| failure.to_string());
        let to = &self.target.base;
        match (&failure, &self.failure) {
            (Some(failure), before) if before.as_ref() != Some(failure) => {
                tracing::warn!(to, "cannot report, and will go on trying: {failure}");
            }
            (None, Some(_)) => tracing::info!(to, "reporting again"),
            _ => {}
        }
        self.failure = failure;
    }

    fn try_post(
        &mut self,
        path: &str,
        media_type: &str,
        body: Vec<u8>,
        accept: fn(&str) -> bool,
    ) -> Result<(), Failure> {
        let agent = self.agent.take().map_or_else(|| agent(&self.target.servers), Ok)?;
        let mut request = agent.post(format!("{}{path}", self.target.base)).content_type(media_type);
        if let Some(token) = &self.target.token {
            request = request.header("authorization", format!("Bearer {}", token.reveal()?));
        }
        let (head, body) = request.send(body)?.into_parts();
        let mut text = Vec::new();
        body.into_reader().take(LONGEST_QUOTE).read_to_end(&mut text)?;
        self.agent = Some(agent);
        let text = String::from_utf8_lossy(&text).replace(char::is_control, " ");
        let is_accepted = head.status.is_success() && accept(&text);
        is_accepted
            .then_some(())
            .ok_or_else(|| format!("it answered {}: {}", head.status, text.trim()).into())
    }
}

/// It follows no redirect, which could take the token elsewhere.
fn agent(servers: &Servers) -> Result<Agent, Failure> {
    let mut config =
        Agent::config_builder().timeout_global(Some(TIMEOUT)).max_redirects(0).http_status_as_error(false);
    if servers.hosts.iter().all(|host| host.is_loopback()) {
        config = config.proxy(None);
    }
    if let Some(tls) = &servers.tls {
        config = config.tls_config(tls_config(tls)?);
    }
    Ok(config.build().new_agent())
}

fn tls_config(tls: &Tls) -> Result<TlsConfig, Failure> {
    let TlsParts { provider, authorities, chain_and_key } = tls.parts()?;
    let owned = |all: Vec<_>| {
        all.iter().map(|der| Certificate::from_der(AsRef::as_ref(der)).to_owned()).collect::<Vec<_>>()
    };
    let identity = chain_and_key.map(|(chain, key)| {
        // The parser's own error may quote a line of the key.
        let key = PrivateKey::from_pem(&key).map_err(|_| "`tls_key` holds no unencrypted private key in PEM");
        key.map(|key| ClientCert::new_with_certs(&owned(chain), key))
    });
    let builder =
        TlsConfig::builder().unversioned_rustls_crypto_provider(provider).client_cert(identity.transpose()?);
    Ok(builder.root_certs(RootCerts::new_with_certs(&owned(authorities))).build())
}

pub(crate) fn host_name() -> String {
    gethostname::gethostname().to_string_lossy().into_owned()
}
