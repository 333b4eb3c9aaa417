//! Ant patterns for paths, as Spring 5.3 matches them, turned into regular expressions.

use regex_syntax::escape;
use regex_syntax::hir::{Class, ClassUnicode, ClassUnicodeRange, Hir, HirKind, Repetition};

use super::pattern;

/// Empty segments do not count, so one slash stands for any number.
const SLASHES: &str = "/+";
const ANY_SEGMENT: &str = "[^/]+";
/// Finding the end of each variable takes quadratic time at worst.
const LONGEST_PATTERN: usize = 2048;
const ANY_RUN: &str = "[^/]*";

/// Without a wildcard, Sentinel lets a pattern match nothing.
pub(super) fn has_wildcard(pattern: &str) -> bool {
    pattern.contains(['*', '?']) || pattern.split_once('{').is_some_and(|(_, rest)| rest.contains('}'))
}

pub(super) fn to_regex(pattern: &str) -> Result<String, String> {
    if pattern.len() > LONGEST_PATTERN {
        return Err(format!("an Ant pattern may have at most {LONGEST_PATTERN} bytes"));
    }
    let segments: Vec<_> = pattern.split('/').filter(|segment| !segment.is_empty()).collect();
    // Each segment brings the slashes before it, but for the first of a relative path.
    let (mut regex, mut is_first) = (String::new(), !pattern.starts_with('/'));
    for (index, segment) in segments.iter().enumerate() {
        let before = if is_first { "" } else { SLASHES };
        regex += &match *segment {
            "**" if is_first && index + 1 == segments.len() => return Ok("(?s:[^/].*)?".to_owned()),
            "**" if is_first => format!("(?:{ANY_SEGMENT}{SLASHES})*"),
            "**" => format!("(?:{SLASHES}{ANY_SEGMENT})*"),
            "*" if index + 1 == segments.len() && !segments.contains(&"**") && !is_first => {
                // It also takes the empty rest of a path that ends in a slash.
                let end = if pattern.ends_with('/') { SLASHES } else { "" };
                return Ok(format!("{regex}{SLASHES}(?:{ANY_SEGMENT}{end})?"));
            }
            segment => format!("{before}{}", one_segment(segment)?),
        };
        is_first &= *segment == "**";
    }
    Ok(match (segments.contains(&"**"), pattern.ends_with('/')) {
        (true, _) => regex + "/*",
        (false, true) => regex + SLASHES,
        (false, false) => regex,
    })
}

fn one_segment(segment: &str) -> Result<String, String> {
    let (mut parts, mut rest) = (Vec::new(), segment);
    while let Some(first) = rest.chars().next() {
        let (part, length) = match (first, variable(rest)) {
            (_, Some(inside)) => match inside.split_once(':') {
                Some((_, regex)) => {
                    (within_a_segment(regex, inside.len() + 2 == segment.len())?, inside.len() + 2)
                }
                None => (ANY_RUN.to_owned(), inside.len() + 2),
            },
            ('*', _) => (ANY_RUN.to_owned(), 1),
            ('?', _) => ("[^/]".to_owned(), 1),
            _ => (escape(&rest[..first.len_utf8()]), first.len_utf8()),
        };
        parts.push(part);
        rest = &rest[length..];
    }
    Ok(if parts.iter().all(|part| part == ANY_RUN) { ANY_SEGMENT.to_owned() } else { parts.concat() })
}

/// What stands between the brace that `text` starts with and the one that closes it.
fn variable(text: &str) -> Option<&str> {
    let inside = text.strip_prefix('{')?;
    let mut depth = 1;
    let end = inside.find(|c| {
        depth += i32::from(c == '{') - i32::from(c == '}');
        depth == 0
    })?;
    Some(&inside[..end]).filter(|inside| !inside.is_empty())
}

/// A variable's own expression, which must not reach into the next segment.
fn within_a_segment(regex: &str, is_all_of_it: bool) -> Result<String, String> {
    let regex = pattern::from_java_with_ascii_classes(regex);
    let parsed =
        regex_syntax::parse(&regex).map_err(|_| format!("`{regex}` is no valid regular expression"))?;
    let mut narrowed = without_slashes(&parsed);
    // No segment is empty.
    if let HirKind::Repetition(repetition) = narrowed.kind()
        && is_all_of_it
    {
        narrowed = Hir::repetition(Repetition { min: repetition.min.max(1), ..repetition.clone() });
    }
    Ok(format!("(?:{})", if narrowed == parsed { regex } else { narrowed.to_string() }))
}

fn without_slashes(hir: &Hir) -> Hir {
    let all = |parts: &[Hir]| parts.iter().map(without_slashes).collect();
    match hir.kind() {
        HirKind::Class(Class::Unicode(class)) => {
            let mut class = class.clone();
            class.difference(&ClassUnicode::new([ClassUnicodeRange::new('/', '/')]));
            Hir::class(Class::Unicode(class))
        }
        HirKind::Repetition(repetition) => Hir::repetition(repetition.with(without_slashes(&repetition.sub))),
        HirKind::Capture(capture) => without_slashes(&capture.sub),
        HirKind::Concat(parts) => Hir::concat(all(parts)),
        HirKind::Alternation(parts) => Hir::alternation(all(parts)),
        // The segment's own edges.
        HirKind::Look(look) if !look.as_char().is_alphabetic() || "Az".contains(look.as_char()) => {
            Hir::empty()
        }
        _ => hir.clone(),
    }
}

#[cfg(test)]
mod tests {
    use sluicegate_core::Engine;
    use sluicegate_slots::{Condition, FlowRule, RuleSet};

    #[test]
    fn no_segment_is_empty_and_a_relative_pattern_matches_no_absolute_path() {
        for (pattern, matching, other) in
            [("/a/{p:.*}", "/a/b", "/a/"), ("**", "a/b", "/"), ("**/b", "a/b", "/b")]
        {
            let (engine, paths) = (Engine::new(), Condition::regex(super::to_regex(pattern).unwrap()));
            engine.load(RuleSet::new().with(FlowRule::new("r", 0).when("path", paths))).unwrap();
            let matches = |path| engine.call("r").key("path", path).try_enter().is_err();
            assert!(matches(matching) && !matches(other), "{pattern}");
        }
    }
}
