//! Converts dates to ISO 8601. A value that is not clearly a day or a month stays as typed.

use std::borrow::Cow;

use chrono::{Month, NaiveDate, NaiveTime};

use super::{DateOrder, ParseContext};

/// Converts `text`, a value of `column`, to an ISO date, or returns it unchanged.
pub fn read<'a>(
    text: &'a str,
    column: &str,
    context: &ParseContext,
) -> Result<Cow<'a, str>, String> {
    if text.len() <= 4 || context.options.dates == Some(DateOrder::Keep) {
        return Ok(text.into());
    }
    let (date, time) = split_time(text);
    let parts: Vec<_> = date.split(is_separator).filter(|part| !part.is_empty()).take(4).collect();
    let remedy = |flags| context.advice("1999-12-31", flags);
    let (year, month, day) = match parts[..] {
        [y, m, d]
            if let (Some(y), Some(m), Some(d)) = (year(y), day_or_month(m), day_or_month(d)) =>
        {
            // That is ISO already, with whatever time and zone follow.
            if date.len() == 10 && date.matches('-').count() == 2 && time != Some(NaiveTime::MIN) {
                return Ok(text.into());
            }
            (y, m, d)
        }
        [a, b, y]
            if let (Some(a), Some(b), Some(y)) = (day_or_month(a), day_or_month(b), year(y)) =>
        {
            // With mixed separators, as in 3-4/2005, it is a range of months.
            if !has_one_separator(date) {
                return Ok(text.into());
            }
            let Some(day_first) = is_day_first(a, b, date, column, context) else {
                return Err(format!(
                    "the date {text:?} may have the day or the month first, and its column does \
                     not show which: {}",
                    remedy("--dates dmy or --dates mdy")
                ));
            };
            if day_first { (y, b, a) } else { (y, a, b) }
        }
        [m, d, y] | [d, m, y]
            if let (Some(m), Some(d), Some(y)) = (month(m), ordinal(d), year(y)) =>
        {
            (y, m, d)
        }
        [m, y] if let (Some(m), Some(y), None) = (month(m), year(y), time) => {
            return Ok(format!("{y:04}-{m:02}").into());
        }
        [a, b, y]
            if [a, b].iter().all(|part| day_or_month(part).or(month(part)).is_some())
                && digits(y, 2..=2).is_some() =>
        {
            return Err(format!("the date {text:?} has no century: {}", remedy("--dates keep")));
        }
        [days] if digits(days, 5..=5).is_some() && days == date => {
            return Err(format!(
                "{text:?} looks like a spreadsheet's count of days: save the column as dates, {}",
                remedy("--dates keep")
            ));
        }
        _ => return Ok(text.into()),
    };
    let Some(date) = NaiveDate::from_ymd_opt(year as i32, month, day) else {
        let flags = match context.options.dates {
            Some(_) => "another --dates",
            None => "--dates keep",
        };
        return Err(format!("the date {text:?} is not in the calendar: {}", remedy(flags)));
    };
    Ok(iso(date, time.unwrap_or_default()).into())
}

/// Formats a date as ISO 8601. Midnight is left out, because a spreadsheet gives every plain day
/// that time.
pub fn iso(date: NaiveDate, time: NaiveTime) -> String {
    match time {
        NaiveTime::MIN => date.to_string(),
        time => format!("{date}T{}", time.format("%H:%M:%S")),
    }
}

/// Whether `a` is the day in a date that starts with the numbers `a` and `b`, if that can be known.
fn is_day_first(a: u32, b: u32, date: &str, column: &str, context: &ParseContext) -> Option<bool> {
    if let Some(order) = context.options.dates {
        return Some(order == DateOrder::Dmy);
    }
    if (a > 12) != (b > 12) {
        context.observe(column, a > 12);
        return Some(a > 12);
    }
    if a == b || a > 12 {
        return Some(true);
    }
    // A date with dots has the day first, unless the column shows otherwise.
    context.convention(column).or(date.contains('.').then_some(true))
}

fn is_separator(c: char) -> bool {
    matches!(c, '.' | '/' | '-' | ',') || c.is_whitespace()
}

fn has_one_separator(date: &str) -> bool {
    ['.', '/', '-', ','].into_iter().filter(|separator| date.contains(*separator)).count() <= 1
}

/// Splits off the time of day, if one without a zone follows the date.
fn split_time(text: &str) -> (&str, Option<NaiveTime>) {
    let clock = text.find(':').and_then(|colon| text[..colon].rfind([' ', 'T']));
    let split = clock.and_then(|at| {
        let formats = ["%H:%M:%S%.f", "%H:%M", "%I:%M:%S %p", "%I:%M %p"];
        let time = formats.iter().find_map(|f| NaiveTime::parse_from_str(&text[at + 1..], f).ok());
        Some((text[..at].trim_end(), Some(time?)))
    });
    split.unwrap_or((text, None))
}

fn digits(text: &str, count: std::ops::RangeInclusive<usize>) -> Option<u32> {
    let fits = count.contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_digit());
    fits.then(|| text.parse().ok())?
}

fn year(text: &str) -> Option<u32> {
    digits(text, 4..=4)
}

/// Parses a day or a month. Catalogues write 00 for an unknown one, and such a date stays as typed.
fn day_or_month(text: &str) -> Option<u32> {
    digits(text, 1..=2).filter(|number| *number > 0)
}

fn ordinal(text: &str) -> Option<u32> {
    day_or_month(
        ["st", "nd", "rd", "th"].iter().find_map(|end| text.strip_suffix(end)).unwrap_or(text),
    )
}

/// Parses the English name of a month.
fn month(text: &str) -> Option<u32> {
    let text = if text.eq_ignore_ascii_case("sept") { "sep" } else { text };
    text.parse().ok().map(|month: Month| month.number_from_month())
}
