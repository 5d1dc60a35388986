//! Times as people type them.

use chrono::{DateTime, NaiveDate, NaiveTime};

/// The last second of the year 9999, beyond which RFC 3339 cannot write a time.
const MAX_TIME: i64 = 253_402_300_799;

/// Which end of a day a bare date stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DayEdge {
    /// Its first second, in UTC.
    Start,
    /// The first second of the next day, so that the day itself is included.
    End,
}

/// A time that cannot be read.
#[derive(Debug, thiserror::Error)]
#[error(
    "{0:?} is not a time: write a date such as 2027-03-01, an instant such as \
     2027-03-01T09:00:00+01:00, or a span from now such as 30d"
)]
pub struct TimeError(String);

/// Reads a date, an RFC 3339 instant or a span from `now`, as seconds since 1970.
pub fn parse_time(text: &str, now: i64, edge: DayEdge) -> Result<i64, TimeError> {
    let text = text.trim();
    let seconds = if let Ok(instant) = DateTime::parse_from_rfc3339(text) {
        Some(instant.timestamp())
    } else if let Ok(date) = NaiveDate::parse_from_str(text, "%Y-%m-%d") {
        let day = if edge == DayEdge::End { date.succ_opt() } else { Some(date) };
        day.map(start_of)
    } else {
        let span = humantime::parse_duration(text).ok();
        span.and_then(|span| now.checked_add_unsigned(span.as_secs()))
    };
    let valid = seconds.filter(|seconds| (0..=MAX_TIME).contains(seconds));
    valid.ok_or_else(|| TimeError(format!("{text:.80}")))
}

/// The first second of a day in UTC.
pub(crate) fn start_of(day: NaiveDate) -> i64 {
    day.and_time(NaiveTime::MIN).and_utc().timestamp()
}

/// The current time in milliseconds since 1970.
pub fn unix_millis() -> i64 {
    chrono::Utc::now().timestamp_millis()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_is_a_date_an_instant_or_a_span_and_an_end_includes_its_day() {
        let read = |text, edge| parse_time(text, 100, edge).ok();
        assert_eq!(read("1970-01-02", DayEdge::Start), Some(86_400));
        assert_eq!(read(" 1970-01-02 ", DayEdge::End), Some(172_800));
        assert_eq!(read("1970-01-02T01:00:00+01:00", DayEdge::End), Some(86_400));
        assert_eq!(read("5s", DayEdge::End), Some(105));
        for bad in ["", "soon", "2027-02-30", "2027-03-01T09:00", "99999999y", "1969-12-30"] {
            assert_eq!(read(bad, DayEdge::Start), None, "{bad}");
        }
    }
}
