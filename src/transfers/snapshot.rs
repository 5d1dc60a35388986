//! Taking in a file or folder for publishing: a copy that later edits cannot reach, and its torrent.

use std::path::{Path, PathBuf};

use axep_bittorrent::swarm;
use axep_bittorrent::swarm::{Metainfo, Recipe, Stamps};
use axep_core::cbor;
use axep_core::object::{Content, Digest, ObjectKey, OutsideSwarm};
use axep_core::tasks::blocking;
use axep_store::{FileError, Folders, HeldContent, copy_files};
use tempfile::TempDir;
use tokio_util::sync::CancellationToken;

use super::seeding::{leads_of, stored_leads, unpack};
use super::{TransferError, Transfers};

/// How content is to be offered.
#[derive(Clone, Debug, Default)]
pub struct Offer {
    /// From where it is, without a copy.
    pub in_place: bool,
    /// To named members only, and so never in a swarm that outsiders have.
    pub restricted: bool,
    /// To outsiders as well, through the public ports at these `HOST:PORT`s.
    pub trackers: Vec<String>,
    /// The one among them that is this node's, and so serves the files too.
    pub web_seed: Option<String>,
}

/// Content that has been hashed and is not yet published. Dropping it leaves nothing behind.
pub struct Snapshot {
    /// What the record is to say of it.
    pub content: Content,
    /// The path of its largest file, which tells best what kind of thing it is.
    pub largest: PathBuf,
    place: Place,
}

enum Place {
    Staged(TempDir, Metainfo, Stamps),
    /// The folder that the original is in.
    Original(PathBuf, Metainfo, Stamps),
    /// It came from outside, and is in the inbox.
    Held(HeldContent),
}

fn describe(metainfo: &Metainfo, manifest: Digest, outside: Option<OutsideSwarm>) -> Content {
    Content {
        name: metainfo.name().to_owned(),
        size: metainfo.size(),
        info_hash: metainfo.info_hash(),
        info_digest: Digest::of(metainfo.info_bytes()),
        manifest,
        outside,
    }
}

fn largest(metainfo: &Metainfo) -> PathBuf {
    let file = metainfo.files().iter().max_by_key(|file| file.size);
    file.map(|file| file.path.clone()).unwrap_or_default()
}

/// The content among `fetched` that `path` is a copy of, which then keeps its swarm.
fn recognise(
    folders: &Folders,
    path: &Path,
    fetched: Vec<HeldContent>,
    stop: &CancellationToken,
) -> Result<Option<Snapshot>, TransferError> {
    for held in fetched {
        let ((metainfo, stamps), dir) = (unpack(&held)?, folders.resolve(&held.dir));
        let is_same = |at: &Path| {
            swarm::manifest(&metainfo, at, stop).is_ok_and(|m| m.digest() == held.manifest)
        };
        if dir == folders.inbox(&held.info_hash)
            && Stamps::read(&metainfo, &dir).is_ok_and(|now| now == stamps)
            && swarm::list_files(path)?.len() == metainfo.files().len()
            && path.parent().is_some_and(|parent| parent == dir || is_same(parent))
        {
            let outside = stored_leads(&held)?
                .map(|leads| OutsideSwarm { trackers: leads.trackers, web_seeds: leads.web_seeds });
            return Ok(Some(Snapshot {
                content: describe(&metainfo, held.manifest, outside),
                largest: largest(&metainfo),
                place: Place::Held(held),
            }));
        }
    }
    Ok(None)
}

fn take(
    folders: &Folders,
    path: &Path,
    offer: Offer,
    source: String,
    stop: &CancellationToken,
) -> Result<Snapshot, TransferError> {
    let (Some(parent), Some(name), false) =
        (path.parent(), path.file_name(), folders.exposes_home(path))
    else {
        return Err(TransferError::HoldsHome(path.to_owned()));
    };
    let recipe = Recipe {
        source: Some(source),
        private: offer.trackers.is_empty(),
        piece_length: None,
        with_manifest: true,
    };
    let staged = (!offer.in_place).then(|| folders.staging()).transpose()?;
    if let Some(staged) = &staged {
        copy_files(&swarm::list_files(path)?, parent, staged.path(), stop)?;
    }
    let dir = staged.as_ref().map_or(parent, TempDir::path);
    let swarm::Created { metainfo, manifest, stamps } =
        swarm::create(&dir.join(name), &recipe, stop)?;
    // Naming each tracker's UDP side too would have clients announce twice, and be counted twice.
    let tier = |at: &String| vec![format!("http://{at}/announce")];
    let outside = (!recipe.private).then(|| OutsideSwarm {
        trackers: offer.trackers.iter().map(tier).collect(),
        web_seeds: offer
            .web_seed
            .iter()
            .map(|at| format!("http://{at}/files/{}/", metainfo.info_hash()))
            .collect(),
    });
    let content = describe(&metainfo, manifest.digest(), outside);
    let largest = largest(&metainfo);
    let place = match staged {
        Some(staged) => Place::Staged(staged, metainfo, stamps),
        None => Place::Original(parent.to_owned(), metainfo, stamps),
    };
    Ok(Snapshot { content, largest, place })
}

impl Transfers {
    /// Hashes the content of an object, after copying it unless it is to stay in place. A torrent
    /// from outside that this node has fetched is recognised, and keeps its info-hash.
    pub async fn snapshot(
        &self,
        object: &ObjectKey,
        path: PathBuf,
        offer: Offer,
    ) -> Result<Snapshot, TransferError> {
        let path = tokio::fs::canonicalize(&path).await.map_err(FileError::on("read", &path))?;
        let mut fetched = self
            .store
            .public_contents(&path.file_name().unwrap_or_default().to_string_lossy())
            .await?;
        fetched.retain(|_| !offer.restricted);
        // With the object named in the torrent, no two objects share a snapshot.
        let source = format!("{}/{}", object.member, object.axoid);
        let (folders, stop) = (self.folders.clone(), self.tasks.stopping().child_token());
        let _stop_if_dropped = stop.clone().drop_guard();
        blocking(move || match recognise(&folders, &path, fetched, &stop)? {
            Some(known) => Ok(known),
            None => take(&folders, &path, offer, source, &stop),
        })
        .await
    }

    /// Moves a snapshot to where it will stay, unless the same is there already, and gives what the
    /// database is to note of it.
    pub async fn keep(
        &self,
        Snapshot { content, place, .. }: Snapshot,
    ) -> Result<HeldContent, TransferError> {
        let (folders, earlier) =
            (self.folders.clone(), self.store.content(&content.info_hash).await?);
        blocking(move || {
            let (home, leads) = (
                folders.published(&content.info_hash),
                leads_of(&content).as_ref().map(cbor::encode),
            );
            let is_intact = |held: &HeldContent| {
                let same =
                    |(metainfo, stamps)| Stamps::read(&metainfo, &home).is_ok_and(|s| s == stamps);
                folders.resolve(&held.dir) == home && unpack(held).is_ok_and(same)
            };
            if let Some(earlier) = earlier.filter(is_intact) {
                return Ok(HeldContent { leads, ..earlier });
            }
            let (dir, metainfo, stamps) = match place {
                Place::Staged(staged, metainfo, stamps) => {
                    folders.doubt(&home);
                    (Folders::settle(staged, &home).map(|()| home)?, metainfo, stamps)
                }
                Place::Original(dir, metainfo, stamps) => (dir, metainfo, stamps),
                Place::Held(held) => return Ok(held),
            };
            Ok(HeldContent {
                info_hash: content.info_hash,
                name: content.name,
                info: metainfo.info_bytes().clone(),
                manifest: content.manifest,
                dir: folders.stored(&dir)?,
                stamps: cbor::encode(&stamps),
                leads,
            })
        })
        .await
    }
}
