//! The content that this node holds. The column `seeding` is a [`Custody`](super::Custody).

use axep_core::object::{Axoid, Digest, InfoHash, ObjectKey};
use bytes::Bytes;

use super::connection::Runner;
use super::{Sql, Store, StoreError, Transaction, draw, retire};

/// Complete, verified content on this node's disk.
#[derive(Clone, Debug)]
pub struct HeldContent {
    /// Its swarm.
    pub info_hash: InfoHash,
    /// The name of its file or folder.
    pub name: String,
    /// Its torrent's info dictionary.
    pub info: Bytes,
    /// The digest of its manifest.
    pub manifest: Digest,
    /// The folder that its file or folder is in, as [`Folders`](super::Folders) writes it.
    pub dir: String,
    /// The sizes and times of its files when they were last verified, encoded by the caller.
    pub stamps: Bytes,
    /// Where outsiders meet for it, if they may have it, encoded by the caller.
    pub leads: Option<Bytes>,
}

/// What names content that is offered.
pub struct Label {
    pub info_hash: InfoHash,
    pub name: String,
    pub dir: String,
    /// The latest version of an object that has it.
    pub object: Option<(ObjectKey, u32)>,
}

type Row = (String, String, Vec<u8>, String, String, Vec<u8>, Option<Vec<u8>>);

fn held(
    (info_hash, name, info, manifest, dir, stamps, leads): Row,
) -> Result<HeldContent, StoreError> {
    Ok(HeldContent {
        info_hash: info_hash.parse().map_err(StoreError::damaged)?,
        name,
        info: info.into(),
        manifest: manifest.parse().map_err(StoreError::damaged)?,
        dir,
        stamps: stamps.into(),
        leads: leads.map(Bytes::from),
    })
}

pub(super) async fn hold(
    within: &mut Transaction,
    content: &HeldContent,
) -> Result<(), StoreError> {
    let sql = "INSERT INTO contents (info_hash, name, info, manifest, dir, stamps, leads, seeding) \
               VALUES ($1, $2, $3, $4, $5, $6, $7, 1) ON CONFLICT (info_hash) \
               DO UPDATE SET info = $3, manifest = $4, dir = $5, stamps = $6, leads = $7, seeding = 1";
    let query = Sql::new(sql).bind(content.info_hash.to_string()).bind(&content.name);
    let query = query.bind(&content.info[..]).bind(content.manifest.to_string()).bind(&content.dir);
    query.bind(&content.stamps[..]).bind(content.leads.as_deref()).execute(&mut *within).await?;
    Ok(())
}

pub(super) async fn select(
    from: impl Runner,
    condition: &str,
    value: &str,
) -> Result<Vec<HeldContent>, StoreError> {
    let sql = format!(
        "SELECT info_hash, name, info, manifest, dir, stamps, leads FROM contents WHERE {condition}"
    );
    let query = Sql::new(sql).bind(value);
    query.fetch_all(from).await?.into_iter().map(held).collect()
}

impl Store {
    async fn contents(&self, condition: &str, value: &str) -> Result<Vec<HeldContent>, StoreError> {
        select(&self.readers, &format!("seeding < 2 AND {condition}"), value).await
    }

    /// All content that is offered to the swarm.
    pub async fn seeded(&self) -> Result<Vec<HeldContent>, StoreError> {
        self.contents("seeding = 1 AND $1 = ''", "").await
    }

    /// The content of a swarm, if it is held.
    pub async fn content(&self, hash: &InfoHash) -> Result<Option<HeldContent>, StoreError> {
        Ok(self.contents("info_hash = $1", &hash.to_string()).await?.pop())
    }

    /// The content of this name that outsiders may have.
    pub async fn public_contents(&self, name: &str) -> Result<Vec<HeldContent>, StoreError> {
        self.contents("name = $1 AND leads IS NOT NULL", name).await
    }

    /// Holds content that no record names.
    pub async fn hold(&self, content: &HeldContent) -> Result<(), StoreError> {
        let mut transaction = self.writer.begin().await?;
        hold(&mut transaction, content).await?;
        self.commit(transaction).await
    }

    /// Stops offering content. It is still held unless `forget` is set.
    pub async fn release_content(&self, hash: &InfoHash, forget: bool) -> Result<(), StoreError> {
        let delete = match forget {
            true => "DELETE FROM contents WHERE info_hash = $1",
            false => "DELETE FROM contents WHERE info_hash = $1 AND seeding = 2",
        };
        let mut transaction = self.writer.begin().await?;
        for sql in [delete, "UPDATE contents SET seeding = 0 WHERE info_hash = $1"] {
            Sql::new(sql).bind(hash.to_string()).execute(&mut transaction).await?;
        }
        self.commit(transaction).await
    }

    /// Whether a shelf, or an object that `me` has not withdrawn, needs this content.
    pub async fn is_needed(&self, hash: &InfoHash, me: &str) -> Result<bool, StoreError> {
        needs(&mut self.readers.begin().await?, hash, me, 0).await
    }

    /// Takes content and its records out of the inbox, unless the library or an object that `me`
    /// has published needs it. Says whether it did.
    pub async fn unshelve(&self, hash: &InfoHash, me: &str) -> Result<bool, StoreError> {
        let mut transaction = self.writer.begin().await?;
        if needs(&mut transaction, hash, me, 1).await? {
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
        // An earlier version may be the newest now. It gets a new id, by which the index finds it.
        let sql = "SELECT id FROM records WHERE shelf = 1 AND current = 0 AND NOT EXISTS \
                   (SELECT 1 FROM records later WHERE later.shelf = 1 AND later.axoid = records.axoid \
                   AND later.member = records.member AND later.precedence > records.precedence)";
        for old in Sql::new(sql).fetch_all::<i64>(&mut transaction).await? {
            let new = draw(&mut transaction, "last_record", 1).await?;
            let query = Sql::new("UPDATE records SET id = $1, current = 1 WHERE id = $2");
            query.bind(new).bind(old).execute(&mut transaction).await?;
        }
        self.commit(transaction).await.map(|()| true)
    }

    /// The names of all content that is offered, or of that of one swarm.
    pub async fn labels(&self, hash: Option<InfoHash>) -> Result<Vec<Label>, StoreError> {
        let sql = "SELECT contents.info_hash, name, dir, member, axoid, precedence FROM contents \
                   LEFT JOIN records ON id = (SELECT MAX(id + 0) FROM records WHERE info_hash = contents.info_hash) \
                   WHERE seeding = 1";
        type Row = (String, String, String, Option<String>, Option<Vec<u8>>, Option<i64>);
        let label = |(hash, name, dir, member, axoid, precedence): Row| {
            let key = member.zip(axoid.as_deref().and_then(Axoid::from_bytes));
            let object = key
                .zip(precedence)
                .map(|((member, axoid), at)| (ObjectKey { member, axoid }, (at / 2) as u32));
            Ok(Label { info_hash: hash.parse().map_err(StoreError::damaged)?, name, dir, object })
        };
        let mut query = Sql::new(sql);
        match hash {
            Some(hash) => query.push(" AND contents.info_hash = ").push_bind(hash.to_string()),
            None => query.push(" ORDER BY id NULLS FIRST"),
        };
        query.fetch_all(&self.readers).await?.into_iter().map(label).collect()
    }
}

/// Whether a shelf after `after_shelf`, or a live object of `me`, has a record with this content.
pub(super) async fn needs(
    within: &mut Transaction,
    hash: &InfoHash,
    me: &str,
    after_shelf: i64,
) -> Result<bool, StoreError> {
    let sql = "SELECT COUNT(*) FROM records WHERE info_hash = $1 AND (shelf > $3 OR member = $2 \
               AND EXISTS (SELECT 1 FROM records live WHERE live.shelf = 0 \
               AND live.axoid = records.axoid AND live.member = $2 AND live.current = 1))";
    let query = Sql::new(sql).bind(hash.to_string()).bind(me).bind(after_shelf);
    Ok(query.fetch_one::<i64>(within).await? > 0)
}
