//! Searching, converting queries, and saved queries.

use axep_core::query::plain::PlainQuery;
use axep_core::query::{Outline, Query, XmlQuery};
use axum::extract::Query as Parameters;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::network::Name;
use super::{List, Reply};
use crate::api::auth::Reader;
use crate::api::json::Json;
use crate::api::paging::Paging;
use crate::api::preview_urls::add_urls;
use crate::api::route_table::routes;
use crate::error::Error;
use crate::search::{Facets, Results, SavedQuery, Search};

routes! { "search" under "/api/v1":
    POST "/search" search "Search the network or this node's collections";
    POST "/facets" facets "The values that a search's hits have most often";
    POST "/conversions" convert "A query as text, as AXMEDIS XML and as a tree";
    GET "/saved-queries" list_saved_queries "The queries that this operator has saved";
    POST "/saved-queries" save_query "Save a query, replacing any with that name";
    DELETE "/saved-queries" forget_query "Delete a saved query";
}

/// A query in one of its three forms.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, rename = "Wording")]
struct QueryInput {
    query: Option<String>,
    xml: Option<String>,
    tree: Option<Outline>,
    /// A plain text, whose exact words are added to the query.
    text: Option<String>,
}

/// A query in all three forms.
#[derive(Serialize, JsonSchema)]
struct Conversion {
    query: String,
    xml: String,
    tree: Outline,
}

async fn search(node: Reader, Json(search): Json<Search>) -> Reply<Results> {
    let mut results = node.search(search).await?;
    results.hits.iter_mut().for_each(|hit| add_urls(&node, hit));
    Ok(Json(results))
}

async fn facets(node: Reader, Json(search): Json<Search>) -> Reply<Facets> {
    node.search_service().facets(search).await.map(Json)
}

async fn convert(
    _: Reader,
    Json(QueryInput { query, xml, tree, text }): Json<QueryInput>,
) -> Reply<Conversion> {
    let of_network = |query| XmlQuery { query, network: true, library: false };
    let mut read = match (query, xml, tree) {
        (Some(text), None, None) => of_network(text.parse()?),
        (None, Some(xml), None) => XmlQuery::parse(&xml)?,
        (None, None, Some(tree)) => of_network(tree.to_query()?),
        _ => return Err(Error::usage("give one of query, xml and tree")),
    };
    if let Some(text) = text.filter(|text| !text.trim().is_empty()) {
        let words = PlainQuery::new(&text).to_structured();
        read.query = if read.query == Query::All { words } else { words.and(read.query) };
    }
    let tree = Outline::of(&read.query);
    Ok(Json(Conversion { query: read.query.to_string(), xml: read.to_xml(), tree }))
}

async fn list_saved_queries(node: Reader, page: Paging) -> List<SavedQuery> {
    Ok(page.of(node.saved_queries().list(&node.operator.name).await?))
}

async fn save_query(node: Reader, Json(new): Json<SavedQuery>) -> Reply<SavedQuery> {
    node.saved_queries().save(&node.operator.name, new).await.map(Json)
}

async fn forget_query(
    node: Reader,
    Parameters(Name { name }): Parameters<Name>,
) -> Reply<SavedQuery> {
    node.saved_queries().remove(&node.operator.name, &name).await.map(Json)
}
