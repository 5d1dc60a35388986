//! What the [recovery](axep_proto::recovery) of the node's own log reads and writes.

use std::collections::HashMap;

use axep_core::object::Axoid;
use axep_proto::log::Log;
use axep_proto::recovery::OwnObject;

use super::Collection;
use super::logs::{read_log, write_log};
use super::read::select_objects;
use crate::database::{Store, parse_axoid};
use crate::error::StoreError;
use crate::sql::{ROWS_PER_STATEMENT, Sql};

impl Store {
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

    /// Returns what `me` has of these objects, leaving out those of which it has no record.
    pub async fn own_objects(
        &self,
        me: &str,
        axoids: &[Axoid],
    ) -> Result<HashMap<Axoid, OwnObject>, StoreError> {
        let mut objects = HashMap::<_, OwnObject>::new();
        for chunk in axoids.chunks(ROWS_PER_STATEMENT) {
            for signed in
                self.read_decoded(select_objects(Collection::Published, me, chunk)).await?
            {
                let object = objects.entry(signed.record.axoid).or_default();
                object.records.insert(signed.record.precedence(), signed);
            }
            let mut sql = Sql::new("SELECT axoid, precedence FROM reconciled WHERE axoid IN ");
            sql.push_list(chunk.iter().map(|axoid| axoid.to_bytes()));
            for (axoid, precedence) in sql.fetch_all::<(Vec<u8>, i64)>(&self.readers).await? {
                let object = objects.entry(parse_axoid(&axoid)?);
                object.and_modify(|object| object.reconciled = precedence as u64);
            }
        }
        Ok(objects)
    }

    /// Stores [`OwnObject::reconciled`] for these objects.
    pub async fn set_reconciled(&self, objects: &HashMap<Axoid, u64>) -> Result<(), StoreError> {
        for chunk in Vec::from_iter(objects).chunks(ROWS_PER_STATEMENT) {
            let mut sql = Sql::new("INSERT INTO reconciled (axoid, precedence)");
            sql.push_rows(chunk.iter().map(|(axoid, precedence)| {
                [axoid.to_bytes().into(), (**precedence as i64).into()]
            }));
            sql.push(" ON CONFLICT (axoid) DO UPDATE SET precedence = excluded.precedence");
            sql.execute(&self.writer).await?;
        }
        Ok(())
    }

    /// Raises the sequence numbers of the entries after `keep_through`, so that the first of them
    /// has `first_seq`, sets the last acknowledged entry, and ends a restore.
    /// Returns the log of `me`, unless it has no such entry.
    pub async fn renumber_own_log(
        &self,
        me: &str,
        keep_through: u64,
        first_seq: u64,
        acknowledged: u64,
    ) -> Result<Option<Log>, StoreError> {
        let mut tx = self.writer.begin().await?;
        Sql::new("DELETE FROM counters WHERE name = 'restored'").execute(&mut tx).await?;
        let sql = "SELECT MIN(seq) FROM records WHERE shelf = 0 AND member = $1 AND seq > $2";
        let query = Sql::new(sql).bind(me).bind(keep_through as i64);
        let Some(first) = query.fetch_one::<Option<i64>>(&mut tx).await? else {
            return tx.commit().await.map(|()| None);
        };
        let offset = first_seq - first as u64;
        let sql = "UPDATE records SET seq = seq + $3 WHERE shelf = 0 AND member = $1 AND seq > $2";
        Sql::new(sql)
            .bind(me)
            .bind(keep_through as i64)
            .bind(offset as i64)
            .execute(&mut tx)
            .await?;
        let sql = "UPDATE counters SET value = $1 WHERE name = 'acknowledged'";
        Sql::new(sql).bind(acknowledged as i64).execute(&mut tx).await?;
        let (mut log, _) = read_log(&mut tx, me).await?;
        log.position.seq += offset;
        write_log(&mut tx, me, log, None).await?;
        self.commit(tx).await.map(|()| Some(log))
    }
}
