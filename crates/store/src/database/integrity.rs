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

    /// Marks the database as restored from a backup, so that the node recovers its later records
    /// from the hubs. Unused invitations are deleted, because they may have been used since the
    /// backup.
    pub async fn begin_restore_sync(&self) -> Result<(), StoreError> {
        let mut transaction = self.writer.begin().await?;
        for sql in [
            "INSERT INTO counters (name, value) VALUES ('restored', 1) ON CONFLICT (name) DO NOTHING",
            "DELETE FROM invitations WHERE certificate IS NULL",
        ] {
            Sql::new(sql).execute(&mut transaction).await?;
        }
        transaction.commit().await
    }

    /// Whether the database was restored, and has yet to recover the records that its member signed
    /// after the backup.
    pub async fn needs_restore_sync(&self) -> Result<bool, StoreError> {
        let query = Sql::new("SELECT 1 FROM counters WHERE name = 'restored'");
        Ok(query.fetch_optional::<i64>(&self.readers).await?.is_some())
    }

    /// Raises the sequence number of the last entry of the node's own log to `seq`.
    pub async fn renumber_last(&self, me: &str, seq: u64) -> Result<(), StoreError> {
        let mut transaction = self.writer.begin().await?;
        for sql in [
            "UPDATE records SET seq = $2 WHERE shelf = 0 AND member = $1 \
             AND seq = (SELECT seq FROM logs WHERE member = $1)",
            "UPDATE logs SET seq = $2 WHERE member = $1",
        ] {
            Sql::new(sql).bind(me).bind(seq as i64).execute(&mut transaction).await?;
        }
        self.commit(transaction).await
    }

    /// Marks the records that were signed after the backup as recovered.
    pub async fn finish_restore_sync(&self) -> Result<(), StoreError> {
        Sql::new("DELETE FROM counters WHERE name = 'restored'").execute(&self.writer).await?;
        Ok(())
    }
}
