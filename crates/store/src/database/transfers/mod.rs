//! The stored state of transfers: unfinished downloads, the operator's settings and download
//! counts.

pub mod held;
pub mod retention;

use std::collections::HashMap;

use axep_core::object::InfoHash;

use super::Store;
use super::rules::events::NodeEvent;
use crate::error::StoreError;
use crate::sql::Sql;

/// The operator's settings for one swarm.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SwarmSettings {
    /// Whether the transfer is paused.
    pub paused: bool,
    /// The upload limit in bytes per second.
    pub upload: Option<u64>,
    /// The download limit in bytes per second.
    pub download: Option<u64>,
}

/// How many completed downloads of a swarm a hub's trackers have counted.
#[derive(Clone, Copy, Debug, Default)]
pub struct DownloadCounts {
    /// The downloads by members.
    pub by_members: u64,
    /// The downloads by outsiders.
    pub by_outsiders: u64,
}

impl Store {
    /// Stores the request for a download, so that it resumes after a restart.
    pub async fn add_pending_download(&self, id: &str, request: &[u8]) -> Result<(), StoreError> {
        let sql = "INSERT INTO wanted (id, request) VALUES ($1, $2) \
                   ON CONFLICT (id) DO UPDATE SET request = $2";
        Sql::new(sql).bind(id).bind(request).execute(&self.writer).await?;
        Ok(())
    }

    /// Deletes the request for a download that has ended, and queues its event in the same
    /// transaction.
    pub async fn remove_pending_download(
        &self,
        id: &str,
        event: Option<NodeEvent>,
    ) -> Result<(), StoreError> {
        let mut transaction = self.writer.begin().await?;
        Sql::new("DELETE FROM wanted WHERE id = $1").bind(id).execute(&mut transaction).await?;
        self.commit_with_events(transaction, event.as_slice()).await
    }

    /// Returns the IDs and requests of the unfinished downloads.
    pub async fn pending_downloads(&self) -> Result<Vec<(String, Vec<u8>)>, StoreError> {
        Sql::new("SELECT id, request FROM wanted ORDER BY id").fetch_all(&self.readers).await
    }

    /// Returns the settings of every swarm that has any.
    pub async fn swarm_settings(&self) -> Result<HashMap<InfoHash, SwarmSettings>, StoreError> {
        let query = Sql::new("SELECT info_hash, paused, upload, download FROM controls");
        let rows: Vec<(String, i64, Option<i64>, Option<i64>)> =
            query.fetch_all(&self.readers).await?;
        let mut all = HashMap::new();
        for (hash, paused, upload, download) in rows {
            let settings = SwarmSettings {
                paused: paused != 0,
                upload: upload.map(i64::cast_unsigned),
                download: download.map(i64::cast_unsigned),
            };
            all.insert(hash.parse().map_err(StoreError::damaged)?, settings);
        }
        Ok(all)
    }

    /// Replaces the settings of a swarm.
    pub async fn set_swarm_settings(
        &self,
        hash: &InfoHash,
        control: SwarmSettings,
    ) -> Result<(), StoreError> {
        let sql = "INSERT INTO controls (info_hash, paused, upload, download) VALUES ($1, $2, $3, $4) \
                   ON CONFLICT (info_hash) DO UPDATE SET paused = $2, upload = $3, download = $4";
        let query = Sql::new(sql).bind(hash.to_string()).bind(i64::from(control.paused));
        let upload = control.upload.map(u64::cast_signed);
        let download = control.download.map(u64::cast_signed);
        query.bind(upload).bind(download).execute(&self.writer).await?;
        Ok(())
    }

    /// Returns the download counts of every swarm that has been downloaded.
    pub async fn download_counts(&self) -> Result<HashMap<InfoHash, DownloadCounts>, StoreError> {
        let query = Sql::new("SELECT info_hash, by_members, by_outsiders FROM downloads");
        let counts = |(hash, members, outsiders): (String, i64, i64)| {
            let counts =
                DownloadCounts { by_members: members as u64, by_outsiders: outsiders as u64 };
            Ok((hash.parse().map_err(StoreError::damaged)?, counts))
        };
        query.fetch_all(&self.readers).await?.into_iter().map(counts).collect()
    }

    /// Adds to the download counts of a swarm.
    pub async fn add_download_counts(
        &self,
        hash: &InfoHash,
        more: DownloadCounts,
    ) -> Result<(), StoreError> {
        count_downloads(hash, more).execute(&self.writer).await.map(drop)
    }
}

/// The statement that adds to a swarm's counts.
pub(super) fn count_downloads(hash: &InfoHash, more: DownloadCounts) -> Sql {
    let sql = "INSERT INTO downloads (info_hash, by_members, by_outsiders) VALUES ($1, $2, $3) \
               ON CONFLICT (info_hash) DO UPDATE SET by_members = downloads.by_members + $2, \
               by_outsiders = downloads.by_outsiders + $3";
    Sql::new(sql).bind(hash.to_string()).bind(more.by_members as i64).bind(more.by_outsiders as i64)
}
