//! A licence: a publisher's permission for one member to download one object.

use serde::{Deserialize, Serialize};

use super::Document;
use crate::object::{Axoid, Digest, Grant, ObjectKey};

/// It counts only on a connection with its holder's certificate, so it need not be kept secret.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Licence {
    /// The member that has published the object.
    pub publisher: String,
    /// The object.
    pub axoid: Axoid,
    /// The start of its title when the licence was given, for people to read.
    #[serde(default)]
    pub title: Option<String>,
    /// The holder.
    pub member: String,
    /// The terms of use. axep records them, and enforces only [`Licence::until`].
    pub grant: Option<Grant>,
    /// When it was given, in milliseconds since 1970.
    pub issued_ms: i64,
    /// When it ends, in seconds since 1970.
    pub until: Option<i64>,
    /// The last version that it covers. Without one, it covers all.
    pub last_version: Option<u32>,
    /// Whether its holder may have the files before the object's `not_before`.
    #[serde(default)]
    pub early: bool,
    /// What a [`LicenceRevocation`](super::LicenceRevocation) names it by. It reveals neither the
    /// object nor the holder.
    pub tag: Digest,
}

impl Document for Licence {
    const KIND: &str = "licence";

    fn author(&self) -> Option<&str> {
        Some(&self.publisher)
    }
}

impl Licence {
    /// The object.
    pub fn key(&self) -> ObjectKey {
        ObjectKey { member: self.publisher.clone(), axoid: self.axoid }
    }

    /// Whether its end has come.
    pub fn has_ended(&self, now: i64) -> bool {
        self.until.is_some_and(|until| until <= now)
    }

    /// Whether it includes this version.
    pub fn covers(&self, version: u32) -> bool {
        self.last_version.is_none_or(|last| version <= last)
    }
}
