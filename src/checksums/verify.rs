//! Verifies a package against the bags and ASC MHL histories in it. Its methods block.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use axep_bittorrent::swarm::portable;
use axep_core::object::{Manifest, ManifestFile};
use axep_core::tasks::{cores, in_parallel};
use tokio_util::sync::CancellationToken;

use super::{Algorithm, PackageDir, bagit, hash_file, mhl, normalized, read_history, read_list};
use crate::remarks::shortened;

const ADVICE: &str = "correct that, or give --skip-checksums";

/// One checksum of a file.
struct Expected {
    algorithm: Algorithm,
    checksum: String,
    /// Index into [`Checksums::lists`].
    list: usize,
}

/// The checksums that a package carries. All paths are normalized, and start with its name.
#[derive(Default)]
pub struct Checksums {
    files: BTreeMap<String, Vec<Expected>>,
    /// The manifests and histories.
    lists: Vec<String>,
    /// The `data/` of each bag, in which every file has to be listed.
    payloads: Vec<String>,
    /// The folder of each history, with a `/`.
    histories: Vec<String>,
}

impl Checksums {
    /// Reads the lists among `files`, which are in `dir`.
    pub fn read<'a>(
        dir: &dyn PackageDir,
        files: impl Iterator<Item = &'a Path>,
    ) -> Result<Self, String> {
        let files = BTreeSet::from_iter(files);
        let unusable = |why| format!("{why}; {ADVICE}");
        let mut all = Self::default();
        let mut histories = BTreeSet::new();
        for file in &files {
            let name = file.file_name().unwrap_or_default().to_string_lossy();
            let folder = file.parent().unwrap_or(file);
            if let Some(algorithm) = bagit::manifest_algorithm(&name)
                && files.contains(&*folder.join(bagit::DECLARATION))
            {
                let entries = bagit::parse_manifest(&read_list(dir, file).map_err(unusable)?);
                let malformed = |line| format!("line {line} of {} has no path", file.display());
                let entries = entries.map_err(malformed).map_err(unusable)?.into_iter();
                all.add(file, folder, entries.map(|(path, checksum)| (path, algorithm, checksum)));
                all.payloads.push(prefix(&folder.join("data")));
            } else if folder.ends_with(mhl::FOLDER) && mhl::generation_number(&name).is_some() {
                histories.extend(folder.parent());
            }
        }
        for folder in histories {
            let (history, _) =
                read_history(dir, folder, files.iter().copied()).map_err(unusable)?;
            let entries = history.0.into_iter().flat_map(|(path, checksums)| {
                checksums
                    .into_iter()
                    .map(move |(algorithm, checksum)| (path.clone(), algorithm, checksum))
            });
            all.add(&folder.join(mhl::FOLDER), folder, entries);
            all.histories.push(prefix(folder));
        }
        Ok(all)
    }

    fn add(
        &mut self,
        list: &Path,
        folder: &Path,
        entries: impl Iterator<Item = (String, Algorithm, String)>,
    ) {
        let folder = prefix(folder);
        for (path, algorithm, checksum) in entries {
            let expected = Expected { algorithm, checksum, list: self.lists.len() };
            self.files.entry(folder.clone() + &normalized(&path)).or_default().push(expected);
        }
        self.lists.push(portable(list));
    }

    /// Whether a list names this file, or one in this folder.
    pub fn covers(&self, path: &Path) -> bool {
        let folder = prefix(path);
        self.files.contains_key(folder.trim_end_matches('/'))
            || self
                .files
                .range(folder.clone()..)
                .next()
                .is_some_and(|(it, _)| it.starts_with(&folder))
    }

    /// Fails unless the files of `manifest`, which are in `dir`, agree with all lists. Only those files
    /// are read, whatever the lists name. It returns a remark if a history lacks some of them.
    pub fn verify(
        &self,
        dir: &dyn PackageDir,
        manifest: &Manifest,
        stop: &CancellationToken,
    ) -> Result<Option<String>, String> {
        if self.lists.is_empty() {
            return Ok(None);
        }
        let present =
            BTreeMap::from_iter(manifest.0.iter().map(|file| (normalized(&file.path), file)));
        let check = |(path, expected): (&String, &Vec<Expected>)| match present.get(path) {
            Some(file) => self.mismatch(dir, file, expected, stop),
            None => Ok(Some(format!(
                "{path} is missing, and {} lists it",
                self.lists[expected[0].list]
            ))),
        };
        let mut problems =
            Vec::from_iter(in_parallel(cores(), &self.files, check)?.into_iter().flatten());
        let mut outside_history = Vec::new();
        for path in present.keys().filter(|path| !self.files.contains_key(*path)) {
            let is_in = |folders: &[String]| folders.iter().any(|folder| path.starts_with(folder));
            if is_in(&self.payloads) {
                problems.push(format!("{path} is not in its bag's manifest"));
            } else if is_in(&self.histories) && !path.split('/').any(|name| name == mhl::FOLDER) {
                outside_history.push(path.clone());
            }
        }
        if !problems.is_empty() {
            return Err(format!("{}; {ADVICE}", shortened(problems.into_iter(), "; ")));
        }
        Ok((!outside_history.is_empty()).then(|| {
            format!(
                "its ASC MHL history does not list {}",
                shortened(outside_history.into_iter(), ", ")
            )
        }))
    }

    fn mismatch(
        &self,
        dir: &dyn PackageDir,
        file: &ManifestFile,
        expected: &[Expected],
        stop: &CancellationToken,
    ) -> Result<Option<String>, String> {
        // Publishing has computed the SHA-256 already.
        let algorithms =
            expected.iter().map(|it| it.algorithm).filter(|it| *it != Algorithm::Sha256);
        let algorithms = Vec::from_iter(BTreeSet::from_iter(algorithms));
        let mut found = BTreeMap::from([(Algorithm::Sha256, file.sha256.to_string())]);
        if !algorithms.is_empty() {
            let hashed =
                dir.open(file.path.as_ref()).and_then(|it| hash_file(it, &algorithms, stop));
            let hashed = hashed.map_err(|error| format!("cannot read {}: {error}", file.path))?;
            found.extend(algorithms.into_iter().zip(hashed));
        }
        let wrong =
            expected.iter().find(|it| !it.algorithm.agrees(&it.checksum, &found[&it.algorithm]));
        Ok(wrong.map(|Expected { algorithm, list, .. }| {
            format!(
                "{} does not match its {} in {}",
                file.path,
                algorithm.name(),
                self.lists[*list]
            )
        }))
    }
}

/// What the paths inside a folder start with.
fn prefix(folder: &Path) -> String {
    normalized(&portable(folder)) + "/"
}
