//! What `verify` and `restore` ask of the database.

use axep_core::object::{InfoHash, Sealed};

use super::postgres::holder;
use super::{HeldContent, Sql, Store, StoreError, contents};

/// Records that are read at once to be checked.
const RECORDS_PER_PAGE: i64 = 200;

/// What the database says of some content.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Custody {
    /// It is held but not offered, since its object is withdrawn.
    Idle = 0,
    Seeded = 1,
    /// It should be seeded, but its files are missing or damaged. It does not count as held.
    Lost = 2,
}

impl Store {
    /// What the database finds wrong with its own files, if anything.
    pub async fn flaws(&self) -> Result<Vec<String>, StoreError> {
        if let Some(server) = self.readers.server() {
            return holder::flaws(server.begin(false).await?.session()?).await;
        }
        let query = Sql::new("PRAGMA integrity_check(10)");
        let found: Vec<String> = query.fetch_all(&self.readers).await?;
        Ok(found.into_iter().filter(|flaw| flaw != "ok").collect())
    }

    /// The next records of all shelves after this id, each with its own.
    pub async fn records_after(&self, id: u64) -> Result<Vec<(u64, Sealed)>, StoreError> {
        let sql = "SELECT id, signer, signature, body FROM records WHERE id > $1 \
                   ORDER BY id LIMIT $2";
        let query = Sql::new(sql).bind(id as i64).bind(RECORDS_PER_PAGE);
        query.fetch_all(&self.readers).await?.into_iter().map(|row| self.sealed(row)).collect()
    }

    /// The latest record for whose sake `me` holds some content.
    pub async fn voucher(&self, hash: &InfoHash, me: &str) -> Result<Option<Sealed>, StoreError> {
        let sql = "SELECT id, signer, signature, body FROM records WHERE info_hash = $1 \
                   AND (shelf + 0 > 0 OR member || '' = $2) ORDER BY id DESC LIMIT 1";
        let query = Sql::new(sql).bind(hash.to_string()).bind(me);
        let row = query.fetch_optional(&self.readers).await?;
        row.map(|row| Ok(self.sealed(row)?.1)).transpose()
    }

    /// All content that the database knows of, and that of the objects that `me` offers.
    pub async fn owed(&self, me: &str) -> Result<Vec<InfoHash>, StoreError> {
        let sql = "SELECT info_hash FROM contents UNION SELECT info_hash FROM records \
                   WHERE shelf = 0 AND member = $1 AND current = 1 AND info_hash IS NOT NULL \
                   ORDER BY 1";
        let hashes: Vec<String> = Sql::new(sql).bind(me).fetch_all(&self.readers).await?;
        hashes.iter().map(|hash| hash.parse().map_err(StoreError::damaged)).collect()
    }

    /// What is noted of some content, also if it is lost.
    pub async fn custody(
        &self,
        hash: &InfoHash,
    ) -> Result<Option<(HeldContent, Custody)>, StoreError> {
        let (mut moment, hash) = (self.readers.begin().await?, hash.to_string());
        let query = Sql::new("SELECT seeding FROM contents WHERE info_hash = $1");
        let custody = query.bind(&hash).fetch_optional(&mut moment).await?.map(|n: i64| match n {
            0 => Custody::Idle,
            1 => Custody::Seeded,
            _ => Custody::Lost,
        });
        Ok(contents::select(&mut moment, "info_hash = $1", &hash).await?.pop().zip(custody))
    }

    /// Notes some content as it has been found.
    pub async fn set_custody(&self, (held, is): (HeldContent, Custody)) -> Result<(), StoreError> {
        let mut transaction = self.writer.begin().await?;
        contents::hold(&mut transaction, &held).await?;
        let query = Sql::new("UPDATE contents SET seeding = $1 WHERE info_hash = $2");
        query.bind(is as i64).bind(held.info_hash.to_string()).execute(&mut transaction).await?;
        self.commit(transaction).await
    }

    /// Stops offering what only withdrawn objects of `me` have, and gives its swarms.
    pub async fn release_withdrawn(&self, me: &str) -> Result<Vec<InfoHash>, StoreError> {
        let unneeded = "dir NOT LIKE 'inbox%' AND NOT EXISTS (SELECT 1 FROM records \
                        WHERE info_hash = contents.info_hash AND (shelf + 0 > 0 OR member || '' = $1 \
                        AND EXISTS (SELECT 1 FROM records live WHERE live.shelf = 0 \
                        AND live.axoid = records.axoid AND live.member || '' = $1 AND live.current = 1)))";
        let (mut transaction, mut hashes) = (self.writer.begin().await?, Vec::<String>::new());
        for change in [
            "DELETE FROM contents WHERE seeding = 2",
            "UPDATE contents SET seeding = 0 WHERE seeding = 1",
        ] {
            let sql = format!("{change} AND {unneeded} RETURNING info_hash");
            hashes.extend(Sql::new(sql).bind(me).fetch_all::<String>(&mut transaction).await?);
        }
        self.commit(transaction).await?;
        hashes.iter().map(|hash| hash.parse().map_err(StoreError::damaged)).collect()
    }

    /// Notes that the database comes from a backup, so that the network may know more than it does.
    /// The open invitations go, since they may have been used meanwhile.
    pub async fn note_restored(&self) -> Result<(), StoreError> {
        let mut transaction = self.writer.begin().await?;
        for sql in [
            "INSERT INTO counters (name, value) VALUES ('restored', 1) ON CONFLICT (name) DO NOTHING",
            "DELETE FROM invitations WHERE certificate IS NULL",
        ] {
            Sql::new(sql).execute(&mut transaction).await?;
        }
        transaction.commit().await
    }

    /// Whether it has been restored, and has yet to hear what its member signed after the backup.
    pub async fn is_restored(&self) -> Result<bool, StoreError> {
        let query = Sql::new("SELECT 1 FROM counters WHERE name = 'restored'");
        Ok(query.fetch_optional::<i64>(&self.readers).await?.is_some())
    }

    /// Gives the last entry of the node's own log this higher number.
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

    /// Notes that it has heard what was signed since.
    pub async fn note_recalled(&self) -> Result<(), StoreError> {
        Sql::new("DELETE FROM counters WHERE name = 'restored'").execute(&self.writer).await?;
        Ok(())
    }
}
