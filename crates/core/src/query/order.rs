//! The order of hits.
//!
//! A rank depends on the query, the order and the record, and on nothing else that a hub holds.
//! That is what lets pages from many hubs be merged, and a search go on after a given rank.

use std::str::FromStr;

use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::error::{Problem, QueryError};
use super::fold::fold;
use super::matcher::{Check, Target};
use super::measure::Kind;
use super::tree::{Query, Test, checked_field};
use crate::object::{Digest, Record, field_name};

/// Bytes of a text that count in sorting. Every hit carries its rank, so ranks stay short.
const SORTED_TEXT_BYTES: usize = 96;
/// A sort key with its class and its end, and the tie-break.
const MAX_RANK_BYTES: usize = SORTED_TEXT_BYTES + 2 + 8;

/// Points for an alternative that holds: more than all other points of the largest query.
const ALTERNATIVE: u32 = 1 << 20;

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
        let name = checked_field(name).map_err(|_| Problem::BadOrder(text.into()))?;
        Ok(Self::Field { name, descending })
    }
}

/// A hit's place in an order: smaller comes first, and no two objects share one.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Rank(Vec<u8>);

impl Rank {
    /// The rank in [`Order::Best`], given [`Scoring::standing`] and [`tie_break`].
    pub fn best(standing: u64, tie_break: u64) -> Self {
        Self([standing.to_be_bytes(), tie_break.to_be_bytes()].concat())
    }

    /// The rank in [`Order::Field`], given [`sort_key`] and [`tie_break`].
    pub fn sorted(key: Option<&[u8]>, descending: bool, tie_break: u64) -> Self {
        // No key starts with 0x00 or 0xFF, or is the start of another, so inverting reverses them.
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
            let found = Scoring::of(query).clues.into_iter().filter(|(clue, _)| match clue {
                Clue::Alternative(query) => query.matches(record),
                Clue::Place(target) => target.holds(record, None),
            });
            let points = found.map(|(_, points)| points).fold(0, u32::saturating_add);
            Rank::best(Scoring::standing(points, title_length(record)), tie_break(record))
        }
        Order::Field { name, descending } => {
            let key = sort_key(record, &field_name(name));
            Rank::sorted(key.as_deref(), *descending, tie_break(record))
        }
    }
}

/// Something that sets a hit above those without it.
#[derive(Debug)]
pub enum Clue<'a> {
    /// A test or grant under an OR holds.
    Alternative(&'a Query),
    /// A text was found in a telling field, or as a whole value.
    Place(Target),
}

/// How [`Order::Best`] tells the hits of one query apart.
#[derive(Debug)]
pub struct Scoring<'a> {
    /// Each clue with the points that it earns.
    pub clues: Vec<(Clue<'a>, u32)>,
}

impl<'a> Scoring<'a> {
    /// The scoring of `query`. What all its hits have in common earns nothing.
    pub fn of(query: &'a Query) -> Self {
        let mut scoring = Self { clues: Vec::new() };
        scoring.add(query, false);
        scoring
    }

    /// Orders hits by most points, then by shortest title.
    pub fn standing(points: u32, title_length: u16) -> u64 {
        u64::from(!points) << 16 | u64::from(title_length)
    }

    fn add(&mut self, query: &'a Query, optional: bool) {
        match query {
            Query::All | Query::Not(_) => {}
            Query::And(parts) => parts.iter().for_each(|part| self.add(part, optional)),
            Query::Or(parts) => parts.iter().for_each(|part| self.add(part, true)),
            Query::Test(_) | Query::Grant(_) => {
                if optional {
                    self.clues.push((Clue::Alternative(query), ALTERNATIVE));
                }
                if let Query::Test(test) = query {
                    self.add_places(test, optional);
                }
            }
        }
    }

    fn add_places(&mut self, test: &Test, optional: bool) {
        for target in test.targets().iter().filter(|target| !target.in_grant) {
            // Each outweighs all that follow it, even as whole values.
            let weight = match target.field.as_str() {
                "title" => 64,
                "creator" => 16,
                "subject" => 4,
                _ => 1,
            };
            if optional || test.field.is_none() {
                self.clues.push((Clue::Place(target.clone()), weight));
            }
            let check = match &target.check {
                Check::Words { .. } => Check::Equals(fold(test.value.trim_end_matches('*'))),
                Check::Contains(text) | Check::StartsWith(text) => Check::Equals(text.clone()),
                Check::Equals(_) if optional => target.check.clone(),
                _ => continue,
            };
            let whole = Target { field: target.field.clone(), in_grant: false, check };
            self.clues.push((Clue::Place(whole), weight));
        }
    }
}

/// Characters in the first title. A record without one counts as longest.
pub fn title_length(record: &Record) -> u16 {
    let title = record.metadata.first("title");
    title.and_then(|title| title.chars().count().try_into().ok()).unwrap_or(u16::MAX)
}

/// A hash of the object's key, which orders hits that nothing else does.
pub fn tie_break(record: &Record) -> u64 {
    Digest::of(format!("{}\0{}", record.member, record.axoid).as_bytes()).short()
}

/// What a record sorts by: the field's first value that its kind can read, or else the least
/// that any grant has under that name.
pub fn sort_key(record: &Record, field: &str) -> Option<Vec<u8>> {
    let key = |value: &String, in_grant| value_key(Kind::of(field, in_grant), &fold(value));
    record.values(field).iter().find_map(|value| key(value, false)).or_else(|| {
        let values = record.grants.iter().flat_map(|grant| grant.values(field));
        values.filter_map(|value| key(value, true)).min()
    })
}

fn value_key(kind: Kind, folded: &str) -> Option<Vec<u8>> {
    const MEASURE: u8 = 1;
    const TEXT: u8 = 2;
    match kind.measure(folded) {
        Some(measure) => Some([MEASURE].into_iter().chain(measure.place().to_be_bytes()).collect()),
        None if kind == Kind::Open => {
            // UTF-8 has no 0xFF, so adding one frees zero to end the text.
            let text = folded.bytes().take(SORTED_TEXT_BYTES).map(|byte| byte + 1);
            Some([TEXT].into_iter().chain(text).chain([0]).collect())
        }
        None => None,
    }
}
