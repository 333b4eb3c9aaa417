//! Configurations of envoyproxy/ratelimit, translated to a flow rule for each limit. Any fault refuses one whole.

mod domain;
mod vocabulary;

use std::collections::HashSet;

pub use domain::{EnvoyChoices, EnvoyDescriptor, EnvoyDomain, EnvoyLevel, EnvoyLimit, EnvoyUnit};
use sluicegate_slots::RuleSet;
use vocabulary::{CONFIGURATION, DESCRIPTOR, RATE_LIMIT, REPLACED};

use super::diagnostic::{Fault, Read, Warnings, shown};
use super::fields::{Field, Fields};
use super::native::SECTIONS;
use super::options::{Limits, size_text};
use super::tree::Node;
use super::{Dialect, Reading};

/// Whether the document has the shape of a configuration. With a section of rules, it is a native one with a slip.
pub(super) fn is_configuration(roots: &[Node<'_>]) -> bool {
    let Some(entries) = roots.first().and_then(Node::entries) else { return false };
    let has = |name: &str| entries.iter().any(|entry| entry.key.eq_ignore_ascii_case(name));
    ["domain", "descriptors"].into_iter().any(has) && !has("apiVersion") && !SECTIONS.iter().copied().any(has)
}

pub(super) fn read(
    roots: &[Node<'_>],
    limits: Limits,
    warnings: &mut Warnings,
) -> Read<(Reading, EnvoyDomain)> {
    let [root] = roots else {
        let at = roots.get(1).map_or(0, |second| second.at);
        return Err(Fault::new(
            at,
            "a second YAML document starts here; give each domain a source of its own",
        ));
    };
    CONFIGURATION.read(root, warnings, |fields, warnings| {
        let name = filled(fields.required("domain", CONFIGURATION.what)?)?;
        // A half-written file looks like this.
        let missing = "the configuration needs `descriptors`; for no limits, write `descriptors: []`";
        let list = fields.get("descriptors").ok_or_else(|| Fault::new(fields.at, missing))?.list()?;
        let mut translation = Translation::new(limits);
        let prefix = format!("{}:", escaped(name, ':'));
        let descriptors = translation.level(list, Path { name: &prefix, is_keyed: false }, warnings)?;
        translation.warn_of_unknown_names(warnings);
        let reading = Reading { rules: translation.rules, dialect: Dialect::EnvoyRatelimit, kind: None };
        Ok((reading, EnvoyDomain { name: name.to_owned(), descriptors }))
    })
}

/// The way from the domain to a descriptor.
#[derive(Clone, Copy)]
struct Path<'a> {
    /// Such as `shop:plan=free,user`. It depends on no other descriptor, so counts outlive a reload.
    name: &'a str,
    /// Whether some descriptor on the way counts each value by itself.
    is_keyed: bool,
}

struct Translation {
    limits: Limits,
    descriptors: usize,
    path_bytes: usize,
    rules: RuleSet,
    names: HashSet<String>,
    /// Each name in a `replaces`, and where it is.
    replaced: Vec<(usize, String)>,
}

impl Translation {
    fn new(limits: Limits) -> Self {
        let (rules, names, replaced) = Default::default();
        Self { limits, descriptors: 0, path_bytes: 0, rules, names, replaced }
    }

    fn level(&mut self, list: &[Node<'_>], parent: Path<'_>, warnings: &mut Warnings) -> Read<EnvoyLevel> {
        let (mut level, mut seen) = (EnvoyLevel::new(), HashSet::new());
        for node in list {
            DESCRIPTOR.read(node, warnings, |fields, warnings| {
                let key = filled(fields.required("key", DESCRIPTOR.what)?)?;
                let value = fields.optional("value", Field::text)?.filter(|value| !value.is_empty());
                fields.warn_of_unseen_characters(&["key", "value"], warnings);
                let mut step = escaped(key, '=');
                step.extend(value.map(|value| format!("={}", escaped(value, ','))));
                let name = format!("{}{step}", parent.name);
                self.count(&name, node.at)?;
                if let Some(step) = seen.replace(step) {
                    return Err(Fault::new(node.at, format!("duplicate descriptor {}", shown(&step))));
                }
                let descriptor = self.descriptor(fields, value, Path { name: &name, ..parent }, warnings)?;
                let choices = level.entry(key.to_owned()).or_default();
                match value {
                    Some(value) if value.contains('*') => choices.wildcards.push((value.into(), descriptor)),
                    Some(value) => drop(choices.exact.insert(value.into(), descriptor)),
                    None => choices.any = Some(descriptor),
                }
                Ok(())
            })?;
        }
        Ok(level)
    }

    /// A path repeats its parents, so a small document could otherwise ask for any amount of memory.
    fn count(&mut self, path: &str, at: usize) -> Read<()> {
        self.descriptors += 1;
        self.path_bytes += path.len();
        if self.path_bytes > self.limits.bytes {
            let size = size_text(self.limits.bytes);
            return Err(Fault::new(
                at,
                format!("the paths of all descriptors are longer than the limit of {size}"),
            ));
        }
        self.limits.check_rules(self.descriptors, at)
    }

    fn descriptor(
        &mut self,
        fields: Fields<'_>,
        value: Option<&str>,
        path: Path<'_>,
        warnings: &mut Warnings,
    ) -> Read<EnvoyDescriptor> {
        let is_wildcard = value.is_some_and(|value| value.contains('*'));
        let shares = is_set(fields, "share_threshold")?;
        if shares && !is_wildcard {
            let cause = "`share_threshold` needs a `value` with a wildcard, such as `files/*`";
            return Err(Fault::new(fields.position("share_threshold"), cause));
        }
        if is_set(fields, "quota_mode")? {
            let message =
                "`quota_mode` is ignored: this limit refuses a request by itself, as any other does";
            warnings.push(fields.position("quota_mode"), message);
        }
        is_set(fields, "detailed_metric")?;
        is_set(fields, "value_to_metric")?;
        let is_shadow = is_set(fields, "shadow_mode")?;
        if is_shadow && !fields.has("rate_limit") {
            let message =
                "`shadow_mode` has no effect without a `rate_limit`; nested descriptors need their own";
            warnings.push(fields.position("shadow_mode"), message);
        }

        let counts_each_value = value.is_none() || (is_wildcard && !shares);
        let path = Path { is_keyed: path.is_keyed || counts_each_value, ..path };
        let limit = fields.optional("rate_limit", |field| {
            RATE_LIMIT
                .read(field.node, warnings, |fields, warnings| self.limit(fields, path, is_shadow, warnings))
        })?;
        let nested = fields.optional("descriptors", Field::list)?.unwrap_or_default();
        let descriptors = self.level(nested, Path { name: &format!("{},", path.name), ..path }, warnings)?;
        Ok(EnvoyDescriptor { counts_each_value, limit, descriptors })
    }

    fn limit(
        &mut self,
        fields: Fields<'_>,
        path: Path<'_>,
        is_shadow: bool,
        warnings: &mut Warnings,
    ) -> Read<EnvoyLimit> {
        let name = fields.optional("name", Field::string)?.unwrap_or_default();
        let replaces = self.replaces(fields, &name, warnings)?;
        self.names.insert(name.clone());
        let (unit, requests) = (unit(fields)?, fields.optional("requests_per_unit", Field::count::<u32>)?);
        if let Some(unit) = unit {
            if requests.is_none() {
                warnings
                    .push(fields.at, "without `requests_per_unit` the limit is 0, and refuses every request");
            }
            let mut rule = unit.rule(path.name, requests.unwrap_or(0).into());
            rule.dry_run = is_shadow;
            let rule = if path.is_keyed { rule.by(EnvoyDomain::KEY) } else { rule };
            rule.validate().map_err(|invalid| Fault::new(fields.at, invalid.to_string()))?;
            self.rules.push(rule);
        }
        Ok(EnvoyLimit { resource: path.name.to_owned(), unit, name, replaces })
    }

    fn replaces(&mut self, fields: Fields<'_>, own: &str, warnings: &mut Warnings) -> Read<Vec<String>> {
        let mut names = Vec::new();
        for node in fields.optional("replaces", Field::list)?.unwrap_or_default() {
            let name = REPLACED.read(node, warnings, |fields, _| {
                filled(fields.required("name", REPLACED.what)?).map(str::to_owned)
            })?;
            if name == own {
                return Err(Fault::new(node.at, format!("the limit {} cannot replace itself", shown(own))));
            }
            self.replaced.push((node.at, name.clone()));
            names.push(name);
        }
        Ok(names)
    }

    fn warn_of_unknown_names(&self, warnings: &mut Warnings) {
        for (at, name) in self.replaced.iter().filter(|(_, name)| !self.names.contains(name)) {
            warnings.push(*at, format!("no limit has the name {}, so none is replaced", shown(name)));
        }
    }
}

/// `None` for a limit that is `unlimited`.
fn unit(fields: Fields<'_>) -> Read<Option<EnvoyUnit>> {
    match (fields.get("unit"), is_set(fields, "unlimited")?) {
        (Some(unit), true) => Err(Fault::new(unit.at, "`unit` cannot be combined with `unlimited`")),
        (Some(unit), false) => unit.keyword(EnvoyUnit::ALL.map(|unit| (unit.as_str(), unit))).map(Some),
        (None, true) => Ok(None),
        (None, false) => Err(Fault::new(fields.at, "`rate_limit` needs `unit`, or else `unlimited: true`")),
    }
}

fn is_set(fields: Fields<'_>, name: &str) -> Read<bool> {
    Ok(fields.optional(name, Field::flag)?.unwrap_or(false))
}

fn filled(field: Field<'_>) -> Read<&str> {
    Some(field.text()?).filter(|text| !text.is_empty()).ok_or_else(|| field.fault("must be a name"))
}

/// One part of a path, which `end` or a comma follows. No two paths may get the same name.
fn escaped(text: &str, end: char) -> String {
    let with_mark = |c| ['\\', ',', end].contains(&c).then_some('\\').into_iter().chain([c]);
    text.chars().flat_map(with_mark).collect()
}
