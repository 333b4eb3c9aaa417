//! What a report may hold, and how much of it is kept.

use http::StatusCode;
use sluicegate_metrics::sample::{self, Report, Resource, Sample, Source, check_name};

use crate::problem::{Problem, Result};

const LONGEST_TEXT: usize = 500;

pub(super) fn check(app: &str, Report { version, instance, sample, .. }: &Report) -> Result {
    if *version != sample::VERSION {
        let known = sample::VERSION;
        return Err(Problem::bad_request(format!(
            "the report has version {version}, and this console reads {known}; upgrade the console first"
        )));
    }
    check_name("an application's name", app)
        .and(check_name("an instance's name", instance))
        .map_err(Problem::bad_request)?;
    let rules = || sample.resources.iter().map(|resource| &resource.rules);
    let bounds = [
        ("resources", sample.resources.len(), sample::MAX_RESOURCES),
        ("sources", sample.sources.len(), sample::MAX_SOURCES),
        ("rules on a resource", rules().map(Vec::len).max().unwrap_or(0), sample::MAX_RULES),
        (
            "latency buckets",
            sample.resources.iter().map(|it| it.latencies.len()).max().unwrap_or(0),
            sample::LATENCY_BOUNDS.len() + 1,
        ),
        ("keys of a rule", rules().flatten().map(|it| it.keys.len()).max().unwrap_or(0), sample::MAX_KEYS),
        (
            "warnings of a source",
            sample.sources.iter().map(|it| it.warnings.len()).max().unwrap_or(0),
            sample::MAX_WARNINGS,
        ),
    ];
    bounds.into_iter().find(|(_, count, most)| count > most).map_or(Ok(()), |(what, _, most)| {
        Err(Problem::new(StatusCode::PAYLOAD_TOO_LARGE, format!("a report may have at most {most} {what}")))
    })
}

/// Shortens long texts, and leaves out the resources past `room` bytes of memory. The busiest come first.
pub(super) fn fit(sample: &mut Sample, room: usize) {
    let mut used: usize = sample.sources.iter_mut().map(shorten_source).sum();
    let reported = sample.resources.len();
    sample.resources.retain_mut(|resource| {
        used += shorten_resource(resource);
        used <= room
    });
    sample.resources.shrink_to_fit();
    sample.omitted = sample.omitted.saturating_add(reported - sample.resources.len());
}

/// Gives the bytes that it then takes, as the next two do.
fn shorten(text: &mut String) -> usize {
    text.truncate(text.floor_char_boundary(LONGEST_TEXT));
    text.shrink_to_fit();
    text.len()
}

fn shorten_source(source: &mut Source) -> usize {
    let fixed = size_of::<Source>() + size_of_val(&source.warnings[..]);
    let Source { name, digest, error, connection_error, warnings } = source;
    let texts = [digest, error, connection_error].into_iter().flatten().chain(warnings).chain([name]);
    fixed + texts.map(shorten).sum::<usize>()
}

fn shorten_resource(Resource { name, latencies, rules, .. }: &mut Resource) -> usize {
    let mut bytes =
        size_of::<Resource>() + name.len() + size_of_val(&latencies[..]) + size_of_val(&rules[..]);
    for rule in rules {
        bytes += size_of_val(&rule.keys[..]);
        let texts =
            [&mut rule.rule, &mut rule.kind, &mut rule.description].into_iter().chain(&mut rule.breaker);
        bytes += texts.chain(rule.keys.iter_mut().map(|(key, _)| key)).map(shorten).sum::<usize>();
    }
    bytes
}
