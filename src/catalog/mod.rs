//! Catalogue files: a table with one record to a row, read as a stream.

mod columns;
#[cfg(test)]
mod tests;
mod text;

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::cbor;
use crate::object::{Axoid, Digest, Metadata};

/// One record of a catalogue.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Row {
    /// Its fields. The first `identifier` says which object it is.
    pub metadata: Metadata,
    /// A file or folder to publish with it, by its absolute path.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub path: Option<PathBuf>,
}

impl Row {
    /// A record without content.
    pub fn new(metadata: Metadata) -> Self {
        Self { metadata, path: None }
    }

    /// The object that this row stands for in a member's catalogue. Without an identifier a row is
    /// known by all that it says, so that importing it again still makes no second object.
    pub(crate) fn axoid(&self, member: &str) -> Axoid {
        match self.metadata.first("identifier") {
            Some(identifier) => Axoid::derived(member, identifier),
            None => {
                let said = (
                    &self.metadata,
                    self.path
                        .as_deref()
                        .and_then(Path::file_name)
                        .map(|name| name.to_string_lossy()),
                );
                Axoid::derived(member, &format!("\0{}", Digest::of(&cbor::encode(&said))))
            }
        }
    }
}

/// A file that cannot be read as a catalogue at all.
#[derive(Debug, thiserror::Error)]
pub enum CatalogError {
    /// It cannot be opened or read.
    #[error("cannot read {path}: {1}; check the path and its permissions", path = .0.display())]
    Read(PathBuf, io::Error),
    /// It is some other kind of file, or its header is of no use.
    #[error("{path}: {1}", path = .0.display())]
    Unusable(PathBuf, String),
}

/// A row with the line that it starts on, or why that row is refused.
pub type Line = (u64, Result<Row, String>);

/// The rows of a CSV file.
pub struct Catalog {
    path: PathBuf,
    reader: csv::Reader<Box<dyn Read + Send>>,
    lines: text::Lines,
    columns: columns::Columns,
    /// The line of each object so far.
    seen: HashMap<Axoid, u64>,
}

impl Catalog {
    /// Reads the header. Files that rows name are looked for in `files`, or ignored without it.
    pub fn open(path: &Path, files: Option<PathBuf>) -> Result<Self, CatalogError> {
        let unusable = |why| CatalogError::Unusable(path.to_owned(), why);
        let (mut reader, mut lines) = text::open(path)?;
        let mut header = csv::ByteRecord::new();
        while is_blank(&header) {
            if !read(path, &mut reader, &mut header)? {
                return Err(unusable("it is empty; its first line should name the fields".into()));
            }
        }
        let line = lines.of(&header);
        let columns = columns::Columns::new(&header, files);
        let columns = columns.map_err(|why| unusable(format!("line {line}: {why}")))?;
        Ok(Self { path: path.to_owned(), reader, lines, columns, seen: HashMap::new() })
    }

    /// The next row that is not blank.
    pub fn next_row(&mut self) -> Result<Option<Line>, CatalogError> {
        let mut cells = csv::ByteRecord::new();
        while is_blank(&cells) {
            if !read(&self.path, &mut self.reader, &mut cells)? {
                return Ok(None);
            }
        }
        let line = self.lines.of(&cells);
        let row = self.columns.row(&cells).and_then(|row| match self.seen.entry(row.axoid("")) {
            Entry::Vacant(first) => {
                first.insert(line);
                Ok(row)
            }
            Entry::Occupied(first) => Err(match row.metadata.first("identifier") {
                Some(id) => format!("the identifier {id:?} is on line {} already", first.get()),
                None => format!("it has no identifier and is the same as line {}", first.get()),
            }),
        });
        Ok(Some((line, row)))
    }

    /// Bytes of text read so far.
    pub fn progress(&self) -> u64 {
        self.reader.position().byte()
    }
}

fn read(
    path: &Path,
    reader: &mut csv::Reader<impl Read>,
    cells: &mut csv::ByteRecord,
) -> Result<bool, CatalogError> {
    reader
        .read_byte_record(cells)
        .map_err(|error| CatalogError::Read(path.to_owned(), error.into()))
}

fn is_blank(cells: &csv::ByteRecord) -> bool {
    cells.iter().all(|cell| cell.trim_ascii().is_empty())
}
