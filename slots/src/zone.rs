//! Time zones. Times are seconds since the Unix epoch.

/// UTC by default.
#[derive(Debug, Clone, Default)]
pub(crate) struct Zone(#[cfg(feature = "time-zones")] Option<jiff::tz::TimeZone>);

#[cfg(feature = "time-zones")]
impl Zone {
    pub(crate) fn named(name: &str) -> Result<Self, String> {
        let zone = jiff::tz::TimeZone::get(name).ok().filter(|zone| !zone.is_unknown());
        zone.map(|zone| Self(Some(zone)))
            .ok_or_else(|| format!("must be a name such as Asia/Shanghai, but is {name:?}"))
    }

    pub(crate) fn to_local(&self, seconds: i64) -> i64 {
        let offset = self.0.as_ref().zip(jiff::Timestamp::from_second(seconds).ok());
        seconds + offset.map_or(0, |(zone, time)| i64::from(zone.to_offset(time).seconds()))
    }

    /// A local time that was skipped stands for the end of the gap, and one that came twice for the first time.
    pub(crate) fn to_utc(&self, local: i64) -> i64 {
        let convert = |zone: &jiff::tz::TimeZone| {
            let civil = jiff::tz::Offset::UTC.to_datetime(jiff::Timestamp::from_second(local).ok()?);
            Some(zone.to_timestamp(civil).ok()?.as_second())
        };
        self.0.as_ref().and_then(convert).unwrap_or(local)
    }
}

#[cfg(not(feature = "time-zones"))]
impl Zone {
    pub(crate) fn named(name: &str) -> Result<Self, String> {
        let is_utc = name.eq_ignore_ascii_case("UTC");
        is_utc
            .then(Self::default)
            .ok_or_else(|| "needs the `time-zones` feature of the sluicegate crate".to_owned())
    }

    pub(crate) fn to_local(&self, seconds: i64) -> i64 {
        seconds
    }

    pub(crate) fn to_utc(&self, local: i64) -> i64 {
        local
    }
}
