//! Reads a catalogue in chunks. Each is read while the previous one is being processed.

use axep_catalog::{Catalog, CatalogEntry, CatalogError, EntryLocation, ParsedRecord, Row};
use axep_core::object::Axoid;
use axep_core::tasks::blocking;
use serde::{Deserialize, Serialize};

use crate::error::Error;

/// The limits on entries and bytes per request, which is one transaction.
const MAX_ENTRIES: usize = 2000;
const MAX_BYTES: usize = 4 << 20;

/// Files are slow to hash, and occupy the node's staging folder until their chunk is committed.
const MAX_FILES: usize = 100;

/// Where a row is in the catalogue.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct RowOrigin {
    pub place: EntryLocation,
    /// Whether the row says which object it is about.
    pub is_identified: bool,
}

/// An entry that withdraws an object.
#[derive(Serialize, Deserialize)]
pub struct Deletion {
    pub place: EntryLocation,
    /// The object's identifier in the catalogue.
    pub identifier: String,
    pub axoid: Axoid,
}

/// Consecutive entries of a catalogue.
#[derive(Default, Serialize, Deserialize)]
pub struct Chunk {
    pub rows: Vec<Row>,
    /// One for each of `rows`.
    pub origins: Vec<RowOrigin>,
    pub deletions: Vec<Deletion>,
    /// The rows that could not be read, each with the reason.
    pub refusals: Vec<(RowOrigin, String)>,
    /// How much of the catalogue has been read, and its total size.
    pub progress: (u64, u64),
}

impl Chunk {
    /// Appends the next chunk, which must have no refusals.
    pub fn append(&mut self, next: Self) {
        self.rows.extend(next.rows);
        self.origins.extend(next.origins);
        self.deletions.extend(next.deletions);
        self.progress = next.progress;
    }

    /// Reads the next chunk, or returns `None` at the end.
    fn read(catalog: &mut Catalog) -> Result<Option<Self>, CatalogError> {
        let mut chunk = Self::default();
        let mut entries = 0;
        let mut bytes = 0;
        let mut files = 0;
        while entries < MAX_ENTRIES
            && bytes < MAX_BYTES
            && files < MAX_FILES
            && let Some((CatalogEntry { location: place, item }, object)) = catalog.next_entry()?
        {
            entries += 1;
            match item {
                ParsedRecord::Row(row) => {
                    let values = row.metadata.iter().flat_map(|(_, values)| values);
                    bytes += values.map(|value| value.len() + 4).sum::<usize>();
                    files += usize::from(
                        row.path.is_some() || row.thumbnail.is_some() || row.preview.is_some(),
                    );
                    chunk.origins.push(RowOrigin { place, is_identified: row.is_identified() });
                    chunk.rows.push(row);
                }
                ParsedRecord::Deletion(identifier) => chunk
                    .deletions
                    .extend(object.map(|axoid| Deletion { place, identifier, axoid })),
                ParsedRecord::Rejection { reason, .. } => {
                    let origin = RowOrigin { place, is_identified: object.is_some() };
                    chunk.refusals.push((origin, reason));
                }
            }
        }
        chunk.progress = catalog.progress();
        Ok((entries > 0).then_some(chunk))
    }
}

/// Calls `handle` with each chunk, and returns the catalogue after the last one.
pub async fn for_each<E: From<Error>>(
    catalog: Catalog,
    mut handle: impl AsyncFnMut(Chunk) -> Result<(), E>,
) -> Result<Catalog, E> {
    let read = |mut catalog: Catalog| {
        blocking(move || Ok::<_, Error>((Chunk::read(&mut catalog)?, catalog)))
    };
    let mut next = read(catalog).await;
    loop {
        match next? {
            (None, catalog) => return Ok(catalog),
            (Some(chunk), catalog) => {
                let reading = async { Ok(read(catalog).await) };
                (next, ()) = tokio::try_join!(reading, handle(chunk))?;
            }
        }
    }
}
