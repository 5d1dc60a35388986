//! When a rule is due. Times are Unix seconds, and the current time is an argument.

use std::time::Duration;

use axep_core::object::format_rfc3339;
use chrono::{DateTime, Local, NaiveDate, NaiveDateTime, NaiveTime, TimeZone};
use croner::Cron;

use super::fields::{Fields, FileProblem};

enum Recurrence {
    /// The rule runs at its start time if it has one, and otherwise only manually.
    Once,
    Period(i64),
    /// A cron schedule, with its pattern as it is written.
    Cron(Box<Cron>, String),
}

pub struct Schedule {
    start: Option<i64>,
    /// The first moment at which the rule is no longer active.
    expiry: Option<i64>,
    recurrence: Recurrence,
}

impl Schedule {
    pub(super) fn read(table: &Fields) -> Result<Self, FileProblem> {
        let start = table.get("start", |text| parse_time(text, false))?;
        let expiry = table.get("expiry", |text| parse_time(text, true))?;
        if start.zip(expiry).is_some_and(|(start, expiry)| expiry <= start) {
            table.reject("expiry", "it has to be later than the start")?;
        }
        let cron = table.get("cron", |text| {
            let hint = "write minute, hour, day, month and weekday, such as \"30 2 * * MON-FRI\"";
            text.parse::<Cron>()
                .map_err(|why| format!("{}; {hint}", why.to_string().trim_end_matches('.')))
        })?;
        let recurrence = match (table.duration("period", Duration::from_secs(1))?, cron) {
            (Some(period), _) => {
                table.reject("cron", "give either a period or this")?;
                Recurrence::Period(period.as_secs() as i64)
            }
            (None, Some(cron)) => {
                Recurrence::Cron(Box::new(cron), table.text("cron")?.unwrap_or_default())
            }
            (None, None) => Recurrence::Once,
        };
        Ok(Self { start, expiry, recurrence })
    }

    pub fn has_expired(&self, now: i64) -> bool {
        self.expiry.is_some_and(|expiry| expiry <= now)
    }

    /// Why the rule is not active, unless it is.
    pub fn inactive_reason(&self, now: i64) -> Option<String> {
        match (self.start, self.expiry) {
            (Some(start), _) if now < start => Some(format!("starts at {}", format_rfc3339(start))),
            (_, Some(end)) if end <= now => Some(format!("expired at {}", format_rfc3339(end))),
            _ => None,
        }
    }

    /// When the next run is due, if the last scheduled run ended at `last`. Any number of missed
    /// runs gives one time in the past.
    pub fn next(&self, added: i64, last: Option<i64>, now: i64) -> Option<i64> {
        let due = match (&self.recurrence, last) {
            (Recurrence::Once, _) => {
                self.start.filter(|start| last.is_none_or(|last| last < *start))?
            }
            (Recurrence::Period(_), None) => self.start.unwrap_or(added),
            (Recurrence::Period(period), Some(last)) => {
                last + period - (last - self.start.unwrap_or(added)).rem_euclid(*period)
            }
            (Recurrence::Cron(cron, _), _) => {
                let after = last.unwrap_or(added).max(self.start.map_or(0, |start| start - 1));
                let after = Local.timestamp_opt(after, 0).single()?;
                cron.find_next_occurrence(&after, false).ok()?.timestamp()
            }
        };
        let due = due.max(self.start.unwrap_or(due));
        (!self.has_expired(due.max(now))).then_some(due)
    }

    /// How often the rule runs, for people.
    pub fn describe(&self) -> String {
        match (&self.recurrence, self.start) {
            (Recurrence::Once, None) => "by hand".to_owned(),
            (Recurrence::Once, Some(_)) => "once".to_owned(),
            (Recurrence::Period(seconds), _) => {
                format!(
                    "every {}",
                    humantime::format_duration(Duration::from_secs(*seconds as u64))
                )
            }
            (Recurrence::Cron(_, written), _) => format!("cron {written}"),
        }
    }
}

/// Parses a time, which is local unless it has an offset. A date alone means the start of that day,
/// or its end if `end` is set.
fn parse_time(text: &str, end: bool) -> Result<i64, String> {
    let written = text.trim().to_uppercase().replacen(' ', "T", 1);
    let with_offset = DateTime::parse_from_rfc3339(&written)
        .or_else(|_| DateTime::parse_from_str(&written, "%Y-%m-%dT%H:%M%#z"));
    if let Ok(time) = with_offset {
        return Ok(time.timestamp());
    }
    let day = NaiveDate::parse_from_str(&written, "%Y-%m-%d").ok();
    let day = day.and_then(|day| if end { day.succ_opt() } else { Some(day) });
    let local = ["%Y-%m-%dT%H:%M:%S%.f", "%Y-%m-%dT%H:%M"]
        .iter()
        .find_map(|format| NaiveDateTime::parse_from_str(&written, format).ok())
        .or(day.map(|day| day.and_time(NaiveTime::MIN)));
    // A year of two digits is more likely a day.
    let has_full_year = written.find('-') == Some(4);
    let local = match local {
        Some(local) if has_full_year => local,
        _ => {
            let hint = "write 2030-12-31 or 2030-12-31T18:00:00Z";
            return Err(format!("{text:?} is not a valid time; {hint}"));
        }
    };
    // A time that daylight saving skips counts as one hour later.
    let at = |local| Local.from_local_datetime(&local).earliest();
    let time = at(local).or_else(|| at(local + chrono::TimeDelta::hours(1)));
    time.map(|time| time.timestamp())
        .ok_or_else(|| format!("the clock skips {text}: add an offset"))
}
