//! Values that are compared by what they stand for: languages, identifiers, territories, and the
//! days on which a grant is in force.
//!
//! A field's values give codes, which are short canonical texts. An index keeps those, and a query
//! tests them.

mod identifier;
mod language;
mod territory;

use std::ops::Bound::Included;
use std::ops::RangeInclusive;

pub use identifier::identifier_code;
pub use language::language_codes;
pub use territory::{Territory, is_territory};

use super::dates::year_or_period;
use super::fold::fold;
use super::scalar::ValueKind;
use crate::object::Grant;

/// The most bytes of a code.
pub const MAX_CODE_BYTES: usize = 64;

/// The custom fields that hold identifiers, as `identifier` does.
pub(super) const IDENTIFIER_FIELDS: [&str; 5] = ["isbn", "isrc", "isan", "eidr", "doi"];

/// The names under which a grant has one code each.
pub const CODED_GRANT_FIELDS: [&str; 3] = ["territory", "on", "exclusive"];

/// A condition on the codes of a field.
#[derive(Clone, Debug, PartialEq)]
pub enum CodeCheck {
    /// The field has each of these codes.
    HasAll(Vec<String>),
    /// The grant holds in all of this territory.
    Covers(Territory),
    /// The grant is in force from the first of these instants to the last.
    InForce(RangeInclusive<u64>),
}

impl CodeCheck {
    /// The check that `field=folded` implies for a record's own field, if that has codes.
    pub(super) fn of_field(field: &str, folded: &str) -> Option<Self> {
        let codes = match field {
            "language" => Vec::from_iter(language_codes(folded).filter_map(|mut it| it.pop())),
            _ if is_identifier_field(field) => vec![identifier_code(folded)?],
            _ => return None,
        };
        (!codes.is_empty()).then_some(Self::HasAll(codes))
    }

    /// The check for a date or a range of dates.
    pub(super) fn in_force(folded: &str) -> Option<Self> {
        let (first, last) = folded.split_once("..").unwrap_or((folded, folded));
        let dates = ValueKind::Date.span(Included(first), Included(last))?.dates?;
        (!dates.is_empty()).then_some(Self::InForce(dates))
    }

    /// Whether a field with these codes passes.
    pub fn accepts(&self, codes: &[impl AsRef<str>]) -> bool {
        let mut codes = codes.iter().map(AsRef::as_ref);
        match self {
            Self::HasAll(wanted) => wanted.iter().all(|one| codes.clone().any(|code| code == one)),
            Self::Covers(wanted) => {
                codes.filter_map(Territory::from_code).any(|granted| granted.contains(*wanted))
            }
            Self::InForce(wanted) => codes.any(|code| {
                let term = u128::from_str_radix(code, 16).unwrap_or_default();
                (term >> 64) as u64 <= *wanted.start() && *wanted.end() <= term as u64
            }),
        }
    }
}

fn is_identifier_field(field: &str) -> bool {
    field == "identifier" || IDENTIFIER_FIELDS.contains(&field)
}

/// The codes of one folded value of a record's field.
pub fn value_codes(field: &str, folded: &str) -> Vec<String> {
    match field {
        "language" => language_codes(folded).flatten().collect(),
        _ if is_identifier_field(field) => identifier_code(folded).into_iter().collect(),
        _ => Vec::new(),
    }
}

/// A grant's code under one of [`CODED_GRANT_FIELDS`].
pub fn grant_code(grant: &Grant, field: &str) -> String {
    match field {
        "territory" => Territory::granted(grant.territory.iter().map(|it| fold(it))).code(),
        "exclusive" => yes_or_no(grant.exclusive).to_owned(),
        _ => {
            let period = |date: &Option<String>| year_or_period(date.as_ref()?);
            let start = period(&grant.from).map_or(u64::MIN, |period| *period.start());
            let end = period(&grant.until).map_or(u64::MAX, |period| *period.end());
            format!("{start:016x}{end:016x}")
        }
    }
}

pub(super) fn yes_or_no(is_so: bool) -> &'static str {
    if is_so { "yes" } else { "no" }
}
