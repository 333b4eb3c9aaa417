//! The URL of a console or a dashboard.

use std::io;

use sluicegate_connect::{Options, Query, Secret, Servers};

/// What a URL says. It has no password in `base`, so that can be logged.
#[derive(Debug, Clone)]
pub(crate) struct Target {
    /// With no slash at its end.
    pub(crate) base: String,
    pub(crate) servers: Servers,
    pub(crate) token: Option<Secret>,
}

pub(crate) fn invalid(cause: impl ToString) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidInput, cause.to_string())
}

impl Target {
    /// Reads `http[s]://HOST[:PORT][/PATH][#OPTIONS]`, with the options of an HTTP source for a token and TLS.
    pub(crate) fn parse(url: &str) -> io::Result<Self> {
        let wrong = |cause: &dyn ToString| invalid(format!("cannot use the URL: {}", cause.to_string()));
        let (scheme, rest) = url.trim().split_once("://").unwrap_or_default();
        let (is_tls, port) = match scheme.to_ascii_lowercase().as_str() {
            "http" => (false, 80),
            "https" => (true, 443),
            _ => return Err(wrong(&"it must start with http:// or https://")),
        };
        let (place, options) = rest.split_once(['#', '?']).unwrap_or((rest, ""));
        let (authority, path) = place.split_at(place.find('/').unwrap_or(place.len()));
        let mut options = Query::parse(options).map_err(|error| wrong(&error))?;
        let servers = Servers::parse(authority, is_tls, port, &mut options).map_err(|error| wrong(&error))?;
        let token = Secret::choose(options.take("token"), &mut options, "token_file")
            .map_err(|error| wrong(&error))?;
        if options.finish().is_err() || servers.hosts.len() != 1 || servers.login.is_some() {
            return Err(wrong(
                &"it takes one host, no login, and the options token, token_file, tls_ca, tls_cert and tls_key",
            ));
        }
        Ok(Self {
            base: format!("{scheme}://{}{}", servers.name, path.trim_end_matches('/')),
            servers,
            token,
        })
    }
}
