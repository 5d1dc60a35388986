//! Which records a harvest asks for.

use std::str::FromStr;

use axep_core::object::format_rfc3339;
use chrono::{DateTime, NaiveDate, NaiveTime, Utc};
use url::Url;

const DAY: i64 = 86_400;

/// A day or a second, in UTC.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Period {
    first: i64,
    last: i64,
}

impl FromStr for Period {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, &'static str> {
        let day =
            text.parse::<NaiveDate>().map(|day| (day.and_time(NaiveTime::MIN).and_utc(), DAY));
        let read = day.or_else(|_| text.parse::<DateTime<Utc>>().map(|second| (second, 1)));
        let (start, seconds) = read.map_err(|_| "write 2024-12-31 or 2024-12-31T23:59:59Z")?;
        Ok(Self { first: start.timestamp(), last: start.timestamp() + seconds - 1 })
    }
}

/// Which records to harvest. By default, it is all of them.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "clap", derive(clap::Args))]
pub struct HarvestSelection {
    /// Harvest only what has changed since this day or second, in UTC
    #[cfg_attr(feature = "clap", arg(long, value_name = "DATE", conflicts_with = "prune"))]
    pub from: Option<Period>,
    /// Harvest only what has changed up to this day or second
    #[cfg_attr(feature = "clap", arg(long, value_name = "DATE", conflicts_with = "prune"))]
    pub until: Option<Period>,
    /// Harvest only this set, by its setSpec
    #[cfg_attr(feature = "clap", arg(long, value_name = "SET", conflicts_with = "prune"))]
    pub set: Option<String>,
    /// Harvest this metadata format, such as marc21, mods or pbcore [default: oai_dc]
    #[cfg_attr(feature = "clap", arg(long, value_name = "PREFIX"))]
    pub prefix: Option<String>,
}

impl HarvestSelection {
    pub(super) fn prefix(&self) -> &str {
        self.prefix.as_deref().unwrap_or("oai_dc")
    }

    /// Moves the OAI-PMH arguments of a URL that was copied from a browser into this selection, and
    /// returns whether it had a verb. Values that are set already take precedence.
    pub(super) fn take_from(&mut self, url: &mut Url) -> Result<bool, String> {
        if !url.query_pairs().any(|(name, _)| name == "verb") {
            return Ok(false);
        }
        let mut others = Vec::new();
        for (name, value) in url.query_pairs().into_owned() {
            let period = || value.parse().map_err(|cause| format!("{name} is {value:?}: {cause}"));
            match name.as_str() {
                "verb" | "metadataPrefix" => {}
                "from" => self.from = self.from.or(Some(period()?)),
                "until" => self.until = self.until.or(Some(period()?)),
                "set" => self.set = self.set.take().or(Some(value)),
                "identifier" | "resumptionToken" => {
                    return Err(format!("leave out {name}, or save that page and import the file"));
                }
                _ => others.push((name, value)),
            }
        }
        url.set_query(None);
        if !others.is_empty() {
            url.query_pairs_mut().extend_pairs(others);
        }
        Ok(true)
    }

    /// The arguments of the first request. For a repository with a granularity of days, times are
    /// cut to whole days.
    pub(super) fn arguments(&self, has_seconds: bool) -> Vec<(&'static str, String)> {
        let is_day = |period: &Period| period.last > period.first;
        let in_days = !has_seconds || self.from.iter().chain(&self.until).all(is_day);
        let text =
            |time| format_rfc3339(time).chars().take_while(|c| !(in_days && *c == 'T')).collect();
        let given = [
            ("metadataPrefix", Some(self.prefix().to_owned())),
            ("from", self.from.map(|period| text(period.first))),
            ("until", self.until.map(|period| text(period.last))),
            ("set", self.set.clone()),
        ];
        given.into_iter().filter_map(|(name, value)| Some((name, value?))).collect()
    }
}
