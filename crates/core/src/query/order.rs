//! The order of hits.
//!
//! A rank depends only on the query, the order and the record, and not on what else a hub holds. So
//! pages from many hubs can be merged, and a search can resume after a given rank.

use std::str::FromStr;

use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::error::{QueryError, QueryProblem};
use super::fold::fold;
use super::matcher::{Check, FieldCheck};
use super::scalar::ValueKind;
use super::tree::{Condition, Query, checked_field};
use crate::object::{Digest, Record, field_name};

/// The number of bytes of a text that count in sorting. Every hit carries its rank, so ranks must
/// stay short.
const SORTED_TEXT_BYTES: usize = 96;
/// The longest rank: a sort key with its type tag and terminator, and the tie-break.
const MAX_RANK_BYTES: usize = SORTED_TEXT_BYTES + 2 + 8;

/// The points for a matching OR branch. They exceed all other points of the largest query.
const ALTERNATIVE_POINTS: u32 = 1 << 20;

/// How hits are ordered.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Order {
    /// The best matches first.
    #[default]
    Best,
    /// By the first value of a field. Records without one come last either way.
    Field {
        /// The field's name.
        name: String,
        /// Whether the greatest value comes first.
        descending: bool,
    },
}

impl FromStr for Order {
    type Err = QueryError;

    fn from_str(text: &str) -> Result<Self, QueryError> {
        let typed = text.trim().to_lowercase();
        if typed == "best" {
            return Ok(Self::Best);
        }
        let (name, descending) = match typed.rsplit_once(':') {
            Some((name, "desc" | "descending")) => (name, true),
            Some((name, "asc" | "ascending")) => (name, false),
            _ => typed.strip_prefix('-').map_or((typed.as_str(), false), |name| (name, true)),
        };
        let name = checked_field(name).map_err(|_| QueryProblem::BadOrder(text.into()))?;
        Ok(Self::Field { name, descending })
    }
}

/// A hit's position in an order. Smaller ranks come first, and no two objects share one.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Rank(Vec<u8>);

impl Rank {
    /// The rank in [`Order::Best`], given [`Scoring::score_key`] and [`tie_break`].
    pub fn best(score_key: u64, tie_break: u64) -> Self {
        Self([score_key.to_be_bytes(), tie_break.to_be_bytes()].concat())
    }

    /// The rank in [`Order::Field`], given [`sort_key`] and [`tie_break`].
    pub fn sorted(key: Option<&[u8]>, descending: bool, tie_break: u64) -> Self {
        // No key starts with 0x00 or 0xFF or is a prefix of another, so inverting the bytes
        // reverses the order.
        let mut bytes = match key {
            Some(key) if descending => key.iter().map(|byte| !byte).collect(),
            Some(key) => key.to_vec(),
            None => vec![0xff],
        };
        bytes.extend(tie_break.to_be_bytes());
        Self(bytes)
    }
}

impl Serialize for Rank {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(&self.0)
    }
}

impl<'de> Deserialize<'de> for Rank {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let bytes: Vec<u8> = serde_bytes::deserialize(deserializer)?;
        if bytes.len() > MAX_RANK_BYTES {
            return Err(D::Error::custom(format!("a rank has at most {MAX_RANK_BYTES} bytes")));
        }
        Ok(Self(bytes))
    }
}

/// The rank of a record that matches `query`.
pub fn rank(query: &Query, order: &Order, record: &Record) -> Rank {
    match order {
        Order::Best => {
            let earned = Scoring::of(query).boosts.into_iter().filter(|(boost, _)| match boost {
                Boost::Alternative(query) => query.matches(record),
                Boost::Field(field_check) => field_check.holds(record, None, fold),
            });
            let points = earned.map(|(_, points)| points).fold(0, u32::saturating_add);
            Rank::best(Scoring::score_key(points, title_length(record)), tie_break(record))
        }
        Order::Field { name, descending } => {
            let key = sort_key(record, &field_name(name));
            Rank::sorted(key.as_deref(), *descending, tie_break(record))
        }
    }
}

/// A property that ranks a hit above those without it.
#[derive(Debug)]
pub enum Boost<'a> {
    /// A condition or grant under an OR matches.
    Alternative(&'a Query),
    /// A text matches in an important field, or matches a whole value.
    Field(FieldCheck),
}

/// How [`Order::Best`] scores the hits of one query.
#[derive(Debug)]
pub struct Scoring<'a> {
    /// Each boost with the points that it earns.
    pub boosts: Vec<(Boost<'a>, u32)>,
}

impl<'a> Scoring<'a> {
    /// The scoring of `query`. What all its hits have in common earns nothing.
    pub fn of(query: &'a Query) -> Self {
        let mut scoring = Self { boosts: Vec::new() };
        scoring.add(query, false);
        scoring
    }

    /// A key that sorts hits by most points, then by shortest title.
    pub fn score_key(points: u32, title_length: u16) -> u64 {
        u64::from(!points) << 16 | u64::from(title_length)
    }

    fn add(&mut self, query: &'a Query, optional: bool) {
        match query {
            Query::All | Query::Not(_) => {}
            Query::And(parts) => parts.iter().for_each(|part| self.add(part, optional)),
            Query::Or(parts) => parts.iter().for_each(|part| self.add(part, true)),
            Query::Condition(_) | Query::Grant(_) => {
                if optional {
                    self.boosts.push((Boost::Alternative(query), ALTERNATIVE_POINTS));
                }
                if let Query::Condition(condition) = query {
                    self.add_field_boosts(condition, optional);
                }
            }
        }
    }

    fn add_field_boosts(&mut self, condition: &Condition, optional: bool) {
        for field_check in condition.checks().iter().filter(|field_check| !field_check.in_grant) {
            // Each field outweighs all later ones together, even if those match as whole values.
            let weight = match field_check.field.as_str() {
                "title" => 64,
                "creator" => 16,
                "subject" => 4,
                _ => 1,
            };
            if optional || condition.field.is_none() {
                self.boosts.push((Boost::Field(field_check.clone()), weight));
            }
            let check = match &field_check.check {
                Check::Words { .. } => Check::Equals(fold(condition.value.trim_end_matches('*'))),
                Check::Contains(text) | Check::StartsWith(text) => Check::Equals(text.clone()),
                Check::Equals(_) if optional => field_check.check.clone(),
                _ => continue,
            };
            let whole = FieldCheck { field: field_check.field.clone(), in_grant: false, check };
            self.boosts.push((Boost::Field(whole), weight));
        }
    }
}

/// The number of characters in the first title. A record without a title counts as longest.
pub fn title_length(record: &Record) -> u16 {
    let title = record.metadata.first("title");
    title.and_then(|title| title.chars().count().try_into().ok()).unwrap_or(u16::MAX)
}

/// A hash of the object's key, which orders hits that are otherwise equal.
pub fn tie_break(record: &Record) -> u64 {
    Digest::of(format!("{}\0{}", record.member, record.axoid).as_bytes()).short()
}

/// The key that a record sorts by. It is the first value of `field` that parses as the field's
/// kind, or else the least value of that name in any grant.
pub fn sort_key(record: &Record, field: &str) -> Option<Vec<u8>> {
    let key = |value: &String, in_grant| value_key(ValueKind::of(field, in_grant), &fold(value));
    record.values(field).iter().find_map(|value| key(value, false)).or_else(|| {
        let values = record.grants.iter().flat_map(|grant| grant.values(field));
        values.filter_map(|value| key(value, true)).min()
    })
}

fn value_key(kind: ValueKind, folded: &str) -> Option<Vec<u8>> {
    const MEASURE: u8 = 1;
    const TEXT: u8 = 2;
    match kind.parse_scalar(folded) {
        Some(measure) => {
            Some([MEASURE].into_iter().chain(measure.ordinal().to_be_bytes()).collect())
        }
        None if kind == ValueKind::Open => {
            // UTF-8 has no 0xFF, so adding one frees zero to end the text.
            let text = folded.bytes().take(SORTED_TEXT_BYTES).map(|byte| byte + 1);
            Some([TEXT].into_iter().chain(text).chain([0]).collect())
        }
        None => None,
    }
}
