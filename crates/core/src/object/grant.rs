//! Grants: the rights that a publisher offers with an object (the AXMEDIS PAR).

use std::fmt;
use std::str::FromStr;

use chrono::NaiveDate;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// One offer, typed as `play,price=0.99,currency=EUR,territory=IT|FR,until=2027-12-31`.
///
/// A grant is something to search by. Nothing in axep enforces it.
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
    /// Where the offer holds.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub territory: Vec<String>,
    /// When the offer starts.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub from: Option<String>,
    /// When the offer ends.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub until: Option<String>,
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
        match self.from.iter().chain(&self.until).find(|date| !is_date(date)) {
            Some(date) => Err(GrantError(format!("{date:?} is not a date"))),
            None => Ok(()),
        }
    }
}

fn is_decimal(text: &str) -> bool {
    text.splitn(2, '.').all(|part| !part.is_empty() && part.bytes().all(|b| b.is_ascii_digit()))
}

/// Accepts `YYYY`, `YYYY-MM` and `YYYY-MM-DD`.
fn is_date(text: &str) -> bool {
    let day = match text.len() {
        4 => format!("{text}-01-01"),
        7 => format!("{text}-01"),
        10 => text.to_owned(),
        _ => return false,
    };
    NaiveDate::parse_from_str(&day, "%Y-%m-%d").is_ok()
}

impl FromStr for Grant {
    type Err = GrantError;

    fn from_str(text: &str) -> Result<Self, GrantError> {
        let mut grant = Self::default();
        for (position, part) in text.split(',').map(str::trim).enumerate() {
            let (key, value) = match part.split_once('=') {
                Some((key, value)) => (key.trim().to_ascii_lowercase(), value.trim().to_owned()),
                None if position == 0 => ("action".to_owned(), part.to_owned()),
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
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_grant_prints_as_it_was_typed() {
        let typed = "play,price=0.99,currency=EUR,territory=IT|FR,until=2027-12-31";
        let grant: Grant = typed.parse().unwrap();
        assert_eq!(grant.territory, ["IT", "FR"]);
        assert_eq!(grant.to_string(), typed);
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
