//! A source's entries, each about an object of its own.

use std::path::Path;

use axep_core::object::Axoid;

use super::{
    CatalogError, Entry, Files, Item, Options, Reading, Row, Seen, Source, Understanding, formats,
};

/// A catalogue that is being read.
pub struct Catalog {
    source: Box<dyn Source>,
    member: Option<String>,
    skips_files: bool,
    /// The place of each object so far.
    seen: Seen,
}

impl Catalog {
    /// Opens a file of any format.
    pub fn open(path: &Path, options: Options) -> Result<Self, CatalogError> {
        let (source, reading) = formats::open(path, options)?;
        Ok(Self::new(source, &reading))
    }

    pub fn new(source: Box<dyn Source>, reading: &Reading) -> Self {
        let Options { member, files, .. } = &*reading.options;
        let skips_files = matches!(files, Files::Skipped);
        Self { source, member: member.clone(), skips_files, seen: Seen::default() }
    }

    /// The next entry, with its object if that is known. A second one about an object is refused.
    pub fn next_entry(&mut self) -> Result<Option<(Entry, Option<Axoid>)>, CatalogError> {
        let Some(Entry { place, mut item }) = self.source.next_entry()? else { return Ok(None) };
        let member = self.member.as_deref().unwrap_or_default();
        let object = match &item {
            Item::Row(row) => Some(row.object(member)),
            Item::Deletion(identifier) => Some(Axoid::derived(member, identifier)),
            Item::Refusal { of, .. } => of.as_ref().map(|row| row.object(member)),
        };
        let first = object.map(|object| self.seen.insert(object.uuid(), place.number()));
        let first = first.transpose().map_err(CatalogError::Scratch)?.flatten();
        match (&mut item, first.map(|number| place.at(number))) {
            (Item::Row(row), None) if self.skips_files && row.path.is_some() => {
                // The row is the same object with its file as without.
                if !row.is_identified() && self.member.is_some() {
                    row.axoid = object;
                }
                row.path = None;
            }
            (Item::Refusal { .. }, _) | (_, None) => {}
            (Item::Deletion(identifier), Some(first)) => {
                item = Item::refusal(format!("the identifier {identifier:?} is on {first} already"))
            }
            (Item::Row(row), Some(first)) => {
                let reason = match (row.axoid, row.metadata.first("identifier")) {
                    (Some(axoid), _) => format!("{axoid} is on {first} already"),
                    (_, Some(id)) => format!("the identifier {id:?} is on {first} already"),
                    _ => format!("it has no identifier and is the same as {first}"),
                };
                item = Item::Refusal { reason, of: Some(std::mem::take(row)) };
            }
        }
        Ok(Some((Entry { place, item }, object)))
    }

    /// The first so many rows of a file. One that is refused is an error.
    pub fn rows(path: &Path, options: Options, most: usize) -> Result<Vec<Row>, CatalogError> {
        let (mut catalog, mut rows) = (Self::open(path, options)?, Vec::new());
        while rows.len() < most
            && let Some((Entry { place, item }, _)) = catalog.next_entry()?
        {
            match item {
                Item::Row(row) => rows.push(row),
                Item::Deletion(_) => {}
                Item::Refusal { reason, .. } => {
                    return Err(CatalogError::Unusable(path.into(), format!("{place}: {reason}")));
                }
            }
        }
        Ok(rows)
    }

    /// Whether an entry so far has been about this object, even one that was refused.
    pub fn has(&mut self, object: Axoid) -> Result<bool, CatalogError> {
        Ok(self.seen.get(object.uuid()).map_err(CatalogError::Scratch)?.is_some())
    }

    pub fn progress(&self) -> (u64, u64) {
        self.source.progress()
    }

    pub fn understanding(&self) -> Understanding {
        self.source.understanding()
    }
}
