//! Grants: the rights that a publisher offers with an object (the AXMEDIS PAR).

use std::fmt;
use std::str::FromStr;

use chrono::{Months, NaiveDate};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::time::start_of;

/// One offer, typed as `play,price=0.99,currency=EUR,territory=IT|FR,until=2027-12-31`.
///
/// A grant is something to search by, and to ask a licence for. A licence ends with its grant, and
/// axep enforces nothing else in it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
#[non_exhaustive]
pub struct Grant {
    /// What may be done, such as `play` or `broadcast`.
    pub action: String,
    /// A decimal number, kept as typed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub price: Option<String>,
    /// The price's currency.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub currency: Option<String>,
    /// Where the offer holds: countries and regions, of which those with `-` before them are excluded.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub territory: Vec<String>,
    /// When the offer starts.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub from: Option<String>,
    /// When the offer ends.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub until: Option<String>,
    /// Whether the right is offered to one licensee only.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub exclusive: bool,
}

/// A grant that cannot be read.
#[derive(Debug, thiserror::Error)]
#[error("{0}: write a grant like play,price=0.99,currency=EUR,territory=IT|FR,until=2027-12-31")]
pub struct GrantError(String);

impl Grant {
    /// The names of a grant's fields.
    pub const FIELDS: [&str; 6] = ["action", "price", "currency", "territory", "from", "until"];

    /// The values of one of [`Grant::FIELDS`].
    pub fn values(&self, field: &str) -> &[String] {
        match field {
            "action" => std::slice::from_ref(&self.action),
            "price" => self.price.as_slice(),
            "currency" => self.currency.as_slice(),
            "territory" => &self.territory,
            "from" => self.from.as_slice(),
            "until" => self.until.as_slice(),
            _ => &[],
        }
    }

    /// Checks that there is an action, that the price is a number and that the dates are dates.
    pub fn check(&self) -> Result<(), GrantError> {
        if self.action.trim().is_empty() {
            return Err(GrantError("the grant has no action".into()));
        }
        if let Some(price) = self.price.as_ref().filter(|price| !is_decimal(price)) {
            return Err(GrantError(format!("the price {price:?} is not a number")));
        }
        match self.from.iter().chain(&self.until).find(|date| period(date).is_none()) {
            Some(date) => Err(GrantError(format!("{date:?} is not a date"))),
            None => Ok(()),
        }
    }

    /// The first second after the day, month or year of `until`, since 1970.
    pub fn end(&self) -> Option<i64> {
        Some(period(self.until.as_ref()?)?.1)
    }

    /// Whether `until` lies before `from`.
    pub fn ends_before_it_starts(&self) -> bool {
        let start = self.from.as_deref().and_then(period);
        start.zip(self.end()).is_some_and(|((start, _), end)| end <= start)
    }
}

/// Reads whether a grant is exclusive.
pub fn parse_exclusive(text: &str) -> Option<bool> {
    match text.trim().to_ascii_lowercase().as_str() {
        "yes" | "y" | "true" | "1" | "exclusive" => Some(true),
        "no" | "n" | "false" | "0" | "non-exclusive" | "nonexclusive" => Some(false),
        _ => None,
    }
}

fn is_decimal(text: &str) -> bool {
    text.splitn(2, '.').all(|part| !part.is_empty() && part.bytes().all(|b| b.is_ascii_digit()))
}

/// The start and the end of `YYYY`, `YYYY-MM` or `YYYY-MM-DD`, in seconds since 1970.
fn period(text: &str) -> Option<(i64, i64)> {
    let (day, months) = match text.len() {
        4 => (format!("{text}-01-01"), 12),
        7 => (format!("{text}-01"), 1),
        10 => (text.to_owned(), 0),
        _ => return None,
    };
    let first = NaiveDate::parse_from_str(&day, "%Y-%m-%d").ok()?;
    let next =
        if months == 0 { first.succ_opt() } else { first.checked_add_months(Months::new(months)) };
    Some((start_of(first), start_of(next?)))
}

impl FromStr for Grant {
    type Err = GrantError;

    fn from_str(text: &str) -> Result<Self, GrantError> {
        let mut grant = Self::default();
        for (position, part) in text.split(',').map(str::trim).enumerate() {
            let (key, value) = match part.split_once('=') {
                Some((key, value)) => (key.trim().to_ascii_lowercase(), value.trim().to_owned()),
                None if position == 0 => ("action".to_owned(), part.to_owned()),
                None if part.eq_ignore_ascii_case("exclusive") => {
                    ("exclusive".into(), "yes".into())
                }
                None => return Err(GrantError(format!("{part:?} is not KEY=VALUE"))),
            };
            if grant.values(&key).iter().any(|earlier| !earlier.is_empty()) {
                return Err(GrantError(format!("{key} is given twice")));
            }
            match key.as_str() {
                "action" => grant.action = value,
                "price" => grant.price = Some(value),
                "currency" => grant.currency = Some(value),
                "from" => grant.from = Some(value),
                "until" => grant.until = Some(value),
                "exclusive" => {
                    let unclear = || GrantError(format!("exclusive is yes or no, not {value:?}"));
                    grant.exclusive = parse_exclusive(&value).ok_or_else(unclear)?;
                }
                "territory" => {
                    let territories =
                        value.split('|').map(str::trim).filter(|territory| !territory.is_empty());
                    grant.territory = territories.map(str::to_owned).collect();
                }
                _ => return Err(GrantError(format!("a grant has no field {key:?}"))),
            }
        }
        grant.check().map(|()| grant)
    }
}

impl fmt::Display for Grant {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.action)?;
        for field in &Self::FIELDS[1..] {
            match self.values(field) {
                [] => {}
                values => write!(f, ",{field}={}", values.join("|"))?,
            }
        }
        f.write_str(if self.exclusive { ",exclusive" } else { "" })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_grant_prints_as_it_was_typed() {
        let typed = "play,price=0.99,currency=EUR,territory=IT|FR,until=2027-12-31,exclusive";
        let grant: Grant = typed.parse().unwrap();
        assert_eq!(grant.territory, ["IT", "FR"]);
        assert_eq!(grant.to_string(), typed);
    }

    #[test]
    fn a_grant_includes_the_whole_of_its_last_day_month_or_year() {
        let grant = |dates: &str| format!("play,{dates}").parse::<Grant>().unwrap();
        let days = ["1970", "1970-01", "1970-01-01"]
            .map(|until| grant(&format!("until={until}")).end().unwrap() / 86_400);
        assert_eq!(days, [365, 31, 1]);
        assert!(!grant("from=2027-12-31,until=2027").ends_before_it_starts());
        assert!(grant("from=2028,until=2027-12-31").ends_before_it_starts());
    }

    #[test]
    fn a_bad_grant_is_rejected_with_its_cause() {
        for (typed, cause) in [
            ("price=1", "no action"),
            ("play,price=0,99", "\"99\" is not KEY=VALUE"),
            ("play,price=free", "not a number"),
            ("play,until=2027-02-30", "not a date"),
            ("play,colour=red", "no field \"colour\""),
            ("play,price=1,price=2", "twice"),
        ] {
            let error = typed.parse::<Grant>().unwrap_err().to_string();
            assert!(error.contains(cause), "{typed}: {error}");
        }
    }
}
