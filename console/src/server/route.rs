//! What a request asks for, and on which terms.

use http::request::Parts;
use http::{Method, StatusCode};
use sluicegate_metrics::sample::MAX_REPORT_BYTES;

use crate::access::Right;
use crate::problem::{Problem, Result};
use crate::rules::MAX_DOCUMENT_BYTES;

pub(super) const MAX_HEAD_BYTES: usize = 32 << 10;

pub(super) enum Route {
    File(String),
    Heartbeat,
    Apps,
    Of(String, Part),
}

pub(super) enum Part {
    Summary,
    Report,
    Resource,
    History,
    Rules,
    SaveRules,
    Document,
    Preview,
    Revisions,
    Revision(String),
}

impl Route {
    pub(super) fn of(request: &Parts) -> Result<Self> {
        let segments = request.uri.path().trim_start_matches('/').split('/').map(sluicegate_connect::decode);
        let segments = segments.collect::<Result<Vec<_>, _>>().map_err(Problem::bad_request)?;
        let is_read = matches!(request.method, Method::GET | Method::HEAD);
        let (route, is_allowed) = match segments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
            [file] => (Self::File(file.to_owned()), is_read),
            ["registry", "machine"] => {
                (Self::Heartbeat, matches!(request.method, Method::GET | Method::POST))
            }
            ["api", "apps"] => (Self::Apps, is_read),
            ["api", "apps", app, ref rest @ ..] => {
                let (part, is_allowed) = match rest {
                    [] => (Part::Summary, is_read),
                    ["reports"] => (Part::Report, request.method == Method::POST),
                    ["resource"] => (Part::Resource, is_read),
                    ["history"] => (Part::History, is_read),
                    ["rules"] if is_read => (Part::Rules, true),
                    ["rules"] => (Part::SaveRules, request.method == Method::PUT),
                    ["document"] => (Part::Document, is_read),
                    ["preview"] => (Part::Preview, request.method == Method::POST),
                    ["revisions"] => (Part::Revisions, is_read),
                    ["revisions", number] => (Part::Revision((*number).to_owned()), is_read),
                    _ => return Err(no_such_route()),
                };
                (Self::Of(app.to_owned(), part), is_allowed)
            }
            _ => return Err(no_such_route()),
        };
        is_allowed.then_some(route).ok_or_else(|| {
            Problem::new(StatusCode::METHOD_NOT_ALLOWED, "this route does not take that method")
        })
    }

    /// The right that it takes, and its longest body. Only a route with a body can change anything.
    pub(super) fn terms(&self) -> (Right, usize) {
        match self {
            Self::Heartbeat => (Right::Report, MAX_HEAD_BYTES),
            Self::Of(_, Part::Report) => (Right::Report, MAX_REPORT_BYTES),
            Self::Of(_, Part::Rules) => (Right::ReadRules, 0),
            Self::Of(_, Part::SaveRules) => (Right::Edit, MAX_DOCUMENT_BYTES),
            // Up to three texts, escaped.
            Self::Of(_, Part::Preview) => (Right::Edit, 4 * MAX_DOCUMENT_BYTES),
            _ => (Right::View, 0),
        }
    }
}

pub(super) fn no_such_route() -> Problem {
    Problem::not_found("there is no such route")
}
