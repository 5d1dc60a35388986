//! A record: one version of an object, or its withdrawal.

use std::borrow::Cow;
use std::collections::BTreeSet;

use chrono::{DateTime, SecondsFormat};
use serde::{Deserialize, Serialize};

use super::{Axoid, Digest, Grant, InfoHash, Metadata, NODE_FIELDS, Previews, Terms};

/// The current time in seconds since 1970.
pub fn unix_time() -> i64 {
    chrono::Utc::now().timestamp()
}

/// Formats seconds since 1970 as RFC 3339, in UTC.
pub fn format_rfc3339(seconds: i64) -> String {
    let time = DateTime::from_timestamp(seconds, 0).unwrap_or_default();
    time.to_rfc3339_opts(SecondsFormat::Secs, true)
}

pub(super) fn precedence(version: u32, withdrawn: bool) -> u64 {
    u64::from(version) * 2 + u64::from(withdrawn)
}

/// Identifies an object. Two members that claim one AXOID have two objects.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ObjectKey {
    /// The certified name of the publisher.
    pub member: String,
    /// The object's name.
    pub axoid: Axoid,
}

/// The files behind a record.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Content {
    /// The name of the file, or of the folder that holds the files.
    pub name: String,
    /// Bytes in all files together.
    pub size: u64,
    /// The info-hash of the files' torrent.
    pub info_hash: InfoHash,
    /// SHA-256 of the torrent's info dictionary.
    pub info_digest: Digest,
    /// Digest of the [`Manifest`](super::Manifest).
    pub manifest: Digest,
    /// Its swarm outside the network, if it has one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub outside: Option<ExternalSwarm>,
}

/// The trackers and web seeds through which standard BitTorrent clients find some content.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct ExternalSwarm {
    /// Announce URLs, in the tiers of BEP 12.
    pub trackers: Vec<Vec<String>>,
    /// URLs in the sense of BEP 19.
    pub web_seeds: Vec<String>,
}

/// What a publisher states about one version of an object.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    /// The object's name.
    pub axoid: Axoid,
    /// The certified name of the publisher.
    pub member: String,
    /// Counts from 1.
    pub version: u32,
    /// Seconds since 1970 on the publisher's clock.
    pub published: i64,
    /// Whether this record withdraws `version` and all before it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub withdrawn: bool,
    /// Whether anybody may have the content, and not only members.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub open: bool,
    /// The members that may see it, besides its publisher. If it is empty, all members may.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub to: BTreeSet<String>,
    /// Who of those may have its files, and when.
    #[serde(default, skip_serializing_if = "Terms::is_empty")]
    pub terms: Terms,
    /// [Features](super::feature) without which a node must not hold or show this record.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub requires: Vec<String>,
    /// The descriptive fields.
    #[serde(default, skip_serializing_if = "Metadata::is_empty")]
    pub metadata: Metadata,
    /// The rights on offer.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub grants: Vec<Grant>,
    /// The files, unless the object is delivered some other way.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub content: Option<Content>,
    /// The catalogue that it was imported with, and that may therefore withdraw it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub catalogue: Option<String>,
    /// The fields that were read from the content. New content replaces them, and no others.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub derived: BTreeSet<String>,
    /// Its thumbnail and its preview.
    #[serde(default, skip_serializing_if = "Previews::is_empty")]
    pub previews: Previews,
}

impl Record {
    /// Creates a first version without metadata or content.
    pub fn new(member: &str, axoid: Axoid, published: i64) -> Self {
        Self {
            axoid,
            member: member.to_owned(),
            version: 1,
            published,
            withdrawn: false,
            open: false,
            to: BTreeSet::new(),
            terms: Terms::default(),
            requires: Vec::new(),
            metadata: Metadata::default(),
            grants: Vec::new(),
            content: None,
            catalogue: None,
            derived: BTreeSet::new(),
            previews: Previews::default(),
        }
    }

    /// Creates the withdrawal of this version, restricted to the same members. It keeps the terms
    /// too, and whether previews are off, for a version that may follow it.
    pub fn withdrawal(&self, published: i64) -> Self {
        let blank = Self::new(&self.member, self.axoid, published);
        let terms = self.terms.clone();
        let mut withdrawal = Self { version: self.version, withdrawn: true, terms, ..blank };
        withdrawal.restrict(self.to.clone());
        withdrawal.previews.off = self.previews.off;
        withdrawal
    }

    /// The object that this is a version of.
    pub fn key(&self) -> ObjectKey {
        ObjectKey { member: self.member.clone(), axoid: self.axoid }
    }

    /// Orders the records of one object: a withdrawal follows the version that it withdraws.
    pub fn precedence(&self) -> u64 {
        precedence(self.version, self.withdrawn)
    }

    /// The time of publication in RFC 3339, UTC.
    pub fn published_text(&self) -> String {
        format_rfc3339(self.published)
    }

    /// The values of a field, given by its canonical name, including those that the node sets.
    pub fn values(&self, field: &str) -> Cow<'_, [String]> {
        let content = self.content.as_ref();
        let set_by_node = match field {
            "axoid" => Some(self.axoid.to_string()),
            "version" => Some(self.version.to_string()),
            "member" => Some(self.member.clone()),
            "published" => Some(self.published_text()),
            "size" => content.map(|content| content.size.to_string()),
            "filename" => content.map(|content| content.name.clone()),
            _ => return Cow::Borrowed(self.metadata.get(field)),
        };
        Cow::Owned(set_by_node.into_iter().collect())
    }

    /// Every field that has a value, including those that the node sets.
    pub fn fields(&self) -> impl Iterator<Item = (&str, Cow<'_, [String]>)> {
        let given = self.metadata.iter().map(|(name, values)| (name, Cow::Borrowed(values)));
        let set_by_node = NODE_FIELDS.into_iter().map(|name| (name, self.values(name)));
        given.chain(set_by_node.filter(|(_, values)| !values.is_empty()))
    }
}
