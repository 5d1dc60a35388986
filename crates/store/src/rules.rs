//! What is stored of rules: their files, their logs, and what they have published. The caller
//! decides what those hold, and they are kept as JSON.

use std::collections::HashMap;

use axep_core::object::{Axoid, ObjectKey};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Collection, ROWS_PER_STATEMENT, Sql, Store, StoreError};

/// Runs in a rule's log.
const LOGGED_RUNS: i64 = 100;

pub struct StoredRule<T> {
    pub name: String,
    pub origin: T,
    pub added: i64,
    /// When its last scheduled run ended.
    pub last_run: Option<i64>,
}

pub(super) fn to_json(value: &impl Serialize) -> Result<String, StoreError> {
    serde_json::to_string(value).map_err(StoreError::damaged)
}

pub(super) fn from_json<T: DeserializeOwned>(text: &str) -> Result<T, StoreError> {
    serde_json::from_str(text).map_err(StoreError::damaged)
}

fn axoid(bytes: &[u8]) -> Result<Axoid, StoreError> {
    Axoid::from_bytes(bytes).ok_or_else(|| StoreError::damaged("an AXOID"))
}

impl Store {
    /// Adds a rule, or gives one a new text and schedule. Its log, marks and notices stay.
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

    /// Forgets a rule with all that is kept for it.
    pub async fn remove_rule(&self, name: &str) -> Result<(), StoreError> {
        Sql::new("DELETE FROM rules WHERE name = $1").bind(name).execute(&self.writer).await?;
        Ok(())
    }

    /// All rules, by name.
    pub async fn rules<T: DeserializeOwned>(&self) -> Result<Vec<StoredRule<T>>, StoreError> {
        let query = Sql::new("SELECT name, origin, added, last_run FROM rules ORDER BY name");
        let rule = |(name, origin, added, last_run): (String, String, i64, Option<i64>)| {
            Ok(StoredRule { name, origin: from_json(&origin)?, added, last_run })
        };
        query.fetch_all(&self.readers).await?.into_iter().map(rule).collect()
    }

    /// Adds a run to a rule's log, or puts it in the place of the last. `scheduled` is its end if
    /// it counts for the schedule.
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

    /// A rule's latest runs, newest first.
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

    /// What a rule has noted of each object that it has published.
    pub async fn marks<T: DeserializeOwned>(
        &self,
        rule: &str,
    ) -> Result<HashMap<Axoid, T>, StoreError> {
        let query = Sql::new("SELECT axoid, body FROM marks WHERE rule = $1").bind(rule);
        let rows: Vec<(Vec<u8>, String)> = query.fetch_all(&self.readers).await?;
        rows.iter().map(|(id, body)| Ok((axoid(id)?, from_json(body)?))).collect()
    }

    /// Replaces the note on one of those objects.
    pub async fn set_mark(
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

    /// The newest version on a shelf of each object with one of these AXOIDs.
    pub async fn shelved_versions(
        &self,
        shelf: Collection,
        axoids: &[Axoid],
    ) -> Result<HashMap<ObjectKey, u32>, StoreError> {
        let mut versions = HashMap::new();
        for chunk in axoids.chunks(ROWS_PER_STATEMENT) {
            let mut sql =
                Sql::new("SELECT member, axoid, MAX(precedence) FROM records WHERE shelf = ");
            sql.push_bind(shelf as i64).push(" AND axoid IN ");
            sql.push_list(chunk.iter().map(|axoid| axoid.to_bytes()));
            sql.push(" GROUP BY axoid, member");
            let rows: Vec<(String, Vec<u8>, i64)> = sql.fetch_all(&self.readers).await?;
            for (member, id, precedence) in rows {
                versions.insert(ObjectKey { member, axoid: axoid(&id)? }, (precedence / 2) as u32);
            }
        }
        Ok(versions)
    }
}
