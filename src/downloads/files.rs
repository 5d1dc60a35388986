//! The files of an object, what differs between its versions, and where each file is on this node.

use std::collections::BTreeMap;

use axep_bittorrent::swarm::Metainfo;
use axep_core::object::{Digest, InfoHash, SignedRecord, format_rfc3339};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::service::Downloader;
use crate::error::{Error, ErrorKind};
use crate::transfers::{DownloadOrigin, HeldFile};

/// The content of one version of an object.
pub struct Files {
    pub metainfo: Metainfo,
    /// Whether this node has them, or is downloading them.
    pub is_held: bool,
}

/// One file of an object.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct ListedFile {
    /// Its path, separated by `/`. The first component is the object's file name.
    pub path: String,
    /// Its length in bytes.
    pub size: u64,
    /// Its SHA-256. A torrent from outside the network has none.
    pub sha256: Option<Digest>,
    /// When it was last modified, in RFC 3339, if that was published.
    pub modified: Option<String>,
    /// Whether it is a program or a script.
    pub executable: bool,
}

/// The paths of the files, links and empty folders that differ between two versions. A folder's ends
/// with `/`. A modification time alone is no change.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Diff {
    /// The first version. 0 stands for nothing.
    pub from_version: u32,
    /// The second version.
    pub version: u32,
    /// What only the second has.
    pub added: Vec<String>,
    /// What both have, with other bytes, another executable bit or another target.
    pub changed: Vec<String>,
    /// What only the first has.
    pub removed: Vec<String>,
}

#[derive(PartialEq)]
enum Entry {
    File { size: u64, digest: Digest, is_executable: bool },
    Link(String),
    Folder,
}

impl Files {
    /// The files in the order of their numbers.
    pub fn listed(&self) -> impl ExactSizeIterator<Item = ListedFile> {
        let metainfo = &self.metainfo;
        metainfo.files().iter().enumerate().map(|(index, file)| {
            let attributes = metainfo.attributes().map(|all| all.files[index]);
            ListedFile {
                path: file.portable_path(),
                size: file.size,
                sha256: metainfo.file_digest(index).and_then(|it| it.try_into().ok()).map(Digest),
                modified: attributes
                    .map(|it| format_rfc3339(it.modified.div_euclid(1_000_000_000))),
                executable: attributes.is_some_and(|it| it.is_executable),
            }
        })
    }

    fn entries(&self) -> BTreeMap<String, Entry> {
        // A file without a digest of its own counts as changed whenever its torrent has.
        let of_torrent = Digest::of(self.metainfo.info_bytes());
        let file = |ListedFile { path, size, sha256, executable, .. }| {
            (
                path,
                Entry::File {
                    size,
                    digest: sha256.unwrap_or(of_torrent),
                    is_executable: executable,
                },
            )
        };
        let mut entries = BTreeMap::from_iter(self.listed().map(file));
        if let Some(attributes) = self.metainfo.attributes() {
            let published = |path| self.metainfo.published_path(path);
            let folders = attributes.empty_folders.iter();
            entries.extend(folders.map(|path| (published(path) + "/", Entry::Folder)));
            let links = attributes.links.iter();
            entries.extend(
                links.map(|link| (published(&link.path), Entry::Link(published(&link.target)))),
            );
        }
        entries
    }
}

impl Downloader {
    /// The files of an object's newest version or of another, if it has any. Unless this node holds
    /// them, it asks a member that does.
    pub async fn files(
        &self,
        id: &str,
        from: Option<&str>,
        version: Option<u32>,
    ) -> Result<Option<Files>, Error> {
        let newest = self.search.resolve(id, from).await?.0.signed;
        self.files_of(self.version_of(&newest, version).await?).await
    }

    async fn files_of(&self, signed: SignedRecord) -> Result<Option<Files>, Error> {
        let version = signed.record.version;
        let Some(origin) = DownloadOrigin::of(signed) else { return Ok(None) };
        if let Some((_, metainfo)) = self.transfers.arriving_torrent(&origin.info_hash()).await {
            return Ok(Some(Files { metainfo, is_held: true }));
        }
        let is_held = self.transfers.path_of(&origin.info_hash()).await?.is_some();
        let metainfo = self.transfers.metainfo(origin).await?.ok_or_else(|| {
            let why = format!(
                "no member that has its files is online (version {version}): try again later"
            );
            Error::new(ErrorKind::Unavailable, why)
        })?;
        Ok(Some(Files { metainfo, is_held }))
    }

    /// Compares two versions: by default the newest, and the one before it.
    pub async fn diff(
        &self,
        id: &str,
        from: Option<&str>,
        from_version: Option<u32>,
        version: Option<u32>,
    ) -> Result<Diff, Error> {
        let newest = self.search.resolve(id, from).await?.0.signed;
        let version = version.unwrap_or(newest.record.version);
        let from_version = from_version.unwrap_or(version.saturating_sub(1));
        let entries = async |version| {
            let files = self.files_of(self.version_of(&newest, Some(version)).await?).await?;
            Ok::<_, Error>(files.map(|files| files.entries()).unwrap_or_default())
        };
        let after = entries(version).await?;
        let mut before =
            if from_version > 0 { entries(from_version).await? } else { BTreeMap::new() };
        let mut diff = Diff { from_version, version, ..Diff::default() };
        for (path, entry) in after {
            match before.remove(&path) {
                None => diff.added.push(path),
                Some(earlier) if earlier != entry => diff.changed.push(path),
                Some(_) => {}
            }
        }
        Ok(Diff { removed: before.into_keys().collect(), ..diff })
    }

    /// A file that is arriving, or one that this node holds if it is unchanged since it was verified.
    pub async fn held_file(&self, hash: &InfoHash, path: String) -> Result<HeldFile, Error> {
        let why = "that file is not held, or has changed: download it, or run `axep verify`";
        let mut file = self.transfers.held_file(hash, path.clone()).await?;
        if file.is_none() {
            file = self.transfers.arriving_file(hash, &path).await;
        }
        if file.is_none() {
            // The download may have ended in between.
            file = self.transfers.held_file(hash, path).await?;
        }
        file.ok_or_else(|| Error::not_found(why))
    }
}
