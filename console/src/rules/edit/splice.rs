//! A change to YAML or JSON, made at the positions that the reader found. `None` stands for a layout that is not
//! understood.

use std::ops::Range;

use serde_json::Value as Json;
use sluicegate_datasource::Format;
use sluicegate_datasource::tree::{Node, Value};

use super::change::{Change, Ordered, Step};

const INDENT: &str = "  ";

pub(super) fn apply(
    text: &str,
    format: Format,
    root: &Node<'_>,
    path: &[Step],
    change: &Change,
) -> Option<String> {
    let text = Text { text, format };
    let (last, parents) = path.split_last()?;
    // With the parent's own place in its mapping, for when all of it has to be rewritten.
    let (mut parent, mut owner) = (root, None);
    for step in parents {
        let child = find(parent, step)?;
        (owner, parent) = (Some((parent, child)), child.node);
    }
    match (find(parent, last), change) {
        (Some(child), Change::Put(value)) => text.replace(child, &text.spell(value)),
        (Some(child), Change::Remove) if children(parent).len() == 1 && !text.is_bracketed(parent) => {
            parent.items()?;
            let Some((_, section)) = owner else {
                return text.replace(Child { at: parent.at, node: parent }, "[]");
            };
            // In two steps, so that comments between the key and its last item stay.
            let without = text.remove(parent, child)?;
            Text { text: &without, format }.with([(at(text.after_colon(section)?), " []".to_owned())])
        }
        (Some(first), Change::Insert(item)) if *last == Step::Index(0) => {
            text.prepend(parent, first, &text.json(item))
        }
        (Some(next), Change::Insert(item)) => {
            let previous = children(parent).into_iter().take_while(|it| it.at != next.at).last();
            text.add_after(parent, previous, last, &Ordered::Value(item.clone()))
        }
        (Some(child), Change::Remove) => text.remove(parent, child),
        (None, Change::Put(value)) => match (last, owner) {
            // An empty section of a YAML document grows into lines, as people write them.
            (Step::Index(0), Some((mapping, section)))
                if !text.is_bracketed(mapping) && !text.holds_comment(parent) =>
            {
                let line = format!("\n{}{INDENT}- {}", text.indent_to(section.at), text.spell(value));
                let (colon, end) = (text.after_colon(section)?, text.end_of(parent)?);
                text.with([(colon..end, String::new()), (at(text.line_end(end)), line)])
            }
            _ => text.add_after(parent, children(parent).pop(), last, value),
        },
        (None, Change::Remove | Change::Insert(_)) => None,
    }
}

/// An item of a list, or an entry of a mapping, which begins at its key.
#[derive(Clone, Copy)]
struct Child<'n> {
    at: usize,
    node: &'n Node<'n>,
}

fn children<'n>(node: &'n Node<'n>) -> Vec<Child<'n>> {
    let items = node.items().unwrap_or_default().iter().map(|node| Child { at: node.at, node });
    items
        .chain(node.entries().unwrap_or_default().iter().map(|it| Child { at: it.at, node: &it.node }))
        .collect()
}

fn find<'n>(parent: &'n Node<'n>, step: &Step) -> Option<Child<'n>> {
    match step {
        Step::Key(key) => {
            parent.entries()?.iter().find(|it| it.key == *key).map(|it| Child { at: it.at, node: &it.node })
        }
        Step::Index(index) => parent.items()?.get(*index).map(|node| Child { at: node.at, node }),
    }
}

fn at(position: usize) -> Range<usize> {
    position..position
}

#[derive(Clone, Copy)]
struct Text<'t> {
    text: &'t str,
    format: Format,
}

impl Text<'_> {
    fn replace(self, child: Child<'_>, value: &str) -> Option<String> {
        let end = self.end_of(child.node)?;
        let is_beside_key = match child.node.value {
            Value::List(_) | Value::Map(_) => self.is_bracketed(child.node),
            ref scalar => !matches!(scalar, Value::Blank),
        };
        if is_beside_key || child.at == child.node.at {
            // A list of dashes begins at the first.
            let start = if self.is_bracketed(child.node) || child.node.items().is_none() {
                child.node.at
            } else {
                self.dash_before(child.node.at).unwrap_or(child.node.at)
            };
            return self.with([(start..end, value.to_owned())]);
        }
        let colon = self.after_colon(child)?;
        let end = if matches!(child.node.value, Value::Blank) { colon } else { end };
        self.with([(colon..end, format!(" {value}"))])
    }

    fn prepend(self, list: &Node<'_>, first: Child<'_>, item: &str) -> Option<String> {
        let (start, line) = match self.is_bracketed(list) {
            true if !self.starts_line(first.at) => return self.with([(at(first.at), format!("{item}, "))]),
            true => (first.at, format!("{item},")),
            false => (self.dash_before(first.at)?, format!("- {item}")),
        };
        // Comments above the first item stay with it.
        let is_comment = |line: &&str| ["#", "//"].iter().any(|sign| line.trim_start().starts_with(sign));
        let above = &self.text[..self.line_start(start)];
        let comments: usize = above.split_inclusive('\n').rev().take_while(is_comment).map(str::len).sum();
        self.with([(at(above.len() - comments), format!("{}{line}\n", self.indent_to(start)))])
    }

    /// Without `previous`, the parent is empty.
    fn add_after(
        self,
        parent: &Node<'_>,
        previous: Option<Child<'_>>,
        step: &Step,
        value: &Ordered,
    ) -> Option<String> {
        let is_bracketed = self.is_bracketed(parent);
        let new = match (step, value, previous) {
            (Step::Key(key), Ordered::Section(fields), Some(previous)) if !is_bracketed => {
                format!(
                    "{}:\n{}{INDENT}- {}",
                    self.name(key),
                    self.indent_to(previous.at),
                    self.mapping(fields.iter().map(|(k, v)| (k, v)))
                )
            }
            (Step::Key(key), ..) => format!("{}: {}", self.name(key), self.spell(value)),
            (Step::Index(_), ..) => self.spell(value),
        };
        let Some(previous) = previous else {
            let (inside, indent) = (parent.at + 1, self.indent_of_line(parent.at));
            let close = if self.text[inside..].starts_with([']', '}']) {
                format!("\n{indent}")
            } else {
                String::new()
            };
            return self.with([(at(inside), format!("\n{indent}{INDENT}{new}{close}"))]);
        };
        let end = self.end_of(previous.node)?;
        if !is_bracketed {
            let line = match step {
                Step::Key(_) => format!("\n{}{new}", self.indent_to(previous.at)),
                Step::Index(_) => format!("\n{}- {new}", self.indent_to(self.dash_before(previous.at)?)),
            };
            return self.with([(at(self.line_end(end)), line)]);
        }
        let (next, line_end) = (self.skip_blanks(end), self.line_end(end));
        let separator = if self.starts_line(previous.at) {
            format!("\n{}", self.indent_to(previous.at))
        } else {
            " ".to_owned()
        };
        if self.end_of(parent)? <= line_end
            || !self.starts_line(previous.at)
            || children(parent).iter().any(|it| (end..line_end).contains(&it.at))
            || self.text[end..line_end].contains("/*")
        {
            return self.with([(at(end), format!(",{separator}{new}"))]);
        }
        // After the line, so that a comment there stays with its rule.
        let (before, after) = if self.text[next..].starts_with(',') { ("", ",") } else { (",", "") };
        self.with([(at(end), before.to_owned()), (at(line_end), format!("{separator}{new}{after}"))])
    }

    fn remove(self, parent: &Node<'_>, child: Child<'_>) -> Option<String> {
        let siblings = children(parent);
        let place = siblings.iter().position(|it| it.at == child.at)?;
        let (mut start, mut end) = (child.at, self.end_of(child.node)?);
        let mut comma = at(0);
        if self.is_bracketed(parent) {
            let next = self.skip_blanks(end);
            if self.text[next..].starts_with(',') {
                end = next + 1;
            } else if let Some(previous) = place.checked_sub(1) {
                let after_previous = self.skip_blanks(self.end_of(siblings[previous].node)?);
                comma = after_previous..after_previous + 1;
            }
        } else if parent.items().is_some() {
            start = self.dash_before(start)?;
        } else if !self.starts_line(start) {
            // The first field after a dash, whose place the next takes.
            return self.with([(start..siblings.get(place + 1)?.at, String::new())]);
        }
        let line_end = self.line_end(end);
        let gone = if self.starts_line(start)
            && self.skip_blanks(end) >= line_end
            && !self.text[end..line_end].contains("/*")
        {
            self.line_start(start)..(line_end + 1).min(self.text.len())
        } else if comma.is_empty() {
            start..self.text.len() - self.text[end..].trim_start_matches(' ').len()
        } else {
            self.text[..start].trim_end_matches(' ').len()..end
        };
        self.with([(comma, String::new()), (gone, String::new())])
    }

    /// `None` unless the ranges are in order, apart and in the text. What an alias brings has its anchor's positions.
    fn with<const N: usize>(self, replacements: [(Range<usize>, String); N]) -> Option<String> {
        let (mut text, mut done) = (String::new(), 0);
        for (range, new) in replacements {
            text.extend([self.text.get(done..range.start)?, &new]);
            done = self.text.get(range.clone()).and(Some(range.end))?;
        }
        Some(text + self.text.get(done..)?)
    }

    fn is_bracketed(self, node: &Node<'_>) -> bool {
        self.text[node.at..].starts_with(['[', '{'])
    }

    fn holds_comment(self, empty: &Node<'_>) -> bool {
        self.is_bracketed(empty) && self.text[empty.at + 1..].trim_start().starts_with('#')
    }

    fn end_of(self, node: &Node<'_>) -> Option<usize> {
        let rest = self.text.get(node.at..)?;
        let word = || rest.find(|c: char| c.is_whitespace() || ",]}/".contains(c)).unwrap_or(rest.len());
        let length = match &node.value {
            _ if rest.starts_with('*') => word(),
            Value::Blank => return Some(self.text[..node.at].trim_end().len()),
            Value::Null => word(),
            Value::Text(text) => self.scalar_length(rest, text)?,
            Value::List(_) | Value::Map(_) => {
                let last = children(node).pop();
                let inner = last.map_or(Some(node.at + 1), |last| self.end_of(last.node))?;
                if !self.is_bracketed(node) {
                    return Some(inner);
                }
                let next = self.skip_blanks(inner);
                let close =
                    if self.text[next..].starts_with(',') { self.skip_blanks(next + 1) } else { next };
                return self.text[close..].starts_with([']', '}']).then_some(close + 1);
            }
        };
        Some(node.at + length)
    }

    fn scalar_length(self, rest: &str, value: &str) -> Option<usize> {
        let Some(quote) = rest.bytes().next().filter(|first| b"\"'".contains(first)) else {
            return rest.get(..value.len()).filter(|it| it.eq_ignore_ascii_case(value)).map(str::len);
        };
        let doubles_quotes = quote == b'\'' && self.format == Format::Yaml;
        let (bytes, mut index) = (rest.as_bytes(), 1);
        loop {
            index += match *bytes.get(index)? {
                b'\\' if !doubles_quotes => 2,
                b'\'' if doubles_quotes && bytes.get(index + 1) == Some(&quote) => 2,
                byte if byte == quote => return Some(index + 1),
                _ => 1,
            };
        }
    }

    /// The keys of rules and sections have no colon of their own.
    fn after_colon(self, entry: Child<'_>) -> Option<usize> {
        Some(entry.at + self.text[entry.at..].find(':')? + 1)
    }

    /// Passes over white space and comments.
    fn skip_blanks(self, from: usize) -> usize {
        let mut rest = &self.text[from..];
        loop {
            rest = rest.trim_start();
            let end = match rest.as_bytes() {
                [b'#', ..] | [b'/', b'/', ..] => "\n",
                [b'/', b'*', ..] => "*/",
                _ => return self.text.len() - rest.len(),
            };
            rest = rest.split_once(end).map_or("", |(_, after)| after);
        }
    }

    /// An anchor may stand between a dash and its item.
    fn dash_before(self, item: usize) -> Option<usize> {
        let before = self.text[..item].trim_end();
        let before = before
            .rsplit_once(" &")
            .filter(|(_, name)| !name.contains(char::is_whitespace))
            .map_or(before, |(it, _)| it);
        Some(before.trim_end().strip_suffix('-')?.len())
    }

    fn line_start(self, within: usize) -> usize {
        self.text[..within].rfind('\n').map_or(0, |end| end + 1)
    }

    fn line_end(self, within: usize) -> usize {
        self.text[within..].find('\n').map_or(self.text.len(), |end| within + end)
    }

    fn starts_line(self, position: usize) -> bool {
        self.text[self.line_start(position)..position].trim().is_empty()
    }

    /// The white space that reaches as far as a position does in its line.
    fn indent_to(self, position: usize) -> String {
        self.text[self.line_start(position)..position]
            .chars()
            .map(|c| if c == '\t' { c } else { ' ' })
            .collect()
    }

    fn indent_of_line(self, within: usize) -> String {
        self.text[self.line_start(within)..].chars().take_while(|c| " \t".contains(*c)).collect()
    }

    fn spell(self, value: &Ordered) -> String {
        match value {
            Ordered::Value(value) => self.json(value),
            Ordered::Rule(fields) => self.mapping(fields.iter().map(|(name, value)| (name, value))),
            Ordered::Section(fields) => {
                format!("[{}]", self.mapping(fields.iter().map(|(name, value)| (name, value))))
            }
        }
    }

    fn json(self, value: &Json) -> String {
        match value {
            Json::String(text) => self.name(text),
            Json::Array(items) => {
                format!("[{}]", items.iter().map(|it| self.json(it)).collect::<Vec<_>>().join(", "))
            }
            Json::Object(fields) => self.mapping(fields.iter()),
            other => other.to_string(),
        }
    }

    fn mapping<'f>(self, fields: impl Iterator<Item = (&'f String, &'f Json)>) -> String {
        let pairs: Vec<_> =
            fields.map(|(name, value)| format!("{}: {}", self.name(name), self.json(value))).collect();
        if pairs.is_empty() { "{}".to_owned() } else { format!("{{ {} }}", pairs.join(", ")) }
    }

    fn name(self, text: &str) -> String {
        let is_duration = text.starts_with(|c: char| c.is_ascii_digit())
            && text.ends_with(['s', 'm', 'h'])
            && text.bytes().all(|byte| byte.is_ascii_alphanumeric());
        if is_duration && self.format == Format::Yaml { text.to_owned() } else { self.format.spell(text) }
    }
}
