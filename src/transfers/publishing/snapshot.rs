//! Prepares a file or folder for publishing: a copy that later edits cannot change, and its torrent.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use axep_bittorrent::swarm;
use axep_bittorrent::swarm::{
    CreateError, CreateOptions, Exclude, FileStamps, Metainfo, PackageOptions, Tree,
};
use axep_core::cbor;
use axep_core::object::{Content, Digest, ExternalSwarm, ObjectKey};
use axep_core::tasks::blocking;
use axep_store::{Collection, FileError, Folders, HeldContent};
use tempfile::TempDir;
use tokio_util::sync::CancellationToken;

use super::Exclusions;
use super::bucket::BucketPackage;
use super::main_file::{MainFile, Place};
use super::names::check_names;
use super::unchanged::copy_changed;
use crate::checksums::{Checksums, PackageDir};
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
    /// What it is described by.
    pub main: MainFile,
    /// What was left out, and what receivers may not be able to store.
    pub remarks: Vec<String>,
    location: ContentLocation,
}

/// Where the files of a snapshot are until it is published.
enum ContentLocation {
    /// A copy in the staging folder.
    Staged(TempDir, Metainfo, FileStamps),
    /// The folder or the prefix that the original is in.
    Original(PathBuf, Metainfo, FileStamps),
    /// An external torrent in the inbox.
    Held(HeldContent),
}

fn describe(metainfo: &Metainfo, manifest: Digest, outside: Option<ExternalSwarm>) -> Content {
    Content {
        name: metainfo.published_path(metainfo.name().as_ref()),
        size: metainfo.size(),
        info_hash: metainfo.info_hash(),
        info_digest: Digest::of(metainfo.info_bytes()),
        manifest,
        outside,
    }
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
                main: MainFile::of(&metainfo, Place::Folder(dir)),
                remarks: Vec::new(),
                location: ContentLocation::Held(held),
            }));
        }
    }
    Ok(None)
}

/// What a snapshot is made of.
enum Source {
    /// A canonical path.
    Local(PathBuf),
    Bucket(Arc<BucketPackage>),
}

/// The last version of an object that had files.
struct Previous {
    metainfo: Metainfo,
    /// The folder of its snapshot, unless it was published in place.
    snapshot: Option<PathBuf>,
}

/// The files that are published, with the checksums that they carry, and remarks on both.
fn choose_files(
    dir: &dyn PackageDir,
    walk: &dyn Fn(Exclude) -> Result<Tree, CreateError>,
    options: &SnapshotOptions,
) -> Result<(Tree, Checksums, Vec<String>), TransferError> {
    let exclusions = &options.exclusions;
    let mut checksums = Checksums::default();
    let mut tree = walk(&|path| is_left_out(exclusions, &checksums, path))?;
    if !options.skips_checksums {
        checksums = Checksums::read(dir, tree.files()).map_err(TransferError::Package)?;
    }
    let exclude = |path: &Path| is_left_out(exclusions, &checksums, path);
    if !tree.left_out.iter().all(|path| exclude(path)) {
        tree = walk(&exclude)?;
    }
    let mut remarks = check_names(&tree).map_err(TransferError::Package)?;
    let litter = Vec::from_iter(tree.left_out.iter().filter(|it| !exclusions.has_pattern_for(it)));
    remarks.extend(listed(&litter).map(|paths| format!("system files were left out: {paths}")));
    Ok((tree, checksums, remarks))
}

/// Without the litter that its checksums list, a package would not verify at the receiver.
fn is_left_out(exclusions: &Exclusions, checksums: &Checksums, path: &Path) -> bool {
    exclusions.has_pattern_for(path) || exclusions.is_litter(path) && !checksums.covers(path)
}

fn create_snapshot(
    folders: &Folders,
    source: &Source,
    options: SnapshotOptions,
    object: String,
    previous: Option<&Previous>,
    stop: &CancellationToken,
) -> Result<Snapshot, TransferError> {
    let recipe = CreateOptions {
        source: Some(object),
        private: options.trackers.is_empty(),
        piece_length: None,
        with_manifest: true,
    };
    let mut staged = None;
    let mut remote = None;
    let (dir, (tree, checksums, mut remarks)) = match source {
        Source::Bucket(package) => {
            let chosen = choose_files(&**package, &|exclude| package.walk(exclude), &options)?;
            remote = Some(package.files_of(&chosen.0));
            (package.dir.to_path(), chosen)
        }
        Source::Local(path) => {
            let parent = path.parent().filter(|_| !folders.exposes_home(path));
            let mut dir =
                parent.ok_or_else(|| TransferError::ExposesHome(path.clone()))?.to_owned();
            let mut chosen =
                choose_files(&dir, &|exclude| swarm::walk(path, exclude, stop), &options)?;
            if !options.in_place {
                let copy = staged.insert(folders.new_snapshot_dir()?).path();
                match previous.and_then(|it| Some((&it.metainfo, it.snapshot.as_deref()?))) {
                    Some(previous) => copy_changed(&chosen.0, &dir, copy, previous, stop)?,
                    None => copy_tree(&chosen.0, &dir, copy, stop)?,
                }
                chosen.0 = chosen.0.copied_to(copy)?;
                dir = copy.to_owned();
            }
            (dir, chosen)
        }
    };
    let package = PackageOptions {
        exclude: &|path| is_left_out(&options.exclusions, &checksums, path),
        previous: previous.map(|previous| &previous.metainfo),
        is_in_place: staged.is_none(),
        remote: remote.as_ref().map(|files| files as _),
    };
    let name = tree.files().next().and_then(|file| file.iter().next()).unwrap_or_default();
    let swarm::CreatedTorrent { metainfo, manifest, stamps } =
        swarm::create_package(&dir.join(name), &tree, &recipe, package, stop)?;
    let files: &dyn PackageDir =
        if let Source::Bucket(package) = source { &**package } else { &dir };
    remarks.extend(checksums.verify(files, &manifest, stop).map_err(TransferError::Package)?);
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
    let place = match source {
        Source::Bucket(package) => Place::Bucket(package.clone()),
        Source::Local(_) => Place::Folder(dir.clone()),
    };
    let main = MainFile::of(&metainfo, place);
    let location = match staged {
        Some(staged) => ContentLocation::Staged(staged, metainfo, stamps),
        None => ContentLocation::Original(dir, metainfo, stamps),
    };
    Ok(Snapshot { content, main, remarks, location })
}

impl Transfers {
    /// Hashes the content of an object, after copying it unless it is to stay in place or is in a bucket.
    /// An external torrent that this node has downloaded is recognised, and keeps its info-hash.
    pub async fn snapshot(
        &self,
        object: &ObjectKey,
        path: PathBuf,
        options: SnapshotOptions,
    ) -> Result<Snapshot, TransferError> {
        let mut downloaded = Vec::new();
        let mut listed = None;
        let source = match self.users_bucket(&path)? {
            Some(url) => {
                let package = Arc::new(BucketPackage::list(&self.buckets, url).await?);
                Source::Bucket(listed.insert(package).clone())
            }
            None => {
                if !options.in_place {
                    self.check_storage().await?;
                }
                let path =
                    tokio::fs::canonicalize(&path).await.map_err(FileError::on("read", &path))?;
                if !options.restricted {
                    let name = path.file_name().unwrap_or_default().to_string_lossy();
                    downloaded = self.store.public_contents(&name).await?;
                }
                Source::Local(path)
            }
        };
        // With the object named in the torrent, no two objects share a swarm.
        let name = format!("{}/{}", object.member, object.axoid);
        let previous = self.previous_version(object).await?;
        let folders = self.folders.clone();
        let stop = self.tasks.stopping().child_token();
        let _stop_on_drop = stop.clone().drop_guard();
        let snapshot = blocking(move || {
            if let Source::Local(path) = &source
                && let Some(known) = match_downloaded(&folders, path, downloaded, &stop)?
            {
                return Ok(known);
            }
            create_snapshot(&folders, &source, options, name, previous.as_ref(), &stop)
        })
        .await?;
        if let Some(package) = listed {
            package.ensure_unchanged().await?;
        }
        Ok(snapshot)
    }

    async fn previous_version(
        &self,
        object: &ObjectKey,
    ) -> Result<Option<Previous>, TransferError> {
        let history = self.store.versions(Collection::Published, object).await?;
        let Some(content) = history.into_iter().rev().find_map(|signed| signed.record.content)
        else {
            return Ok(None);
        };
        let Some((held, _)) = self.store.content_state(&content.info_hash).await? else {
            return Ok(None);
        };
        let snapshot = (!held.is_in_place()).then(|| self.folders.resolve(&held.dir));
        Ok(Metainfo::from_stored(held.info).ok().map(|metainfo| Previous { metainfo, snapshot }))
    }

    /// Moves a snapshot to its permanent folder, unless an intact copy is already there, and returns
    /// its description for the database.
    pub async fn commit_snapshot(
        &self,
        Snapshot { content, location, .. }: Snapshot,
    ) -> Result<HeldContent, TransferError> {
        let folders = self.folders.clone();
        let earlier = self.store.content(&content.info_hash).await?;
        self.space.note_use(content.info_hash);
        let (mut held, installed) = blocking(move || {
            let snapshot_dir = folders.published(&content.info_hash);
            let leads = leads_of(&content).as_ref().map(cbor::encode);
            let is_intact = |held: &HeldContent| {
                let same = |(metainfo, stamps): (_, FileStamps)| {
                    stamps.are_unchanged(&metainfo, &snapshot_dir)
                };
                folders.resolve(&held.dir) == snapshot_dir && unpack(held).is_ok_and(same)
            };
            if let Some(earlier) = earlier.filter(is_intact) {
                return Ok((HeldContent { peer_sources: leads, ..earlier }, None));
            }
            let (dir, metainfo, stamps) = match location {
                ContentLocation::Staged(staged, metainfo, stamps) => {
                    folders.mark_in_doubt(&snapshot_dir);
                    Folders::install_snapshot(staged, &snapshot_dir)?;
                    (snapshot_dir, metainfo, stamps)
                }
                ContentLocation::Original(dir, metainfo, stamps) => (dir, metainfo, stamps),
                ContentLocation::Held(held) => return Ok((held, None)),
            };
            let held = HeldContent {
                info_hash: content.info_hash,
                name: content.name,
                info: metainfo.to_stored(),
                manifest: content.manifest,
                dir: folders.to_stored_path(&dir)?,
                stamps: cbor::encode(&stamps),
                peer_sources: leads,
            };
            let installed = (!held.is_in_place()).then_some((metainfo, dir));
            Ok::<_, TransferError>((held, installed))
        })
        .await?;
        if let Some((metainfo, dir)) = installed
            && let Some(stamps) = self.share_new_files(&metainfo, &dir).await?
        {
            held.stamps = stamps;
        }
        Ok(held)
    }
}
