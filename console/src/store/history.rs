//! An hour of figures by the second, and a week by the minute.

use ring::digest::{Context, SHA256};
use rusqlite::{Connection, OptionalExtension, Result, params};
use serde::Serialize;
use sluicegate_core::internal::lock;

use super::Store;
use crate::fleet::{LATEST_ARRIVAL, SettledSecond};

const HOUR: u64 = 3600;
const WEEK: u64 = 7 * 24 * HOUR;
const MINUTE: u64 = 60;
const FIGURES: &str =
    "passed, blocked, failed, in_flight, p50_micros, p99_micros, mean_micros, flow_limit, concurrency_limit";

/// Part of the stored format. An application's name has no control character, so the zero parts the two.
fn series_of(app: &str, resource: Option<&str>) -> i64 {
    let mut hash = Context::new(&SHA256);
    hash.update(app.as_bytes());
    if let Some(resource) = resource {
        hash.update(b"\0");
        hash.update(resource.as_bytes());
    }
    hash.finish().as_ref().first_chunk().copied().map_or(0, i64::from_be_bytes)
}

/// The seconds up to `end` that a chart shows.
#[derive(Clone, Copy)]
pub(crate) struct Span {
    pub(crate) end: u64,
    pub(crate) seconds: u64,
}

impl Span {
    pub(crate) const LONGEST: u64 = WEEK;
}

/// Columns for a chart. A value is null where no instance reported.
#[derive(Debug, Default, Serialize)]
pub(crate) struct History {
    time: Vec<u64>,
    passed: Vec<Option<f32>>,
    blocked: Vec<Option<f32>>,
    errors: Vec<Option<f32>>,
    in_flight: Vec<Option<f32>>,
    p50_ms: Vec<Option<f32>>,
    p99_ms: Vec<Option<f32>>,
    latency_ms: Vec<Option<f32>>,
    flow_limit: Vec<Option<f32>>,
    concurrency_limit: Vec<Option<f32>>,
}

impl History {
    /// `row` has the stored figures, and `seconds` says how many of the step's seconds were reported.
    fn push(&mut self, time: u64, row: Option<[Option<f64>; 9]>, seconds: Option<f64>) {
        let [passed, blocked, errors, in_flight, p50, p99, mean, flow, concurrency] = row.unwrap_or_default();
        let rate = |sum: Option<f64>| Some((sum.unwrap_or(0.0) / seconds?) as f32);
        let part = |value: Option<f64>, divisor: f64| Some((value? / divisor) as f32);
        self.time.push(time);
        self.passed.push(rate(passed));
        self.blocked.push(rate(blocked));
        self.errors.push(rate(errors));
        self.in_flight.push(rate(in_flight));
        self.p50_ms.push(part(p50, 1e3));
        self.p99_ms.push(part(p99, 1e3));
        self.latency_ms.push(part(mean, 1e3));
        self.flow_limit.push(part(flow, 1.0));
        self.concurrency_limit.push(part(concurrency, 1.0));
    }
}

impl Store {
    /// A failure is logged and shown, and the console goes on without these seconds.
    pub(crate) fn record(&self, now: u64, seconds: &[SettledSecond]) {
        let fault = match self.try_record(now, seconds) {
            Ok(true) => None,
            Ok(false) => Some(
                "no history is kept, because the revisions fill the database; raise --max-disk".to_owned(),
            ),
            Err(error) => Some(format!("history cannot be written: {error}")),
        };
        if let Some(fault) = self.fault.note(fault) {
            tracing::error!("{fault}");
        }
    }

    pub(crate) fn fault(&self) -> Option<String> {
        self.fault.get()
    }

    /// False if the database is too large even without history.
    fn try_record(&self, now: u64, seconds: &[SettledSecond]) -> Result<bool> {
        let mut writer = lock(&self.writer);
        let transaction = writer.transaction()?;
        insert(&transaction, seconds)?;
        sum_up_minutes(&transaction, now)?;
        for (table, kept) in [("seconds", HOUR + MINUTE), ("minutes", WEEK + HOUR)] {
            transaction
                .execute(&format!("DELETE FROM {table} WHERE time < ?"), [now.saturating_sub(kept)])?;
        }
        // A tenth is left for what the next second brings.
        let fits = || used_bytes(&transaction).map(|used| used <= self.max_bytes / 10 * 9);
        while !fits()? && forget_oldest(&transaction)? {}
        let fits = fits()?;
        transaction.commit().map(|()| fits)
    }

    pub(crate) fn history(&self, app: &str, resource: Option<&str>, span: Span) -> Result<History> {
        let (table, step, seconds) =
            if span.seconds <= HOUR { ("seconds", 1, "1") } else { ("minutes", MINUTE, "seconds") };
        let mut reader = lock(&self.reader);
        let snapshot = reader.transaction()?;
        let select = |columns| {
            snapshot.prepare_cached(&format!("SELECT {columns} FROM {table} WHERE time = ? AND series = ?"))
        };
        let (mut reported, mut figures) = (select(seconds)?, select(FIGURES)?);
        let (whole, series) = (series_of(app, None), series_of(app, resource));
        let mut history = History::default();
        for time in (span.end.saturating_sub(span.seconds) / step + 1..=span.end / step).map(|it| it * step) {
            let seconds = reported.query_row(params![time, whole], |row| row.get(0)).optional()?;
            let read = |row: &rusqlite::Row<'_>| Ok(std::array::from_fn(|column| row.get(column).ok()));
            let row =
                seconds.map_or(Ok(None), |_| figures.query_row(params![time, series], read).optional())?;
            history.push(time, row, seconds);
        }
        Ok(history)
    }
}

fn insert(connection: &Connection, seconds: &[SettledSecond]) -> Result<()> {
    let mut insert =
        connection.prepare_cached("INSERT OR REPLACE INTO seconds VALUES (?,?,?,?,?,?,?,?,?,?,?)")?;
    let mut rows = Vec::new();
    for SettledSecond { time, app, whole, resources } in seconds {
        rows.push((time, series_of(app, None), whole));
        rows.extend(resources.iter().map(|(name, figures)| (time, series_of(app, Some(name)), figures)));
    }
    rows.sort_unstable_by_key(|(time, series, _)| (*time, *series));
    for (time, series, it) in rows {
        let [p50, p99, mean] = [it.percentile(0.5), it.percentile(0.99), it.mean_latency()]
            .map(|milliseconds| milliseconds.map(|it| (it * 1e3) as i64));
        let (flow, concurrency) = (it.flow_limit.total(), it.concurrency_limit.total());
        insert.execute(params![
            time,
            series,
            it.passed,
            it.blocked,
            it.failed,
            it.in_flight,
            p50,
            p99,
            mean,
            flow,
            concurrency
        ])?;
    }
    Ok(())
}

/// Sums the first minute that has all its seconds and no row yet. It goes by what is stored, so a restart loses none.
fn sum_up_minutes(connection: &Connection, now: u64) -> Result<()> {
    let unsummed = "SELECT min(time) FROM seconds WHERE time > (SELECT coalesce(max(time), 0) FROM minutes WHERE time <= ?)";
    let first: Option<u64> = connection.query_row(unsummed, [now], |row| row.get(0))?;
    let Some(end) = first.map(|it| it.next_multiple_of(MINUTE)).filter(|end| end + LATEST_ARRIVAL < now)
    else {
        return Ok(());
    };
    // In floating point, since a sum of integers that overflows is an error.
    let weighted = |column| {
        format!(
            "CAST(sum({column} * 1.0 * max(passed, 1)) / sum(max(passed, 1) + 0.0 * {column}) AS INTEGER)"
        )
    };
    let (p50, mean) = (weighted("p50_micros"), weighted("mean_micros"));
    let sums = format!(
        "INSERT INTO minutes SELECT ?1, series, total(passed), total(blocked), total(failed), total(in_flight), {p50},
         max(p99_micros), {mean}, avg(flow_limit), avg(concurrency_limit), count(*)
         FROM seconds WHERE time > ?1 - {MINUTE} AND time <= ?1 GROUP BY series"
    );
    connection.execute(&sums, [end]).map(drop)
}

fn used_bytes(connection: &Connection) -> Result<u64> {
    let query = "SELECT (page_count - freelist_count) * page_size FROM pragma_page_count, pragma_freelist_count, pragma_page_size";
    connection.query_row(query, [], |row| row.get(0))
}

/// Takes one step from the table that spans more steps. False if both are empty.
fn forget_oldest(connection: &Connection) -> Result<bool> {
    let steps = |table: &str, step: u64| {
        let query =
            format!("SELECT ((SELECT max(time) FROM {table}) - (SELECT min(time) FROM {table})) / {step}");
        connection.query_row(&query, [], |row| row.get::<_, Option<u64>>(0))
    };
    let table = if steps("minutes", MINUTE)? > steps("seconds", 1)? { "minutes" } else { "seconds" };
    Ok(connection
        .execute(&format!("DELETE FROM {table} WHERE time = (SELECT min(time) FROM {table})"), [])?
        > 0)
}
