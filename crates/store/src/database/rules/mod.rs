//! Stored rules: their definitions, their run logs, and their marks on the objects that they have
//! published. The caller defines the types of these, and they are stored as JSON.

pub mod events;

use std::collections::HashMap;

use axep_core::object::Axoid;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Store, parse_axoid};
use crate::error::StoreError;
use crate::sql::Sql;

/// The number of runs that a rule's log keeps.
const LOGGED_RUNS: i64 = 100;

/// A rule as the database stores it.
pub struct StoredRule<T> {
    /// The rule's unique name.
    pub name: String,
    /// Its definition, and where that came from.
    pub origin: T,
    /// When it was added, in seconds since 1970.
    pub added: i64,
    /// When its last scheduled run ended.
    pub last_run: Option<i64>,
}

pub(crate) fn to_json(value: &impl Serialize) -> Result<String, StoreError> {
    serde_json::to_string(value).map_err(StoreError::damaged)
}

pub(crate) fn from_json<T: DeserializeOwned>(text: &str) -> Result<T, StoreError> {
    serde_json::from_str(text).map_err(StoreError::damaged)
}

impl Store {
    /// Adds a rule, or replaces its definition and resets its schedule. Its log, marks and
    /// notifications stay.
    pub async fn put_rule(
        &self,
        name: &str,
        origin: &impl Serialize,
        added: i64,
    ) -> Result<(), StoreError> {
        let sql = "INSERT INTO rules (name, origin, added) VALUES ($1, $2, $3) \
                   ON CONFLICT (name) DO UPDATE SET origin = $2, added = $3, last_run = NULL";
        let query = Sql::new(sql).bind(name).bind(to_json(origin)?).bind(added);
        query.execute(&self.writer).await?;
        Ok(())
    }

    /// Deletes a rule and everything that is stored for it.
    pub async fn remove_rule(&self, name: &str) -> Result<(), StoreError> {
        Sql::new("DELETE FROM rules WHERE name = $1").bind(name).execute(&self.writer).await?;
        Ok(())
    }

    /// Returns all rules, sorted by name.
    pub async fn rules<T: DeserializeOwned>(&self) -> Result<Vec<StoredRule<T>>, StoreError> {
        let query = Sql::new("SELECT name, origin, added, last_run FROM rules ORDER BY name");
        let rule = |(name, origin, added, last_run): (String, String, i64, Option<i64>)| {
            Ok(StoredRule { name, origin: from_json(&origin)?, added, last_run })
        };
        query.fetch_all(&self.readers).await?.into_iter().map(rule).collect()
    }

    /// Adds a run to a rule's log, or replaces the last one. `scheduled` is the run's end if it
    /// counts for the schedule.
    pub async fn log_run(
        &self,
        rule: &str,
        run: &impl Serialize,
        replaces_last: bool,
        scheduled: Option<i64>,
    ) -> Result<(), StoreError> {
        let mut transaction = self.writer.begin().await?;
        let query = Sql::new("SELECT COALESCE(MAX(number), 0) FROM runs WHERE rule = $1");
        let last: i64 = query.bind(rule).fetch_one(&mut transaction).await?;
        let number = last + i64::from(!replaces_last);
        let sql = "INSERT INTO runs (rule, number, body) VALUES ($1, $2, $3) \
                   ON CONFLICT (rule, number) DO UPDATE SET body = $3";
        let query = Sql::new(sql).bind(rule).bind(number).bind(to_json(run)?);
        query.execute(&mut transaction).await?;
        let query = Sql::new("DELETE FROM runs WHERE rule = $1 AND number <= $2");
        query.bind(rule).bind(number - LOGGED_RUNS).execute(&mut transaction).await?;
        let query = Sql::new("UPDATE rules SET last_run = COALESCE($2, last_run) WHERE name = $1");
        query.bind(rule).bind(scheduled).execute(&mut transaction).await?;
        transaction.commit().await
    }

    /// Returns a rule's latest runs, newest first.
    pub async fn runs<T: DeserializeOwned>(
        &self,
        rule: &str,
        limit: u32,
    ) -> Result<Vec<T>, StoreError> {
        let sql = "SELECT body FROM runs WHERE rule = $1 ORDER BY number DESC LIMIT $2";
        let query = Sql::new(sql).bind(rule).bind(i64::from(limit));
        let bodies: Vec<String> = query.fetch_all(&self.readers).await?;
        bodies.iter().map(|body| from_json(body)).collect()
    }

    /// Returns the mark that a rule has stored for each object that it has published.
    pub async fn rule_marks<T: DeserializeOwned>(
        &self,
        rule: &str,
    ) -> Result<HashMap<Axoid, T>, StoreError> {
        let query = Sql::new("SELECT axoid, body FROM marks WHERE rule = $1").bind(rule);
        let rows: Vec<(Vec<u8>, String)> = query.fetch_all(&self.readers).await?;
        rows.iter().map(|(id, body)| Ok((parse_axoid(id)?, from_json(body)?))).collect()
    }

    /// Replaces a rule's mark for one object.
    pub async fn set_rule_mark(
        &self,
        rule: &str,
        axoid: Axoid,
        mark: &impl Serialize,
    ) -> Result<(), StoreError> {
        let sql = "INSERT INTO marks (rule, axoid, body) VALUES ($1, $2, $3) \
                   ON CONFLICT (rule, axoid) DO UPDATE SET body = $3";
        let query = Sql::new(sql).bind(rule).bind(axoid.to_bytes()).bind(to_json(mark)?);
        query.execute(&self.writer).await?;
        Ok(())
    }
}
