//! Does to an engine what each line of a trace says.

use std::collections::HashSet;
use std::fmt::Write;
use std::time::Duration;

use sluicegate_core::internal::Review;
use sluicegate_core::{Engine, Entry, ManualClock, Outcome, Reservation};
use sluicegate_datasource::{Document, Format, ReadOptions};
use sluicegate_slots::RuleSet;

use super::Audience;
use super::event::{Enter, Event, FIGURES, Header, Recorded, millis};
use super::open_calls::{MAX_OPEN_CALLS, OpenCalls};
use super::summary::Summary;
use super::trace::Line;
use crate::Result;
use crate::json::{self, Fault, Object};
use crate::millis::Millis;
use crate::output::quoted;
use crate::verdict::Verdict;

const MAX_WARNINGS: usize = 1000;
/// The engine's clock stops here, in the year 2262.
const END_OF_TIME: Duration = Duration::from_nanos(1 << 63);

pub(super) struct Player {
    clock: ManualClock,
    engine: Engine,
    /// Waits for the first line, which sets the clock.
    tried: Option<RuleSet>,
    is_trial: bool,
    /// Known after the first line.
    start: Option<Duration>,
    elapsed: Duration,
    open: OpenCalls,
    /// How many calls were not kept open, and may still have an `exit` to come.
    unheld: u64,
    summary: Summary,
    warned: HashSet<String>,
}

/// The line that is being played, and where what comes of it goes.
struct LineContext<'a, 'l> {
    line: &'a Line<'l>,
    result: &'a mut String,
    audience: &'a mut dyn Audience,
}

impl Player {
    pub(super) fn new(tried: Option<RuleSet>) -> Self {
        let clock = ManualClock::new();
        let engine = Engine::with_clock(clock.clone());
        Self {
            summary: Summary::new(engine.limits().clone()),
            clock,
            engine,
            is_trial: tried.is_some(),
            tried,
            start: None,
            elapsed: Duration::ZERO,
            open: OpenCalls::default(),
            unheld: 0,
            warned: HashSet::new(),
        }
    }

    /// A sentence for each rule in force that has met no call.
    pub(super) fn silent_rules(&self) -> impl Iterator<Item = String> {
        self.engine.review(Review::Final).into_iter().map(|notice| notice.message).take(MAX_WARNINGS)
    }

    pub(super) fn into_summary(self) -> Summary {
        self.summary
    }

    /// Appends the line's result, if it has one, to `result`.
    pub(super) fn play(
        &mut self,
        line: &Line<'_>,
        result: &mut String,
        audience: &mut dyn Audience,
    ) -> Result {
        let context = &mut LineContext { line, result, audience };
        let locate = |fault: Fault<'_>| line.locate(fault.at, fault.cause);
        let mut object = Object::parse(line.text).map_err(locate)?;
        match (object.take("op"), object.take("t")) {
            (Some(op), Some(t)) => {
                let event = Event::take(&op, &mut object).map_err(locate)?;
                if self.start.is_none() {
                    self.begin(&Header { start: Duration::ZERO, rules: None }, context)?;
                }
                self.move_to(millis(&t).map_err(locate)?).map_err(|cause| line.locate(t.raw, cause))?;
                self.act(event, context)?;
            }
            (None, None) if self.start.is_none() => {
                self.begin(&Header::take(&mut object).map_err(locate)?, context)?
            }
            (None, _) => return Err(line.locate(line.text, "`op` is missing").into()),
            (_, None) => return Err(line.locate(line.text, "`t` is missing").into()),
        }
        for field in object.rest() {
            self.warn(context, field.raw, format!("unknown field {} is ignored", quoted(&field.name)));
        }
        Ok(())
    }

    fn begin(&mut self, header: &Header<'_>, context: &mut LineContext<'_, '_>) -> Result {
        self.start = Some(header.start);
        self.clock.set(header.start);
        match (self.tried.take(), header.rules) {
            (Some(rules), _) => self.install(rules, context),
            (None, Some(rules)) => self.load(rules, context),
            (None, None) => {
                self.warn(
                    context,
                    context.line.text,
                    "the trace starts with no rules; --rules gives it some".into(),
                );
                Ok(())
            }
        }
    }

    fn move_to(&mut self, elapsed: Duration) -> Result<(), String> {
        if elapsed < self.elapsed {
            let (before, now) = (Millis(self.elapsed), Millis(elapsed));
            return Err(format!("`t` goes back from {before} to {now}; sort the trace by time"));
        }
        let now = self.start.unwrap_or_default() + elapsed;
        if now >= END_OF_TIME {
            return Err("`start_ms` plus `t` is past the year 2262; both are in milliseconds".to_owned());
        }
        self.elapsed = elapsed;
        self.clock.set(now);
        Ok(())
    }

    fn act(&mut self, event: Event<'_>, context: &mut LineContext<'_, '_>) -> Result {
        match event {
            Event::Enter(enter) => self.enter(&enter, context),
            Event::Exit { id, failed } => {
                self.exit(id, failed, context);
                Ok(())
            }
            Event::Stats { resource, recorded } => self.stats(&resource, recorded, context),
            Event::Load { rules } => {
                if self.is_trial {
                    self.warn(context, rules, "this `load` replaces the rules of --rules".into());
                }
                self.load(rules, context)
            }
        }
    }

    fn enter(&mut self, enter: &Enter<'_>, context: &mut LineContext<'_, '_>) -> Result {
        if let Some(earlier) = self.open.line_of(enter.id) {
            let cause = format!("the call with this `id` on line {earlier} has not ended");
            return Err(context.line.locate(enter.id, cause).into());
        }
        let mut call = enter.description.call(&self.engine);
        if let Some(request) = &enter.request {
            call = call.keys_from(&**request);
        }
        if enter.inbound {
            call = call.inbound();
        }
        if enter.prioritized {
            call = call.prioritized();
        }
        let decided = call.counted_on_arrival().reserve();
        let verdict =
            decided.as_ref().map_or_else(Verdict::Refuse, |place| Verdict::Pass { wait: place.delay() });
        writeln!(context.result, r#"{{"id":{},{verdict}}}"#, enter.id)?;
        self.summary.count(&enter.description.resource, verdict, enter.recorded);
        if let Some(recorded) = enter.recorded {
            self.summary.compare(recorded.agrees_with(verdict), context.line);
        }
        match decided.map(Reservation::into_entry) {
            Ok(entry) if enter.exits_at_once => end(entry, enter.failed),
            // The recording cannot say when or how a call would have ended that never ran.
            Ok(entry) if self.is_trial && matches!(enter.recorded, Some(Recorded::Refusal(_))) => {
                self.let_go(entry);
            }
            Ok(entry) => self.hold(enter.id, entry, context),
            Err(_) => self.unheld += u64::from(!enter.exits_at_once),
        }
        Ok(())
    }

    fn hold(&mut self, id: &str, entry: Entry<'static>, context: &mut LineContext<'_, '_>) {
        if let Some(oldest) = self.open.insert(id, context.line.number, entry) {
            self.let_go(oldest);
            let advice = "a call ends with an `exit` line, or at once with \"exit\":true";
            self.warn(
                context,
                id,
                format!("past {MAX_OPEN_CALLS} calls in flight the oldest are cancelled; {advice}"),
            );
        }
    }

    fn let_go(&mut self, entry: Entry<'_>) {
        entry.cancel();
        self.unheld += 1;
    }

    fn exit(&mut self, id: &str, failed: bool, context: &mut LineContext<'_, '_>) {
        match self.open.remove(id) {
            Some(entry) => end(entry, failed),
            // Remembering which calls were refused would take memory without bound.
            None if self.unheld > 0 => self.unheld -= 1,
            None => self.warn(context, id, "an `exit` of a call that is not in flight is ignored".into()),
        }
    }

    fn stats(
        &mut self,
        resource: &str,
        recorded: [Option<u64>; FIGURES.len()],
        context: &mut LineContext<'_, '_>,
    ) -> Result {
        let statistics =
            self.engine.find_resource(resource).map(|found| found.statistics()).unwrap_or_default();
        let second = statistics.last_second;
        let figures =
            [second.passed, second.blocked, second.completed(), second.failed, statistics.in_flight];
        write!(context.result, r#"{{"resource":{}"#, json::string(resource))?;
        for (name, figure) in FIGURES.iter().zip(figures) {
            write!(context.result, r#","{name}":{figure}"#)?;
        }
        context.result.push_str("}\n");
        if recorded.iter().any(Option::is_some) {
            let agrees = recorded.iter().zip(figures).all(|(then, now)| then.is_none_or(|then| then == now));
            self.summary.compare(agrees, context.line);
        }
        Ok(())
    }

    fn load(&mut self, rules: &str, context: &mut LineContext<'_, '_>) -> Result {
        let line = context.line;
        let document = Document::parse_trace_rules(rules, &ReadOptions::new().format(Format::Json))
            .map_err(|error| line.locate_within(rules, error.column(), error.message()))?;
        for warning in document.warnings() {
            if self.is_news(warning.message()) {
                context.audience.warn(&line.locate_within(rules, warning.column(), warning.message()));
            }
        }
        self.install(document.into_rules(), context)
    }

    fn install(&mut self, mut rules: RuleSet, context: &mut LineContext<'_, '_>) -> Result {
        let mut remarks = Vec::new();
        if let Some(system) = &mut rules.system {
            let readings = [
                ("max_cpu", &mut system.max_cpu),
                ("max_load", &mut system.max_load),
                ("max_memory", &mut system.max_memory),
            ];
            for (name, _) in readings.into_iter().filter_map(|(name, limit)| Some((name, limit.take()?))) {
                remarks
                    .push(format!("`{name}` is left out: it would read this machine, not the recorded one"));
            }
        }
        if rules.flow.iter().any(|rule| rule.shared) {
            remarks.push("rules with `shared` count only the calls of this trace".to_owned());
        }
        for remark in remarks.iter().filter(|remark| self.is_news(remark)) {
            context.audience.warn(remark);
        }
        Ok(self.engine.load(rules).map_err(|error| context.line.locate(context.line.text, error))?)
    }

    fn warn(&mut self, context: &mut LineContext<'_, '_>, at: &str, message: String) {
        if self.is_news(&message) {
            context.audience.warn(&context.line.locate(at, message));
        }
    }

    /// A warning is given once, since its cause may recur on every line.
    fn is_news(&mut self, message: &str) -> bool {
        self.warned.len() < MAX_WARNINGS
            && !self.warned.contains(message)
            && self.warned.insert(message.to_owned())
    }
}

fn end(entry: Entry<'_>, failed: bool) {
    entry.finish(if failed { Outcome::Failure } else { Outcome::Success });
}
