//! Asking the engine about a request.

use std::borrow::Cow;
use std::time::Duration;

use http::Extensions;
use http::request::Parts;
use sluicegate_core::internal::{Arrival, Undecided};
use sluicegate_core::{Blocked, Call, Criticality, Entry, Quota, Resource};

use super::config::Config;
use super::http_keys::HttpKeys;
use super::methods::Candidate;
use super::pause::Pause;
use super::request::{Head, RequestView};
use super::resolve::resolve;
use super::running::{Extras, RunningCall};
use super::stacking::Role;
use super::{Cost, Extract, grpc, values};

/// A shared rule's store gets this long whatever a request says, or a short deadline would be a way around the rule.
const LEAST_TIME_FOR_A_STORE: Duration = Duration::from_millis(100);

/// What became of a request when it arrived.
pub(crate) enum Verdict {
    Skipped,
    Admitted(RunningCall),
    Refused(Blocked),
    /// It is to queue, or a store must be asked. It goes on with [`wait`].
    Undecided(Box<Undecided<'static>>),
}

/// Decides nearly every request, with no future.
#[inline]
pub(crate) fn arrive(config: &Config, request: &mut impl Head) -> Verdict {
    let description = Description::new(config, request.view());
    let mut quota = None;
    let entry = match description.call().arrive(description.role.quota_headers.map(|_| &mut quota)) {
        Arrival::Decided(Ok(entry)) => entry.into_owned(),
        Arrival::Decided(Err(blocked)) => return Verdict::Refused(blocked),
        Arrival::Undecided(call) => return Verdict::Undecided(call.into_owned()),
    };
    let (call, role) = description.admitted(entry, quota);
    pass_on(config, role, &call, request.extensions_mut());
    Verdict::Admitted(call)
}

/// Like [`arrive`], for a layer that [needs parts](Config::needs_parts).
pub(crate) fn arrive_in_parts(config: &Config, request: &mut Parts) -> Verdict {
    if config.skip.as_ref().is_some_and(|skip| skip.0(request)) {
        return Verdict::Skipped;
    }
    #[cfg(feature = "axum")]
    if config.reads_path_params {
        super::request::copy_axum_path_params(request);
    }
    arrive(config, request)
}

/// Ends once the request is refused, or admitted and through any queue.
pub(crate) async fn wait(
    config: &Config,
    request: &mut Parts,
    call: Box<Undecided<'static>>,
) -> Result<RunningCall, Blocked> {
    let description = Description::new(config, request.view());
    let (entry, quota) = description.call().wait(call, description.role.quota_headers.is_some()).await?;
    let (call, role) = description.admitted(entry, quota);
    pass_on(config, role, &call, &mut request.extensions);
    Ok(call)
}

/// Both steps, for middleware that has a future anyway. A request that is skipped has no call.
#[cfg(any(feature = "actix-web", feature = "reqwest"))]
pub(crate) async fn admit(config: &Config, request: &mut Parts) -> Result<Option<RunningCall>, Blocked> {
    match arrive_in_parts(config, request) {
        Verdict::Skipped => Ok(None),
        Verdict::Admitted(call) => Ok(Some(call)),
        Verdict::Refused(blocked) => Err(blocked),
        Verdict::Undecided(call) => wait(config, request, call).await.map(Some),
    }
}

/// Leaves in an admitted request what inner layers and the handler need.
#[inline]
fn pass_on(config: &Config, role: Role, call: &RunningCall, request: &mut Extensions) {
    if config.naming.is_inbound() {
        role.tell_inner_layers(config, request);
        if let Some(cost) = call.cost() {
            cost.offer(request);
        }
    }
}

/// What a [`Call`] borrows.
struct Description<'a> {
    keys: HttpKeys<'a>,
    resource: Cow<'a, Resource>,
    candidate: Option<Box<Candidate>>,
    origin: Option<Cow<'a, str>>,
    role: Role,
}

impl<'a> Description<'a> {
    #[inline]
    fn new(config: &'a Config, request: RequestView<'a>) -> Self {
        let (resource, candidate) = resolve(config, &request);
        let origin = config.origin.as_ref().and_then(|from| from.text(&request));
        let role = Role::of(config, request.extensions);
        Self { keys: HttpKeys { config, request }, resource, candidate, origin, role }
    }

    #[inline]
    fn read<T>(&self, from: &Option<Extract>, parse: impl FnOnce(&str) -> Option<T>) -> Option<T> {
        parse(&from.as_ref()?.text(&self.keys.request)?)
    }

    #[inline]
    fn call(&self) -> Call<'_, '_> {
        let HttpKeys { config, request } = &self.keys;
        let mut call =
            self.resource.call().keys_from(&self.keys).origin(self.origin.as_deref().unwrap_or_default());
        if self.role.counts_inbound {
            super::runtime_delay::measure(&config.engine);
            call = call.inbound();
        }
        let weight = self.read(&config.weight, values::whole_number).map_or(1, |weight| weight.max(1));
        call = if config.is_estimate { call.estimate(weight) } else { call.count(weight) };
        if let Some(level) = self.read(&config.criticality, Criticality::from_name) {
            call = call.criticality(level);
        }
        if let Some(timeout) = self.caller_timeout() {
            call = call.timeout(timeout.max(LEAST_TIME_FOR_A_STORE)).max_wait(timeout);
        }
        if let Some(delay) =
            self.read(&config.arrived_at, |text| values::time_since(text, config.engine.now()))
        {
            call = call.queued_for(delay);
        }
        for (name, from) in &config.keys {
            // One that is not found leaves its name to the `http.*` keys.
            if let Some(key) = from.key(request, config.ipv6_prefix) {
                call = call.key(name, key);
            }
        }
        call
    }

    #[inline]
    fn caller_timeout(&self) -> Option<Duration> {
        let HttpKeys { config, request } = &self.keys;
        let stated = config.naming.is_grpc().then(|| values::grpc_timeout(&request.header(grpc::TIMEOUT)?));
        self.read(&config.caller_timeout, values::timeout).into_iter().chain(stated.flatten()).min()
    }

    #[inline]
    fn admitted(self, mut entry: Entry<'static>, quota: Option<Quota>) -> (RunningCall, Role) {
        let Self { keys: HttpKeys { config, request }, resource, candidate, role, .. } = self;
        let has_extras = quota.is_some()
            || candidate.is_some()
            || config.is_estimate
            || config.is_failure.is_some()
            || config.longest_pause.is_some();
        let extras = has_extras.then(|| {
            let text_of =
                |(name, from): &(String, Extract)| Some((name.clone(), from.text(&request)?.into_owned()));
            Box::new(Extras {
                quota: quota.zip(role.quota_headers),
                candidate,
                is_failure: config.is_failure.clone(),
                cost: entry.take_open_cost().map(Cost::new),
                real_cost: config.real_cost.clone(),
                pause: config.longest_pause.map(|longest| Pause {
                    engine: config.engine.clone(),
                    resource: resource.into_owned(),
                    keys: config.keys.iter().filter_map(text_of).collect(),
                    longest,
                }),
            })
        });
        (RunningCall::new(&config.naming, request.method, entry, extras), role)
    }
}
