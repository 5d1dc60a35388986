//! Dates as people write them, in ISO 8601. What is not plainly a day or a month stays as typed.

use std::borrow::Cow;

use chrono::{Month, NaiveDate, NaiveTime};

use super::{DateOrder, Reading};

/// `text` from `column` as an ISO date, or as it is.
pub fn read<'a>(text: &'a str, column: &str, reading: &Reading) -> Result<Cow<'a, str>, String> {
    if text.len() <= 4 || reading.options.dates == Some(DateOrder::Keep) {
        return Ok(text.into());
    }
    let (date, time) = split_time(text);
    let parts: Vec<_> = date.split(is_separator).filter(|part| !part.is_empty()).take(4).collect();
    let written = |flags| reading.advice("1999-12-31", flags);
    let (year, month, day) = match parts[..] {
        [y, m, d] if let (Some(y), Some(m), Some(d)) = (year(y), small(m), small(d)) => {
            // That is ISO already, with whatever time and zone follow.
            if date.len() == 10 && date.matches('-').count() == 2 && time != Some(NaiveTime::MIN) {
                return Ok(text.into());
            }
            (y, m, d)
        }
        [a, b, y] if let (Some(a), Some(b), Some(y)) = (small(a), small(b), year(y)) => {
            // With a mix of marks, as in 3-4/2005, it is a span of months.
            if !has_one_mark(date) {
                return Ok(text.into());
            }
            let Some(day_first) = is_day_first((a, b), date, column, reading) else {
                return Err(format!(
                    "the date {text:?} may have the day or the month first, and its column does \
                     not settle that: {}",
                    written("--dates dmy or --dates mdy")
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
            if [a, b].iter().all(|part| small(part).or(month(part)).is_some())
                && digits(y, 2..=2).is_some() =>
        {
            return Err(format!("the date {text:?} has no century: {}", written("--dates keep")));
        }
        [days] if digits(days, 5..=5).is_some() && days == date => {
            return Err(format!(
                "{text:?} looks like a spreadsheet's count of days: save the column as dates, {}",
                written("--dates keep")
            ));
        }
        _ => return Ok(text.into()),
    };
    let Some(date) = NaiveDate::from_ymd_opt(year as i32, month, day) else {
        let flags = match reading.options.dates {
            Some(_) => "another --dates",
            None => "--dates keep",
        };
        return Err(format!("the date {text:?} is not in the calendar: {}", written(flags)));
    };
    Ok(iso(date, time.unwrap_or_default()).into())
}

/// A spreadsheet gives a day the time of midnight, which says nothing.
pub fn iso(date: NaiveDate, time: NaiveTime) -> String {
    match time {
        NaiveTime::MIN => date.to_string(),
        time => format!("{date}T{}", time.format("%H:%M:%S")),
    }
}

fn is_day_first((a, b): (u32, u32), date: &str, column: &str, reading: &Reading) -> Option<bool> {
    if let Some(order) = reading.options.dates {
        return Some(order == DateOrder::Dmy);
    }
    if (a > 12) != (b > 12) {
        reading.note(column, a > 12);
        return Some(a > 12);
    }
    match (a == b || a > 12, date.contains('.')) {
        (true, _) => Some(true),
        // Who writes dots puts the day first, unless the column shows otherwise.
        (_, true) => reading.habit(column).or(Some(true)),
        _ => reading.habit(column),
    }
}

fn is_separator(c: char) -> bool {
    matches!(c, '.' | '/' | '-' | ',') || c.is_whitespace()
}

fn has_one_mark(date: &str) -> bool {
    ['.', '/', '-', ','].into_iter().filter(|mark| date.contains(*mark)).count() <= 1
}

/// The date, and the time of day if one without a zone follows it.
fn split_time(text: &str) -> (&str, Option<NaiveTime>) {
    let clock = text.find(':').and_then(|colon| text[..colon].rfind([' ', 'T']));
    let split = clock.and_then(|at| {
        let forms = ["%H:%M:%S%.f", "%H:%M", "%I:%M:%S %p", "%I:%M %p"];
        let time = forms.iter().find_map(|f| NaiveTime::parse_from_str(&text[at + 1..], f).ok());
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

/// A day or a month. Catalogues write 00 for one that is not known, and that stays as typed.
fn small(text: &str) -> Option<u32> {
    digits(text, 1..=2).filter(|number| *number > 0)
}

fn ordinal(text: &str) -> Option<u32> {
    small(["st", "nd", "rd", "th"].iter().find_map(|end| text.strip_suffix(end)).unwrap_or(text))
}

/// By its English name.
fn month(text: &str) -> Option<u32> {
    let text = if text.eq_ignore_ascii_case("sept") { "sep" } else { text };
    text.parse().ok().map(|month: Month| month.number_from_month())
}
