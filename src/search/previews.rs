//! What a hit says about its thumbnail and its preview.

use axep_core::object::{Digest, PreviewFailure, PreviewFile, PreviewKind, Record};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// A thumbnail or a preview.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Preview {
    /// Such as `image/jpeg` or `video/mp4`.
    pub media_type: String,
    /// Its length in bytes.
    pub size: u64,
    /// Its SHA-256, which the publisher has signed.
    pub sha256: Digest,
    /// From the API: a URL on its port that needs no token and is valid for 12 hours.
    #[serde(skip_deserializing, skip_serializing_if = "Option::is_none")]
    pub url: Option<String>,
}

/// Why an object has no preview.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum NoPreview {
    /// Its publisher has turned previews off.
    Off,
    /// Its format needs ffmpeg, which its publisher lacks.
    NeedsFfmpeg,
    /// Its main file could not be read.
    Unreadable,
    /// It has no files.
    NoFiles,
    /// Its files are not pictures, sound or video, or they were published before there were previews.
    NotMade,
}

impl Preview {
    pub(crate) fn of(record: &Record, kind: PreviewKind) -> Option<Self> {
        let PreviewFile { media_type, size, digest, .. } = record.previews.get(kind)?.clone();
        Some(Self { media_type, size, sha256: digest, url: None })
    }
}

impl NoPreview {
    pub(crate) fn of(record: &Record) -> Option<Self> {
        Some(match record.previews.failure {
            _ if record.previews.get(PreviewKind::Preview).is_some() => return None,
            _ if record.previews.off => Self::Off,
            Some(PreviewFailure::NeedsFfmpeg) => Self::NeedsFfmpeg,
            Some(PreviewFailure::Unreadable) => Self::Unreadable,
            None if record.content.is_none() => Self::NoFiles,
            None => Self::NotMade,
        })
    }

    /// The reason, for people.
    pub fn describe(self) -> &'static str {
        match self {
            Self::Off => "its publisher has turned previews off",
            Self::NeedsFfmpeg => "its format needs ffmpeg, which its publisher has not installed",
            Self::Unreadable => "its main file could not be read",
            Self::NoFiles => "it has no files",
            Self::NotMade => {
                "its files are not pictures, sound or video, or have not been described"
            }
        }
    }
}
