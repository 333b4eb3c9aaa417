//! What gateway rules become. The command's tests hold them to Sentinel's recorded verdicts.

use sluicegate_datasource::SentinelKind::{GatewayApiGroup, GatewayFlow};

use crate::{assert_means, assert_mentions, error, read_as};

const BUCKET: &str = "algorithm: token_bucket, refill: stepped";

#[test]
fn a_list_is_known_by_any_rule_with_a_gateways_field() {
    let document = read_as(
        None,
        "[{ resource: a, count: 1, controlBehavior: 0 }, { resource: b, count: 5, intervalSec: 60 }]",
    );
    assert_eq!(document.kind(), Some(GatewayFlow));
    let rules = format!(
        "flow: [{{ resource: a, limit: 1, {BUCKET} }}, {{ resource: b, limit: 5, per: 1m, {BUCKET} }}]"
    );
    assert_means(&document, &rules, &[]);
    assert_eq!(
        read_as(None, "[{ apiName: shop, predicateItems: [{ pattern: /a }] }]").kind(),
        Some(GatewayApiGroup)
    );
}

#[test]
fn a_rule_on_a_group_is_pooled_over_all_routes() {
    let item = "{ parseStrategy: 2, fieldName: X-Plan, pattern: free }";
    assert_means(
        &read_as(
            None,
            format!("[{{ resource: shop, resourceMode: 1, grade: 0, count: 2, paramItem: {item} }}]"),
        ),
        "concurrency: [{ resource: '.*', regex: true, pooled: true, limit: 2, by: http.header.x-plan,
                         when: { http.path: { group: shop }, http.header.x-plan: free } }]",
        &[],
    );
}

#[test]
fn javas_accidents_are_warned_of_and_not_imitated() {
    let with_item = |item: &str| format!("[{{ resource: a, count: 1, paramItem: {item} }}]");
    let prefix = format!(
        "flow: [{{ resource: a, limit: 1, by: http.ip, when: {{ http.ip: {{ regex: '(?s)10\\..*' }} }}, {BUCKET} }}]"
    );
    assert_means(
        &read_as(None, with_item("{ pattern: '10.', matchStrategy: 1 }")),
        &prefix,
        &["matches a prefix here"],
    );
    assert_mentions(error(with_item("{ pattern: '(', matchStrategy: 2 }")), "invalid regular expression");
    assert_mentions(
        error(with_item("{ pattern: a, matchStrategy: 4 }")),
        "`matchStrategy` must be from 0 to 3",
    );
    assert_mentions(error(with_item("{ parseStrategy: 5 }")), "`parseStrategy` must be from 0 to 4");
    assert_mentions(error("[{ resource: a, count: 1, grade: 2, intervalSec: 1 }]"), "`grade` must be 0");
    assert_means(
        &read_as(None, "[{ resource: a, count: 2.5, interval: 2, intervalUnit: 1 }]"),
        &format!("flow: [{{ resource: a, limit: 2, per: 2m, {BUCKET} }}]"),
        &["counts as 2", "Java reads only `intervalSec`"],
    );
}

#[test]
fn an_item_that_cannot_match_costs_its_group_nothing_else() {
    let items = "{ pattern: '(', matchStrategy: 2 }, { pattern: /api, matchStrategy: 1 }, { items: [{ pattern: /b }] }";
    let groups = format!(
        "[{{ apiName: g, predicateItems: [{items}] }}, {{ apiName: g, predicateItems: [{{ pattern: /c }}] }}]"
    );
    assert_means(
        &read_as(GatewayApiGroup, groups),
        "api_groups: [{ name: g, paths: /b }, { name: g, paths: /c }]",
        &["invalid regular expression", "/api/**", "in Sentinel they never do", "an earlier group"],
    );
}

#[test]
fn only_a_path_can_be_in_a_group() {
    assert_mentions(
        error("flow: [{ resource: a, limit: 1, when: { user: { group: g } } }]"),
        "only `http.path`",
    );
    assert_mentions(
        error("api_groups: [{ name: g, paths: { not: { group: h } } }]"),
        "cannot name another group",
    );
}

#[test]
fn a_list_of_groups_with_no_usable_item_does_not_clear_those_in_force() {
    for pattern in ["/api".to_owned(), format!("/*{}", "{".repeat(100_000))] {
        let list = format!(
            r#"[{{ "apiName": "shop", "predicateItems": [{{ "pattern": "{pattern}", "matchStrategy": 1 }}] }}]"#
        );
        assert_mentions(error(list), "none of its items can match a path");
    }
}
