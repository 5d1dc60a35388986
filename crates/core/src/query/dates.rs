//! Reads the dates of records and of queries, as ordinals on the [scale](super::scalar) of values.
//!
//! Years are numbered as in ISO 8601, where year 0 is 1 BC.

use std::borrow::Cow;
use std::ops::RangeInclusive;

use chrono::{
    DateTime, Datelike, FixedOffset, Months, NaiveDate, NaiveDateTime, SecondsFormat, TimeDelta,
    Timelike, Utc,
};

use super::scalar::{MAX_YEAR, encode};

const SECONDS_IN_A_LEAP_YEAR: f64 = 366.0 * 86_400.0;

const BEFORE_ERA: [&str; 6] = ["bc", "bce", "ac", "vchr", "avjc", "aec"];
const IN_ERA: [&str; 2] = ["ad", "ce"];
const CENTURY: [&str; 9] =
    ["century", "centuries", "cent", "siecle", "jahrhundert", "jh", "secolo", "sec", "siglo"];
const ORDINALS: &str = "first second third fourth fifth sixth seventh eighth ninth tenth eleventh \
    twelfth thirteenth fourteenth fifteenth sixteenth seventeenth eighteenth nineteenth twentieth";
const ROMAN: &str = "i ii iii iv v vi vii viii ix x xi xii xiii xiv xv xvi xvii xviii xix xx xxi";

/// From a first instant to a last one.
type Period = RangeInclusive<u64>;

/// The first instant of a catalogue's date, however loosely it is written.
pub fn record_date(text: &str) -> Option<u64> {
    let named = || Some(*named_period(text)?.start());
    year_or_period(text).map(|period| *period.start()).or_else(named).or_else(|| first_year(text))
}

/// The period that a query's date stands for.
pub fn query_period(text: &str) -> Option<Period> {
    year_or_period(text).or_else(|| year_range(text)).or_else(|| named_period(text)).or_else(|| {
        let decade: i32 = digits(text.strip_suffix('s')?.trim_end_matches('\''), 4)? as i32;
        (decade % 10 == 0).then(|| years(decade, decade + 9))?
    })
}

/// `1800-1805`. With two digits at its end, it would be a month.
fn year_range(text: &str) -> Option<Period> {
    let (first, last) = text.split_once(['-', '/'])?;
    let [first, last] = [digits(first.trim(), 4)?, digits(last.trim(), 4)?];
    years(first as i32, last as i32)
}

fn years(first: i32, last: i32) -> Option<Period> {
    let is_valid = -MAX_YEAR <= first && first <= last && last <= MAX_YEAR;
    is_valid.then(|| encode(first.into())..=encode((last + 1).into()) - 1)
}

/// The runs of digits and of letters. Dots join letters, as in `B.C.`, and commas join thousands.
fn tokens(text: &str) -> Vec<String> {
    let mut text = text.replace(",000", "000");
    for (spelled, joined) in [("b.c.e", "bce"), ("b. c", "bc"), ("b.c", "bc"), ("a.d", "ad")] {
        text = text.replace(spelled, joined);
    }
    for (spelled, joined) in [("v. chr", "vchr"), ("av. j.-c", "avjc"), ("a.c", "ac")] {
        text = text.replace(spelled, joined);
    }
    let runs = text.as_bytes().chunk_by(|a, b| {
        a.is_ascii_digit() && b.is_ascii_digit()
            || a.is_ascii_alphabetic() && b.is_ascii_alphabetic()
    });
    let runs = runs.filter(|run| run[0].is_ascii_alphanumeric());
    runs.map(|run| String::from_utf8_lossy(run).into_owned()).collect()
}

/// A year with a sign or an era, a century, or a year whose last digits are unknown.
fn named_period(text: &str) -> Option<Period> {
    if let Some(year) = text.strip_prefix('-').and_then(|rest| digits(rest.split('-').next()?, 4)) {
        return years(-(year as i32), -(year as i32));
    }
    let known = text.trim_matches(['[', ']', '?']).trim_end_matches(['x', 'u', '-']);
    let unknown = text.trim_matches(['[', ']', '?']).len() - known.len();
    if let (1 | 2, Some(start)) = (unknown, digits(known, 4usize.saturating_sub(unknown))) {
        let length = 10i32.pow(unknown as u32);
        return years(start as i32 * length, (start as i32 + 1) * length - 1);
    }
    let tokens = tokens(text);
    let has = |words: &[&str]| tokens.iter().any(|token| words.contains(&token.as_str()));
    let numbers = Vec::from_iter(tokens.iter().filter_map(|token| token.parse::<u16>().ok()));
    let is_before = has(&BEFORE_ERA);
    if has(&CENTURY) && numbers.iter().all(|number| *number < 100) {
        let number = tokens.iter().find_map(|token| century_number(token))?;
        let first = if is_before { 1 - number * 100 } else { (number - 1) * 100 };
        let parts = [("early", 0, 32), ("mid", 33, 66), ("late", 67, 99)];
        let part = tokens.iter().find_map(|token| parts.iter().find(|part| part.0 == token));
        let (_, from, to) = part.unwrap_or(&("", 0, 99));
        return years(first + from, first + to);
    }
    // A day may stand before the year, as in 15 March 44 BC, but only a range starts with more.
    let era = tokens.iter().position(|token| BEFORE_ERA.contains(&token.as_str()));
    let before_era =
        tokens[..era.unwrap_or(0)].iter().filter_map(|token| token.parse::<u16>().ok());
    match (before_era.max(), &numbers[..]) {
        (Some(year), _) => years(1 - i32::from(year), 1 - i32::from(year)),
        (None, [year]) if has(&IN_ERA) => years((*year).into(), (*year).into()),
        _ => None,
    }
}

fn century_number(token: &str) -> Option<i32> {
    let position = |list: &str, word| list.split(' ').position(|known| known == word);
    let roman = position(ROMAN, token.strip_suffix('e').unwrap_or(token));
    let spelled = roman.or(position(ORDINALS, token)).map(|at| at as i32 + 1);
    spelled.or(token.parse().ok()).filter(|number| (1..100).contains(number))
}

/// Replaces `now`, `today`, `now-7d` and the like with a time, also at the ends of a range.
pub fn absolute(value: &str, now: DateTime<Utc>) -> Cow<'_, str> {
    let one = |text: &str| {
        let (base, offset) = text.split_at(text.find(['+', '-']).unwrap_or(text.len()));
        let span = |span| TimeDelta::from_std(humantime::parse_duration(span).ok()?).ok();
        let time = match offset.split_at_checked(1) {
            None => now,
            Some(("+", later)) => now.checked_add_signed(span(later)?)?,
            Some((_, earlier)) => now.checked_sub_signed(span(earlier)?)?,
        };
        match base.trim_end().to_ascii_lowercase().as_str() {
            "now" => Some(time.to_rfc3339_opts(SecondsFormat::Secs, true)),
            "today" => Some(time.date_naive().to_string()),
            _ => None,
        }
    };
    let ends = Vec::from_iter(value.splitn(2, "..").map(|end| (end, one(end))));
    if ends.iter().all(|(_, time)| time.is_none()) {
        return value.into();
    }
    Vec::from_iter(ends.iter().map(|(end, time)| time.as_deref().unwrap_or(end))).join("..").into()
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
pub fn period(text: &str) -> Option<Period> {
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
pub fn year_or_period(text: &str) -> Option<Period> {
    if (1..4).contains(&text.len()) { period(&format!("{text:0>4}")) } else { period(text) }
}

/// ISO 8601 where the text starts so, or else the first year that it names.
pub fn first_year(text: &str) -> Option<u64> {
    let run = |length| text.split(|c: char| !c.is_ascii_digit()).find(|run| run.len() == length);
    let compact = |day: &str| period(&format!("{}-{}-{}", &day[..4], &day[4..6], &day[6..]));
    let period = year_or_period(text)
        .or_else(|| period(text.get(..10)?))
        .or_else(|| period(run(4)?))
        .or_else(|| compact(run(8)?))
        .or_else(|| year_or_period(run(3)?))?;
    Some(*period.start())
}
