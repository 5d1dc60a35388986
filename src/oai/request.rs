//! The six verbs with their arguments, and the errors that the protocol names.

use axep_core::object::ObjectKey;
use chrono::{NaiveDate, NaiveDateTime};
use serde::{Deserialize, Serialize};

pub const PREFIX: &str = "oai_dc";

const TOKEN: &str = "resumptionToken";

/// Why a request is answered with an error.
#[derive(Debug, PartialEq, Eq)]
pub enum OaiError {
    BadVerb,
    BadArgument(String),
    BadResumptionToken,
    CannotDisseminateFormat,
    IdDoesNotExist,
    NoRecordsMatch,
    NoMetadataFormats,
    NoSetHierarchy,
}

impl OaiError {
    /// The protocol's error code, and a message for the harvester.
    pub fn code_and_message(&self) -> (&'static str, &str) {
        match self {
            Self::BadVerb => (
                "badVerb",
                "give one verb: Identify, ListMetadataFormats, ListSets, ListIdentifiers, \
                 ListRecords or GetRecord",
            ),
            Self::BadArgument(why) => ("badArgument", why),
            Self::BadResumptionToken => {
                ("badResumptionToken", "this token is not from this list: start again")
            }
            Self::CannotDisseminateFormat => ("cannotDisseminateFormat", "ask for oai_dc"),
            Self::IdDoesNotExist => ("idDoesNotExist", "there is no such item"),
            Self::NoRecordsMatch => ("noRecordsMatch", "no record matches"),
            Self::NoMetadataFormats => ("noMetadataFormats", "the item is deleted"),
            Self::NoSetHierarchy => ("noSetHierarchy", "there is no record, and so no set"),
        }
    }
}

/// Which records a list selects, and the position reached in it. A resumption token holds just this.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ListCursor {
    /// Unix times. Both bounds are inclusive.
    pub from: Option<i64>,
    pub until: Option<i64>,
    pub set: Option<String>,
    /// The id of the last item so far, as bytes so that its size does not show in a token.
    #[serde(with = "serde_bytes")]
    pub after: [u8; 8],
}

#[derive(Debug, PartialEq, Eq)]
pub enum Start {
    First(ListCursor),
    Token(String),
}

#[derive(Debug, PartialEq, Eq)]
pub enum Verb {
    Identify,
    ListMetadataFormats(Option<ObjectKey>),
    ListSets { token: Option<String> },
    List { with_metadata: bool, start: Start },
    GetRecord(ObjectKey),
}

/// An item's identifier, which is the same on every hub.
pub fn identifier(key: &ObjectKey) -> String {
    format!("{}/{}", key.axoid, key.member)
}

fn object(text: &str) -> Result<ObjectKey, OaiError> {
    let key = text.split_once('/').and_then(|(axoid, member)| {
        Some(ObjectKey { member: member.to_owned(), axoid: axoid.parse().ok()? })
    });
    key.filter(|key| identifier(key) == text).ok_or(OaiError::IdDoesNotExist)
}

/// The first and the last second of a date in either granularity.
fn period(text: &str) -> Option<(i64, i64)> {
    let shape: String = text.chars().map(|c| if c.is_ascii_digit() { '9' } else { c }).collect();
    let (start, seconds) = match shape.as_str() {
        // XML Schema has neither that year nor a leap second.
        _ if text.starts_with("0000") || text.ends_with("60Z") => return None,
        "9999-99-99" => (text.parse::<NaiveDate>().ok()?.and_hms_opt(0, 0, 0)?, 86_400),
        "9999-99-99T99:99:99Z" => (text.trim_end_matches('Z').parse::<NaiveDateTime>().ok()?, 1),
        _ => return None,
    };
    let start = start.and_utc().timestamp();
    Some((start, start + seconds - 1))
}

/// Whether a value has the form that the protocol gives its argument. It is repeated in the
/// response, which would not be valid otherwise.
fn is_well_formed(name: &str, value: &str) -> bool {
    let is_word = |word: &str, more: &str| {
        let is_allowed = |c: char| c.is_ascii_alphanumeric() || "-_.!~*'()".contains(c);
        !word.is_empty() && word.chars().all(|c| is_allowed(c) || more.contains(c))
    };
    match name {
        "metadataPrefix" => is_word(value, ""),
        "set" => value.split(':').all(|part| is_word(part, "")),
        "from" | "until" => period(value).is_some(),
        _ => !value.is_empty(),
    }
}

impl Verb {
    pub fn of(arguments: &[(String, String)]) -> Result<Self, OaiError> {
        let all = |name: &'static str| arguments.iter().filter(move |(given, _)| given == name);
        let get = |name| all(name).next().map(|(_, value)| value.as_str());
        if all("verb").count() > 1 {
            return Err(OaiError::BadVerb);
        }
        let verb = get("verb").ok_or(OaiError::BadVerb)?;
        let (required, optional): (&[_], &[_]) = match verb {
            "ListSets" | "ListIdentifiers" | "ListRecords" if get(TOKEN).is_some() => {
                (&[TOKEN], &[])
            }
            "Identify" | "ListSets" => (&[], &[]),
            "ListMetadataFormats" => (&[], &["identifier"]),
            "ListIdentifiers" | "ListRecords" => (&["metadataPrefix"], &["from", "until", "set"]),
            "GetRecord" => (&["identifier", "metadataPrefix"], &[]),
            _ => return Err(OaiError::BadVerb),
        };
        let bad = |why: String| Err(OaiError::BadArgument(why));
        for (name, value) in arguments.iter().filter(|(name, _)| name != "verb") {
            match required.iter().chain(optional).find(|known| *known == name) {
                None if required == [TOKEN] => {
                    return bad(format!("{TOKEN} cannot be combined with {name}"));
                }
                None => return bad(format!("{verb} takes no {name}")),
                Some(name) if all(name).count() > 1 => return bad(format!("{name} is repeated")),
                Some(name) if !is_well_formed(name, value) => {
                    return bad(format!("{name} cannot be {value:?}"));
                }
                Some(_) => {}
            }
        }
        if let Some(missing) = required.iter().find(|name| get(name).is_none()) {
            return bad(format!("{verb} needs {missing}"));
        }
        match get("from").zip(get("until")) {
            Some((from, until)) if from.len() != until.len() => {
                return bad("from and until differ in granularity".into());
            }
            Some((from, until)) if from > until => return bad("from is later than until".into()),
            _ if get("metadataPrefix").is_some_and(|prefix| prefix != PREFIX) => {
                return Err(OaiError::CannotDisseminateFormat);
            }
            _ => {}
        }
        let key = get("identifier").map(object).transpose()?;
        let token = get(TOKEN).map(String::from);
        let cursor = ListCursor {
            from: get("from").and_then(period).map(|(first, _)| first),
            until: get("until").and_then(period).map(|(_, last)| last),
            set: get("set").map(String::from),
            after: [0; _],
        };
        Ok(match (verb, key) {
            ("Identify", _) => Self::Identify,
            ("ListSets", _) => Self::ListSets { token },
            ("ListMetadataFormats", key) => Self::ListMetadataFormats(key),
            (_, Some(key)) => Self::GetRecord(key),
            (list, None) => Self::List {
                with_metadata: list == "ListRecords",
                start: token.map_or(Start::First(cursor), Start::Token),
            },
        })
    }
}
