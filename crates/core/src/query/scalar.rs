//! Parses values as numbers, sizes or dates, and comparisons as ranges of those.
//!
//! All of them lie on one scale, on which a date is its year plus a fraction. So `1999` and
//! `2004-05` compare correctly even in a custom field, which has no declared type.

use std::ops::{Bound, RangeInclusive};

use bytesize::Unit;
use chrono::{Datelike, FixedOffset, Months, NaiveDate, NaiveDateTime, TimeDelta, Timelike};

const SECONDS_IN_A_LEAP_YEAR: f64 = 366.0 * 86_400.0;

/// How the values of a field compare.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ValueKind {
    /// As dates, however loosely written.
    Date,
    /// As numbers or sizes.
    Number,
    /// As a number or an ISO date, whichever each value is.
    Open,
}

/// A value's position on the scale, encoded so that the integers sort as the values do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scalar {
    /// A number, or a size in bytes.
    Number(u64),
    /// The first instant of a date.
    Date(u64),
}

/// The scalars that satisfy a comparison.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ScalarRange {
    /// The numbers, unless the field holds dates.
    pub numbers: Option<RangeInclusive<u64>>,
    /// The dates, if the bounds are dates.
    pub dates: Option<RangeInclusive<u64>>,
}

impl ValueKind {
    /// The kind of a record's field, or of a grant's.
    pub fn of(field: &str, in_grant: bool) -> Self {
        match (field, in_grant) {
            ("date" | "available_from" | "published", false) | ("from" | "until", true) => {
                Self::Date
            }
            ("age_min" | "age_max" | "version" | "size", false) | ("price", true) => Self::Number,
            _ => Self::Open,
        }
    }

    /// Parses a record's folded value.
    pub fn parse_scalar(self, folded: &str) -> Option<Scalar> {
        let as_number = || number(folded).map(Scalar::Number);
        match self {
            Self::Date => loose_date(folded).map(Scalar::Date),
            Self::Number => as_number(),
            Self::Open => as_number().or_else(|| Some(Scalar::Date(*period(folded)?.start()))),
        }
    }

    /// The range between folded bounds, if they parse as this kind.
    pub(super) fn span(self, low: Bound<&str>, high: Bound<&str>) -> Option<ScalarRange> {
        let point = |text: &str| number(text).map(|at| at..=at);
        let span = match self {
            Self::Date => ScalarRange { numbers: None, dates: between(low, high, year_or_period) },
            Self::Number => ScalarRange { numbers: between(low, high, point), dates: None },
            Self::Open => ScalarRange {
                numbers: between(low, high, |text| point(text).or_else(|| period(text))),
                dates: between(low, high, period),
            },
        };
        (span.numbers.is_some() || span.dates.is_some()).then_some(span)
    }

    /// What a bound should look like, for error messages.
    pub(super) fn example(self) -> &'static str {
        match self {
            Self::Date => "a date such as 2004, 2004-05 or 2004-05-17",
            Self::Number => "a number such as 0.99 or a size such as 10MiB",
            Self::Open => "a number, a size such as 10MiB or a date such as 2004-05-17",
        }
    }
}

impl Scalar {
    /// The position on the scale.
    pub fn ordinal(self) -> u64 {
        let (Self::Number(ordinal) | Self::Date(ordinal)) = self;
        ordinal
    }

    /// The calendar year of a date's ordinal. An ordinal beyond all dates gives the first or last
    /// year.
    pub fn year(ordinal: u64) -> i32 {
        let ordinal = ordinal.clamp(encode(-1.0), encode(10_000.0));
        f64::from_bits(if ordinal >> 63 == 1 { ordinal ^ (1 << 63) } else { !ordinal }).floor()
            as i32
    }
}

impl ScalarRange {
    /// Whether `scalar` satisfies the comparison.
    pub fn contains(&self, scalar: Scalar) -> bool {
        let range = match scalar {
            Scalar::Number(_) => &self.numbers,
            Scalar::Date(_) => &self.dates,
        };
        range.as_ref().is_some_and(|range| range.contains(&scalar.ordinal()))
    }

    pub(super) fn is_empty(&self) -> bool {
        self.numbers.iter().chain(&self.dates).all(RangeInclusive::is_empty)
    }
}

fn between(
    low: Bound<&str>,
    high: Bound<&str>,
    parse: impl Fn(&str) -> Option<RangeInclusive<u64>>,
) -> Option<RangeInclusive<u64>> {
    let first = match low {
        Bound::Included(text) => *parse(text)?.start(),
        Bound::Excluded(text) => parse(text)?.end() + 1,
        Bound::Unbounded => u64::MIN,
    };
    let last = match high {
        Bound::Included(text) => *parse(text)?.end(),
        Bound::Excluded(text) => parse(text)?.start() - 1,
        Bound::Unbounded => u64::MAX,
    };
    Some(first..=last)
}

/// Maps a float to an integer of the same order. Only a NaN would reach either end of `u64`, so
/// adding or subtracting one cannot overflow.
fn encode(value: f64) -> u64 {
    // Adding zero turns -0 into 0.
    let bits = (value + 0.0).to_bits();
    if bits >> 63 == 0 { bits | (1 << 63) } else { !bits }
}

/// A decimal number, perhaps with a unit of size.
fn number(text: &str) -> Option<u64> {
    let unit = text.trim_start_matches(|c: char| c.is_ascii_digit() || "+-.".contains(c));
    let digits = &text[..text.len() - unit.len()];
    if !digits.ends_with(|c: char| c.is_ascii_digit()) {
        return None;
    }
    let value: f64 = digits.parse().ok()?;
    // Without its B, a unit may as well be metres or minutes.
    let value = match unit.trim_start() {
        "" => value,
        unit if unit.ends_with('b') => value * unit.parse::<Unit>().ok()?,
        _ => return None,
    };
    Some(encode(value))
}

fn digits(text: &str, count: usize) -> Option<u32> {
    (text.len() == count && text.bytes().all(|byte| byte.is_ascii_digit()))
        .then(|| text.parse().ok())?
}

fn instant(time: NaiveDateTime) -> u64 {
    let seconds = time.ordinal0() * 86_400 + time.num_seconds_from_midnight();
    encode(f64::from(time.year()) + f64::from(seconds) / SECONDS_IN_A_LEAP_YEAR)
}

/// An ISO 8601 year, month, day, minute or second, from its first instant to its last.
fn period(text: &str) -> Option<RangeInclusive<u64>> {
    let year = digits(text.get(..4)?, 4)?;
    let (date, time) = text.split_once(['t', ' ']).map_or((text, None), |(d, t)| (d, Some(t)));
    let day = |month, day| NaiveDate::from_ymd_opt(year as i32, month, day)?.and_hms_opt(0, 0, 0);
    let (start, end) = match (date.get(4..)?.split('-').collect::<Vec<_>>().as_slice(), time) {
        ([""], None) => (day(1, 1)?, day(1, 1)? + Months::new(12)),
        (["", month], None) => {
            let start = day(digits(month, 2)?, 1)?;
            (start, start + Months::new(1))
        }
        (["", month, day_of_month], time) => {
            let midnight = day(digits(month, 2)?, digits(day_of_month, 2)?)?;
            let (offset, length) = time.map_or(Some((0, 86_400)), time_of_day)?;
            let start = midnight + TimeDelta::seconds(offset);
            (start, start + TimeDelta::seconds(length))
        }
        _ => return None,
    };
    Some(instant(start)..=instant(end) - 1)
}

/// Seconds from midnight UTC, and how many seconds the time covers.
fn time_of_day(text: &str) -> Option<(i64, i64)> {
    let (clock, zone) = text.split_at(text.find(['z', '+', '-']).unwrap_or(text.len()));
    let utc_offset = match zone {
        "" | "z" => 0,
        zone => zone.parse::<FixedOffset>().ok()?.local_minus_utc(),
    };
    let mut parts = clock.split('.').next()?.splitn(3, ':');
    let hour = digits(parts.next()?, 2).filter(|&hour| hour < 24)?;
    let minute = digits(parts.next()?, 2).filter(|&minute| minute < 60)?;
    let (second, length) = match parts.next() {
        Some(second) => (digits(second, 2).filter(|&second| second <= 60)?, 1),
        None => (0, 60),
    };
    Some((i64::from(hour * 3600 + minute * 60 + second) - i64::from(utc_offset), length))
}

/// Where only a date can be meant, a year needs no leading zeros.
fn year_or_period(text: &str) -> Option<RangeInclusive<u64>> {
    if (1..4).contains(&text.len()) { period(&format!("{text:0>4}")) } else { period(text) }
}

/// A catalogue's date: ISO 8601 where it starts so, or else the first year that it names.
fn loose_date(text: &str) -> Option<u64> {
    let run = |length| text.split(|c: char| !c.is_ascii_digit()).find(|run| run.len() == length);
    let compact = |day: &str| period(&format!("{}-{}-{}", &day[..4], &day[4..6], &day[6..]));
    let period = year_or_period(text)
        .or_else(|| period(text.get(..10)?))
        .or_else(|| period(run(4)?))
        .or_else(|| compact(run(8)?))
        .or_else(|| year_or_period(run(3)?))?;
    Some(*period.start())
}
