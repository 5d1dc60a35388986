//! A search request and its results.

use std::collections::BTreeSet;

use axep_core::object::{Axoid, Grant, InfoHash, Metadata, Record, SignedRecord};
use axep_proto::messages::MAX_PAGE_HITS;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::overlay;

/// Where to search.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Source {
    /// What every member has published.
    Network,
    /// What this member has published.
    Published,
    /// What this member has downloaded.
    Inbox,
    /// What this member has loaded into its library.
    Library,
}

/// A search. Give either `query` or `xml`.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Search {
    /// The query as text.
    pub query: Option<String>,
    /// The query as AXMEDIS XML.
    pub xml: Option<String>,
    /// Where to search: by default where the XML says, or else the network.
    pub sources: Vec<Source>,
    /// A field to sort by, with `-` before it for falling order. By default best matches come first.
    pub sort: Option<String>,
    /// The most hits to give: 50 by default, and no more than [`Search::MAX_LIMIT`].
    pub limit: Option<usize>,
    /// Goes on from the `next` of earlier results.
    pub after: Option<String>,
    /// How long to wait for a hub that is silent. By default `search.timeout` holds.
    pub timeout_ms: Option<u64>,
}

impl Search {
    /// The most hits in one result. Further ones are had by passing `next` as `after`.
    pub const MAX_LIMIT: usize = MAX_PAGE_HITS;

    /// A search of the network for a query in text.
    pub fn new(query: &str) -> Self {
        Self { query: Some(query.to_owned()), ..Self::default() }
    }
}

/// An object that matches, at its newest version.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Hit {
    /// The object.
    pub axoid: Axoid,
    /// Its version.
    pub version: u32,
    /// The member that signed it.
    pub publisher: String,
    /// When, in RFC 3339.
    pub published: String,
    /// The name of its file or folder, if it has content.
    pub filename: Option<String>,
    /// Bytes of content.
    pub size: Option<u64>,
    /// The swarm of its content.
    pub info_hash: Option<InfoHash>,
    /// Whether outsiders may have its content too.
    pub open: bool,
    /// The members that it is restricted to, if it is.
    #[serde(default)]
    pub to: Vec<String>,
    /// Its fields: as they were signed, or as a mapping table has made them for the library.
    pub metadata: Metadata,
    /// The signed fields, if `metadata` has the mapped ones.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub original: Option<Metadata>,
    /// The rights on offer.
    pub grants: Vec<Grant>,
    /// Members to get it from: its publisher, then others that are known to seed it.
    pub sources: Vec<String>,
    /// The hubs that answered with it.
    pub hubs: Vec<String>,
    /// Which of the places searched have it.
    pub found_in: Vec<Source>,
}

impl Hit {
    pub(crate) fn new(found: Found) -> Self {
        let Found { signed, mapped, seeds, hubs, found_in } = found;
        let published = signed.record.published_text();
        let Record { axoid, member, version, metadata, grants, content, open, to, .. } =
            signed.record;
        let (metadata, original) = match mapped {
            Some(mapped) => (mapped, Some(metadata)),
            None => (metadata, None),
        };
        let others = seeds.into_iter().filter(|seed| *seed != member);
        Self {
            axoid,
            version,
            published,
            open,
            to: to.into_iter().collect(),
            size: content.as_ref().map(|content| content.size),
            info_hash: content.as_ref().map(|content| content.info_hash),
            filename: content.map(|content| content.name),
            metadata,
            original,
            grants,
            sources: [member.clone()].into_iter().chain(others).collect(),
            hubs: hubs.into_iter().collect(),
            found_in,
            publisher: member,
        }
    }
}

/// What a search found.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Results {
    /// In order, one for each object.
    pub hits: Vec<Hit>,
    /// Whether every record of the network has been accounted for.
    pub complete: bool,
    /// Whether there are more hits than these.
    pub truncated: bool,
    /// Hubs that did not answer and whose records nobody else holds.
    pub silent_hubs: Vec<String>,
    /// Hubs that were asked and answered.
    pub answered_hubs: Vec<String>,
    /// Hubs whose summary ruled them out.
    pub skipped_hubs: Vec<String>,
    /// Remarks on the query, such as a field that no record has.
    pub hints: Vec<String>,
    /// The `after` for the next hits, if there are more.
    pub next: Option<String>,
}

/// A record with where it was found.
pub struct Found {
    pub signed: SignedRecord,
    /// The library's own metadata for it.
    pub mapped: Option<Metadata>,
    pub seeds: BTreeSet<String>,
    pub hubs: BTreeSet<String>,
    pub found_in: Vec<Source>,
}

impl Found {
    pub fn new(hit: overlay::Hit, source: Source) -> Self {
        Self { seeds: hit.seeds, hubs: hit.hubs, ..Self::here(hit.signed, source) }
    }

    pub fn here(signed: SignedRecord, source: Source) -> Self {
        let (seeds, hubs) = Default::default();
        Self { signed, mapped: None, seeds, hubs, found_in: vec![source] }
    }

    /// Whether this is shown rather than `other`: the newer version is, and then the mapped one.
    pub fn prevails_over(&self, other: &Self) -> bool {
        let standing = |found: &Self| (found.signed.record.precedence(), found.mapped.is_some());
        standing(self) > standing(other)
    }

    /// Takes in the same object from another place.
    pub fn absorb(&mut self, mut other: Self) {
        if other.prevails_over(self) {
            std::mem::swap(self, &mut other);
        }
        if other.signed.record.precedence() == self.signed.record.precedence() {
            self.seeds.append(&mut other.seeds);
            self.hubs.append(&mut other.hubs);
        }
        self.found_in.append(&mut other.found_in);
        self.found_in.sort();
    }
}
