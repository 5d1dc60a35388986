//! The queries that each operator has saved.

use std::collections::BTreeSet;

use axep_core::query::plain::PlainQuery;
use axep_core::query::{Order, Query};
use axep_store::{Store, StoreError};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::types::Source;
use crate::error::Error;

const MAX_SAVED: usize = 200;
const MAX_NAME_CHARS: usize = 100;

/// A query that an operator has saved.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct SavedQuery {
    pub name: String,
    /// The query, as text.
    pub query: String,
    /// A plain text, for which the query is the filter.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub text: Option<String>,
    /// Where it searches: by default the network.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub sources: Vec<Source>,
    /// The order of its hits, as in a search.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sort: Option<String>,
}

/// What is stored beside a query's name and text.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct Options {
    text: Option<String>,
    sources: BTreeSet<Source>,
    sort: Option<String>,
}

/// The saved queries of all operators.
pub struct SavedQueries {
    pub store: Store,
}

impl SavedQueries {
    pub async fn list(&self, operator: &str) -> Result<Vec<SavedQuery>, Error> {
        let all = self.store.saved_queries(operator).await?.into_iter();
        let read = |(name, query, options): (_, _, String)| {
            let Options { text, sources, sort } =
                serde_json::from_str(&options).map_err(StoreError::damaged)?;
            Ok(SavedQuery { name, query, text, sources: sources.into_iter().collect(), sort })
        };
        all.map(read).collect()
    }

    /// Saves a query, and replaces any with the same name.
    pub async fn save(&self, operator: &str, new: SavedQuery) -> Result<SavedQuery, Error> {
        let name = new.name.trim().to_owned();
        if !(1..=MAX_NAME_CHARS).contains(&name.chars().count()) {
            return Err(Error::usage(format!(
                "give it a name of 1 to {MAX_NAME_CHARS} characters"
            )));
        }
        new.query.parse::<Query>()?;
        new.sort.as_deref().map(str::parse::<Order>).transpose()?;
        let text = new.text.as_deref().map(|text| PlainQuery::new(text).text().to_owned());
        let options = Options {
            text,
            sources: new.sources.iter().copied().collect(),
            sort: new.sort.clone(),
        };
        let all = self.list(operator).await?;
        if all.iter().filter(|saved| saved.name != name).count() >= MAX_SAVED {
            let why = format!("an operator keeps at most {MAX_SAVED} queries: remove one first");
            return Err(Error::conflict(why));
        }
        self.store
            .save_query(operator, &name, &new.query, &serde_json::json!(options).to_string())
            .await?;
        Ok(SavedQuery { name, ..new })
    }

    pub async fn remove(&self, operator: &str, name: &str) -> Result<SavedQuery, Error> {
        let saved = self.list(operator).await?.into_iter().find(|it| it.name == name);
        let saved =
            saved.ok_or_else(|| Error::not_found(format!("no query is saved as {name:?}")))?;
        self.store.forget_queries(operator, Some(name)).await?;
        Ok(saved)
    }

    pub async fn remove_all(&self, operator: &str) -> Result<(), Error> {
        Ok(self.store.forget_queries(operator, None).await?)
    }
}
