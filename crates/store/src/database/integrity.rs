//! The queries behind `axep verify` and `axep restore`.

use axep_core::object::{InfoHash, SealedRecord};

use super::Store;
use super::health::flaws_in;
use crate::error::StoreError;
use crate::sql::Sql;
use crate::sql::postgres::holder;

/// The records that are read at once for verification.
const RECORDS_PER_PAGE: i64 = 200;

impl Store {
    /// Runs the database's own integrity check, and returns the damage that it reports.
    pub async fn check_integrity(&self) -> Result<Vec<String>, StoreError> {
        if let Some(server) = self.readers.server() {
            return holder::check_integrity(server.begin(false).await?.session()?).await;
        }
        let query = Sql::new("PRAGMA integrity_check(10)");
        match query.fetch_all::<String>(&self.readers).await {
            Ok(found) => Ok(found.iter().flat_map(|it| flaws_in(it)).map(str::to_owned).collect()),
            // Some damage stops the check itself.
            Err(StoreError::Damaged(flaw)) => Ok(vec![flaw]),
            Err(error) => Err(error),
        }
    }

    /// Returns the next page of records of all collections after this id, each with its id.
    pub async fn records_after(&self, id: u64) -> Result<Vec<(u64, SealedRecord)>, StoreError> {
        let sql = "SELECT id, signer, signature, body FROM records WHERE id > $1 \
                   ORDER BY id LIMIT $2";
        let query = Sql::new(sql).bind(id as i64).bind(RECORDS_PER_PAGE);
        query
            .fetch_all(&self.readers)
            .await?
            .into_iter()
            .map(|row| self.sealed_from_row(row))
            .collect()
    }

    /// Returns the latest record because of which `me` holds some content.
    pub async fn record_for_content(
        &self,
        hash: &InfoHash,
        me: &str,
    ) -> Result<Option<SealedRecord>, StoreError> {
        let sql = "SELECT id, signer, signature, body FROM records WHERE info_hash = $1 \
                   AND (shelf + 0 > 0 OR member || '' = $2) ORDER BY id DESC LIMIT 1";
        let query = Sql::new(sql).bind(hash.to_string()).bind(me);
        let row = query.fetch_optional(&self.readers).await?;
        row.map(|row| Ok(self.sealed_from_row(row)?.1)).transpose()
    }

    /// Returns the info-hashes of all content that should be on disk: that which has a row, and
    /// that of the current objects of `me`.
    pub async fn expected_content(&self, me: &str) -> Result<Vec<InfoHash>, StoreError> {
        let sql = "SELECT info_hash FROM contents UNION SELECT info_hash FROM records \
                   WHERE shelf = 0 AND member = $1 AND current = 1 AND info_hash IS NOT NULL \
                   ORDER BY 1";
        let hashes: Vec<String> = Sql::new(sql).bind(me).fetch_all(&self.readers).await?;
        hashes.iter().map(|hash| hash.parse().map_err(StoreError::damaged)).collect()
    }
}
