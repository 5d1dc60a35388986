//! The hubs that a node has seen, so that it finds the network even when no WebCache answers.

use super::Store;
use crate::error::StoreError;
use crate::sql::Sql;

/// A hub that this node can try to connect to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KnownHub {
    /// Its certified name.
    pub name: String,
    /// Where it listens.
    pub address: String,
    /// Whether it was online when this node last saw the network.
    pub live: bool,
}

impl Store {
    /// Returns the stored hubs.
    pub async fn known_hubs(&self) -> Result<Vec<KnownHub>, StoreError> {
        let query = Sql::new("SELECT name, address, live FROM hubs");
        let rows = query.fetch_all::<(String, String, i64)>(&self.readers).await?.into_iter();
        Ok(rows.map(|(name, address, live)| KnownHub { name, address, live: live != 0 }).collect())
    }

    /// Replaces the stored hubs.
    pub async fn remember_hubs(&self, hubs: &[KnownHub]) -> Result<(), StoreError> {
        let mut transaction = self.writer.begin().await?;
        Sql::new("DELETE FROM hubs").execute(&mut transaction).await?;
        for hub in hubs {
            let sql = "INSERT INTO hubs (name, address, live) VALUES ($1, $2, $3) \
                       ON CONFLICT DO NOTHING";
            let query = Sql::new(sql).bind(&hub.name).bind(&hub.address);
            query.bind(i64::from(hub.live)).execute(&mut transaction).await?;
        }
        transaction.commit().await
    }
}
