//! `/v1/check`, `/v1/settle` and `/v1/reset`: reading a request, and answering it.

use std::borrow::Cow;
use std::fmt::Write;
use std::time::Duration;

use http::{Response, StatusCode};
use percent_encoding::percent_decode_str;
use sluicegate_core::Quota;

use super::deadline::Deadline;
use super::response::json_response;
use super::{Server, text};
use crate::description::Description;
use crate::json::{Fault, Field, Object, Read};
use crate::output::quoted;
use crate::verdict::Verdict;

pub(super) const CHECK: &str = "/v1/check";
pub(super) const SETTLE: &str = "/v1/settle";
pub(super) const RESET: &str = "/v1/reset";
pub(super) const MAX_VALUES: usize = 64;
const COUNT_RANGE: &str = "`count` must be a whole number from 1 to 4294967295";

#[derive(Default)]
pub(super) struct Check<'a> {
    description: Description<'a>,
    max_wait: Option<Duration>,
    deadline: Option<Deadline>,
    refusal_status: Option<StatusCode>,
    /// For `/v1/settle`.
    cost: Option<u32>,
    age: Option<Duration>,
}

impl<'a> Check<'a> {
    /// The body, which is JSON or a form, and the query together make up the request.
    pub(super) fn parse(query: &'a str, body: &'a [u8]) -> Result<Self, String> {
        let body = str::from_utf8(body).map_err(|_| "the body is not UTF-8")?.trim();
        // Told by the body itself, because `curl -d` calls everything a form.
        let (mut check, form) = match body.starts_with(['{', '[']) {
            true => (Self::from_json(body).map_err(|fault| fault.cause)?, ""),
            false => (Self::default(), body),
        };
        for pair in query.split('&').chain(form.split('&')).filter(|pair| !pair.is_empty()) {
            let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
            check.set(decode(name)?, decode(value)?)?;
            check.bound_values()?;
        }
        check.bound_values()?;
        text::unmap_addresses(&mut check.description);
        match &check.description {
            Description { resource, .. } if resource.is_empty() => Err("`resource` is missing".to_owned()),
            Description { count: Some(0), .. } => Err(COUNT_RANGE.to_owned()),
            _ => Ok(check),
        }
    }

    fn from_json(body: &'a str) -> Read<'a, Self> {
        let mut object = Object::parse(body)?;
        let resource = object.optional("resource", Field::text)?.unwrap_or_default();
        let mut check = Self { description: Description::take(resource, &mut object)?, ..Self::default() };
        let options = ["max_wait", "timeout", "refusal_status", "cost", "age"].map(|name| object.take(name));
        for field in options.into_iter().flatten().chain(object.rest()) {
            let value = field.scalar().ok().flatten().unwrap_or(field.raw.into());
            check.set_option(&field.name, &value).map_err(|cause| Fault { at: field.raw, cause })?;
        }
        Ok(check)
    }

    fn set(&mut self, name: Cow<'a, str>, value: Cow<'a, str>) -> Result<(), String> {
        let Description { resource, origin, entrance, count, keys, args } = &mut self.description;
        let was_set = match &*name {
            "resource" => !std::mem::replace(resource, value).is_empty(),
            "origin" => !std::mem::replace(origin, value).is_empty(),
            "entrance" => !std::mem::replace(entrance, value).is_empty(),
            "count" => count.replace(value.parse().map_err(|_| COUNT_RANGE)?).is_some(),
            "arg" => {
                args.push(Some(value));
                false
            }
            _ => {
                let Some(key) = key_name(&name) else { return self.set_option(&name, &value) };
                let was_set = keys.iter().any(|(earlier, _)| *earlier == key);
                keys.push((key, value));
                was_set
            }
        };
        once(&name, was_set)
    }

    fn set_option(&mut self, name: &str, value: &str) -> Result<(), String> {
        let was_set = match name {
            "max_wait" => {
                let wait = humantime::parse_duration(value)
                    .map_err(|_| "`max_wait` must be a duration, such as 500ms")?;
                self.max_wait.replace(wait).is_some()
            }
            "timeout" => {
                let timeout = humantime::parse_duration(value)
                    .map_err(|_| "`timeout` must be a duration, such as 2s")?;
                self.deadline.replace(Deadline::after(timeout)).is_some()
            }
            "cost" => self
                .cost
                .replace(value.parse().map_err(|_| "`cost` must be a whole number from 0 to 4294967295")?)
                .is_some(),
            "age" => {
                let age =
                    humantime::parse_duration(value).map_err(|_| "`age` must be a duration, such as 3s")?;
                self.age.replace(age).is_some()
            }
            "refusal_status" => {
                let status = refusal_status(value).map_err(|cause| format!("`refusal_status`: {cause}"))?;
                self.refusal_status.replace(status).is_some()
            }
            _ => {
                return Err(format!(
                    "unknown parameter {}; there are resource, origin, entrance, count, key.NAME (in JSON, keys), \
                     arg (in JSON, args), max_wait, timeout and refusal_status, and for /v1/settle cost and age",
                    quoted(name)
                ));
            }
        };
        once(name, was_set)
    }

    fn bound_values(&self) -> Result<(), String> {
        if self.description.keys.len() + self.description.args.len() > MAX_VALUES {
            return Err(format!("a check may have at most {MAX_VALUES} keys and arguments"));
        }
        Ok(())
    }

    /// Answers a request to any of the three paths.
    pub(super) async fn answer(&self, path: &str, server: &Server) -> Result<Response<String>, &'static str> {
        let call = self.description.call(&server.engine).inbound();
        let shapes_verdict =
            self.max_wait.is_some() || self.deadline.is_some() || self.refusal_status.is_some();
        match (path, self.cost) {
            (SETTLE | RESET, _) if shapes_verdict => {
                return Err("`max_wait`, `timeout` and `refusal_status` belong to /v1/check");
            }
            (SETTLE, None) => return Err("`cost` is missing"),
            (SETTLE, Some(cost)) => call.settle(cost, self.age.unwrap_or_default()).await,
            _ if self.cost.is_some() || self.age.is_some() => {
                return Err("`cost` and `age` belong to /v1/settle");
            }
            (RESET, _) => call.reset().await,
            _ => return Ok(self.decide(server).await),
        }
        Ok(json_response(StatusCode::OK, "{}\n".into()))
    }

    async fn decide(&self, server: &Server) -> Response<String> {
        let max_wait = self.max_wait.map_or(server.max_wait, |wait| wait.min(server.max_wait));
        let mut call = self.description.call(&server.engine).inbound().max_wait(max_wait);
        if let Some(deadline) = self.deadline {
            call = call.timeout(deadline.time_to_decide());
        }
        // If the client hangs up while it waits, this future is dropped and its turn goes to the next.
        match call.enter_with_quota().await {
            Ok((entry, quota)) => {
                let wait = entry.waited();
                drop(entry);
                let mut response = json_response(StatusCode::OK, body(Verdict::Pass { wait }, quota));
                if let Some(quota) = quota {
                    server.header_style.set_quota_headers(response.headers_mut(), quota);
                }
                response
            }
            Err(blocked) => {
                let status = self.refusal_status.unwrap_or(server.refusal_status);
                let mut response = json_response(status, body(Verdict::Refuse(&blocked), blocked.quota()));
                server.header_style.set_refusal_headers(response.headers_mut(), &blocked);
                response
            }
        }
    }
}

fn body(verdict: Verdict<'_>, quota: Option<Quota>) -> String {
    // Room for the usual answer, so that it is allocated once. Writing to a string cannot fail.
    let mut body = String::with_capacity(128);
    let _ = match quota {
        Some(quota) => {
            writeln!(body, r#"{{{verdict},"limit":{},"remaining":{}}}"#, quota.limit(), quota.remaining())
        }
        None => writeln!(body, "{{{verdict}}}"),
    };
    body
}

pub(super) fn refusal_status(text: &str) -> Result<StatusCode, &'static str> {
    let status =
        text.parse().ok().filter(|status: &StatusCode| status.is_client_error() || status.is_server_error());
    status.ok_or("it must be from 400 to 599")
}

fn once(name: &str, was_set: bool) -> Result<(), String> {
    if was_set { Err(format!("{} is given twice", quoted(name))) } else { Ok(()) }
}

/// The `NAME` of `key.NAME`.
fn key_name<'a>(parameter: &Cow<'a, str>) -> Option<Cow<'a, str>> {
    let name = match parameter {
        Cow::Borrowed(parameter) => Cow::Borrowed(parameter.strip_prefix("key.")?),
        Cow::Owned(parameter) => Cow::Owned(parameter.strip_prefix("key.")?.to_owned()),
    };
    Some(name).filter(|name| !name.is_empty())
}

/// Strict, since a lossy reading would make different keys share one limit.
fn decode(text: &str) -> Result<Cow<'_, str>, String> {
    if !text.bytes().any(|byte| matches!(byte, b'%' | b'+')) {
        return Ok(text.into());
    }
    match percent_decode_str(&text.replace('+', " ")).decode_utf8() {
        Ok(decoded) => Ok(decoded.into_owned().into()),
        Err(_) => Err(format!("{} is not percent-encoded UTF-8", quoted(text))),
    }
}
