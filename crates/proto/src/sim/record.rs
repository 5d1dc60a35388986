//! The simulator's publishers, objects and records, which are little more than numbers.

use axep_certs::Certificate;
use axep_core::cbor;
use axep_core::object::{Axoid, InfoHash, Record, SealedRecord, SignedRecord};
use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::Name;
use crate::log::Position;
use crate::summary::named_key;

/// A leaf publishes under its own number, and a hub under its number plus this.
pub const HUB_PUBLISHERS: usize = 1 << 30;

/// A publisher's number and that of one of its objects.
pub type ObjectId = (usize, u32);

/// What a search is for. Each object is under one topic.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum SearchTarget {
    Object(ObjectId),
    Topic(u64),
}

pub const TOPICS: u64 = 200;

pub fn topic_of((publisher, object): ObjectId) -> u64 {
    (publisher as u64 * 31 + u64::from(object) * 17) % TOPICS
}

impl SearchTarget {
    pub fn key(self) -> u64 {
        named_key("simulated", &cbor::encode(&self))
    }

    pub fn matches(self, object: ObjectId) -> bool {
        match self {
            Self::Object(target) => target == object,
            Self::Topic(topic) => topic == topic_of(object),
        }
    }
}

pub fn keys_of(object: ObjectId) -> [u64; 2] {
    [SearchTarget::Object(object).key(), SearchTarget::Topic(topic_of(object)).key()]
}

pub fn publisher_name(publisher: usize) -> Name {
    match publisher.checked_sub(HUB_PUBLISHERS) {
        Some(hub) => format!("h{hub}").into(),
        None => format!("l{publisher}").into(),
    }
}

pub fn publisher_number(name: &str) -> usize {
    let number: usize = name[1..].parse().expect("the simulator made this name");
    if name.starts_with('h') { HUB_PUBLISHERS + number } else { number }
}

pub fn info_hash_of((publisher, object): ObjectId) -> InfoHash {
    let mut bytes = [0; 20];
    bytes[..8].copy_from_slice(&(publisher as u64).to_be_bytes());
    bytes[8..12].copy_from_slice(&object.to_be_bytes());
    InfoHash(bytes)
}

pub fn axoid_of(object: u32) -> Axoid {
    let urn = format!("urn:axmedis:00000:obj:00000000-0000-4000-8000-0000{object:08x}");
    urn.parse().expect("that is the form of an AXOID")
}

pub fn object_number(axoid: Axoid) -> u32 {
    axoid.uuid().as_u128() as u32
}

/// The members that search. Each is one bit of [`LogEntry::readers`].
pub const READERS: [&str; 3] = ["r0", "r1", "r2"];

/// The readers of a record that only its publisher may see.
const NO_READER: u8 = 1 << READERS.len();

/// A record, as far as routing, leases and recovery care.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct LogEntry {
    pub seq: u64,
    pub object: u32,
    /// It is even for a version and odd for a withdrawal.
    pub precedence: u64,
    /// The [`READERS`] that it is restricted to, or 0.
    pub readers: u8,
    /// A number that rises with the time.
    pub published: i64,
}

impl LogEntry {
    /// The first version of an object, for all members.
    pub fn first(seq: u64, object: u32) -> Self {
        Self { seq, object, precedence: 2, ..Self::default() }
    }

    pub fn is_withdrawal(&self) -> bool {
        self.precedence % 2 == 1
    }

    pub fn is_retraction(&self) -> bool {
        self.is_withdrawal() || self.precedence > 2 && self.readers != 0
    }

    pub fn is_visible_to(&self, reader: &str) -> bool {
        self.readers == 0 || self.reader_names().any(|name| name == reader)
    }

    /// Tells this record from every other of its publisher.
    pub fn mark(&self) -> u64 {
        (self.published as u64) << 32 | u64::from(self.object) << 16 | self.precedence
    }

    pub fn position(&self) -> Position {
        Position { seq: self.seq, mark: self.mark() }
    }

    fn reader_names(&self) -> impl Iterator<Item = &'static str> {
        READERS
            .into_iter()
            .enumerate()
            .filter(|(bit, _)| self.readers >> bit & 1 == 1)
            .map(|it| it.1)
    }

    /// The real record that it stands for, without a signature.
    pub fn to_signed(self, publisher: usize) -> SignedRecord {
        let member = publisher_name(publisher);
        let mut record = Record::new(&member, axoid_of(self.object), self.published);
        record.version = (self.precedence / 2) as u32;
        record.withdrawn = self.is_withdrawal();
        let alone = (self.readers == NO_READER).then(|| member.to_string());
        record.restrict(self.reader_names().map(str::to_owned).chain(alone).collect());
        let signer = Certificate::from_der(Vec::new());
        let sealed = SealedRecord { body: cbor::encode(&record), signature: Bytes::new(), signer };
        SignedRecord { record, sealed }
    }

    pub fn from_record(seq: u64, record: &Record) -> Self {
        let bit = |name: &String| READERS.iter().position(|reader| reader == name);
        let readers =
            record.to.iter().map(|name| bit(name).map_or(NO_READER, |bit| 1 << bit)).sum();
        let object = object_number(record.axoid);
        Self { seq, object, precedence: record.precedence(), readers, published: record.published }
    }

    pub fn from_sealed((seq, sealed): &(u64, SealedRecord)) -> Self {
        Self::from_record(*seq, &sealed.decode_unverified().expect("the simulator encoded this"))
    }
}
