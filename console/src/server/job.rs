//! The work that each route does.

use std::collections::HashMap;
use std::net::IpAddr;
use std::str::FromStr;
use std::sync::Arc;

use http::header::{IF_MATCH, IF_NONE_MATCH};
use http::request::Parts;
use http::{HeaderMap, HeaderName, StatusCode};
use hyper::body::Bytes;
use serde::de::DeserializeOwned;
use serde_json::json;

use super::page;
use super::reply::{self, Reply};
use super::route::{Part, Route, no_such_route};
use crate::Console;
use crate::access::Caller;
use crate::fleet::Runtime;
use crate::problem::{Problem, Result};
use crate::rules::{ABSENT_TAG, RuleDocument, preview};

/// A request that has been admitted and read.
pub(super) struct Job {
    pub(super) request: Parts,
    pub(super) body: Bytes,
    pub(super) caller: Caller,
    pub(super) peer: IpAddr,
}

impl Job {
    pub(super) fn run(&self, console: &Console, route: Route) -> Result<Reply> {
        let (app, part) = match route {
            Route::File(name) => return page::file(&name).ok_or_else(no_such_route),
            Route::Apps => return Ok(reply::json(&console.apps(&self.caller))),
            Route::Heartbeat => return Ok(self.heartbeat(console)),
            Route::Of(app, part) => (app, part),
        };
        Ok(match part {
            Part::Summary => reply::json(&console.app(&app, &self.caller)?),
            Part::Report => {
                console.fleet.take(&app, self.json()?, Runtime::Sluicegate, console.now())?;
                reply::with_status(StatusCode::NO_CONTENT, Reply::default())
            }
            Part::Resource => {
                reply::json(&console.resource(&app, &self.parameter::<String>("name")?.unwrap_or_default())?)
            }
            Part::History => {
                let resource = self.parameter::<String>("resource")?;
                reply::json(&console.history(&app, resource.as_deref(), self.parameter("seconds")?)?)
            }
            Part::Rules => self.rules(self.document(console, &app)?)?,
            Part::SaveRules => self.save(self.document(console, &app)?)?,
            Part::Document => reply::json(&crate::views::written(self.document(console, &app)?)),
            Part::Preview => reply::json(&preview(self.document(console, &app)?, self.json()?)?),
            Part::Revisions => reply::json(&console.revisions(&app, self.parameter("before")?)?),
            Part::Revision(number) => {
                let found = number
                    .parse::<u32>()
                    .map_or(Ok(None), |number| console.store.revision(&app, number.into()))?;
                reply::document(&found.ok_or_else(|| Problem::not_found("there is no such revision"))?.1)
            }
        })
    }

    fn query(&self) -> form_urlencoded::Parse<'_> {
        form_urlencoded::parse(self.request.uri.query().unwrap_or_default().as_bytes())
    }

    fn parameter<T: FromStr>(&self, name: &str) -> Result<Option<T>> {
        let value = self.query().find(|(given, _)| given == name).map(|(_, value)| value.parse());
        value.transpose().map_err(|_| Problem::bad_request(format!("`{name}` must be a whole number")))
    }

    fn json<T: DeserializeOwned>(&self) -> Result<T> {
        serde_json::from_slice(&self.body)
            .map_err(|error| Problem::bad_request(format!("the body cannot be read: {error}")))
    }

    /// Chosen by its place among the application's sources, or by the kind of Sentinel rule that it holds.
    fn document<'c>(&self, console: &'c Console, app: &str) -> Result<&'c RuleDocument> {
        let documents = console.documents_of(app);
        if documents.is_empty() {
            let advice = "start it with --app NAME or --app NAME=SOURCE";
            return Err(Problem::not_found(format!(
                "the console does not know where the rules of {app:?} are; {advice}"
            )));
        }
        let wanted = self.parameter::<String>("source")?.unwrap_or_else(|| "0".to_owned());
        let holds =
            |it: &&Arc<RuleDocument>| it.state().sentinel_kind().is_some_and(|kind| kind.as_str() == wanted);
        let found =
            wanted.parse().map_or_else(|_| documents.iter().find(holds), |index: usize| documents.get(index));
        found.map(|it| &**it).ok_or_else(|| Problem::not_found(format!("{app:?} has no source {wanted:?}")))
    }

    fn rules(&self, document: &RuleDocument) -> Result<Reply> {
        let state = document.read()?;
        let bytes = state.bytes().ok_or_else(|| Problem::not_found("the source holds no document yet"))?;
        let reply = match tags(&self.request.headers, IF_NONE_MATCH).any(|tag| tag == state.tag) {
            true => reply::with_status(StatusCode::NOT_MODIFIED, Reply::default()),
            false => reply::document(bytes),
        };
        Ok(reply::with_tag(&state.tag, reply))
    }

    fn save(&self, document: &RuleDocument) -> Result<Reply> {
        let headers = &self.request.headers;
        // `If-Match: *` would overwrite what the caller has not seen.
        let mut expected: Vec<_> = tags(headers, IF_MATCH).filter(|tag| *tag != "*").collect();
        expected.extend(tags(headers, IF_NONE_MATCH).any(|tag| tag == "*").then_some(ABSENT_TAG));
        if expected.is_empty() {
            return Err(Problem::new(
                StatusCode::PRECONDITION_REQUIRED,
                "send the ETag of the document that you read in If-Match",
            ));
        }
        let saved = document.save(&self.body, self.caller.name(), |tag| expected.contains(&tag))?;
        Ok(reply::with_tag(
            &saved.tag,
            reply::json(&json!({ "revision": saved.revision().map(|it| it.number) })),
        ))
    }

    /// Sentinel's dashboard refuses with status 200.
    fn heartbeat(&self, console: &Console) -> Reply {
        let parameters: HashMap<_, _> =
            self.query().into_owned().chain(form_urlencoded::parse(&self.body).into_owned()).collect();
        let refusal = console.java.take_heartbeat(&parameters, self.peer).err();
        let (success, code) = (refusal.is_none(), -i8::from(refusal.is_some()));
        reply::json(
            &json!({ "success": success, "code": code, "msg": refusal.as_deref().unwrap_or("success"), "data": null }),
        )
    }
}

/// A proxy that compresses marks tags as weak, though the document is the same.
fn tags(headers: &HeaderMap, name: HeaderName) -> impl Iterator<Item = &str> {
    let lists = headers.get_all(name).into_iter().filter_map(|value| value.to_str().ok());
    lists.flat_map(|list| list.split(',')).map(|tag| tag.trim().trim_start_matches("W/"))
}
