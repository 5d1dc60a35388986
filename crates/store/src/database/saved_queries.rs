//! The queries that operators have saved.

use super::Store;
use crate::error::StoreError;
use crate::sql::Sql;

impl Store {
    /// Returns the name, text and options of each query that an operator has saved.
    pub async fn saved_queries(
        &self,
        operator: &str,
    ) -> Result<Vec<(String, String, String)>, StoreError> {
        let sql =
            "SELECT name, query, options FROM saved_queries WHERE operator = $1 ORDER BY name";
        Sql::new(sql).bind(operator).fetch_all(&self.readers).await
    }

    /// Saves a query, replacing any of the same name.
    pub async fn save_query(
        &self,
        operator: &str,
        name: &str,
        query: &str,
        options: &str,
    ) -> Result<(), StoreError> {
        let sql = "INSERT INTO saved_queries (operator, name, query, options) VALUES ($1, $2, $3, $4) \
                   ON CONFLICT (operator, name) DO UPDATE SET query = $3, options = $4";
        Sql::new(sql)
            .bind(operator)
            .bind(name)
            .bind(query)
            .bind(options)
            .execute(&self.writer)
            .await
            .map(drop)
    }

    /// Deletes one of an operator's queries, or all of them.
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
