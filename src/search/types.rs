//! A search request and its results.

use std::collections::{BTreeMap, BTreeSet};

use axep_core::object::{
    Axoid, Grant, InfoHash, Metadata, ObjectKey, PreviewKind, Record, SignedRecord, format_rfc3339,
};
use axep_proto::messages::MAX_PAGE_HITS;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::previews::Preview;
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

/// A search. Give `query` or `xml`, or `text`, or `text` and one of those as its filter.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Search {
    /// The query as text.
    pub query: Option<String>,
    /// The query as AXMEDIS XML.
    pub xml: Option<String>,
    /// Any text, for a plain search that forgives word forms and typing errors.
    pub text: Option<String>,
    /// Where to search: by default where the XML says, or else the network.
    pub sources: Vec<Source>,
    /// A field to sort by, with `-` before it for descending order. By default best matches come
    /// first.
    pub sort: Option<String>,
    /// The most hits to return: 50 by default, and no more than [`Search::MAX_LIMIT`].
    pub limit: Option<usize>,
    /// Continues from the `next` of earlier results.
    pub after: Option<String>,
    /// How long to wait for a hub that is silent. By default `search.timeout` holds.
    pub timeout_ms: Option<u64>,
    /// Up to 16 fields whose most frequent values among all hits are wanted.
    pub facets: Vec<String>,
    /// The number of values for each: 20 by default, and at most 200.
    pub facet_limit: Option<usize>,
    /// Whether each hit is to say which of its words and grants have matched.
    pub highlight: bool,
}

impl Search {
    /// The most hits in one result. To get further ones, pass `next` as `after`.
    pub const MAX_LIMIT: usize = MAX_PAGE_HITS;

    /// A search of the network for a query in text.
    pub fn new(query: &str) -> Self {
        Self { query: Some(query.to_owned()), ..Self::default() }
    }

    /// A plain search of the network.
    pub fn plain(text: &str) -> Self {
        Self { text: Some(text.to_owned()), ..Self::default() }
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
    /// When it was signed, in RFC 3339.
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
    /// Whether its files need a licence.
    #[serde(default)]
    pub licensed: bool,
    /// When its embargo ends, in RFC 3339.
    #[serde(default)]
    pub not_before: Option<String>,
    /// When it expires, in RFC 3339.
    #[serde(default)]
    pub expires: Option<String>,
    /// The members that seed it for its publisher.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub distributors: Vec<String>,
    /// Whether its licensees seed to each other.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub shared: bool,
    /// Whether this is a held copy of an object that has since been withdrawn or taken down.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub withdrawn: bool,
    /// Whether it is the authority that has taken it down.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub taken_down: bool,
    /// Its fields: as they were signed, or as a mapping table has made them for the library.
    pub metadata: Metadata,
    /// The signed fields, if `metadata` has the mapped ones.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub original: Option<Metadata>,
    /// The rights on offer.
    pub grants: Vec<Grant>,
    /// A small picture of it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub thumbnail: Option<Preview>,
    /// A larger picture, or an excerpt.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub preview: Option<Preview>,
    /// Members to get it from: its publisher, then others that are known to seed it.
    pub sources: Vec<String>,
    /// The hubs that answered with it.
    pub hubs: Vec<String>,
    /// Which of the sources that were searched have it.
    pub found_in: Vec<Source>,
    /// With `highlight`: the words that have matched, as its metadata spells them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub matched_words: Vec<String>,
    /// With `highlight`: the positions in `grants`, from 0, of those that the query asks for.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub matched_grants: Vec<usize>,
}

impl Hit {
    pub(crate) fn key(&self) -> ObjectKey {
        ObjectKey { member: self.publisher.clone(), axoid: self.axoid }
    }

    pub(crate) fn new(found: FoundRecord) -> Self {
        let FoundRecord { signed, mapped, seeds, hubs, found_in } = found;
        let published = signed.record.published_text();
        let [thumbnail, preview] = PreviewKind::ALL.map(|kind| Preview::of(&signed.record, kind));
        let Record { axoid, member, version, metadata, grants, content, open, to, terms, .. } =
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
            licensed: terms.licensed,
            not_before: terms.not_before.map(format_rfc3339),
            expires: terms.expires.map(format_rfc3339),
            distributors: terms.distributors.into_iter().collect(),
            shared: terms.shared,
            withdrawn: false,
            taken_down: false,
            size: content.as_ref().map(|content| content.size),
            info_hash: content.as_ref().map(|content| content.info_hash),
            filename: content.map(|content| content.name),
            metadata,
            original,
            grants,
            thumbnail,
            preview,
            sources: [member.clone()].into_iter().chain(others).collect(),
            hubs: hubs.into_iter().collect(),
            found_in,
            publisher: member,
            matched_words: Vec::new(),
            matched_grants: Vec::new(),
        }
    }
}

/// What a search found.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Results {
    /// The hits in order, one for each object.
    pub hits: Vec<Hit>,
    /// Whether every record of the network has been accounted for.
    pub complete: bool,
    /// Whether there are more hits than these.
    pub truncated: bool,
    /// Hubs that did not answer and whose records nobody else holds.
    pub silent_hubs: Vec<String>,
    /// Hubs that were asked and answered.
    pub answered_hubs: Vec<String>,
    /// Hubs that were not asked, because their summary shows no match.
    pub skipped_hubs: Vec<String>,
    /// Hints about the query, such as a field that no record has.
    pub hints: Vec<String>,
    /// The `after` for the next hits, if there are more.
    pub next: Option<String>,
    /// The number of all hits, on this page or not.
    #[serde(default)]
    pub total: u64,
    /// Whether `total` and the facets' counts are exact. Otherwise they are lower bounds.
    #[serde(default)]
    pub exact_counts: bool,
    /// For each field that was asked for, its most frequent values among all hits.
    #[serde(default)]
    pub facets: BTreeMap<String, Vec<FacetValue>>,
    /// If there is no hit: the text, or else the query, in a spelling that has some.
    #[serde(default)]
    pub suggestion: Option<String>,
    /// Those of the silent hubs that have been away for longer than a lease.
    #[serde(default)]
    pub absent_hubs: Vec<String>,
    /// Hubs of an older release, on which only values that are written as in the query are found.
    #[serde(default)]
    pub outdated_hubs: Vec<String>,
}

/// One value of a field, and how many hits have it.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct FacetValue {
    /// The value. Dates are grouped by decade, and languages by their code.
    pub value: String,
    /// The number of hits.
    pub count: u64,
    /// The condition that finds these hits, to be joined with the query by `AND`.
    pub query: Option<String>,
}

/// A record with where it was found.
pub struct FoundRecord {
    pub signed: SignedRecord,
    /// The library's own metadata for it.
    pub mapped: Option<Metadata>,
    pub seeds: BTreeSet<String>,
    pub hubs: BTreeSet<String>,
    pub found_in: Vec<Source>,
}

impl FoundRecord {
    pub fn new(hit: overlay::VerifiedHit, source: Source) -> Self {
        Self { seeds: hit.seeds, hubs: hit.hubs, ..Self::local(hit.signed, source) }
    }

    pub fn local(signed: SignedRecord, source: Source) -> Self {
        Self {
            signed,
            mapped: None,
            seeds: BTreeSet::new(),
            hubs: BTreeSet::new(),
            found_in: vec![source],
        }
    }

    /// The record with the metadata that is shown and searched.
    pub fn shown(&self) -> Record {
        let record = self.signed.record.clone();
        Record { metadata: self.mapped.clone().unwrap_or(record.metadata), ..record }
    }

    /// Whether this is shown rather than `other`. The newer version wins, and then the mapped one.
    pub fn outranks(&self, other: &Self) -> bool {
        let priority = |found: &Self| (found.signed.record.precedence(), found.mapped.is_some());
        priority(self) > priority(other)
    }

    /// Merges in the same object as another source has it.
    pub fn merge_from(&mut self, mut other: Self) {
        if other.outranks(self) {
            std::mem::swap(self, &mut other);
        }
        if other.signed.record.precedence() == self.signed.record.precedence() {
            self.seeds.append(&mut other.seeds);
            self.hubs.append(&mut other.hubs);
        }
        self.found_in.append(&mut other.found_in);
        self.found_in.sort();
        self.found_in.dedup();
    }
}
