//! Configurations of envoyproxy/ratelimit.

use std::time::Duration;

use sluicegate_core::{Engine, ManualClock};
use sluicegate_datasource::{Dialect, Document};

use crate::{FORMATS, assert_means, assert_mentions, error, options, read_as, rules};

fn with(descriptors: &str) -> String {
    format!("domain: d\ndescriptors:\n{descriptors}")
}

#[test]
fn each_limit_is_a_fixed_window_on_a_resource_named_by_its_path() {
    let document = read_as(None, include_str!("../../../examples/envoy/ratelimit.yaml"));
    assert_eq!(document.dialect(), Dialect::EnvoyRatelimit);
    let rule = |path: &str, rest: &str| {
        format!("\n- {{ id: '{path}', resource: '{path}', algorithm: fixed_window, per: 1d, {rest} }}")
    };
    let native = [
        rule("shop:plan,user", "limit: 3, by: values"),
        rule("shop:plan=pro,user", "limit: 5, by: values"),
        rule("shop:plan=pro,user=trial-*", "limit: 1, by: values, dry_run: true"),
        rule("shop:path=/api/exports/*", "limit: 2"),
    ];
    assert_means(&document, &format!("flow:{}", native.concat()), &[]);
    for format in FORMATS {
        assert_eq!(&rules(format.write(document.rules())), document.rules());
    }
}

#[test]
fn each_unit_starts_anew_when_its_period_ends() {
    const DAY: u64 = 86_400;
    // The clock starts at the epoch, on the first of January.
    for (unit, seconds) in [
        ("second", 1),
        ("MINUTE", 60),
        ("Hour", 3600),
        ("day", DAY),
        ("week", 7 * DAY),
        ("month", 31 * DAY),
        ("year", 365 * DAY),
    ] {
        let clock = ManualClock::new();
        let engine = Engine::with_clock(clock.clone());
        let limit = format!("- {{ key: k, value: v, rate_limit: {{ unit: {unit}, requests_per_unit: 1 }} }}");
        engine.load(rules(with(&limit))).unwrap();
        let end = Duration::from_secs(seconds);
        clock.advance(end - engine.now() - Duration::from_millis(1));
        assert_eq!([(); 2].map(|()| engine.try_enter("d:k=v").is_ok()), [true, false], "{unit}");
        clock.advance(Duration::from_millis(1));
        assert!(engine.try_enter("d:k=v").is_ok(), "{unit}");
    }
}

#[test]
fn paths_that_read_alike_get_different_resources() {
    let limit = "rate_limit: { unit: day, requests_per_unit: 1 }";
    let flow = rules(with(&format!(
        r"- {{ key: a, value: b, {limit}, descriptors: [{{ key: c, {limit} }}] }}
- {{ key: a=b, {limit} }}
- {{ key: a, value: 'b,c', {limit} }}
- {{ key: a, value: 'b\', descriptors: [{{ key: c, {limit} }}] }}
- {{ key: a, value: 007, {limit} }}"
    )))
    .flow;
    let resources: Vec<_> = flow.iter().map(|rule| &rule.resource).collect();
    assert_eq!(resources, ["d:a=b", "d:a=b,c", r"d:a\=b", r"d:a=b\,c", r"d:a=b\\,c", "d:a=007"]);
}

#[test]
fn fields_for_metrics_and_the_blanks_of_templates_are_taken_in_silence() {
    let text = with(
        "- key: k
  value:
  detailed_metric: true
  value_to_metric: true
  metadata: { team: a }
  descriptors:
  rate_limit: { name: n, unlimited: true, requests_per_unit: 5 }",
    );
    assert_means(&read_as(None, text), "flow: []", &[]);
    assert_means(&read_as(None, r#"{"domain": "d", "descriptors": []}"#), "flow: []", &[]);
}

#[test]
fn what_hardly_does_what_was_meant_gets_a_warning() {
    for (descriptor, warning) in [
        ("rate_limit: { unit: day }", "rules:3:25: without `requests_per_unit` the limit is 0"),
        ("rate_limit: { unlimited: true, shadow_mode: true }", "`shadow_mode` has no effect in `rate_limit`"),
        ("shadow_mode: true", "nested descriptors need their own"),
        ("quota_mode: true", "`quota_mode` is ignored"),
        ("value: 'v '", "a space at its start or end"),
        ("rate_limit: { unlimited: true, replaces: [{ name: x }] }", "no limit has the name `x`"),
    ] {
        let document = read_as(None, with(&format!("- {{ key: k, {descriptor} }}")));
        assert_eq!(document.warnings().len(), 1, "{:?}", document.warnings());
        assert_mentions(&document.warnings()[0], warning);
    }
}

#[test]
fn a_fault_is_an_error_with_its_position() {
    for (descriptors, message) in [
        ("- value: v", "3:3: a descriptor needs `key`"),
        ("- key: ''", "3:3: `key` must be a name, but is empty"),
        ("- k", "3:3: a descriptor must be a mapping"),
        (
            "- key: k\n  rate_limt: {}",
            "4:3: unknown field `rate_limt` in a descriptor; did you mean `rate_limit`?",
        ),
        ("- key: k\n  rate_limit:", "4:3: `rate_limit` has no value"),
        ("- { key: k, value: v }\n- { key: k, value: v }", "4:3: duplicate descriptor `k=v`"),
        ("- { key: k }\n- { key: k, value: '' }", "4:3: duplicate descriptor `k`"),
        ("- { key: k, value: v, share_threshold: true }", "3:23: `share_threshold` needs a `value` with a"),
        ("- { key: k, rate_limit: { requests_per_unit: 1 } }", "3:25: `rate_limit` needs `unit`"),
        ("- { key: k, rate_limit: { unit: fortnight } }", "3:27: `unit` must be `second`, "),
        ("- { key: k, rate_limit: { unit: day, unlimited: true } }", "3:27: `unit` cannot be combined"),
        (
            "- { key: k, rate_limit: { unit: day, requests_per_unit: -1 } }",
            "3:38: `requests_per_unit` must not",
        ),
        (
            "- { key: k, rate_limit: { name: a, replaces: [{ name: a }] } }",
            "3:47: the limit `a` cannot replace",
        ),
        ("- { key: k, rate_limit: { replaces: [{}] } }", "3:38: an item of `replaces` needs `name`"),
        ("", "1:1: the configuration needs `descriptors`; for no limits, write `descriptors: []`"),
        ("- key: k\n---\ndomain: e", "5:1: a second YAML document starts here"),
    ] {
        assert_mentions(error(with(descriptors)), &format!("rules:{message}"));
    }
    assert_mentions(error("descriptors: []"), "the configuration needs `domain`");
    assert_mentions(error("domain: d\nflow: []"), "unknown field `domain` in the document");
}

#[test]
fn nested_descriptors_and_their_paths_are_bounded() {
    let children: String = (0..20).map(|index| format!("{{ key: k{index} }},")).collect();
    let text = with(&format!("- {{ key: {}, descriptors: [{children}] }}", "a".repeat(100)));
    assert!(Document::parse(&text, &options().max_rules(21).max_bytes(3000)).is_ok());
    assert_mentions(Document::parse(&text, &options().max_rules(20)).unwrap_err(), "20");
    assert_mentions(Document::parse(&text, &options().max_bytes(1000)).unwrap_err(), "the paths of all");
}

#[test]
fn a_document_with_any_section_of_rules_is_a_native_one() {
    for section in ["flow", "concurrency", "breaker", "access", "api_groups"] {
        assert_mentions(error(format!("domain: d\n{section}: []")), "`domain`");
    }
}
