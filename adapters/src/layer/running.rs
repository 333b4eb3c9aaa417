//! An admitted call, up to the head of its response.

use std::pin::Pin;
use std::task::{Context, Poll};

use http::{HeaderMap, Method, Response, StatusCode};
use http_body::Body;
use sluicegate_core::{Entry, Outcome, Quota};

use super::body::{GuardedBody, Transfer};
use super::config::{IsFailure, RealCost};
use super::cost::Cost;
use super::grpc;
use super::hook::Hook;
use super::methods::Candidate;
use super::naming::Naming;
use super::pause::Pause;
use crate::reply::HeaderStyle;

pub(crate) struct RunningCall {
    entry: Entry<'static>,
    is_head: bool,
    is_connect: bool,
    is_client: bool,
    is_grpc: bool,
    /// `None` for most calls, which so stay small and share no count of references.
    extras: Option<Box<Extras>>,
}

/// What some options must do when the response comes.
pub(crate) struct Extras {
    pub(crate) quota: Option<(Quota, HeaderStyle)>,
    pub(crate) candidate: Option<Box<Candidate>>,
    pub(crate) is_failure: Option<Hook<IsFailure>>,
    pub(crate) cost: Option<Cost>,
    pub(crate) real_cost: Option<Hook<RealCost>>,
    pub(crate) pause: Option<Pause>,
}

impl RunningCall {
    #[inline]
    pub(crate) fn new(
        naming: &Naming,
        method: &Method,
        mut entry: Entry<'static>,
        extras: Option<Box<Extras>>,
    ) -> Self {
        entry.set_outcome(Outcome::Cancelled);
        let (is_head, is_connect) = (method == Method::HEAD, method == Method::CONNECT);
        Self {
            entry,
            is_head,
            is_connect,
            is_client: !naming.is_inbound(),
            is_grpc: naming.is_grpc(),
            extras,
        }
    }

    /// For a request whose real cost is still to be settled.
    #[inline]
    pub(crate) fn cost(&self) -> Option<&Cost> {
        self.extras.as_ref()?.cost.as_ref()
    }

    /// Leaves the call a failure if the future ends or panics, until [`answer`](Self::answer) says better.
    #[inline]
    pub(crate) fn poll<F: Future>(&mut self, future: Pin<&mut F>, cx: &mut Context<'_>) -> Poll<F::Output> {
        self.entry.set_outcome(Outcome::Failure);
        let polled = future.poll(cx);
        if polled.is_pending() {
            self.entry.set_outcome(Outcome::Cancelled);
            if let Some(candidate) = self.extras.as_mut().and_then(|extras| extras.candidate.as_mut()) {
                candidate.is_being_handled();
            }
        }
        polled
    }

    #[inline]
    pub(crate) fn answer<B: Body>(self, mut response: Response<B>) -> Response<GuardedBody<B>> {
        if let Some(cost) = self.cost().filter(|_| self.is_client) {
            cost.offer(response.extensions_mut());
        }
        let (status, is_empty) = (response.status(), response.body().is_end_stream());
        let transfer = self.answer_head(status, response.headers_mut(), is_empty);
        response.map(|body| GuardedBody::new(body, transfer))
    }

    /// Ends the call, unless a body is to follow.
    fn answer_head(
        mut self,
        status: StatusCode,
        headers: &mut HeaderMap,
        is_empty: bool,
    ) -> Option<Transfer> {
        let failed = match self.extras.take() {
            Some(extras) => extras.answer(status, headers),
            None => status.is_server_error(),
        };
        let grpc_code = grpc::code_in(headers);
        let outcome = match grpc_code {
            _ if failed => Outcome::Failure,
            Some(code) => grpc::outcome(code),
            None => Outcome::Success,
        };
        if grpc_code.is_some() || is_empty || self.has_no_body(status) {
            self.entry.finish(outcome);
            return None;
        }
        // An HTTP client often wants only the status, and its breaker must still learn that all is well.
        let if_dropped = if outcome == Outcome::Failure || (self.is_client && !self.is_grpc) {
            outcome
        } else {
            Outcome::Cancelled
        };
        Transfer::begin(self.entry, headers, outcome, if_dropped)
    }

    /// Whether the protocol forbids a body, in which case a server drops it unread.
    fn has_no_body(&self, status: StatusCode) -> bool {
        self.is_head
            || (self.is_connect && status.is_success())
            || status.is_informational()
            || matches!(status, StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED)
    }
}

impl Extras {
    /// Tells whether the status is a failure.
    fn answer(self, status: StatusCode, headers: &mut HeaderMap) -> bool {
        if let Some(candidate) = self.candidate {
            candidate.was_answered(status, headers);
        }
        if let (Some(cost), Some(find)) = (self.cost, self.real_cost)
            && let Some(real) = find.0(status, headers)
        {
            cost.settle(real);
        }
        if let Some(pause) = self.pause {
            pause.if_asked(status, headers);
        }
        if let Some((quota, style)) = self.quota {
            style.set_quota_headers_if_tighter(headers, quota);
        }
        self.is_failure.map_or(status.is_server_error(), |is_failure| is_failure.0(status))
    }
}
