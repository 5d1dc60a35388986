//! Gives each entry of a source its AXOID, and rejects duplicates.

use std::path::Path;

use axep_core::object::Axoid;

use super::{CatalogEntry, EntrySource, Interpretation, formats};
use crate::error::CatalogError;
use crate::row::{ParsedRecord, Row};
use crate::seen::SeenSet;
use crate::values::{ContentFiles, ImportOptions, ParseContext};

/// A catalogue that is being read.
pub struct Catalog {
    source: Box<dyn EntrySource>,
    member: Option<String>,
    skips_files: bool,
    /// The location of each object's first entry.
    seen: SeenSet,
}

impl Catalog {
    /// Opens a file of any format.
    pub fn open(path: &Path, options: ImportOptions) -> Result<Self, CatalogError> {
        let (source, context) = formats::open(path, options)?;
        Ok(Self::new(source, &context))
    }

    pub(crate) fn new(source: Box<dyn EntrySource>, context: &ParseContext) -> Self {
        let ImportOptions { member, files, .. } = &*context.options;
        let skips_files = matches!(files, ContentFiles::Skipped);
        Self { source, member: member.clone(), skips_files, seen: SeenSet::default() }
    }

    /// Reads the next entry, with its AXOID if that is known. A second entry for an object is
    /// rejected.
    pub fn next_entry(&mut self) -> Result<Option<(CatalogEntry, Option<Axoid>)>, CatalogError> {
        let Some(CatalogEntry { location: start, mut item }) = self.source.next_entry()? else {
            return Ok(None);
        };
        let member = self.member.as_deref().unwrap_or_default();
        let object = match &item {
            ParsedRecord::Row(row) => Some(row.object(member)),
            ParsedRecord::Deletion(identifier) => Some(Axoid::derived(member, identifier)),
            ParsedRecord::Rejection { of, .. } => of.as_ref().map(|row| row.object(member)),
        };
        let first = object.map(|object| self.seen.insert(object.uuid(), start.number()));
        let first = first.transpose().map_err(CatalogError::Scratch)?.flatten();
        match (&mut item, first.map(|number| start.with_number(number))) {
            (ParsedRecord::Row(row), None) if self.skips_files && row.path.is_some() => {
                // The row is the same object with its file as without.
                if !row.is_identified() && self.member.is_some() {
                    row.axoid = object;
                }
                row.path = None;
            }
            (ParsedRecord::Rejection { .. }, _) | (_, None) => {}
            (ParsedRecord::Deletion(identifier), Some(first)) => {
                item = ParsedRecord::rejection(format!(
                    "the identifier {identifier:?} is on {first} already"
                ))
            }
            (ParsedRecord::Row(row), Some(first)) => {
                let reason = match (row.axoid, row.metadata.first("identifier")) {
                    (Some(axoid), _) => format!("{axoid} is on {first} already"),
                    (_, Some(id)) => format!("the identifier {id:?} is on {first} already"),
                    _ => format!("it has no identifier and is the same as {first}"),
                };
                item = ParsedRecord::Rejection { reason, of: Some(std::mem::take(row)) };
            }
        }
        Ok(Some((CatalogEntry { location: start, item }, object)))
    }

    /// Reads up to `max_rows` rows of a file. A rejected row is an error.
    pub fn rows(
        path: &Path,
        options: ImportOptions,
        max_rows: usize,
    ) -> Result<Vec<Row>, CatalogError> {
        let mut catalog = Self::open(path, options)?;
        let mut rows = Vec::new();
        while rows.len() < max_rows
            && let Some((CatalogEntry { location: start, item }, _)) = catalog.next_entry()?
        {
            match item {
                ParsedRecord::Row(row) => rows.push(row),
                ParsedRecord::Deletion(_) => {}
                ParsedRecord::Rejection { reason, .. } => {
                    return Err(CatalogError::Unusable(path.into(), format!("{start}: {reason}")));
                }
            }
        }
        Ok(rows)
    }

    /// Whether any entry so far, even a rejected one, was about this object.
    pub fn contains(&mut self, object: Axoid) -> Result<bool, CatalogError> {
        Ok(self.seen.get(object.uuid()).map_err(CatalogError::Scratch)?.is_some())
    }

    /// The amount read and the total, in any one unit. The total is 0 if it is unknown.
    pub fn progress(&self) -> (u64, u64) {
        self.source.progress()
    }

    /// How the catalogue was interpreted. This is complete once the last entry has been read.
    pub fn interpretation(&self) -> Interpretation {
        self.source.interpretation()
    }
}
