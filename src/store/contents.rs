//! The content that this node holds, and the downloads that it has yet to finish.

use bytes::Bytes;

use super::{Store, StoreError, Transaction};
use crate::object::{Digest, InfoHash};

/// Complete, verified content on this node's disk.
#[derive(Clone, Debug)]
pub struct HeldContent {
    /// Its swarm.
    pub info_hash: InfoHash,
    /// Its torrent's info dictionary.
    pub info: Bytes,
    /// The digest of its manifest.
    pub manifest: Digest,
    /// The folder that its file or folder is in, as [`Folders`](super::Folders) writes it.
    pub dir: String,
    /// The sizes and times of its files when they were last verified, encoded by the caller.
    pub stamps: Bytes,
}

type Row = (String, Vec<u8>, String, String, Vec<u8>);

fn held((info_hash, info, manifest, dir, stamps): Row) -> Result<HeldContent, StoreError> {
    Ok(HeldContent {
        info_hash: info_hash.parse().map_err(StoreError::damaged)?,
        info: info.into(),
        manifest: manifest.parse().map_err(StoreError::damaged)?,
        dir,
        stamps: stamps.into(),
    })
}

pub(super) async fn hold(
    within: &mut Transaction,
    content: &HeldContent,
) -> Result<(), StoreError> {
    let sql = "INSERT INTO contents (info_hash, info, manifest, dir, stamps, seeding) \
               VALUES ($1, $2, $3, $4, $5, 1) ON CONFLICT (info_hash) \
               DO UPDATE SET info = $2, manifest = $3, dir = $4, stamps = $5, seeding = 1";
    let query = sqlx::query(sql).bind(content.info_hash.to_string()).bind(&content.info[..]);
    let query = query.bind(content.manifest.to_string()).bind(&content.dir);
    query.bind(&content.stamps[..]).execute(&mut **within).await?;
    Ok(())
}

impl Store {
    /// All content that is offered to the swarm.
    pub async fn seeded(&self) -> Result<Vec<HeldContent>, StoreError> {
        let sql = "SELECT info_hash, info, manifest, dir, stamps FROM contents WHERE seeding = 1";
        sqlx::query_as(sql).fetch_all(&self.readers).await?.into_iter().map(held).collect()
    }

    /// The content of a swarm, if it is held.
    pub async fn content(&self, hash: &InfoHash) -> Result<Option<HeldContent>, StoreError> {
        let sql =
            "SELECT info_hash, info, manifest, dir, stamps FROM contents WHERE info_hash = $1";
        let query = sqlx::query_as(sql).bind(hash.to_string());
        query.fetch_optional(&self.readers).await?.map(held).transpose()
    }

    /// Stops offering content. It is still held unless `forget` is set.
    pub async fn release_content(&self, hash: &InfoHash, forget: bool) -> Result<(), StoreError> {
        let sql = match forget {
            true => "DELETE FROM contents WHERE info_hash = $1",
            false => "UPDATE contents SET seeding = 0 WHERE info_hash = $1",
        };
        sqlx::query(sql).bind(hash.to_string()).execute(&self.writer).await?;
        Ok(())
    }

    /// Notes a download, so that it goes on after a restart.
    pub async fn want(&self, id: &str, request: &[u8]) -> Result<(), StoreError> {
        let sql = "INSERT INTO wanted (id, request) VALUES ($1, $2) \
                   ON CONFLICT (id) DO UPDATE SET request = $2";
        sqlx::query(sql).bind(id).bind(request).execute(&self.writer).await?;
        Ok(())
    }

    /// Notes that a download has ended.
    pub async fn unwant(&self, id: &str) -> Result<(), StoreError> {
        sqlx::query("DELETE FROM wanted WHERE id = $1").bind(id).execute(&self.writer).await?;
        Ok(())
    }

    /// The requests of the downloads that have not ended.
    pub async fn wanted(&self) -> Result<Vec<Vec<u8>>, StoreError> {
        Ok(sqlx::query_scalar("SELECT request FROM wanted").fetch_all(&self.readers).await?)
    }
}
