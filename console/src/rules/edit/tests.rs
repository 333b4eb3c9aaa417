use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use serde_json::{Value, json};
use sluicegate_datasource::ReadOptions;

use super::*;

fn read(text: &str) -> Document {
    Document::parse(text, &ReadOptions::new()).unwrap_or_else(|error| panic!("{error}\n{text}"))
}

/// Changes the rule at `place` among all of the document, or adds one to `section`.
fn try_edit(text: &str, section: &str, place: Option<usize>, fields: Value) -> Result<String> {
    let document = read(text);
    let rule = place.map(|place| written_rules(text, &document).unwrap().swap_remove(place));
    apply(
        text,
        &document,
        &Edit { section: section.to_owned(), rule, fields: serde_json::from_value(fields).unwrap() },
    )
}

fn change(text: &str, place: usize, fields: Value) -> String {
    try_edit(text, "", Some(place), fields).unwrap()
}

fn add(text: &str, section: &str) -> String {
    try_edit(text, section, None, json!([["resource", "new"], ["limit", 7], ["per", null]])).unwrap()
}

const YAML: &str = "\
# Ours.
flow:
  # The first.
  - { resource: a, limit: 1 }  # why
  - resource: 'it''s'   # named so
    Limit: 2
    when:
      plan: [pro]
    # a minute
    per: 1m
access:
- resource: c
  allow:
  - ops
# The end.
";

const JSON: &str = r#"[
  // The first.
  { "resource": "a", "count": 1, "strategy": 0, "team": "x" }, // why
  {
    "resource": "b\"]",
    "count": 2.0,
    "grade": 1 // rate
  }
]
"#;

const TOML: &str = "\
# Ours.
concurrency = [{ resource = 'c', limit = 3 }] # inline

[[flow]] # first
resource = 'a'
limit = 1 # why

[[flow]]
resource = 'b'
limit = 2
";

#[test]
fn yaml_keeps_its_comments_order_and_layout() {
    let edited = change(YAML, 0, json!([["limit", 5], ["dry_run", true]]));
    assert_eq!(edited, YAML.replace("limit: 1 }", "limit: 5, dry_run: true }"));
    assert_eq!(change(&edited, 0, json!([["limit", 1], ["dry_run", null]])), YAML);
    assert_eq!(
        change(YAML, 1, json!([["limit", 0.5], ["when", { "plan": "free" }], ["by", "user"]])),
        YAML.replace("Limit: 2", "Limit: 0.5")
            .replace("plan: [pro]", "plan: free")
            .replace("1m\n", "1m\n    by: user\n")
    );
    assert_eq!(change(YAML, 1, json!([["per", null]])), YAML.replace("    per: 1m\n", ""));
    assert_eq!(
        change(YAML, 2, json!([["allow", ["ops", "no"]]])),
        YAML.replace("  - ops", "  - ops\n  - \"no\"")
    );
    assert_eq!(change(YAML, 0, Value::Null), YAML.replace("  - { resource: a, limit: 1 }  # why\n", ""));
    assert_eq!(change(YAML, 2, Value::Null), YAML.replace("\n- resource: c\n  allow:\n  - ops", " []"));
    assert_eq!(add(YAML, "flow"), YAML.replace("1m\n", "1m\n  - { resource: new, limit: 7 }\n"));
    assert_eq!(
        add(YAML, "concurrency"),
        YAML.replace("ops\n", "ops\nconcurrency:\n  - { resource: new, limit: 7 }\n")
    );
    assert_eq!(add("flow: [] # none", "flow"), "flow: # none\n  - { resource: new, limit: 7 }");
}

#[test]
fn sentinels_json_keeps_its_other_fields_and_stays_json() {
    assert_eq!(change(JSON, 0, json!([["count", 9]])), JSON.replace(r#""count": 1"#, r#""count": 9"#));
    let longer = JSON.replace("1 // rate\n", "1, // rate\n    \"limitApp\": \"web\"\n");
    assert_eq!(change(JSON, 1, json!([["limitApp", "web"]])), longer);
    assert_eq!(change(&longer, 1, json!([["limitApp", null]])), JSON);

    let strict = r#"[{"app":"shop","id":4,"rule":{"resource":"a","paramIdx":0,"count":1}}]"#;
    assert_eq!(change(strict, 0, json!([["count", 2]])), strict.replace(":1}", ":2}"));
    assert_eq!(change(strict, 0, Value::Null), "[]");
    let new = json!({ "resource": "new", "limit": 7 });
    for (text, item) in [(strict, json!({ "app": "shop", "rule": new })), ("[]", new)] {
        let added: Value = serde_json::from_str(&add(text, "")).unwrap();
        assert_eq!(added.as_array().unwrap().last(), Some(&item));
    }
}

#[test]
fn toml_keeps_its_comments() {
    assert_eq!(change(TOML, 0, json!([["limit", 5]])), TOML.replace("1 # why", "5 # why"));
    assert_eq!(change(TOML, 2, json!([["limit", 4]])), TOML.replace("limit = 3", "limit = 4"));
    assert_eq!(add(TOML, "flow"), format!("{TOML}\n[[flow]]\nresource = \"new\"\nlimit = 7\n"));
    assert!(read(&change("[[flow]]\nresource = 'a'\nlimit = 1\n", 0, Value::Null)).rules().is_empty());
}

#[test]
fn line_endings_and_a_byte_order_mark_stay() {
    let windows = |text: &str| format!("\u{feff}{}", text.replace('\n', "\r\n"));
    assert_eq!(add(&windows(YAML), "flow"), windows(&add(YAML, "flow")));
}

#[test]
fn a_change_that_an_anchor_would_spread_is_refused() {
    let text = "flow:\n  - &base { resource: a, limit: 1 }\n  - { <<: *base, resource: b }\n";
    assert_eq!(try_edit(text, "", Some(0), json!([["limit", 2]])), Err(refusal()));
    assert_eq!(try_edit(text, "", Some(1), json!([["limit", 2]])), Err(refusal()));
}

#[test]
fn a_rule_is_found_again_after_somebody_else_has_moved_or_changed_it() {
    let seen = written_rules(YAML, &read(YAML)).unwrap().swap_remove(0);
    let edit =
        Edit { section: "flow".into(), rule: Some(seen), fields: Some(vec![("limit".into(), json!(9))]) };
    let on = |text: &str| apply(text, &read(text), &edit);
    let moved = "flow: [{ resource: z, limit: 1 }, { resource: a, limit: 3, per: 1m }]";
    assert_eq!(on(moved), Ok(moved.replace("limit: 3", "limit: 9")));
    assert!(on("flow: [{ resource: z, limit: 1 }]").unwrap_err().cause.contains("removed or rewritten"));
}

#[test]
fn a_rule_that_has_gone_is_not_taken_for_another_on_its_resource() {
    let (both, left) = (
        "flow: [{ resource: a, limit: 1 }, { resource: a, limit: 100, per: 1m }]",
        "flow: [{ resource: a, limit: 100, per: 1m }]",
    );
    let removal = Edit {
        section: "flow".into(),
        rule: written_rules(both, &read(both)).unwrap().into_iter().next(),
        fields: None,
    };
    assert!(apply(left, &read(left), &removal).unwrap_err().cause.contains("removed or rewritten"));
}

#[test]
fn an_edit_of_a_field_that_somebody_else_has_changed_is_known_to_undo_that() {
    let (seen, theirs) =
        ("access: [{ resource: a, deny: [x] }]", "access: [{ resource: a, deny: [x, theirs] }]");
    let undoes = |name: &str, value| {
        let (rule, fields) =
            (written_rules(seen, &read(seen)).unwrap().pop(), Some(vec![(name.into(), value)]));
        undoes_a_change(theirs, &read(theirs), &Edit { section: "access".into(), rule, fields })
    };
    assert_eq!([undoes("deny", json!(["x", "mine"])), undoes("dry_run", json!(true))], [true, false]);
}

#[test]
fn a_change_within_a_list_or_mapping_leaves_its_other_entries_alone() {
    let yaml = "flow:\n- resource: a\n  by: u\n  limit: 1\n  overrides:\n    zed: 5 # paid\n    ann: 2 # trial\n\
        access:\n- resource: a\n  deny:\n  - x # spam\n  - y\n  - z # fraud\n";
    assert_eq!(
        change(yaml, 0, json!([["overrides", { "ann": 3, "zed": 5 }]])),
        yaml.replace("ann: 2", "ann: 3")
    );
    assert_eq!(change(yaml, 1, json!([["deny", ["x", "z", "w"]]])), yaml.replace("  - y\n", "") + "  - w\n");
    let toml =
        "[[flow]]\nresource = 'a'\nby = 'u'\nlimit = 1\n[flow.overrides]\nzed = 5 # paid\nann = 2 # trial\n";
    assert_eq!(
        change(toml, 0, json!([["overrides", { "ann": 3, "zed": 5 }]])),
        toml.replace("ann = 2", "ann = 3")
    );
}

#[test]
fn comments_that_belong_to_no_rule_stay() {
    let toml = "# Ours.\n\n[[flow]]\nresource = 'a'\nlimit = 1\n\n[[flow]]\nresource = 'b'\nlimit = 2\n";
    let shorter = change(toml, 0, Value::Null);
    assert_eq!(shorter, "# Ours.\n\n[[flow]]\nresource = 'b'\nlimit = 2\n");
    assert!(change(&shorter, 0, Value::Null).starts_with("# Ours.\n"));
    assert!(add("flow: [\n  # keep\n  ]\n", "flow").contains("# keep"));
}

#[test]
fn comments_above_what_is_removed_from_toml_stay() {
    let [a, b, c] =
        ["flow", "flow", "concurrency"].map(|kind| format!("[[{kind}]]\nresource = 'r'\nlimit = 1\n"));
    let text = format!("{a}\n# Ask first.\n{b}\n# Pools.\n{c}");
    assert_eq!(change(&text, 1, Value::Null), format!("{a}\n# Ask first.\n# Pools.\n{c}"));
    assert_eq!(
        change(&text, 2, Value::Null),
        format!("concurrency = []\n{a}\n# Ask first.\n{b}\n# Pools.\n")
    );

    let mixed = format!("{a}# One.\r\n# Two.\r\n{b}# Pools.\n{c}");
    for changed in [change(&mixed, 2, json!([["limit", 2]])), change(&mixed, 2, Value::Null)] {
        assert_eq!(
            ["# One.", "# Pools."].map(|comment| changed.matches(comment).count()),
            [1, 1],
            "{changed}"
        );
    }

    let field = format!("{a}# Until May.\ndry_run = true\nper = '1m'\n");
    assert_eq!(change(&field, 0, json!([["dry_run", null]])), field.replace("dry_run = true\n", ""));
    let items = "[[access]]\nresource = 'a'\ndeny = [\n  'x',\n  # Crawlers.\n  'y',\n  'z',\n]\n";
    assert_eq!(change(items, 0, json!([["deny", ["x", "z"]]])), items.replace("  'y',\n", ""));
}

#[test]
fn a_rule_with_a_merge_key_is_refused_or_changed_and_never_a_panic() {
    let text = "flow:\n  - &base\n    resource: a\n    limit: 1\n  - dry_run: true\n    <<: *base\n";
    assert_eq!(try_edit(text, "", Some(1), json!([["dry_run", null]])), Err(refusal()));
    let aliases =
        "access:\n  - resource: é\n    deny: &all\n      - é\n      - y\n  - resource: b\n    deny: *all\n";
    for list in [json!(["é"]), json!(["w", "é", "y"]), json!(["é", "w", "y"]), json!("w")] {
        let changed = try_edit(aliases, "", Some(1), json!([["deny", list]]));
        assert!(changed.is_err() || changed.unwrap().starts_with(aliases.trim_end_matches(" *all\n")));
    }
}

#[test]
fn correcting_inserting_or_removing_an_item_keeps_the_comments_of_the_others() {
    let layouts = [
        ("access:\n- resource: a\n  deny:\n", "  - ITEM", "#", ""),
        ("{ \"access\": [{ \"resource\": \"a\", \"deny\": [\n", "  \"ITEM\",", "//", "] }] }\n"),
        ("[[access]]\nresource = 'a'\ndeny = [\n", "  \"ITEM\",", "#", "]\n"),
    ];
    for (start, item, sign, end) in layouts {
        let text = |lines: &[&str]| {
            let line = |line: &&str| match line.split_once(' ') {
                Some((name, comment)) => format!("{} {sign} {comment}\n", item.replace("ITEM", name)),
                None => item.replace("ITEM", line) + "\n",
            };
            format!("{start}{}{end}", lines.iter().map(line).collect::<String>())
        };
        let before = text(&["aa spam", "bb typo", "cc fraud"]);
        for after in [
            &["aa spam", "new typo", "cc fraud"][..],
            &["new", "aa spam", "bb typo", "cc fraud"],
            &["aa spam", "new", "bb typo", "cc fraud", "end"],
            &["bb typo", "new", "cc fraud"],
            &["aa spam", "cc fraud"],
        ] {
            let names: Vec<_> = after.iter().map(|line| line.split(' ').next()).collect();
            assert_eq!(change(&before, 0, json!([["deny", names]])), text(after));
        }
    }
}

#[test]
fn removing_the_last_rule_of_a_section_keeps_the_comments_above_it() {
    let text =
        "flow: # limits\n  # Ask first.\n  # - { resource: old, limit: 2 }\n  - { resource: a, limit: 1 }\n";
    assert_eq!(
        change(text, 0, Value::Null),
        "flow: [] # limits\n  # Ask first.\n  # - { resource: old, limit: 2 }\n"
    );
}

#[test]
fn an_edit_has_a_bounded_number_of_fields() {
    let fields = |count| Value::Array(vec![json!(["limit", 2]); count]);
    assert!(try_edit(YAML, "", Some(0), fields(MOST_CHANGES)).is_ok());
    assert_eq!(try_edit(YAML, "", Some(0), fields(MOST_CHANGES + 1)).unwrap_err().status, 400);
}

proptest! {
    #![proptest_config(Config { cases: 200, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn any_list_can_be_made_of_any_other(
        [old, new] in prop::array::uniform2(prop::collection::vec("v[a-d]", 1..7)),
        layout in prop::sample::select(vec!["access: [{ resource: a, deny: LIST }]", "[[access]]\nresource = 'a'\ndeny = LIST\n"]),
    ) {
        let [text, meant] = [&old, &new].map(|list| layout.replace("LIST", &json!(list).to_string()));
        let (document, fields) = (read(&text), Some(vec![("deny".to_owned(), json!(new))]));
        let edit = Edit { section: "access".into(), rule: written_rules(&text, &document).unwrap().pop(), fields };
        let changed = try_to_apply(&text, &document, &edit, true).unwrap();
        prop_assert_eq!(read(&changed).into_rules(), read(&meant).into_rules());
    }

    /// Against a list of rules, in every syntax and with names that need quoting.
    #[test]
    fn any_series_of_edits_gives_the_rules_that_were_meant(
        start in prop::sample::select(vec![YAML, TOML, "flow: []", "{\"flow\": []}", "{ flow: [{ resource: a, limit: 1, }, ], }", "system: {}\n"]),
        steps in prop::collection::vec((0..3_u8, any::<usize>(), "[a-z#:,'\"\\\\{}é/* -]{0,6}", 1..999_u32), 1..8),
    ) {
        let mut text = start.to_owned();
        let mut meant: Vec<_> = read(&text).rules().flow.iter().map(|it| (it.resource.clone(), it.limit)).collect();
        for (action, place, name, limit) in steps {
            let (name, place) = (format!("x{name}x"), place.checked_rem(meant.len()).filter(|_| action > 0));
            let fields = json!([["resource", name], ["limit", limit]]);
            text = match place {
                Some(place) if action == 1 => (change(&text, place, Value::Null), meant.remove(place)).0,
                Some(place) => (change(&text, place, fields), meant[place] = (name, limit.into())).0,
                None => (try_edit(&text, "flow", None, fields).unwrap(), meant.push((name, limit.into()))).0,
            };
            let flow: Vec<_> = read(&text).rules().flow.iter().map(|it| (it.resource.clone(), it.limit)).collect();
            prop_assert_eq!(&flow, &meant, "{}", text);
        }
    }
}
