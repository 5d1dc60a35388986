//! Prepares a file or folder for publishing: a copy that later edits cannot change, and its torrent.

use std::path::{Path, PathBuf};

use axep_bittorrent::swarm;
use axep_bittorrent::swarm::{CreateOptions, FileStamps, Metainfo, PackageOptions};
use axep_core::cbor;
use axep_core::object::{Content, Digest, ExternalSwarm, ObjectKey};
use axep_core::tasks::blocking;
use axep_store::{Collection, FileError, Folders, HeldContent};
use tempfile::TempDir;
use tokio_util::sync::CancellationToken;

use super::Exclusions;
use super::names::check_names;
use crate::checksums::Checksums;
use crate::remarks::listed;
use crate::transfers::error::TransferError;
use crate::transfers::held::{leads_of, stored_leads, unpack};
use crate::transfers::{Transfers, copy_tree};

/// How content is to be offered.
#[derive(Clone, Debug, Default)]
pub struct SnapshotOptions {
    /// Whether the files are seeded from where they are, without a copy.
    pub in_place: bool,
    pub exclusions: Exclusions,
    /// Whether the checksums that the package carries go unverified.
    pub skips_checksums: bool,
    /// Whether only named members may download it, so that it must never reuse a public swarm.
    pub restricted: bool,
    /// The `HOST:PORT`s of the public trackers. If there are any, outsiders may download it too.
    pub trackers: Vec<String>,
    /// The `HOST:PORT` of this node's own public port, which also serves the files as a web seed.
    pub web_seed: Option<String>,
}

/// Content that has been hashed and is not yet published. Dropping it leaves nothing behind.
pub struct Snapshot {
    /// Its description for the record.
    pub content: Content,
    /// The path of its largest file, which best indicates the media type.
    pub largest: PathBuf,
    /// What was left out, and what receivers may not be able to store.
    pub remarks: Vec<String>,
    location: ContentLocation,
}

/// Where the files of a snapshot are until it is published.
enum ContentLocation {
    /// A copy in the staging folder.
    Staged(TempDir, Metainfo, FileStamps),
    /// The folder that the original is in.
    Original(PathBuf, Metainfo, FileStamps),
    /// An external torrent in the inbox.
    Held(HeldContent),
}

fn describe(metainfo: &Metainfo, manifest: Digest, outside: Option<ExternalSwarm>) -> Content {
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

/// Finds the content among `downloaded` that `path` is a copy of. That content keeps its swarm.
fn match_downloaded(
    folders: &Folders,
    path: &Path,
    downloaded: Vec<HeldContent>,
    stop: &CancellationToken,
) -> Result<Option<Snapshot>, TransferError> {
    for held in downloaded {
        let (metainfo, stamps) = unpack(&held)?;
        let dir = folders.resolve(&held.dir);
        let is_same = |at: &Path| {
            swarm::manifest(&metainfo, at, stop).is_ok_and(|m| m.digest() == held.manifest)
        };
        if dir == folders.inbox(&held.info_hash)
            && stamps.are_unchanged(&metainfo, &dir)
            && swarm::walk(path, &|_| false, stop)?.files().count() == metainfo.files().len()
            && path.parent().is_some_and(|parent| parent == dir || is_same(parent))
        {
            let outside = stored_leads(&held)?.map(|leads| ExternalSwarm {
                trackers: leads.trackers,
                web_seeds: leads.web_seeds,
            });
            return Ok(Some(Snapshot {
                content: describe(&metainfo, held.manifest, outside),
                largest: largest(&metainfo),
                remarks: Vec::new(),
                location: ContentLocation::Held(held),
            }));
        }
    }
    Ok(None)
}

fn create_snapshot(
    folders: &Folders,
    path: &Path,
    options: SnapshotOptions,
    source: String,
    previous: Option<&Metainfo>,
    stop: &CancellationToken,
) -> Result<Snapshot, TransferError> {
    let exposes_home = || TransferError::ExposesHome(path.to_owned());
    let (parent, name) = path.parent().zip(path.file_name()).ok_or_else(exposes_home)?;
    if folders.exposes_home(path) {
        return Err(exposes_home());
    }
    let recipe = CreateOptions {
        source: Some(source),
        private: options.trackers.is_empty(),
        piece_length: None,
        with_manifest: true,
    };
    let exclusions = &options.exclusions;
    let exclude = |path: &Path| exclusions.has_pattern_for(path) || exclusions.is_litter(path);
    let mut tree = swarm::walk(path, &exclude, stop)?;
    let mut checksums = Checksums::default();
    if !options.skips_checksums {
        checksums = Checksums::read(parent, tree.files()).map_err(TransferError::Package)?;
    }
    // Without the litter that its checksums list, a package would not verify at the receiver.
    let exclude = |path: &Path| {
        exclusions.has_pattern_for(path) || exclusions.is_litter(path) && !checksums.covers(path)
    };
    if !tree.left_out.iter().all(|path| exclude(path)) {
        tree = swarm::walk(path, &exclude, stop)?;
    }
    let mut remarks = check_names(&tree).map_err(TransferError::Package)?;
    let litter = Vec::from_iter(tree.left_out.iter().filter(|it| !exclusions.has_pattern_for(it)));
    remarks.extend(listed(&litter).map(|paths| format!("system files were left out: {paths}")));

    let staged = (!options.in_place).then(|| folders.new_snapshot_dir()).transpose()?;
    let dir = staged.as_ref().map_or(parent, TempDir::path);
    if staged.is_some() {
        copy_tree(&tree, parent, dir, stop)?;
        tree = tree.copied_to(dir)?;
    }
    let package = PackageOptions { exclude: &exclude, previous, is_in_place: options.in_place };
    let swarm::CreatedTorrent { metainfo, manifest, stamps } =
        swarm::create_package(&dir.join(name), &tree, &recipe, package, stop)?;
    remarks.extend(checksums.verify(dir, &manifest, stop).map_err(TransferError::Package)?);
    // Naming each tracker's UDP side too would have clients announce twice, and be counted twice.
    let tier = |at: &String| vec![format!("http://{at}/announce")];
    let outside = (!recipe.private).then(|| ExternalSwarm {
        trackers: options.trackers.iter().map(tier).collect(),
        web_seeds: options
            .web_seed
            .iter()
            .map(|at| format!("http://{at}/files/{}/", metainfo.info_hash()))
            .collect(),
    });
    let content = describe(&metainfo, manifest.digest(), outside);
    let largest = largest(&metainfo);
    let location = match staged {
        Some(staged) => ContentLocation::Staged(staged, metainfo, stamps),
        None => ContentLocation::Original(parent.to_owned(), metainfo, stamps),
    };
    Ok(Snapshot { content, largest, remarks, location })
}

impl Transfers {
    /// Hashes the content of an object, after copying it unless it is to stay in place. An external
    /// torrent that this node has downloaded is recognised, and keeps its info-hash.
    pub async fn snapshot(
        &self,
        object: &ObjectKey,
        path: PathBuf,
        options: SnapshotOptions,
    ) -> Result<Snapshot, TransferError> {
        if !options.in_place {
            self.check_storage().await?;
        }
        let path = tokio::fs::canonicalize(&path).await.map_err(FileError::on("read", &path))?;
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        let mut downloaded = self.store.public_contents(&name).await?;
        if options.restricted {
            downloaded.clear();
        }
        // With the object named in the torrent, no two objects share a snapshot.
        let source = format!("{}/{}", object.member, object.axoid);
        let previous = self.last_torrent(object).await?;
        let folders = self.folders.clone();
        let stop = self.tasks.stopping().child_token();
        let _stop_on_drop = stop.clone().drop_guard();
        blocking(move || match match_downloaded(&folders, &path, downloaded, &stop)? {
            Some(known) => Ok(known),
            None => create_snapshot(&folders, &path, options, source, previous.as_ref(), &stop),
        })
        .await
    }

    /// The torrent of the last version of one of this member's objects that had files.
    async fn last_torrent(&self, object: &ObjectKey) -> Result<Option<Metainfo>, TransferError> {
        let history = self.store.versions(Collection::Published, object).await?;
        let Some(content) = history.into_iter().rev().find_map(|signed| signed.record.content)
        else {
            return Ok(None);
        };
        let held = self.store.content_state(&content.info_hash).await?;
        Ok(held.and_then(|(held, _)| Metainfo::from_info(held.info).ok()))
    }

    /// Moves a snapshot to its permanent folder, unless an intact copy is already there, and returns
    /// its description for the database.
    pub async fn commit_snapshot(
        &self,
        Snapshot { content, location, .. }: Snapshot,
    ) -> Result<HeldContent, TransferError> {
        let folders = self.folders.clone();
        let earlier = self.store.content(&content.info_hash).await?;
        blocking(move || {
            let snapshot_dir = folders.published(&content.info_hash);
            let leads = leads_of(&content).as_ref().map(cbor::encode);
            let is_intact = |held: &HeldContent| {
                let same = |(metainfo, stamps): (_, FileStamps)| {
                    stamps.are_unchanged(&metainfo, &snapshot_dir)
                };
                folders.resolve(&held.dir) == snapshot_dir && unpack(held).is_ok_and(same)
            };
            if let Some(earlier) = earlier.filter(is_intact) {
                return Ok(HeldContent { peer_sources: leads, ..earlier });
            }
            let (dir, metainfo, stamps) = match location {
                ContentLocation::Staged(staged, metainfo, stamps) => {
                    folders.mark_in_doubt(&snapshot_dir);
                    Folders::install_snapshot(staged, &snapshot_dir)?;
                    (snapshot_dir, metainfo, stamps)
                }
                ContentLocation::Original(dir, metainfo, stamps) => (dir, metainfo, stamps),
                ContentLocation::Held(held) => return Ok(held),
            };
            Ok(HeldContent {
                info_hash: content.info_hash,
                name: content.name,
                info: metainfo.info_bytes().clone(),
                manifest: content.manifest,
                dir: folders.to_stored_path(&dir)?,
                stamps: cbor::encode(&stamps),
                peer_sources: leads,
            })
        })
        .await
    }
}
