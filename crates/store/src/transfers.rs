//! What is noted about swarms: unfinished downloads, the operator's settings, and download counts.

use std::collections::HashMap;

use axep_core::object::InfoHash;

use super::{Event, Sql, Store, StoreError};

/// The operator's settings for one swarm.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Control {
    pub paused: bool,
    /// Bytes a second.
    pub upload: Option<u64>,
    pub download: Option<u64>,
}

/// How often a swarm's content has been downloaded, as a hub's trackers have heard.
#[derive(Clone, Copy, Debug, Default)]
pub struct Downloads {
    pub by_members: u64,
    pub by_outsiders: u64,
}

impl Store {
    /// Notes a download, so that it goes on after a restart.
    pub async fn want(&self, id: &str, request: &[u8]) -> Result<(), StoreError> {
        let sql = "INSERT INTO wanted (id, request) VALUES ($1, $2) \
                   ON CONFLICT (id) DO UPDATE SET request = $2";
        Sql::new(sql).bind(id).bind(request).execute(&self.writer).await?;
        Ok(())
    }

    /// Notes that a download has ended.
    pub async fn unwant(&self, id: &str, event: Option<Event>) -> Result<(), StoreError> {
        let mut transaction = self.writer.begin().await?;
        Sql::new("DELETE FROM wanted WHERE id = $1").bind(id).execute(&mut transaction).await?;
        self.commit_with(transaction, event.as_slice()).await
    }

    /// The IDs and requests of the downloads that have not ended.
    pub async fn wanted(&self) -> Result<Vec<(String, Vec<u8>)>, StoreError> {
        Sql::new("SELECT id, request FROM wanted ORDER BY id").fetch_all(&self.readers).await
    }

    /// The settings of every swarm that has any.
    pub async fn controls(&self) -> Result<HashMap<InfoHash, Control>, StoreError> {
        let query = Sql::new("SELECT info_hash, paused, upload, download FROM controls");
        let control =
            |(hash, paused, upload, download): (String, i64, Option<i64>, Option<i64>)| {
                let [upload, download] =
                    [upload, download].map(|rate| rate.map(i64::cast_unsigned));
                Ok((
                    hash.parse().map_err(StoreError::damaged)?,
                    Control { paused: paused != 0, upload, download },
                ))
            };
        query.fetch_all(&self.readers).await?.into_iter().map(control).collect()
    }

    /// Replaces the settings of a swarm.
    pub async fn set_control(&self, hash: &InfoHash, control: Control) -> Result<(), StoreError> {
        let sql = "INSERT INTO controls (info_hash, paused, upload, download) VALUES ($1, $2, $3, $4) \
                   ON CONFLICT (info_hash) DO UPDATE SET paused = $2, upload = $3, download = $4";
        let query = Sql::new(sql).bind(hash.to_string()).bind(i64::from(control.paused));
        let [upload, download] =
            [control.upload, control.download].map(|rate| rate.map(u64::cast_signed));
        query.bind(upload).bind(download).execute(&self.writer).await?;
        Ok(())
    }

    /// The counts of every swarm that has been downloaded.
    pub async fn downloads(&self) -> Result<HashMap<InfoHash, Downloads>, StoreError> {
        let query = Sql::new("SELECT info_hash, by_members, by_outsiders FROM downloads");
        let counts = |(hash, members, outsiders): (String, i64, i64)| {
            let counts = Downloads { by_members: members as u64, by_outsiders: outsiders as u64 };
            Ok((hash.parse().map_err(StoreError::damaged)?, counts))
        };
        query.fetch_all(&self.readers).await?.into_iter().map(counts).collect()
    }

    /// Adds to the counts of a swarm.
    pub async fn count_downloads(
        &self,
        hash: &InfoHash,
        more: Downloads,
    ) -> Result<(), StoreError> {
        let sql = "INSERT INTO downloads (info_hash, by_members, by_outsiders) VALUES ($1, $2, $3) \
                   ON CONFLICT (info_hash) DO UPDATE SET by_members = downloads.by_members + $2, \
                   by_outsiders = downloads.by_outsiders + $3";
        let query = Sql::new(sql).bind(hash.to_string()).bind(more.by_members as i64);
        query.bind(more.by_outsiders as i64).execute(&self.writer).await?;
        Ok(())
    }
}
