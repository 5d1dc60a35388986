//! Writes the checksums of held content as `sha256sum` lines, an ASC MHL generation or a bag.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use axep_bittorrent::swarm::{self, Metainfo, NameRules, portable};
use axep_core::object::{Axoid, Manifest, ManifestFile, Record, format_rfc3339, unix_time};
use axep_core::tasks::{blocking, cores, in_parallel};
use axep_store::FileError;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio_util::sync::CancellationToken;

use super::service::Downloader;
use crate::checksums::{
    Algorithm, PackageDir as _, bagit, hash_file, mhl, normalized, read_history, read_list,
};
use crate::error::Error;
use crate::home::files::write_file;
use crate::transfers::{ExportTarget, TransferError, export_torrent};

/// A form of checksum list.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema, clap::ValueEnum,
)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum ManifestFormat {
    /// Lines for `sha256sum --check`
    #[default]
    Sha256,
    /// A generation of an ASC MHL history
    Mhl,
    /// A BagIt bag
    Bagit,
}

/// Which checksums to write.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct NewManifest {
    /// An AXOID or a prefix of one.
    pub id: String,
    /// The object's publisher, if several claim the AXOID.
    pub from: Option<String>,
    /// A version other than the newest.
    pub version: Option<u32>,
    /// The form of the list.
    pub format: ManifestFormat,
    /// A new or empty folder to copy the files into together with the list, by its absolute path.
    pub out: Option<PathBuf>,
}

/// The checksums of one version.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct WrittenManifest {
    /// The object.
    pub axoid: Axoid,
    /// Its version.
    pub version: u32,
    /// The list. For a bag, it is the payload manifest.
    pub text: String,
    /// With `out`: the folder in which the trade's tools can verify the copy.
    pub path: Option<PathBuf>,
    /// How the copy differs from what was published.
    pub remarks: Vec<String>,
}

/// Held content whose files have just been verified.
struct Package {
    record: Record,
    metainfo: Metainfo,
    manifest: Manifest,
    dir: PathBuf,
}

/// A list, and how it goes with a copy of the files. All paths are relative to `out`.
struct Layout {
    text: String,
    /// Where the package's file or folder goes.
    payload: &'static str,
    /// The folder that the list describes.
    root: PathBuf,
    /// The files to write after the copy.
    lists: Vec<(PathBuf, String)>,
}

impl Downloader {
    /// Verifies the held files of a version against its record, and lists their checksums.
    pub async fn manifest(&self, new: NewManifest) -> Result<WrittenManifest, Error> {
        let NewManifest { id, from, version, format, out } = new;
        if let Some(out) = out.as_ref().filter(|out| out.is_relative()) {
            return Err(Error::usage(format!(
                "give {} as the absolute path of a folder",
                out.display()
            )));
        }
        let newest = self.search.resolve(&id, from.as_deref()).await?.0.signed;
        let record = self.version_of(&newest, version).await?.record;
        let held = match &record.content {
            Some(content) => self.store.content(&content.info_hash).await?,
            None => None,
        };
        let held = held.ok_or_else(|| {
            Error::not_found(format!(
                "this node holds no files of version {} of {}: `axep get` downloads them",
                record.version, record.axoid
            ))
        })?;
        self.transfers.check_storage().await?;
        let member = self.member.clone();
        let stop = self.tasks.stopping().child_token();
        let _stop_on_drop = stop.clone().drop_guard();
        let files = self.transfers.local_copy(&held, &stop).await?;
        blocking(move || {
            if let Some(out) = out
                .as_ref()
                .filter(|out| fs::read_dir(out).is_ok_and(|mut all| all.next().is_some()))
            {
                return Err(Error::conflict(format!(
                    "{} is not empty: choose a new folder",
                    out.display()
                )));
            }
            let metainfo = Metainfo::from_stored(held.info).map_err(Error::failed)?;
            let files = files;
            let dir = files.dir.clone();
            let mut manifest =
                swarm::manifest(&metainfo, &dir, &stop).map_err(TransferError::from)?;
            if manifest.digest() != held.manifest {
                return Err(Error::failed(
                    "its files have changed or are damaged: run `axep verify`",
                ));
            }
            // A list has to name the files as they are here.
            for (listed, file) in manifest.0.iter_mut().zip(metainfo.files()) {
                listed.path = portable(&file.path);
            }
            Package { record, metainfo, manifest, dir }.write(format, out, &member, &stop)
        })
        .await
    }
}

impl Package {
    fn write(
        &self,
        format: ManifestFormat,
        out: Option<PathBuf>,
        member: &str,
        stop: &CancellationToken,
    ) -> Result<WrittenManifest, Error> {
        let Layout { text, payload, root, lists } = match format {
            ManifestFormat::Sha256 => self.sha256sum(),
            ManifestFormat::Bagit => self.bag(),
            ManifestFormat::Mhl => self.mhl(member, stop).map_err(Error::failed)?,
        };
        let mut remarks = Vec::new();
        if let Some(out) = &out {
            let target = ExportTarget::new(out.join(payload), NameRules::default());
            let mut attributes = self.metainfo.attributes().cloned();
            // Their tools follow a link, and would find a file that no list has. The lists must not be
            // written through one either.
            if format != ManifestFormat::Sha256
                && let Some(links) = attributes.as_mut().map(|it| std::mem::take(&mut it.links))
            {
                remarks.extend(links.first().map(|first| {
                    format!(
                        "this format has no links, so its {} are left out, such as {}",
                        links.len(),
                        first.path.display()
                    )
                }));
            }
            remarks.extend(export_torrent(
                (&self.metainfo, &self.dir),
                &self.metainfo,
                None,
                attributes.as_ref(),
                &target,
                stop,
            )?);
            for (path, text) in lists {
                let path = out.join(path);
                let folder = path.parent().unwrap_or(out);
                fs::create_dir_all(folder).map_err(FileError::on("create", folder))?;
                write_file(&path, text.as_bytes(), false)?;
            }
        }
        let Record { axoid, version, .. } = self.record;
        let path = out.map(|out| PathBuf::from_iter(out.join(root).components()));
        Ok(WrittenManifest { axoid, version, text, path, remarks })
    }

    fn sha256sum(&self) -> Layout {
        let line = |ManifestFile { path, sha256, .. }: &ManifestFile| {
            let escaped = path.replace('\\', r"\\").replace('\n', r"\n").replace('\r', r"\r");
            let mark = if escaped == *path { "" } else { r"\" };
            format!("{mark}{sha256}  {escaped}\n")
        };
        let text = String::from_iter(self.manifest.0.iter().map(line));
        let lists = vec![(format!("{}.sha256", self.metainfo.name()).into(), text.clone())];
        Layout { text, payload: "", root: PathBuf::new(), lists }
    }

    fn bag(&self) -> Layout {
        let digests = Vec::from_iter(self.manifest.0.iter().map(|file| file.sha256.to_string()));
        let files = self.manifest.0.iter().zip(&digests);
        let text = bagit::manifest(files.map(|(file, digest)| (&*file.path, &**digest)));
        let info = [
            ("Source-Organization", self.record.member.clone()),
            ("External-Identifier", self.record.axoid.to_string()),
            ("Bagging-Date", format_rfc3339(unix_time())[..10].to_owned()),
            ("Payload-Oxum", format!("{}.{}", self.metainfo.size(), digests.len())),
        ];
        let tags = bagit::tag_files(text.clone(), &info).into_iter();
        let lists = tags.map(|(name, text)| (name.into(), text)).collect();
        Layout { text, payload: "data", root: PathBuf::new(), lists }
    }

    /// The first generation, or the next if the package has a history. A folder inside it that has a
    /// history of its own is left to that.
    fn mhl(&self, member: &str, stop: &CancellationToken) -> Result<Layout, String> {
        let name = self.metainfo.name();
        let paths = || self.metainfo.files().iter().map(|file| &*file.path);
        let root = if paths().eq([Path::new(name)]) { PathBuf::new() } else { name.into() };
        let (history, last) = read_history(&self.dir, &root, paths())?;
        let folders = paths().filter_map(Path::parent).filter(|it| it.ends_with(mhl::FOLDER));
        let mut skipped = BTreeSet::from_iter(folders.filter_map(Path::parent).map(Path::to_owned));
        skipped.remove(&root);
        skipped.insert(root.join(mhl::FOLDER));
        let files = self.metainfo.files().iter().enumerate();
        let files = files.filter(|(_, file)| !file.path.ancestors().any(|it| skipped.contains(it)));
        let entries = in_parallel(cores(), files, |(index, file)| {
            let path = portable(file.path.strip_prefix(&root).unwrap_or(&file.path));
            if path.contains(|c| c < ' ') {
                return Err(format!("XML cannot hold the name {path:?}: choose another --format"));
            }
            let earlier = history.0.get(&normalized(&path));
            let algorithms =
                earlier.map_or(vec![Algorithm::Xxh128], |all| all.keys().copied().collect());
            let hashed = self.dir.open(&file.path).and_then(|it| hash_file(it, &algorithms, stop));
            let hashed = hashed.map_err(|error| format!("cannot read {path}: {error}"))?;
            let checksums = Vec::from_iter(algorithms.into_iter().zip(hashed));
            let agrees = |(algorithm, found): &(Algorithm, String)| {
                earlier.is_none_or(|earlier| algorithm.agrees(found, &earlier[algorithm]))
            };
            if !checksums.iter().all(agrees) {
                return Err(format!(
                    "{path} was published with another checksum than its history has"
                ));
            }
            let modified = self
                .metainfo
                .attributes()
                .map(|it| it.files[index].modified.div_euclid(1_000_000_000));
            Ok(mhl::Entry {
                path,
                size: file.size,
                modified,
                checksums,
                is_verified: earlier.is_some(),
            })
        })?;

        let now = unix_time();
        let text = mhl::generation(&entries, member, now);
        let number = last.saturating_add(1);
        let file_name = mhl::generation_name(number, name, now);
        let folder = root.join(mhl::FOLDER);
        let chain_path = folder.join(mhl::CHAIN);
        let chain =
            paths().any(|path| path == chain_path).then(|| read_list(&self.dir, &chain_path));
        let chain = mhl::extend_chain(chain.transpose()?.as_deref(), number, &file_name, &text);
        let chain = chain.ok_or_else(|| format!("{} is not a chain file", chain_path.display()))?;
        let lists = vec![(folder.join(file_name), text.clone()), (chain_path, chain)];
        Ok(Layout { text, payload: "", root, lists })
    }
}
