//! Periods of days or months that begin at a time zone's midnight. Times are nanoseconds since the Unix epoch.

use crate::FlowRule;
use crate::zone::Zone;

const SECOND: i64 = 1_000_000_000;
const DAY: i64 = 86_400;
/// The calendar repeats every 400 years.
const DAYS_IN_ERA: i64 = 146_097;
const MONTHS_IN_ERA: i64 = 4800;

/// The periods of one rule, numbered from 1 on, with room before the epoch for zones that are behind UTC.
#[derive(Debug, Clone)]
pub struct Calendar {
    length: Length,
    zone: Zone,
}

#[derive(Debug, Clone, Copy)]
enum Length {
    Days(i64),
    Months(i64),
}

/// The day, counted from the epoch, on which a month begins, counted from January 1970.
fn first_day_of(month: i64) -> i64 {
    // Years are taken to begin in March, so that a leap day is the last of its year.
    let from_march = month + 1970 * 12 - 2;
    let (year, month) = (from_march.div_euclid(12), from_march.rem_euclid(12));
    year * 365 + year / 4 - year / 100 + year / 400 + (153 * month + 2) / 5 - 719_468
}

fn month_of(day: i64) -> i64 {
    let near = (day * MONTHS_IN_ERA).div_euclid(DAYS_IN_ERA);
    (near - 1..=near + 1).rfind(|month| first_day_of(*month) <= day).unwrap_or(near)
}

impl Calendar {
    /// `None` for a rule whose periods are all equally long and aligned to the epoch.
    pub fn of(rule: &FlowRule) -> Option<Self> {
        let length = match (rule.months, &rule.time_zone) {
            (None, None) => return None,
            (Some(months), _) => Length::Months(months.max(1).into()),
            (None, Some(_)) => Length::Days((rule.per.as_secs() as i64 / DAY).max(1)),
        };
        let zone = rule.time_zone.as_deref().and_then(|name| Zone::named(name).ok()).unwrap_or_default();
        Some(Self { length, zone })
    }

    /// The period that a time falls in.
    pub fn period_at(&self, time: u64) -> u64 {
        let day = self.zone.to_local((time / SECOND as u64) as i64).div_euclid(DAY);
        let number = match self.length {
            Length::Days(days) => day.div_euclid(days),
            Length::Months(months) => month_of(day).div_euclid(months),
        };
        let period = (number + 2) as u64;
        // Where clocks go back across midnight, the old date returns for a while.
        period + u64::from(self.start_of(period + 1) <= time)
    }

    /// The first nanosecond of a period.
    pub fn start_of(&self, period: u64) -> u64 {
        let day = match self.length {
            Length::Days(days) => (period as i64 - 2) * days,
            Length::Months(months) => first_day_of((period as i64 - 2) * months),
        };
        u64::try_from(self.zone.to_utc(day * DAY)).map_or(0, |seconds| seconds.saturating_mul(SECOND as u64))
    }
}
