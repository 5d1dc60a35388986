//! The table `contents`: the content that this node holds on disk.
//!
//! The column `seeding` stores a [`ContentState`].

use std::path::Path;

use axep_core::object::{Axoid, Digest, InfoHash, ObjectKey};
use bytes::Bytes;

use crate::Folders;
use crate::database::records::{Collection, retire};
use crate::database::{Store, allocate_ids};
use crate::error::StoreError;
use crate::sql::{Sql, SqlExecutor, Transaction};

/// Complete, verified content on this node's disk.
#[derive(Clone, Debug)]
pub struct HeldContent {
    /// The info-hash of its torrent.
    pub info_hash: InfoHash,
    /// The name of its file or folder.
    pub name: String,
    /// Its torrent's info dictionary, and whatever else the caller needs to parse that.
    pub info: Bytes,
    /// The digest of its manifest.
    pub manifest: Digest,
    /// The folder that contains its file or folder, in the form that
    /// [`Folders::to_stored_path`](crate::Folders::to_stored_path) gives.
    pub dir: String,
    /// The sizes and times of its files when they were last verified, encoded by the caller.
    pub stamps: Bytes,
    /// Where outsiders find peers for it, encoded by the caller. It is `None` unless outsiders may
    /// have the content.
    pub peer_sources: Option<Bytes>,
}

impl HeldContent {
    /// Whether its files are the user's own, and neither a snapshot nor a download.
    pub fn is_in_place(&self) -> bool {
        is_in_place(&self.info_hash, &self.dir)
    }
}

fn is_in_place(hash: &InfoHash, dir: &str) -> bool {
    let folder = |area| Path::new(area).join(hash.to_string());
    [Folders::PUBLISHED, Folders::INBOX].into_iter().all(|area| folder(area) != Path::new(dir))
}

/// A snapshot or a download in the node's storage.
pub struct ContentPlace {
    /// The info-hash of its torrent.
    pub info_hash: InfoHash,
    /// The folder that contains it, as in [`HeldContent::dir`].
    pub dir: String,
    /// Whether its files are missing or damaged.
    pub is_lost: bool,
}

/// The state of held content. The discriminants are stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ContentState {
    /// It is held but not seeded, because its object is withdrawn.
    Idle = 0,
    /// It is held and seeded.
    Seeded = 1,
    /// It should be seeded, but its files are missing or damaged. It does not count as held.
    Lost = 2,
}

/// What a list of transfers shows of seeded content.
pub struct ContentLabel {
    /// The info-hash of its torrent.
    pub info_hash: InfoHash,
    /// The name of its file or folder.
    pub name: String,
    /// The folder that contains it, as in [`HeldContent::dir`].
    pub dir: String,
    /// The latest object and version that has this content.
    pub object: Option<(ObjectKey, u32)>,
}

type Row = (String, String, Vec<u8>, String, String, Vec<u8>, Option<Vec<u8>>);

fn content_from_row(row: Row) -> Result<HeldContent, StoreError> {
    let (info_hash, name, info, manifest, dir, stamps, leads) = row;
    Ok(HeldContent {
        info_hash: info_hash.parse().map_err(StoreError::damaged)?,
        name,
        info: info.into(),
        manifest: manifest.parse().map_err(StoreError::damaged)?,
        dir,
        stamps: stamps.into(),
        peer_sources: leads.map(Bytes::from),
    })
}

/// Inserts or replaces the row of some content, and marks it as seeded.
pub(crate) async fn upsert(tx: &mut Transaction, content: &HeldContent) -> Result<(), StoreError> {
    let sql = "INSERT INTO contents (info_hash, name, info, manifest, dir, stamps, leads, seeding) \
               VALUES ($1, $2, $3, $4, $5, $6, $7, 1) ON CONFLICT (info_hash) \
               DO UPDATE SET info = $3, manifest = $4, dir = $5, stamps = $6, leads = $7, seeding = 1";
    let query = Sql::new(sql).bind(content.info_hash.to_string()).bind(&content.name);
    let query = query.bind(&content.info[..]).bind(content.manifest.to_string()).bind(&content.dir);
    query.bind(&content.stamps[..]).bind(content.peer_sources.as_deref()).execute(&mut *tx).await?;
    Ok(())
}

/// Reads the rows that meet `condition`, in which `$1` stands for `value`.
pub(crate) async fn select(
    from: impl SqlExecutor,
    condition: &str,
    value: &str,
) -> Result<Vec<HeldContent>, StoreError> {
    let sql = format!(
        "SELECT info_hash, name, info, manifest, dir, stamps, leads FROM contents WHERE {condition}"
    );
    let query = Sql::new(sql).bind(value);
    query.fetch_all(from).await?.into_iter().map(content_from_row).collect()
}

impl Store {
    async fn contents(&self, condition: &str, value: &str) -> Result<Vec<HeldContent>, StoreError> {
        select(&self.readers, &format!("seeding < 2 AND {condition}"), value).await
    }

    /// Returns all content that is seeded.
    pub async fn seeded(&self) -> Result<Vec<HeldContent>, StoreError> {
        self.contents("seeding = 1 AND $1 = ''", "").await
    }

    /// Returns the content of a swarm, if this node holds it.
    pub async fn content(&self, hash: &InfoHash) -> Result<Option<HeldContent>, StoreError> {
        Ok(self.contents("info_hash = $1", &hash.to_string()).await?.pop())
    }

    /// Returns all content that is in the node's storage, in any state.
    pub async fn content_places(&self) -> Result<Vec<ContentPlace>, StoreError> {
        let query = Sql::new("SELECT info_hash, dir, seeding FROM contents ORDER BY info_hash");
        let mut places = Vec::new();
        for (hash, dir, state) in query.fetch_all::<(String, String, i64)>(&self.readers).await? {
            let info_hash = hash.parse().map_err(StoreError::damaged)?;
            if !is_in_place(&info_hash, &dir) {
                places.push(ContentPlace {
                    info_hash,
                    dir,
                    is_lost: state == ContentState::Lost as i64,
                });
            }
        }
        Ok(places)
    }

    /// Replaces the stamps of content whose row is still as `held` has it. Returns whether it was.
    pub async fn restamp(&self, held: &HeldContent, stamps: &[u8]) -> Result<bool, StoreError> {
        let sql = "UPDATE contents SET stamps = $1 \
                   WHERE info_hash = $2 AND dir = $3 AND stamps = $4 AND seeding < 2";
        let query = Sql::new(sql).bind(stamps).bind(held.info_hash.to_string()).bind(&held.dir);
        Ok(query.bind(&held.stamps[..]).execute(&self.writer).await? > 0)
    }

    /// Whether a record in the inbox has this content.
    pub async fn is_in_inbox(&self, hash: &InfoHash) -> Result<bool, StoreError> {
        let query = Sql::new("SELECT COUNT(*) FROM records WHERE info_hash = $1 AND shelf + 0 = 1");
        Ok(query.bind(hash.to_string()).fetch_one::<i64>(&self.readers).await? > 0)
    }

    /// Whether the inbox has a record of content that has been [evicted](Self::evict).
    pub async fn is_evicted(&self, hash: &InfoHash) -> Result<bool, StoreError> {
        Ok(self.is_in_inbox(hash).await? && self.content_state(hash).await?.is_none())
    }

    /// Whether the library or an object that `me` has not withdrawn needs this content.
    pub async fn is_loaded_or_own(&self, hash: &InfoHash, me: &str) -> Result<bool, StoreError> {
        is_content_needed(&mut self.readers.begin().await?, hash, me, Collection::Inbox).await
    }

    /// Forgets the content in `dir`, unless [it is needed](Self::is_loaded_or_own). Its records stay in
    /// the inbox, so that no rule downloads it again. Returns whether it did.
    pub async fn evict(&self, hash: &InfoHash, dir: &str, me: &str) -> Result<bool, StoreError> {
        let mut transaction = self.writer.begin().await?;
        if is_content_needed(&mut transaction, hash, me, Collection::Inbox).await? {
            return Ok(false);
        }
        let query = Sql::new("DELETE FROM contents WHERE info_hash = $1 AND dir = $2");
        let deleted = query.bind(hash.to_string()).bind(dir).execute(&mut transaction).await?;
        self.commit(transaction).await.map(|()| deleted > 0)
    }

    /// Returns the content of this name that outsiders may download.
    pub async fn public_contents(&self, name: &str) -> Result<Vec<HeldContent>, StoreError> {
        self.contents("name = $1 AND leads IS NOT NULL", name).await
    }

    /// Stores content that belongs to no record, such as an external download.
    pub async fn add_content(&self, content: &HeldContent) -> Result<(), StoreError> {
        let mut transaction = self.writer.begin().await?;
        upsert(&mut transaction, content).await?;
        self.commit(transaction).await
    }

    /// Stops seeding content. Its row is deleted if `forget` is set or the content is lost.
    pub async fn release_content(&self, hash: &InfoHash, forget: bool) -> Result<(), StoreError> {
        let delete = if forget {
            "DELETE FROM contents WHERE info_hash = $1"
        } else {
            "DELETE FROM contents WHERE info_hash = $1 AND seeding = 2"
        };
        let mut transaction = self.writer.begin().await?;
        for sql in [delete, "UPDATE contents SET seeding = 0 WHERE info_hash = $1"] {
            Sql::new(sql).bind(hash.to_string()).execute(&mut transaction).await?;
        }
        self.commit(transaction).await
    }

    /// Whether the inbox, the library or an object that `me` has not withdrawn needs this content.
    pub async fn is_needed(&self, hash: &InfoHash, me: &str) -> Result<bool, StoreError> {
        is_content_needed(&mut self.readers.begin().await?, hash, me, Collection::Published).await
    }

    /// Removes content and its records from the inbox, unless the library or an object that `me`
    /// has published needs it. Returns whether it did.
    pub async fn remove_from_inbox(&self, hash: &InfoHash, me: &str) -> Result<bool, StoreError> {
        let mut transaction = self.writer.begin().await?;
        if is_content_needed(&mut transaction, hash, me, Collection::Inbox).await? {
            return Ok(false);
        }
        let current = Sql::new("info_hash = $1 AND shelf = 1 AND current = 1");
        retire(&mut transaction, current.bind(hash.to_string())).await?;
        for sql in [
            "DELETE FROM records WHERE info_hash = $1 AND shelf = 1",
            "DELETE FROM contents WHERE info_hash = $1",
        ] {
            Sql::new(sql).bind(hash.to_string()).execute(&mut transaction).await?;
        }
        // An earlier version may have become the newest. It gets a new id, so that the index picks
        // it up.
        let sql = "SELECT id FROM records WHERE shelf = 1 AND current = 0 AND NOT EXISTS \
                   (SELECT 1 FROM records later WHERE later.shelf = 1 AND later.axoid = records.axoid \
                   AND later.member = records.member AND later.precedence > records.precedence)";
        for old in Sql::new(sql).fetch_all::<i64>(&mut transaction).await? {
            let new = allocate_ids(&mut transaction, "last_record", 1).await?;
            let query = Sql::new("UPDATE records SET id = $1, current = 1 WHERE id = $2");
            query.bind(new).bind(old).execute(&mut transaction).await?;
        }
        self.commit(transaction).await.map(|()| true)
    }

    /// Returns the row and state of some content, even if it is lost.
    pub async fn content_state(
        &self,
        hash: &InfoHash,
    ) -> Result<Option<(HeldContent, ContentState)>, StoreError> {
        let mut snapshot = self.readers.begin().await?;
        let hash = hash.to_string();
        let query = Sql::new("SELECT seeding FROM contents WHERE info_hash = $1");
        let custody =
            query.bind(&hash).fetch_optional(&mut snapshot).await?.map(|n: i64| match n {
                0 => ContentState::Idle,
                1 => ContentState::Seeded,
                _ => ContentState::Lost,
            });
        Ok(select(&mut snapshot, "info_hash = $1", &hash).await?.pop().zip(custody))
    }

    /// Inserts or replaces the row of some content, with the state in which it was found.
    pub async fn set_content_state(
        &self,
        held: HeldContent,
        state: ContentState,
    ) -> Result<(), StoreError> {
        let mut transaction = self.writer.begin().await?;
        upsert(&mut transaction, &held).await?;
        let query = Sql::new("UPDATE contents SET seeding = $1 WHERE info_hash = $2");
        query.bind(state as i64).bind(held.info_hash.to_string()).execute(&mut transaction).await?;
        self.commit(transaction).await
    }

    /// Stops seeding the content that only withdrawn objects of `me` have, and returns its
    /// info-hashes.
    pub async fn release_withdrawn(&self, me: &str) -> Result<Vec<InfoHash>, StoreError> {
        let unneeded = "dir NOT LIKE 'inbox%' AND NOT EXISTS (SELECT 1 FROM records \
                        WHERE info_hash = contents.info_hash AND (shelf + 0 > 0 OR member || '' = $1 \
                        AND EXISTS (SELECT 1 FROM records live WHERE live.shelf = 0 \
                        AND live.axoid = records.axoid AND live.member || '' = $1 AND live.current = 1)))";
        let mut transaction = self.writer.begin().await?;
        let mut hashes = Vec::<String>::new();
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

    /// Returns the labels of all seeded content, or of one swarm's.
    pub async fn labels(&self, hash: Option<InfoHash>) -> Result<Vec<ContentLabel>, StoreError> {
        let sql = "SELECT contents.info_hash, name, dir, member, axoid, precedence FROM contents \
                   LEFT JOIN records ON id = (SELECT MAX(id + 0) FROM records WHERE info_hash = contents.info_hash) \
                   WHERE seeding = 1";
        type Row = (String, String, String, Option<String>, Option<Vec<u8>>, Option<i64>);
        let label = |(hash, name, dir, member, axoid, precedence): Row| {
            let key = member.zip(axoid.as_deref().and_then(Axoid::from_bytes));
            let object = key
                .zip(precedence)
                .map(|((member, axoid), at)| (ObjectKey { member, axoid }, (at / 2) as u32));
            Ok(ContentLabel {
                info_hash: hash.parse().map_err(StoreError::damaged)?,
                name,
                dir,
                object,
            })
        };
        let mut query = Sql::new(sql);
        match hash {
            Some(hash) => query.push(" AND contents.info_hash = ").push_bind(hash.to_string()),
            None => query.push(" ORDER BY id NULLS FIRST"),
        };
        query.fetch_all(&self.readers).await?.into_iter().map(label).collect()
    }
}

/// Whether this content is needed by a record in a collection that follows `after` (in the order
/// published, inbox, library), or by an object that `me` has not withdrawn.
pub(crate) async fn is_content_needed(
    tx: &mut Transaction,
    hash: &InfoHash,
    me: &str,
    after: Collection,
) -> Result<bool, StoreError> {
    let sql = "SELECT COUNT(*) FROM records WHERE info_hash = $1 AND (shelf > $3 OR member = $2 \
               AND EXISTS (SELECT 1 FROM records live WHERE live.shelf = 0 \
               AND live.axoid = records.axoid AND live.member = $2 AND live.current = 1))";
    let query = Sql::new(sql).bind(hash.to_string()).bind(me).bind(after as i64);
    Ok(query.fetch_one::<i64>(tx).await? > 0)
}
