//! Writes the text format directly, sparing the `prometheus` crate's allocations for each label and bucket.

use std::fmt::Write;
use std::time::Duration;

use prometheus::{Registry, TextEncoder};
use sluicegate_core::Engine;
use sluicegate_core::status::Statistics;

use super::family::{Family, Type};
use super::{Labels, Sink, latency_count, scrape};
use crate::body::Body;

/// Up to here, every whole `f64` is exactly an integer that prints the same.
const LARGEST_EXACT: f64 = (1u64 << 53) as f64;

/// The engine's metrics, then the registry's. Without `piece_bytes`, they are one piece.
pub(crate) fn render(
    engine: &Engine,
    registry: Option<&Registry>,
    piece_bytes: Option<usize>,
) -> prometheus::Result<Body> {
    let bound = |(bound, _): (Option<Duration>, _)| {
        bound.map_or_else(|| "+Inf".to_owned(), |bound| bound.as_secs_f64().to_string())
    };
    let bounds = Statistics::default().latency_histogram().map(bound).collect();
    let mut text = Text { bounds, piece_bytes, ..Text::default() };
    scrape(engine, &mut text);

    let mut others = registry.map(Registry::gather).unwrap_or_default();
    // The registry may hold a `Collector` too, and a name may come only once.
    others.retain(|other| !text.written.iter().any(|name| name == other.name()));
    TextEncoder::new().encode_utf8(&others, &mut text.out)?;
    text.body.push(text.out);
    Ok(text.body)
}

#[derive(Default)]
struct Text {
    body: Body,
    piece_bytes: Option<usize>,
    /// The piece that is being written.
    out: String,
    /// The present family's name.
    name: String,
    /// Its `HELP` and `TYPE` lines, until its first series comes.
    heading: String,
    /// The present series' labels, without braces.
    labels: String,
    bounds: Vec<String>,
    written: Vec<String>,
}

impl Text {
    fn begin_series(&mut self, labels: &Labels<'_>) {
        if self.piece_bytes.is_some_and(|bytes| self.out.len() >= bytes) {
            // The copy has no spare room, and the next piece need not grow.
            self.body.push(self.out.clone());
            self.out.clear();
        }
        if !self.heading.is_empty() {
            self.out.push_str(&self.heading);
            self.heading.clear();
            self.written.push(self.name.clone());
        }
        self.labels.clear();
        for (name, value) in labels {
            let comma = if self.labels.is_empty() { "" } else { "," };
            self.labels.extend([comma, name, "=\""]);
            push_escaped(&mut self.labels, value, b"\\\n\"");
            self.labels.push('"');
        }
    }

    fn line(&mut self, suffix: &str, value: f64) {
        self.out.extend([&self.name, suffix]);
        if !self.labels.is_empty() {
            self.out.extend(["{", &self.labels, "}"]);
        }
        end_line(&mut self.out, value);
    }
}

impl Sink for Text {
    fn family(&mut self, family: &Family<'_>) {
        self.name = family.full_name();
        self.heading.clear();
        if !family.help.is_empty() {
            self.heading.extend(["# HELP ", &self.name, " "]);
            push_escaped(&mut self.heading, family.help, b"\\\n");
            self.heading.push('\n');
        }
        let kind = match family.kind {
            Type::Counter => "counter",
            Type::Gauge => "gauge",
            Type::Histogram => "histogram",
        };
        self.heading.extend(["# TYPE ", &self.name, " ", kind, "\n"]);
    }

    fn value(&mut self, labels: &Labels<'_>, value: f64) {
        self.begin_series(labels);
        self.line("", value);
    }

    fn latencies(&mut self, labels: &Labels<'_>, statistics: &Statistics) {
        self.begin_series(labels);
        for (bound, (_, calls)) in self.bounds.iter().zip(statistics.latency_histogram()) {
            self.out.extend([&self.name, "_bucket{", &self.labels, ",le=\"", bound, "\"}"]);
            end_line(&mut self.out, calls as f64);
        }
        self.line("_sum", statistics.total.latency.as_secs_f64());
        self.line("_count", latency_count(statistics) as f64);
    }
}

fn end_line(out: &mut String, value: f64) {
    let is_count = value.is_sign_positive() && value < LARGEST_EXACT && value == value as u64 as f64;
    // Writing to a `String` cannot fail.
    let _ = if is_count { writeln!(out, " {}", value as u64) } else { writeln!(out, " {value}") };
}

fn push_escaped(out: &mut String, mut text: &str, special: &[u8]) {
    while let Some(at) = text.bytes().position(|byte| special.contains(&byte)) {
        let found = &text[at..=at];
        out.extend([&text[..at], "\\", if found == "\n" { "n" } else { found }]);
        text = &text[at + 1..];
    }
    out.push_str(text);
}
