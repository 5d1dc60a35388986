//! Merges what has been read from the content with what the publisher has given, which always wins.
//!
//! A record lists the fields that were read in `derived`. New content replaces those and no others.

use axep_core::object::{Metadata, PreviewKind, Previews, Record};

use super::media_type::{self, MediaType};

/// What has been read from some content.
#[derive(Default)]
pub struct Derived {
    pub fields: Metadata,
    pub previews: Previews,
}

/// What a change does to an object's derived fields and previews.
#[derive(Default)]
pub struct MediaUpdate {
    /// What the name of the content's largest file says, if content is given.
    pub kind: Option<MediaType>,
    /// Present if the content has been read, even if it is not media.
    pub derived: Option<Derived>,
    /// The files that the publisher has chosen.
    pub given: Previews,
    /// As in [`MediaOptions`](super::MediaOptions).
    pub previews: Option<bool>,
    pub is_off_by_default: bool,
    pub remarks: Vec<String>,
}

impl MediaUpdate {
    /// Sets `fields` and removes `unset`, and keeps the record's other fields.
    pub fn patch(
        self,
        record: &mut Record,
        last: Option<&Record>,
        fields: Metadata,
        unset: &[String],
    ) {
        if let Some(derived) = &self.derived {
            record.derived.iter().for_each(|field| record.metadata.remove(field));
            let name =
                last.and_then(|last| last.content.as_ref()).map(|content| content.name.clone());
            if derived.fields.first("title").is_some()
                && record.metadata.get("title") == name.as_slice()
            {
                record.metadata.remove("title");
            }
        }
        match (&self.kind, self.is_media()) {
            (Some(kind), true) => {
                MediaType::forget_earlier(record, last);
                kind.forget(record);
            }
            (Some(kind), false) => {
                MediaType::forget_earlier(record, last);
                kind.fill(record, last);
            }
            (None, _) => {}
        }
        unset.iter().for_each(|field| record.metadata.remove(field));
        record.metadata.overlay(fields);
        self.finish(record, last);
    }

    /// Replaces all fields that the publisher has given with `fields`.
    pub fn replace(self, record: &mut Record, last: Option<&Record>, fields: Metadata) {
        let earlier = std::mem::replace(&mut record.metadata, fields);
        if self.derived.is_none() && record.content.is_some() {
            // The content stays, so what was derived from it stays too.
            let by_name = media_type::FIELDS.into_iter().filter(|_| self.kind.is_none());
            for field in record.derived.iter().map(String::as_str).chain(by_name) {
                fill(&mut record.metadata, field, earlier.get(field));
            }
        }
        if let Some(kind) = self.kind.as_ref().filter(|_| !self.is_media()) {
            kind.fill(record, last);
        }
        self.finish(record, last);
    }

    fn is_media(&self) -> bool {
        self.derived.as_ref().is_some_and(|derived| !derived.fields.is_empty())
    }

    fn finish(self, record: &mut Record, last: Option<&Record>) {
        let Record { metadata, derived: names, previews, .. } = record;
        match &self.derived {
            Some(Derived { fields, .. }) => {
                let filled = fields.iter().filter(|(field, values)| fill(metadata, field, values));
                *names = filled.map(|(field, _)| field.to_owned()).collect();
            }
            None => names.retain(|field| {
                last.is_some_and(|last| last.metadata.get(field) == metadata.get(field))
            }),
        }

        previews.off = self.previews.map_or(previews.off || self.is_off_by_default, |is_on| !is_on);
        for kind in PreviewKind::ALL {
            let known = previews.get(kind);
            let chosen = known.filter(|it| it.given.is_some() && self.previews.is_none());
            let automatic = match &self.derived {
                _ if previews.off => None,
                Some(derived) => derived.previews.get(kind),
                None => known.filter(|it| it.given.is_none()),
            };
            let file = self.given.get(kind).or(chosen).or(automatic).cloned();
            previews.set(kind, file);
        }
        if let Some(derived) = self.derived {
            previews.failure = derived.previews.failure;
        }
    }
}

/// Gives a field these values unless it has any, and returns whether it did.
fn fill(metadata: &mut Metadata, field: &str, values: &[String]) -> bool {
    let is_missing = metadata.get(field).is_empty();
    if is_missing {
        values.iter().for_each(|value| metadata.push(field, value.clone()));
    }
    is_missing
}
