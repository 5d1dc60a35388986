//! The queries that each operator has saved.

use axep_core::query::Query;
use axep_store::Store;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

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
}

/// The saved queries of all operators.
pub struct SavedQueries {
    pub store: Store,
}

impl SavedQueries {
    pub async fn list(&self, operator: &str) -> Result<Vec<SavedQuery>, Error> {
        let all = self.store.saved_queries(operator).await?.into_iter();
        Ok(all.map(|(name, query)| SavedQuery { name, query }).collect())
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
        let all = self.list(operator).await?;
        if all.iter().filter(|saved| saved.name != name).count() >= MAX_SAVED {
            let why = format!("an operator keeps at most {MAX_SAVED} queries: remove one first");
            return Err(Error::conflict(why));
        }
        self.store.save_query(operator, &name, &new.query).await?;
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
