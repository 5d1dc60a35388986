//! Checks a search request, and reads its query, its sources and its cursor.

use std::collections::BTreeSet;
use std::time::Duration;

use axep_core::cbor;
use axep_core::object::{Metadata, field_name, is_standard_field};
use axep_core::query::plain::{PlainQuery, Tuning};
use axep_core::query::{Order, Query, Rank, Selection, XmlQuery};
use axep_proto::messages::{FacetRequest, MAX_DEADLINE, MAX_FACET_VALUES, MAX_FACETS};
use data_encoding::HEXLOWER;
use serde::{Deserialize, Serialize};

use super::types::{Search, Source};
use crate::error::Error;
use crate::overlay::PageRequest;

const DEFAULT_LIMIT: usize = 50;
const DEFAULT_FACET_LIMIT: usize = 20;

/// Where a search goes on, and what its first page has found out.
#[derive(Serialize, Deserialize)]
pub struct Cursor {
    pub rank: Rank,
    /// Later pages keep it, so that they rank as the first did whatever is published meanwhile.
    pub tuning: Option<Tuning>,
    /// The number of hits, and whether that is exact.
    pub total: (u64, bool),
}

impl Cursor {
    pub fn encode(&self) -> String {
        HEXLOWER.encode(&cbor::encode(self))
    }

    fn decode(text: &str) -> Result<Self, Error> {
        let cursor = HEXLOWER.decode(text.as_bytes()).ok().and_then(|it| cbor::decode(&it).ok());
        cursor.ok_or_else(|| Error::usage("`after` has to be the `next` of earlier results"))
    }
}

/// A search that is ready to run.
#[derive(Clone)]
pub struct Plan {
    /// The first page to ask for.
    pub page: PageRequest,
    pub sources: BTreeSet<Source>,
    pub facets: FacetRequest,
    /// Whether a plain text has yet to be tuned.
    pub needs_tuning: bool,
    /// What the cursor says of the number of hits.
    pub total: Option<(u64, bool)>,
}

impl Plan {
    pub fn new(search: Search, default_timeout: Duration) -> Result<Self, Error> {
        let of_network = |query| XmlQuery { query, network: true, library: false };
        let XmlQuery { query, network, library } = match (search.query, search.xml) {
            (Some(text), None) => of_network(text.parse()?),
            (None, Some(xml)) => XmlQuery::parse(&xml)?,
            (None, None) if search.text.is_some() => of_network(Query::All),
            _ => return Err(Error::usage("give the query either as text or as XML")),
        };
        let mut sources = BTreeSet::from_iter(search.sources);
        if sources.is_empty() {
            sources.extend(network.then_some(Source::Network));
            sources.extend(library.then_some(Source::Library));
        }
        let limit = search.limit.unwrap_or(DEFAULT_LIMIT);
        if !(1..=Search::MAX_LIMIT).contains(&limit) {
            return Err(Error::usage(format!(
                "ask for 1 to {} hits, and page with `after`",
                Search::MAX_LIMIT
            )));
        }
        let cursor = search.after.as_deref().map(Cursor::decode).transpose()?;
        let tuning = cursor.as_ref().and_then(|cursor| cursor.tuning.as_ref());
        let text =
            search.text.map(|text| PlainQuery::new(&text)).filter(|it| !it.text().is_empty());
        let text = text.map(|text| tuning.into_iter().fold(text, PlainQuery::tuned));
        let timeout = search.timeout_ms.map_or(default_timeout, Duration::from_millis);
        Ok(Self {
            sources,
            facets: facet_request(&search.facets, search.facet_limit)?,
            needs_tuning: tuning.is_none(),
            total: cursor.as_ref().map(|cursor| cursor.total),
            page: PageRequest {
                order: search
                    .sort
                    .map_or(Ok(Order::Best), |it| it.parse())
                    .map_err(Error::usage)?,
                after: cursor.map(|cursor| cursor.rank),
                ..PageRequest::new(
                    Selection { query: query.resolved(), text },
                    limit,
                    timeout.min(MAX_DEADLINE),
                )
            },
        })
    }
}

fn facet_request(typed: &[String], limit: Option<usize>) -> Result<FacetRequest, Error> {
    let limit = limit.unwrap_or(DEFAULT_FACET_LIMIT);
    if typed.len() > MAX_FACETS || !(1..=MAX_FACET_VALUES).contains(&limit) {
        return Err(Error::usage(format!(
            "ask for at most {MAX_FACETS} facets, of 1 to {MAX_FACET_VALUES} values each"
        )));
    }
    let field = |typed: &String| match field_name(typed) {
        name if name == "axoid" => {
            Err(Error::usage("every hit has its own axoid: count another field"))
        }
        name if is_standard_field(&name) => Ok(name),
        name => Metadata::checked_name(&name).map_err(Error::usage),
    };
    let fields = typed.iter().map(field).collect::<Result<_, _>>()?;
    Ok(FacetRequest { fields, limit, ..FacetRequest::default() })
}
