//! Parses values as numbers, sizes, dates or durations, and comparisons as ranges of those.
//!
//! All of them lie on one scale, on which a date is its year plus a fraction. So `1999` and
//! `2004-05` compare correctly even in a custom field, which has no declared type.

use std::ops::{Bound, RangeInclusive};

use bytesize::Unit;

use super::dates::{first_year, period, query_period, record_date, year_or_period};
use super::duration::seconds;

/// Years further from year 0 than this are not read.
pub(super) const MAX_YEAR: i32 = 99_999;

/// How the values of a field compare.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ValueKind {
    /// As dates, however loosely written.
    Date,
    /// As numbers or sizes.
    Number,
    /// As durations, of which a plain number gives the seconds.
    Duration,
    /// As a number, an ISO date or a duration, whichever each value is.
    Open,
    /// As dates in the [legacy](super::LegacyQuery) dialect, which knows no era or century.
    LegacyDate,
}

/// A value's position on the scale, encoded so that the integers sort as the values do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scalar {
    /// A number, or a size in bytes.
    Number(u64),
    /// The first instant of a date.
    Date(u64),
    /// A duration, in a field that may hold anything.
    Duration(u64),
}

/// The scalars that satisfy a comparison.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ScalarRange {
    /// The numbers, unless the field holds dates.
    pub numbers: Option<RangeInclusive<u64>>,
    /// The dates, if the bounds are dates.
    pub dates: Option<RangeInclusive<u64>>,
    /// The durations, if the bounds are durations.
    pub durations: Option<RangeInclusive<u64>>,
}

impl ValueKind {
    /// The kind of a record's field, or of a grant's.
    pub fn of(field: &str, in_grant: bool) -> Self {
        match (field, in_grant) {
            ("date" | "available_from" | "published", false) | ("from" | "until", true) => {
                Self::Date
            }
            ("age_min" | "age_max" | "version" | "size", false) | ("price", true) => Self::Number,
            ("duration", false) => Self::Duration,
            _ => Self::Open,
        }
    }

    /// Parses a record's folded value.
    pub fn parse_scalar(self, folded: &str) -> Option<Scalar> {
        let as_number = || number(folded).map(Scalar::Number);
        match self {
            Self::Date => record_date(folded).map(Scalar::Date),
            Self::LegacyDate => first_year(folded).map(Scalar::Date),
            Self::Number => as_number(),
            Self::Duration => as_number().or_else(|| duration(folded, true).map(Scalar::Number)),
            Self::Open => as_number()
                .or_else(|| Some(Scalar::Date(*period(folded)?.start())))
                .or_else(|| duration(folded, false).map(Scalar::Duration)),
        }
    }

    /// The range between folded bounds, if they parse as this kind.
    pub(super) fn span(self, low: Bound<&str>, high: Bound<&str>) -> Option<ScalarRange> {
        let point = |text: &str| number(text).map(|at| at..=at);
        let length = |text: &str| duration(text, self == Self::Duration).map(|at| at..=at);
        let mut span = ScalarRange::default();
        match self {
            Self::Date => span.dates = between(low, high, query_period),
            Self::LegacyDate => span.dates = between(low, high, year_or_period),
            Self::Number => span.numbers = between(low, high, point),
            Self::Duration => span.numbers = between(low, high, |it| point(it).or(length(it))),
            Self::Open => {
                span.numbers = between(low, high, |text| point(text).or_else(|| period(text)));
                span.dates = between(low, high, period);
                span.durations = between(low, high, length);
            }
        }
        (span != ScalarRange::default()).then_some(span)
    }

    /// What a bound should look like, for error messages.
    pub(super) fn example(self) -> &'static str {
        match self {
            Self::Date | Self::LegacyDate => {
                "a date such as 2004, 2004-05-17, 1990s, 500BC or now-7d"
            }
            Self::Duration => "a duration such as 01:32:10, 95min or PT1H35M",
            Self::Number => "a number such as 0.99 or a size such as 10MiB",
            Self::Open => {
                "a number, a size such as 10MiB, a date such as 2004-05-17 or a duration such as 95min"
            }
        }
    }
}

impl Scalar {
    /// The position on the scale.
    pub fn ordinal(self) -> u64 {
        let (Self::Number(ordinal) | Self::Date(ordinal) | Self::Duration(ordinal)) = self;
        ordinal
    }

    /// The calendar year of a date's ordinal. An ordinal beyond all dates gives the first or last
    /// year.
    pub fn year(ordinal: u64) -> i32 {
        let ordinal = ordinal.clamp(encode((-MAX_YEAR).into()), encode(MAX_YEAR.into()));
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
            Scalar::Duration(_) => &self.durations,
        };
        range.as_ref().is_some_and(|range| range.contains(&scalar.ordinal()))
    }

    pub(super) fn is_empty(&self) -> bool {
        self.numbers.iter().chain(&self.dates).chain(&self.durations).all(RangeInclusive::is_empty)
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
pub(super) fn encode(value: f64) -> u64 {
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

fn duration(text: &str, is_certain: bool) -> Option<u64> {
    seconds(text, is_certain).map(encode)
}
