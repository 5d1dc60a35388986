//! The queries that operators have kept.

use super::{Sql, Store, StoreError};

impl Store {
    /// An operator's queries, each after its name.
    pub async fn saved_queries(&self, operator: &str) -> Result<Vec<(String, String)>, StoreError> {
        let sql = "SELECT name, query FROM saved_queries WHERE operator = $1 ORDER BY name";
        Sql::new(sql).bind(operator).fetch_all(&self.readers).await
    }

    /// Keeps a query, in the place of any with that name.
    pub async fn save_query(
        &self,
        operator: &str,
        name: &str,
        query: &str,
    ) -> Result<(), StoreError> {
        let sql = "INSERT INTO saved_queries (operator, name, query) VALUES ($1, $2, $3) \
                   ON CONFLICT (operator, name) DO UPDATE SET query = $3";
        Sql::new(sql).bind(operator).bind(name).bind(query).execute(&self.writer).await.map(drop)
    }

    /// Forgets one of an operator's queries, or all of them.
    pub async fn forget_queries(
        &self,
        operator: &str,
        name: Option<&str>,
    ) -> Result<(), StoreError> {
        let one = "DELETE FROM saved_queries WHERE operator = $1 AND name = $2";
        let query = match name {
            Some(name) => Sql::new(one).bind(operator).bind(name),
            None => Sql::new("DELETE FROM saved_queries WHERE operator = $1").bind(operator),
        };
        query.execute(&self.writer).await.map(drop)
    }
}
