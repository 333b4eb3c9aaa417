//! An actix-web request as the layer reads it.

use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::Once;

use actix_web::dev::{Extensions, Path, ResourceDef, ResourcePath, ServiceRequest, Url};
use actix_web::error::ErrorBadRequest;
use actix_web::http::Version;
use actix_web::{Error, HttpMessage};
use http::request::Parts;
use percent_encoding::percent_decode_str;

use super::response::http_headers;
use crate::layer::Cost;
use crate::layer::config::Config;
use crate::layer::request::{PathParams, Route};

pub(crate) type CopyExtension = fn(&Extensions, &mut http::Extensions);

pub(super) fn copy_extension<T: Clone + Send + Sync + 'static>(from: &Extensions, to: &mut http::Extensions) {
    if let Some(value) = from.get::<T>() {
        to.insert(value.clone());
    }
}

/// The extensions that an outer layer has left for those inside it.
struct PassedOn(http::Extensions);

pub(super) fn pass_on(extensions: http::Extensions, request: &ServiceRequest) {
    if let Some(cost) = extensions.get::<Cost>() {
        request.extensions_mut().insert(cost.clone());
    }
    request.extensions_mut().insert(PassedOn(extensions));
}

pub(super) fn head(request: &ServiceRequest, config: &Config, templates: &Templates) -> Result<Parts, Error> {
    let (mut head, ()) = http::Request::new(()).into_parts();
    head.method = request.method().as_str().parse().map_err(ErrorBadRequest)?;
    head.uri = request.uri().to_string().try_into().map_err(ErrorBadRequest)?;
    head.version = match request.version() {
        Version::HTTP_10 => http::Version::HTTP_10,
        Version::HTTP_2 => http::Version::HTTP_2,
        _ => http::Version::HTTP_11,
    };
    head.headers = http_headers(request.headers());

    let extensions = request.extensions();
    head.extensions = extensions.get().map(|PassedOn(outer)| outer.clone()).unwrap_or_default();
    config.actix_extensions.iter().for_each(|copy| copy(&extensions, &mut head.extensions));
    if let Some(peer) = request.peer_addr() {
        head.extensions.insert(peer);
    }
    if let Some(template) = template(request) {
        if config.reads_path_params {
            head.extensions.insert(templates.params(&template, request.match_info()));
        }
        head.extensions.insert(Route(template));
    }
    Ok(head)
}

/// Until the router has run, `match_pattern` goes by the path as it was sent, while the router decodes it. So
/// `/%6Cogin` would get around the limit of `/login`.
fn template(request: &ServiceRequest) -> Option<String> {
    let path = request.match_info();
    let routed = path.unprocessed().is_empty().then(|| request.match_pattern());
    routed.flatten().or_else(|| request.resource_map().match_pattern(path.as_str()))
}

/// The application's templates, compiled. Middleware on an `App` runs before its router has found any parameter.
#[derive(Default)]
pub(super) struct Templates(RefCell<HashMap<String, Option<ResourceDef>>>);

impl Templates {
    fn params(&self, template: &str, found: &Path<Url>) -> PathParams {
        if found.unprocessed().is_empty() && !found.is_empty() {
            return decoded(found);
        }
        let mut compiled = self.0.borrow_mut();
        // A scope's template and a resource's may each be valid and not together, as when both have an `{id}`.
        let compile = || std::panic::catch_unwind(|| ResourceDef::new(template)).ok();
        let (definition, mut path) =
            (compiled.entry(template.to_owned()).or_insert_with(compile), Path::new(found.as_str()));
        if !definition.as_ref().is_some_and(|definition| definition.capture_match_info(&mut path)) {
            static WARNED: Once = Once::new();
            WARNED.call_once(|| {
                tracing::warn!(
                    template,
                    "a route's parameters cannot be read before routing, so rules that go by them do not apply; \
                     wrap that resource instead of the application"
                );
            });
        }
        decoded(&path)
    }
}

fn decoded(path: &Path<impl ResourcePath>) -> PathParams {
    let decoded = |value| percent_decode_str(value).decode_utf8_lossy().into_owned();
    PathParams(path.iter().map(|(name, value)| (name.to_owned(), decoded(value))).collect())
}
