//! Chooses what describes a package, from the names and sizes of its files.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

/// Extensions that `mime_guess` does not know as media, or knows as something else.
const EXTENSIONS: [(MediaKind, &[&str]); 3] = [
    (MediaKind::Video, &["mxf", "gxf", "dv", "m2ts", "mts", "vob", "y4m"]),
    (MediaKind::Audio, &["bwf", "w64", "rf64", "caf", "ape", "wv", "dts", "eac3", "mka", "opus"]),
    (MediaKind::Image, &["dpx", "exr", "j2c", "j2k", "jp2", "tga"]),
];

/// Pictures in these formats are frames of a film if they are numbered at all.
const FRAME_FORMATS: [&str; 4] = ["dpx", "exr", "j2c", "j2k"];
const STEM_FORMATS: [&str; 6] = ["wav", "bwf", "w64", "rf64", "aif", "aiff"];

/// The pictures that are read without ffmpeg, or with any build of it.
const PICTURE_FORMATS: [&str; 9] =
    ["jpg", "jpeg", "jpe", "png", "gif", "webp", "bmp", "tif", "tiff"];

/// The names that a folder's cover or poster usually has.
const COVER_NAMES: [&str; 4] = ["cover", "folder", "front", "poster"];

/// Fewer numbered pictures than this are a film only in a format for frames, or beside sound.
const FRAMES_OF_A_SECOND: usize = 24;

/// The most tracks of a folder whose lengths are added up.
const MAX_TRACKS: usize = 500;

/// What a file holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum MediaKind {
    /// Moving pictures.
    Video,
    /// Sound.
    Audio,
    /// A still picture.
    Image,
}

fn extension(path: &Path) -> String {
    path.extension().unwrap_or_default().to_string_lossy().to_lowercase()
}

impl MediaKind {
    /// The kind that a file's extension stands for.
    pub fn of(path: &Path) -> Option<Self> {
        let extension = extension(path);
        let listed = EXTENSIONS.iter().find(|(_, extensions)| extensions.contains(&&*extension));
        let guessed = || match mime_guess::from_ext(&extension).first_raw()?.split_once('/')? {
            ("image", _) => PICTURE_FORMATS.contains(&&*extension).then_some(Self::Image),
            // Playlists only name other files, and MIDI has no sound in it.
            (_, format) if ["url", "pls", "mid", "xml"].iter().any(|it| format.contains(it)) => {
                None
            }
            ("video", _) => Some(Self::Video),
            ("audio", _) => Some(Self::Audio),
            _ => None,
        };
        listed.map(|(kind, _)| *kind).or_else(guessed)
    }

    /// Its value in the field `media`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Video => "video",
            Self::Audio => "audio",
            Self::Image => "image",
        }
    }
}

/// Numbered pictures that make a film.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sequence {
    /// What a frame's path has before and after its number.
    pub prefix: PathBuf,
    pub suffix: String,
    pub digits: usize,
    pub first: u64,
    pub frames: u64,
}

/// The files by which a package is described.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct MainContent {
    /// What the package is.
    pub kind: MediaKind,
    /// The file that stands for it. In an image sequence, that is one frame.
    pub file: PathBuf,
    /// Whether there are others of its kind, so that its own title is not the package's.
    pub is_one_of_many: bool,
    /// The sound beside an image sequence, or else the other tracks beside `file`.
    pub(crate) sound: Vec<PathBuf>,
    pub(crate) sequence: Option<Sequence>,
    pub(crate) cover: Option<PathBuf>,
    /// Whether only the start and the end of `file` are on the disk.
    pub(crate) is_partial: bool,
}

type File<'a> = (&'a Path, u64);

fn bytes_of(files: &[File<'_>]) -> u64 {
    files.iter().map(|(_, size)| size).sum()
}

impl MainContent {
    /// The main content of these files with their sizes, unless most of the bytes are not media.
    pub fn of<'a>(files: impl IntoIterator<Item = File<'a>>) -> Option<Self> {
        let mut by_kind = BTreeMap::<_, Vec<_>>::new();
        for file in files.into_iter().filter(|(_, size)| *size > 0) {
            by_kind.entry(MediaKind::of(file.0)).or_default().push(file);
        }
        by_kind.values_mut().for_each(|files| files.sort());
        let of_kind = |kind| by_kind.get(&kind).map_or(&[][..], Vec::as_slice);
        let [videos, sounds, pictures] =
            [MediaKind::Video, MediaKind::Audio, MediaKind::Image].map(|it| of_kind(Some(it)));
        if bytes_of(of_kind(None)) > bytes_of(videos) + bytes_of(sounds) + bytes_of(pictures) {
            return None;
        }
        let is_cover = |path: &&Path| {
            let stem = path.file_stem().unwrap_or_default();
            COVER_NAMES.iter().any(|name| stem.eq_ignore_ascii_case(name))
        };
        let cover = pictures.iter().map(|(path, _)| *path).find(is_cover);
        let largest = |files: &[File<'a>]| files.iter().rev().max_by_key(|it| it.1).map(|it| it.0);
        let content = |kind, file: &Path, others: usize| Self {
            kind,
            file: file.to_owned(),
            is_one_of_many: others > 1,
            sound: Vec::new(),
            sequence: None,
            cover: cover.filter(|_| kind != MediaKind::Image).map(Path::to_owned),
            is_partial: false,
        };

        let has_stems = sounds.iter().any(|(path, _)| STEM_FORMATS.contains(&&*extension(path)));
        if let Some((sequence, frames)) = longest_sequence(pictures, has_stems)
            && bytes_of(&frames) >= bytes_of(videos)
        {
            return Some(Self {
                sound: Vec::from_iter(largest(sounds).map(Path::to_owned)),
                sequence: Some(sequence),
                ..content(MediaKind::Video, frames[frames.len() / 3].0, frames.len())
            });
        }
        // A film's stems and stills can outweigh it, and so can an album's artwork.
        let outweighs = |own, others| bytes_of(own) > 0 && bytes_of(own) >= bytes_of(others) / 10;
        if outweighs(videos, sounds) && outweighs(videos, pictures) {
            Some(content(MediaKind::Video, largest(videos)?, videos.len()))
        } else if outweighs(sounds, pictures) {
            let others = sounds[1..].iter().take(MAX_TRACKS).map(|(path, _)| path.to_path_buf());
            let sound = if sounds.len() <= MAX_TRACKS { others.collect() } else { Vec::new() };
            Some(Self { sound, ..content(MediaKind::Audio, sounds[0].0, sounds.len()) })
        } else {
            Some(content(MediaKind::Image, largest(pictures)?, pictures.len()))
        }
    }

    /// The same content, with its paths inside `dir`.
    pub fn inside(mut self, dir: &Path) -> Self {
        let prefix = self.sequence.as_mut().map(|sequence| &mut sequence.prefix);
        let paths = self.sound.iter_mut().chain(&mut self.cover).chain(prefix);
        paths.chain([&mut self.file]).for_each(|path| *path = dir.join(&path));
        self
    }

    /// The same content, when only a copy of its one file can be read. Unless that `is_whole`, it has
    /// just the start and the end.
    pub fn copied_to(self, file: PathBuf, is_whole: bool) -> Self {
        Self {
            file,
            sound: Vec::new(),
            cover: None,
            is_partial: !is_whole || self.sequence.is_some(),
            ..self
        }
    }
}

/// The longest run of pictures with consecutive numbers, unless they look like photographs or scans.
fn longest_sequence<'a>(
    pictures: &[File<'a>],
    has_stems: bool,
) -> Option<(Sequence, Vec<File<'a>>)> {
    let mut groups = BTreeMap::<_, Vec<(u64, File<'a>)>>::new();
    for file in pictures {
        let Some((stem, suffix)) = file.0.to_str().and_then(|path| path.rsplit_once('.')) else {
            continue;
        };
        let prefix = stem.trim_end_matches(|c: char| c.is_ascii_digit());
        if let Ok(number) = stem[prefix.len()..].parse() {
            let key = (prefix, stem.len() - prefix.len(), suffix);
            groups.entry(key).or_default().push((number, *file));
        }
    }
    let ((prefix, digits, suffix), numbered) = groups.into_iter().max_by_key(|it| it.1.len())?;
    let run =
        numbered.chunk_by(|a, b| a.0.checked_add(1) == Some(b.0)).max_by_key(|run| run.len())?;
    let format = suffix.to_lowercase();
    let is_long = run.len() >= FRAMES_OF_A_SECOND;
    let is_rendered = prefix.ends_with('.') || prefix.to_lowercase().contains("frame");
    let is_film = FRAME_FORMATS.contains(&&*format)
        || digits >= 3 && is_rendered && is_long
        || digits >= 3 && has_stems && (is_long || !format.starts_with("jp"));
    let sequence = Sequence {
        prefix: prefix.into(),
        suffix: format!(".{suffix}"),
        digits,
        first: run[0].0,
        frames: run.len() as u64,
    };
    (is_film && run.len() > 1).then(|| (sequence, run.iter().map(|(_, file)| *file).collect()))
}
