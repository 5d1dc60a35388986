//! Derives the fields `format` and `media` from a file's name.

use std::path::Path;

use axep_core::object::Record;

/// The fields that follow from a file's name.
pub const FIELDS: [&str; 2] = ["format", "media"];

/// Substrings of the `application/` media types that count as text.
const DOCUMENT_TYPES: [&str; 7] =
    ["pdf", "epub", "rtf", "msword", "wordprocessingml", "opendocument.text", "mobipocket"];

/// The values of [`FIELDS`], where they can be derived.
pub struct MediaType([Option<&'static str>; 2]);

impl MediaType {
    pub fn of(file: &Path) -> Self {
        let format = mime_guess::from_path(file).first_raw();
        let format = format.filter(|format| *format != "application/octet-stream");
        let media = format.and_then(|format| match format.split_once('/')? {
            (media @ ("audio" | "video" | "image" | "text"), _) => Some(media),
            (_, "mxf") => Some("video"),
            (_, rest) => DOCUMENT_TYPES.iter().any(|part| rest.contains(part)).then_some("text"),
        });
        Self([format, media])
    }

    /// Gives `next` the values that it lacks.
    pub fn fill(&self, next: &mut Record, last: Option<&Record>) {
        let same = last.filter(|last| last.content == next.content);
        for (field, value) in FIELDS.into_iter().zip(self.0) {
            // Unchanged content that lacked a field keeps lacking it, so that upgrading creates no
            // new version.
            let is_wanted = same.is_none_or(|last| !last.metadata.get(field).is_empty());
            if let Some(value) = value
                && is_wanted
                && next.metadata.get(field).is_empty()
            {
                next.metadata.push(field, value.to_owned());
            }
        }
    }

    pub fn format(&self) -> Option<&'static str> {
        self.0[0]
    }

    /// Drops the values that this would give.
    pub fn forget(&self, next: &mut Record) {
        for (field, value) in FIELDS.into_iter().zip(self.0) {
            if next.metadata.get(field) == value.as_slice() {
                next.metadata.remove(field);
            }
        }
    }

    /// Drops the values that were derived from the name of content that `next` replaces.
    pub fn forget_earlier(next: &mut Record, last: Option<&Record>) {
        let earlier = last.and_then(|last| last.content.as_ref());
        if let Some(earlier) = earlier.filter(|earlier| next.content.as_ref() != Some(earlier)) {
            Self::of(Path::new(&earlier.name)).forget(next);
        }
    }
}
