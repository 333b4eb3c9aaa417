//! Reading weights and times as requests spell them. Anything else is no value.

use std::num::IntErrorKind;
use std::time::Duration;

/// A longer wait is taken for a wrong clock or a forged header.
const LONGEST_QUEUEING: Duration = Duration::from_secs(300);

/// One that is too large is the largest, so that it is no way to pay less.
pub(crate) fn whole_number(text: &str) -> Option<u32> {
    match text.trim().parse() {
        Ok(weight) => Some(weight),
        Err(error) => {
            (*std::num::ParseIntError::kind(&error) == IntErrorKind::PosOverflow).then_some(u32::MAX)
        }
    }
}

/// Milliseconds, or a duration with its unit.
pub(crate) fn timeout(text: &str) -> Option<Duration> {
    let text = text.trim();
    text.parse().map(Duration::from_millis).or_else(|_| humantime::parse_duration(text)).ok()
}

/// The value of `grpc-timeout`: at most eight digits, and a letter for the unit.
pub fn grpc_timeout(text: &str) -> Option<Duration> {
    let (digits, unit) = text.split_at_checked(text.len().checked_sub(1)?)?;
    if digits.len() > 8 || !digits.bytes().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    let unit = match unit {
        "H" => Duration::from_secs(3_600),
        "M" => Duration::from_secs(60),
        "S" => Duration::from_secs(1),
        "m" => Duration::from_millis(1),
        "u" => Duration::from_micros(1),
        "n" => Duration::from_nanos(1),
        _ => return None,
    };
    Some(unit * digits.parse().ok()?)
}

/// How long before `now` a proxy took the request in. Proxies write the time since the Unix epoch, some after `t=`, in
/// any of four units, of which only one gives a time near now.
pub(crate) fn time_since(text: &str, now: Duration) -> Option<Duration> {
    let text = text.trim();
    let number: f64 = text.strip_prefix("t=").unwrap_or(text).parse().ok()?;
    let mut times =
        [1.0, 1e3, 1e6, 1e9].into_iter().filter_map(|unit| Duration::try_from_secs_f64(number / unit).ok());
    times.find(|time| time.abs_diff(now) <= LONGEST_QUEUEING).map(|time| now.saturating_sub(time))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_arrival_is_read_in_any_unit_and_only_if_it_is_near() {
        let since = |text| {
            time_since(text, Duration::from_secs(1_800_000_001)).map(|it| (it.as_micros() + 500) / 1_000)
        };
        for text in ["t=1800000000.750", "1800000000750", "t=1800000000750000", "1800000000750000000"] {
            assert_eq!(since(text), Some(250), "{text}");
        }
        assert_eq!(since("1800000002"), Some(0));
        for text in ["", "0", "t=", "-1800000000", "NaN", "inf", "1700000000", "1e400"] {
            assert_eq!(since(text), None, "{text}");
        }
    }

    #[test]
    fn a_grpc_timeout_has_eight_digits_at_most_and_a_unit_whose_case_matters() {
        let read = ["2H", "2M", "2S", "2m", "2u", "2n", "99999999H"]
            .map(|text| grpc_timeout(text).unwrap().as_nanos());
        assert_eq!(read[..6], [7_200_000_000_000, 120_000_000_000, 2_000_000_000, 2_000_000, 2_000, 2]);
        for text in ["", "S", "2", "2s", "+2S", "-2S", "1.5S", "123456789S", "2é"] {
            assert_eq!(grpc_timeout(text), None, "{text}");
        }
    }

    #[test]
    fn a_timeout_without_a_unit_is_in_milliseconds() {
        let read = ["250", " 2s", "1m 5ms", "soon", "-1", ""].map(|text| Some(timeout(text)?.as_millis()));
        assert_eq!(read, [Some(250), Some(2_000), Some(60_005), None, None, None]);
    }
}
