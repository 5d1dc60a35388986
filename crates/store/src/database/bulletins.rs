//! The tables `bulletins` and `takedowns`. No row is ever changed or deleted.

use axep_core::cbor;
use axep_core::document::SealedDocument;
use axep_core::object::{Axoid, Digest, ObjectKey};
use axep_proto::log::Log;

use super::oai::tombstones;
use super::records::logs::{read_log, write_log};
use super::records::{Collection, push_objects, retire};
use super::{Store, parse_axoid};
use crate::error::StoreError;
use crate::sql::{Sql, Transaction};

/// A verified takedown or revocation.
pub struct StoredBulletin {
    /// The publisher that has signed it. It is empty for the authority.
    pub issuer: String,
    /// The document.
    pub sealed: SealedDocument,
    /// The object, if it is a takedown.
    pub takes_down: Option<ObjectKey>,
}

/// Hides from everybody but its publisher what the published collection has of a member's objects
/// that are taken down. Call it whenever records have been added there.
pub(super) async fn enforce_takedowns(
    tx: &mut Transaction,
    member: &str,
    log: &mut Log,
) -> Result<(), StoreError> {
    let query = Sql::new("SELECT axoid FROM takedowns WHERE member = $1").bind(member);
    let axoids = query.fetch_all::<Vec<u8>>(&mut *tx).await?;
    let axoids: Vec<Axoid> = axoids.iter().map(|id| parse_axoid(id)).collect::<Result<_, _>>()?;
    for chunk in axoids.chunks(crate::sql::ROWS_PER_STATEMENT) {
        let rows = |sql: &mut Sql| push_objects(sql, Collection::Published, member, chunk);
        let current = |sql: &mut Sql| rows(sql.push("current = 1 AND "));
        tombstones::add_where(tx, current).await?;
        let mut condition = Sql::new("");
        current(&mut condition);
        retire(tx, condition).await?;
        let mut sql = Sql::new("UPDATE records SET current = 0 WHERE ");
        current(&mut sql);
        log.live = log.live.saturating_sub(sql.execute(&mut *tx).await?);
        let mut sql = Sql::new("UPDATE records SET open = 0, readers = ");
        rows(sql.push_bind(format!(",{member},")).push(" WHERE "));
        sql.execute(&mut *tx).await?;
    }
    Ok(())
}

impl Store {
    /// Stores bulletins, and applies the takedowns among them. Returns the logs that those concern.
    pub async fn add_bulletins(
        &self,
        bulletins: &[StoredBulletin],
    ) -> Result<Vec<(String, Log)>, StoreError> {
        let mut tx = self.writer.begin().await?;
        let mut publishers = std::collections::BTreeSet::new();
        for StoredBulletin { issuer, sealed, takes_down } in bulletins {
            let sql = "INSERT INTO bulletins (issuer, digest, sealed) VALUES ($1, $2, $3) \
                       ON CONFLICT DO NOTHING";
            let query = Sql::new(sql).bind(issuer).bind(&sealed.digest().0[..]);
            query.bind(&cbor::encode(sealed)[..]).execute(&mut tx).await?;
            if let Some(ObjectKey { member, axoid }) = takes_down {
                let sql =
                    "INSERT INTO takedowns (member, axoid) VALUES ($1, $2) ON CONFLICT DO NOTHING";
                Sql::new(sql).bind(member).bind(axoid.to_bytes()).execute(&mut tx).await?;
                publishers.insert(member.clone());
            }
        }
        let mut logs = Vec::new();
        for member in publishers {
            let (mut log, lease) = read_log(&mut tx, &member).await?;
            if log.id != 0 {
                enforce_takedowns(&mut tx, &member, &mut log).await?;
                write_log(&mut tx, &member, log, lease).await?;
                logs.push((member, log));
            }
        }
        self.commit(tx).await.map(|()| logs)
    }

    /// Passes the bulletins to `each` with their issuers until it returns `false`. They come in the
    /// order of issuer and digest, starting after the given pair.
    pub async fn for_each_bulletin(
        &self,
        after: Option<(String, Digest)>,
        mut each: impl FnMut(String, SealedDocument) -> bool + Send,
    ) -> Result<(), StoreError> {
        let (issuer, digest) =
            after.map(|(name, digest)| (name, digest.0.to_vec())).unwrap_or_default();
        let sql = "SELECT issuer, sealed FROM bulletins \
                   WHERE issuer > $1 OR issuer = $1 AND digest > $2 ORDER BY issuer, digest";
        let query = Sql::new(sql).bind(issuer).bind(digest);
        query
            .fetch_while(&self.readers, |row| {
                let sealed = cbor::decode(&row.get::<Vec<u8>>(1)?).map_err(StoreError::damaged)?;
                Ok(each(row.get(0)?, sealed))
            })
            .await
    }
}
