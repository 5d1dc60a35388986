//! An object's thumbnail and preview. A record commits to them by digest, and whoever may see the
//! record may fetch them.

use std::fmt;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Digest;

/// The media types that a preview can have, each with its extension. Browsers show them all, and none
/// can hold code.
const MEDIA_TYPES: [(&str, &str); 11] = [
    ("image/jpeg", "jpg"),
    ("image/png", "png"),
    ("image/gif", "gif"),
    ("image/webp", "webp"),
    ("audio/mp4", "m4a"),
    ("audio/mpeg", "mp3"),
    ("audio/flac", "flac"),
    ("audio/ogg", "ogg"),
    ("audio/wav", "wav"),
    ("video/mp4", "mp4"),
    ("video/webm", "webm"),
];

/// Which of the two is meant.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum PreviewKind {
    /// A small picture for lists.
    Thumbnail,
    /// A larger picture, or an excerpt.
    Preview,
}

impl PreviewKind {
    /// Both kinds.
    pub const ALL: [Self; 2] = [Self::Thumbnail, Self::Preview];

    /// The largest file of this kind. A thumbnail fits the 64 KiB that a hub of release 1c93347
    /// forwards of a message that it does not know.
    pub const fn max_bytes(self) -> u64 {
        match self {
            Self::Thumbnail => 60 << 10,
            Self::Preview => 64 << 20,
        }
    }
}

impl fmt::Display for PreviewKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if *self == Self::Thumbnail { "thumbnail" } else { "preview" })
    }
}

/// A thumbnail or a preview, as a record describes it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PreviewFile {
    /// Such as `image/jpeg`.
    pub media_type: String,
    /// Its length in bytes.
    pub size: u64,
    /// Its SHA-256.
    pub digest: Digest,
    /// If the publisher has chosen it: the short digest of the file that it was made from.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub given: Option<u64>,
}

impl PreviewFile {
    /// The extension for its media type, if that is an allowed one.
    pub fn extension(&self) -> Option<&'static str> {
        MEDIA_TYPES.iter().find(|(known, _)| *known == self.media_type).map(|(_, it)| *it)
    }

    /// Whether it has a type and a size that this kind allows.
    pub fn is_valid_as(&self, kind: PreviewKind) -> bool {
        self.extension().is_some()
            && (1..=kind.max_bytes()).contains(&self.size)
            && (kind == PreviewKind::Preview || self.media_type.starts_with("image/"))
    }
}

/// Why the publisher's node could make no preview.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum PreviewFailure {
    /// Only ffmpeg reads the format.
    NeedsFfmpeg,
    /// The file is damaged, or reading it broke a limit.
    #[serde(other)]
    Unreadable,
}

/// What a record says about its thumbnail and preview.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Previews {
    #[serde(skip_serializing_if = "Option::is_none")]
    thumbnail: Option<PreviewFile>,
    #[serde(skip_serializing_if = "Option::is_none")]
    preview: Option<PreviewFile>,
    /// Whether the publisher has turned automatic ones off.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub off: bool,
    /// Why there is no automatic preview, if making one has failed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub failure: Option<PreviewFailure>,
}

impl Previews {
    /// Whether there is nothing to say.
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// The file of one kind. One that breaks a limit counts as absent.
    pub fn get(&self, kind: PreviewKind) -> Option<&PreviewFile> {
        let file = if kind == PreviewKind::Thumbnail { &self.thumbnail } else { &self.preview };
        file.as_ref().filter(|file| file.is_valid_as(kind))
    }

    /// Sets or removes the file of one kind.
    pub fn set(&mut self, kind: PreviewKind, file: Option<PreviewFile>) {
        match kind {
            PreviewKind::Thumbnail => self.thumbnail = file,
            PreviewKind::Preview => self.preview = file,
        }
    }

    /// The files that there are, the thumbnail first.
    pub fn files(&self) -> impl Iterator<Item = (PreviewKind, &PreviewFile)> {
        PreviewKind::ALL.into_iter().filter_map(|kind| Some((kind, self.get(kind)?)))
    }
}
