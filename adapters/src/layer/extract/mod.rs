//! Finding a request's origin and keys.

mod proxies;

use std::borrow::Cow;
use std::fmt::Display;
use std::net::IpAddr;
use std::sync::Arc;

use http::HeaderName;
use http::request::Parts;
pub use proxies::{InvalidProxy, TrustedProxies};
use sluicegate_core::Key;

use crate::layer::hook::Hook;
use crate::layer::request::RequestView;

/// Where in a request a value is found: an origin, a key, a weight, the name of a resource, or the like.
///
/// An empty value counts as none. A rule passes a call that lacks its key, so end a chain of
/// [`or`](Self::or) with something that every request has.
#[derive(Debug, Clone)]
#[must_use]
pub struct Extract(Vec<Place>);

type Custom = dyn Fn(&Parts) -> Option<String> + Send + Sync;

#[derive(Debug, Clone)]
enum Place {
    Header(HeaderName),
    Query(String),
    #[cfg(any(feature = "axum", feature = "actix-web"))]
    PathParam(String),
    Peer,
    Forwarded(TrustedProxies),
    Fixed(String),
    Custom(Hook<Custom>),
}

impl Extract {
    /// The first header, or gRPC metadata entry, of this name.
    ///
    /// # Panics
    /// If `name` cannot be the name of a header.
    #[track_caller]
    pub fn header(name: &str) -> Self {
        Self(vec![Place::Header(header_name(name))])
    }

    /// The first query parameter of this name, decoded.
    pub fn query(name: impl Into<String>) -> Self {
        Self(vec![Place::Query(name.into())])
    }

    /// What `{name}` matched in the route, decoded.
    #[cfg(any(feature = "axum", feature = "actix-web"))]
    pub fn path_param(name: impl Into<String>) -> Self {
        Self(vec![Place::PathParam(name.into())])
    }

    /// The IP address at the other end of the connection, whatever the headers say.
    ///
    /// As a key, an IPv6 address stands for its [network](crate::ServerLayer::ipv6_prefix).
    ///
    /// tonic and actix-web provide it, and axum with `into_make_service_with_connect_info::<SocketAddr>()`. Under another
    /// server, put the [`SocketAddr`](std::net::SocketAddr) into the request's extensions.
    pub fn peer_address() -> Self {
        Self(vec![Place::Peer])
    }

    /// The client's IP address as `proxies` report it, or the [peer's](Self::peer_address) if the peer is not
    /// one of them.
    pub fn forwarded_address(proxies: TrustedProxies) -> Self {
        Self(vec![Place::Forwarded(proxies)])
    }

    /// The same value for every request.
    pub fn fixed(value: impl Into<String>) -> Self {
        Self(vec![Place::Fixed(value.into())])
    }

    /// What `find` returns, such as a user that earlier middleware has put into the request's extensions.
    ///
    /// It may be called more than once for a request.
    pub fn with<T: Display>(find: impl Fn(&Parts) -> Option<T> + Send + Sync + 'static) -> Self {
        let as_text = move |request: &Parts| find(request).map(|value| value.to_string());
        Self(vec![Place::Custom(Hook(Arc::new(as_text)))])
    }

    /// Looks in `other` when this finds nothing.
    pub fn or(mut self, other: Self) -> Self {
        self.0.extend(other.0);
        self
    }

    #[cfg(any(feature = "axum", feature = "actix-web"))]
    pub(crate) fn reads_path_params(&self) -> bool {
        self.0.iter().any(|place| matches!(place, Place::PathParam(_)))
    }

    pub(crate) fn has_closure(&self) -> bool {
        self.0.iter().any(|place| matches!(place, Place::Custom(_)))
    }

    /// The value, if it is the same for every request.
    pub(crate) fn constant(&self) -> Option<&str> {
        match &self.0[..] {
            [Place::Fixed(value)] => Some(value),
            _ => None,
        }
    }

    /// Panics if a fixed value is none that `read` understands, since it would silently do nothing.
    #[track_caller]
    pub(crate) fn checked<T>(self, expected: &str, read: impl Fn(&str) -> Option<T>) -> Self {
        for place in &self.0 {
            if let Place::Fixed(value) = place {
                assert!(read(value).is_some(), "{value:?} is not {expected}");
            }
        }
        self
    }

    #[inline]
    pub(crate) fn key<'a>(&'a self, request: &RequestView<'a>, ipv6_prefix: u8) -> Option<Key<'a>> {
        Some(match self.find(request)? {
            Value::Text(text) => text.into(),
            Value::Address(address) => Key::client(address, ipv6_prefix),
        })
    }

    pub(crate) fn text<'a>(&'a self, request: &RequestView<'a>) -> Option<Cow<'a, str>> {
        Some(match self.find(request)? {
            Value::Text(text) => text,
            Value::Address(address) => address.to_string().into(),
        })
    }

    #[inline]
    fn find<'a>(&'a self, request: &RequestView<'a>) -> Option<Value<'a>> {
        let mut found = self.0.iter().filter_map(|place| place.find(request));
        found.find(|value| !matches!(value, Value::Text(text) if text.is_empty()))
    }
}

enum Value<'a> {
    Text(Cow<'a, str>),
    Address(IpAddr),
}

impl Place {
    #[inline]
    fn find<'a>(&'a self, request: &RequestView<'a>) -> Option<Value<'a>> {
        Some(match self {
            Self::Header(name) => Value::Text(request.header(name)?),
            Self::Query(name) => Value::Text(request.query(name)?),
            #[cfg(any(feature = "axum", feature = "actix-web"))]
            Self::PathParam(name) => Value::Text(request.path_param(name)?.into()),
            Self::Peer => Value::Address(request.peer()?),
            Self::Forwarded(proxies) => Value::Address(proxies.client(request.peer()?, request.headers)),
            Self::Fixed(value) => Value::Text(value.into()),
            Self::Custom(find) => Value::Text(find.0(request.parts?)?.into()),
        })
    }
}

#[track_caller]
fn header_name(name: &str) -> HeaderName {
    match HeaderName::try_from(name) {
        Ok(name) => name,
        Err(_) => panic!("{name:?} is not a valid header name"),
    }
}
