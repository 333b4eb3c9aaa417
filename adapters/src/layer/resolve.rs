//! Which resource a request calls. What a remote caller writes in a path never becomes a name unchecked.

use std::borrow::Cow;

use http::{Method, Uri};
use sluicegate_core::Resource;

use super::UNMATCHED;
use super::config::Config;
use super::methods::Candidate;
use super::naming::Naming;
use super::request::RequestView;

/// The resource, and the name that it would have had if the server were known to serve that.
#[inline]
pub(crate) fn resolve<'c>(
    config: &'c Config,
    request: &RequestView<'_>,
) -> (Cow<'c, Resource>, Option<Box<Candidate>>) {
    let kept = |prefix, name: &str| config.handles.get(&config.engine, prefix, name);
    let looked_up = |name: &str| Cow::Owned(config.engine.resource(name));
    if let Some(from) = &config.resource
        && let Some(name) = from.text(request)
    {
        return (if from.constant().is_some() { kept("", &name) } else { looked_up(&name) }, None);
    }
    let grpc_method = || request.uri.path().strip_prefix('/').filter(|name| !name.is_empty());
    let resource = match &config.naming {
        Naming::Route { with_method } => {
            request.route().map(|route| kept(if *with_method { verb(request.method) } else { "" }, route))
        }
        Naming::ServedMethod(methods) => match grpc_method().map(|name| methods.find(&config.engine, name)) {
            Some(Ok(resource)) => Some(resource),
            Some(Err(candidate)) => return (kept("", UNMATCHED), candidate),
            None => None,
        },
        Naming::Host => host(request.uri).map(|host| looked_up(&host.to_ascii_lowercase())),
        Naming::CalledMethod => grpc_method().map(looked_up),
    };
    (resource.unwrap_or_else(|| kept("", UNMATCHED)), None)
}

/// What stands before the route in the resource's name.
fn verb(method: &Method) -> &'static str {
    match *method {
        // A `GET` handler serves `HEAD` too, which must not be a way around its limit.
        Method::GET | Method::HEAD => "GET ",
        Method::POST => "POST ",
        Method::PUT => "PUT ",
        Method::PATCH => "PATCH ",
        Method::DELETE => "DELETE ",
        Method::OPTIONS => "OPTIONS ",
        Method::TRACE => "TRACE ",
        Method::CONNECT => "CONNECT ",
        _ => "OTHER ",
    }
}

/// The host and port, without any credentials before them.
fn host(uri: &Uri) -> Option<&str> {
    uri.authority()?.as_str().rsplit('@').next()
}
