//! Reads what is about to be published, and makes its thumbnail and its preview.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use axep_core::object::{Axoid, Digest, Digester, Metadata, PreviewFile, PreviewKind, Record};
use axep_core::tasks::blocking;
use axep_media::{Job, Made};
use axep_store::{FileError, PreviewFiles};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tempfile::TempDir;
use tokio_util::sync::CancellationToken;

use super::derived::{Derived, MediaUpdate};
use super::media_type::MediaType;
use super::service::PublishService;
use crate::error::Error;
use crate::transfers::{MainFile, Snapshot};

/// What is taken from an object's pictures, sound or video.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct MediaOptions {
    /// Whether it has an automatic thumbnail and preview. Either value drops those that were given
    /// earlier. By default an object stays as it is, and a new one follows `publish.previews`.
    pub previews: Option<bool>,
    /// Whether the position at which a picture was taken is published.
    pub gps: bool,
}

impl MediaOptions {
    pub(crate) fn is_default(&self) -> bool {
        *self == Self::default()
    }
}

/// What is to be read for one change.
pub struct MediaSource {
    pub options: MediaOptions,
    /// The content, if it is given or is to be read again.
    pub main: Option<MainFile>,
    /// Whether the last version has other content, or is to be described anew.
    pub is_new: bool,
    /// The files that the publisher has chosen, in the order of [`PreviewKind::ALL`].
    pub given: [Option<PathBuf>; 2],
}

impl MediaSource {
    /// The source for a change that may bring new content. The same files in another torrent are not new.
    pub fn new(
        options: MediaOptions,
        snapshot: Option<&Snapshot>,
        last: Option<&Record>,
        given: [Option<PathBuf>; 2],
    ) -> Self {
        let before = last.and_then(|last| last.content.as_ref()).map(|content| content.manifest);
        let is_turned_on =
            options.previews == Some(true) && last.is_some_and(|last| last.previews.off);
        let is_new = snapshot.is_some_and(|it| Some(it.content.manifest) != before) || is_turned_on;
        Self { options, main: snapshot.map(|it| it.main.clone()), is_new, given }
    }
}

/// New thumbnails and previews, until their record is committed.
#[derive(Default)]
pub struct StagedPreviews {
    files: Vec<(Digest, PathBuf)>,
    folders: Vec<TempDir>,
}

impl StagedPreviews {
    fn scratch(&mut self, store: &PreviewFiles) -> Result<PathBuf, FileError> {
        Ok(self.folders.push_mut(store.scratch()?).path().to_owned())
    }

    fn add(
        &mut self,
        Made { path, media_type, .. }: Made,
        given: Option<u64>,
    ) -> Result<PreviewFile, FileError> {
        let (digest, size) = digest_of(&path)?;
        self.files.push((digest, path));
        Ok(PreviewFile { media_type, size, digest, given })
    }

    pub fn is_empty(&self) -> bool {
        self.files.is_empty()
    }

    /// Moves the files to their object. Blocks.
    pub fn commit(self, axoid: Axoid, store: &PreviewFiles) -> Result<(), FileError> {
        self.files.iter().try_for_each(|(digest, path)| store.keep(axoid, digest, path))
    }
}

fn digest_of(path: &Path) -> Result<(Digest, u64), FileError> {
    let read = || -> io::Result<_> {
        if !path.metadata()?.is_file() {
            return Err(io::Error::other("it is not a file"));
        }
        let file = File::open(path)?;
        let mut digester = Digester::default();
        let mut chunk = Vec::new();
        while (&file).take(1 << 20).read_to_end(&mut chunk)? > 0 {
            digester.update(&chunk);
            chunk.clear();
        }
        Ok((digester.finish(), file.metadata()?.len()))
    };
    read().map_err(FileError::on("read", path))
}

/// The reading of one change's files.
struct MediaReader {
    store: Arc<PreviewFiles>,
    stop: CancellationToken,
    axoid: Axoid,
    update: MediaUpdate,
    staged: StagedPreviews,
}

impl MediaReader {
    /// Takes a file that the publisher has chosen, unless `known` was made from the same bytes.
    fn take(
        &mut self,
        kind: PreviewKind,
        file: PathBuf,
        known: Option<&PreviewFile>,
    ) -> Result<PreviewFile, Error> {
        if file.is_relative() {
            return Err(Error::usage(format!(
                "give the {kind} {} as the absolute path of a local file",
                file.display()
            )));
        }
        let given = Some(digest_of(&file)?.0.short());
        let is_same = |known: &&PreviewFile| {
            known.given == given && self.store.own(self.axoid, &known.digest).is_some()
        };
        if let Some(known) = known.filter(is_same) {
            return Ok(known.clone());
        }
        let job = Job::Take { file: file.clone(), kind };
        let mut reading = axep_media::run(&job, &self.staged.scratch(&self.store)?, &self.stop);
        match reading.made.pop() {
            Some(made) => Ok(self.staged.add(made, given)?),
            None => {
                let why = reading.failure.map(|(_, why)| why).unwrap_or_default();
                Err(Error::usage(format!("{} cannot be the {kind}: {why}", file.display())))
            }
        }
    }

    fn describe(
        &mut self,
        main: &MainFile,
        gps: bool,
        previews: Vec<PreviewKind>,
    ) -> Result<Derived, Error> {
        let Some(media) = main.media.clone() else { return Ok(Derived::default()) };
        let mut fields = Metadata::default();
        fields.push("media", media.kind.name().to_owned());
        MediaType::of(&media.file)
            .format()
            .into_iter()
            .for_each(|it| fields.push("format", it.to_owned()));
        let name = media.file.clone();
        let scratch = self.staged.scratch(&self.store)?;
        let content = main.on_disk(media, &scratch).map_err(FileError::on("read", &name))?;
        let reading =
            axep_media::run(&Job::Describe { content, previews, gps }, &scratch, &self.stop);
        let lacks =
            if reading.fields.is_empty() { "technical metadata or preview" } else { "preview" };
        let remark =
            |(_, why): &(_, String)| format!("no {lacks} could be taken from {name:?}: {why}");
        self.update.remarks.extend(reading.failure.as_ref().map(remark));
        fields.overlay(reading.fields);
        let mut derived = Derived { fields, ..Derived::default() };
        derived.previews.failure = reading.failure.map(|(failure, _)| failure);
        for made in reading.made {
            derived.previews.set(made.kind, Some(self.staged.add(made, None)?));
        }
        Ok(derived)
    }
}

impl PublishService {
    /// Reads the files of a change to the object whose last version is `last`. Content that cannot be read
    /// costs a remark, and a chosen file that cannot be read fails the change.
    pub async fn read_media(
        &self,
        axoid: Axoid,
        last: Option<&Record>,
        MediaSource { options, main, is_new, given }: MediaSource,
    ) -> Result<(MediaUpdate, StagedPreviews), Error> {
        let before = last.map(|last| last.previews.clone()).unwrap_or_default();
        let kind = main.as_ref().map(|main| MediaType::of(&main.largest));
        let mut update = MediaUpdate { kind, previews: options.previews, ..MediaUpdate::default() };
        let main = main.filter(|_| is_new);
        if main.is_none() && given == [None, None] {
            return Ok((update, StagedPreviews::default()));
        }
        let has_automatic = before.files().any(|(_, file)| file.given.is_none());
        let is_media = main.as_ref().is_some_and(|main| main.media.is_some());
        update.is_off_by_default = is_media && !self.has_previews_by_default && !has_automatic;
        let is_on = options.previews.unwrap_or(!before.off && !update.is_off_by_default);
        let stop = self.tasks.stopping().child_token();
        let _stop_on_drop = stop.clone().drop_guard();
        let store = self.overlay.preview_files().clone();
        let mut reader =
            MediaReader { store, stop, axoid, update, staged: StagedPreviews::default() };
        blocking(move || {
            let mut wanted = Vec::new();
            for (kind, file) in PreviewKind::ALL.into_iter().zip(given) {
                let known = before.get(kind);
                let stays =
                    options.previews.is_none() && known.is_some_and(|it| it.given.is_some());
                if let Some(file) = file {
                    let file = reader.take(kind, file, known)?;
                    reader.update.given.set(kind, Some(file));
                } else if is_on && !stays {
                    wanted.push(kind);
                }
            }
            if let Some(main) = main {
                reader.update.derived = Some(reader.describe(&main, options.gps, wanted)?);
            }
            // A reading that was cut short must not be signed as that of a damaged file.
            if reader.stop.is_cancelled() {
                Err(Error::stopping())
            } else {
                Ok((reader.update, reader.staged))
            }
        })
        .await
    }
}
