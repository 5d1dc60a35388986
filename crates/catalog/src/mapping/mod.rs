//! Mapping tables, which turn a publisher's metadata into that of the member's own library.

#[cfg(test)]
mod tests;
mod toml;
mod xml;

use std::collections::{BTreeMap, BTreeSet, HashSet};

use axep_core::cbor;
use axep_core::object::{Digest, MAX_RECORD_BYTES, Metadata, NODE_FIELDS, Record, field_name};
use axep_core::query::legacy_fold;
use serde::Serialize;

/// The largest table. It has room for several thousand translated values.
const MAX_TABLE_BYTES: usize = 256 << 10;

/// This is far more than a catalogue has fields, and few enough to apply to every object.
const MAX_ASSOCIATIONS: usize = 1000;

/// A table that cannot be used.
#[derive(Debug, thiserror::Error)]
#[error("line {line}: {cause}")]
pub struct MappingError {
    line: usize,
    cause: String,
}

/// The mapped metadata is larger than a record may be.
#[derive(Debug, thiserror::Error)]
#[error("its mapped metadata is over {MAX_RECORD_BYTES} bytes: map fewer of its fields")]
pub struct MappedTooLarge;

/// A parsed mapping table, in either syntax. Field names are in canonical form.
///
/// The names of its fields are part of its [digest](Self::digest), which is stored.
#[derive(Debug, Default, Serialize)]
pub struct MappingTable {
    /// Source and target, in the order of the file.
    associations: Vec<(String, String)>,
    /// For each of the library's fields, the folded values and their replacements.
    translations: BTreeMap<String, BTreeMap<String, String>>,
    /// Fields that every object gets.
    constants: BTreeMap<String, Vec<String>>,
    dropped: BTreeSet<String>,
    drops_unmapped: bool,
}

impl MappingTable {
    /// Reads AXMEDIS XML if the text starts with `<`, and else TOML.
    pub fn parse(text: &str) -> Result<Self, MappingError> {
        if text.len() > MAX_TABLE_BYTES {
            let cause =
                format!("the table exceeds the limit of {MAX_TABLE_BYTES} bytes: shorten it");
            return Err(MappingError { line: line_at(text, MAX_TABLE_BYTES), cause });
        }
        let text = text.trim_start_matches('\u{feff}');
        if text.trim_start().starts_with('<') { xml::read(text) } else { toml::read(text) }
    }

    /// A hash of what the table does, so that editing a comment does not make a new table.
    pub fn digest(&self) -> Digest {
        Digest::of(&cbor::encode(self))
    }

    /// The library's metadata for a record.
    pub fn apply(&self, record: &Record) -> Result<Metadata, MappedTooLarge> {
        let mut mapped = MappedFields { table: self, fields: BTreeMap::new(), bytes: 0 };
        for (field, values) in &self.constants {
            mapped.fields.insert(field, values.clone());
        }
        let mut sources = HashSet::new();
        for (source, target) in &self.associations {
            sources.insert(source.as_str());
            if !self.constants.contains_key(target) {
                mapped.add(target, &record.values(source))?;
            }
        }
        if !self.drops_unmapped {
            for (field, values) in record.metadata.iter() {
                let is_handled = sources.contains(field) || mapped.fields.contains_key(field);
                if !is_handled && !self.dropped.contains(field) {
                    mapped.add(field, values)?;
                }
            }
        }
        let mut metadata = Metadata::default();
        for (field, values) in &mapped.fields {
            let mut seen = HashSet::new();
            for value in values.iter().filter(|value| seen.insert(*value)) {
                // Each name comes from metadata, or was checked when the table was read.
                let _ = metadata.add(field, value);
            }
        }
        Ok(metadata)
    }

    fn associate(&mut self, source: String, target: String) -> Result<(), String> {
        if self.associations.len() == MAX_ASSOCIATIONS {
            return Err(format!("the table has over {MAX_ASSOCIATIONS} associations: shorten it"));
        }
        self.associations.push((source, target));
        Ok(())
    }
}

/// The fields of one record as they are gathered.
struct MappedFields<'a> {
    table: &'a MappingTable,
    fields: BTreeMap<&'a str, Vec<String>>,
    bytes: usize,
}

impl<'a> MappedFields<'a> {
    fn add(&mut self, field: &'a str, values: &[String]) -> Result<(), MappedTooLarge> {
        let translations = self.table.translations.get(field);
        for value in values {
            let value =
                translations.and_then(|known| known.get(&*legacy_fold(value))).unwrap_or(value);
            self.bytes += value.len();
            if self.bytes > MAX_RECORD_BYTES {
                return Err(MappedTooLarge);
            }
            self.fields.entry(field).or_default().push(value.clone());
        }
        Ok(())
    }
}

/// A field to read from, which may be one that the node sets.
fn source(typed: &str) -> Result<String, String> {
    let name = field_name(typed);
    if NODE_FIELDS.contains(&name.as_str()) { Ok(name) } else { target(typed) }
}

/// A field that metadata can hold.
fn target(typed: &str) -> Result<String, String> {
    Metadata::checked_name(typed).map_err(|error| error.to_string())
}

fn line_at(text: &str, offset: usize) -> usize {
    text.bytes().take(offset).filter(|byte| *byte == b'\n').count() + 1
}
