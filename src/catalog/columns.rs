//! What each column of a table means, and the record that a row of cells makes.

use std::path::{Component, Path, PathBuf};

use csv::ByteRecord;

use super::Row;
use crate::object::{Metadata, field_name, is_standard_field};

const NOT_UTF8: &str = "is not UTF-8; save the file as CSV (UTF-8)";

enum Column {
    Field(String),
    /// It names the row's content.
    File,
    /// Spreadsheets write these after the last one in use.
    Unnamed,
}

pub struct Columns {
    columns: Vec<Column>,
    files: Option<PathBuf>,
}

impl Columns {
    pub fn new(header: &ByteRecord, files: Option<PathBuf>) -> Result<Self, String> {
        let column = |(number, cell): (usize, &[u8])| {
            let name = str::from_utf8(cell).map_err(|_| format!("column {number} {NOT_UTF8}"))?;
            Ok(match field_name(name).as_str() {
                "" => Column::Unnamed,
                "file" | "filename" => Column::File,
                _ => Column::Field(
                    Metadata::checked_name(name).map_err(|e| format!("column {number}: {e}"))?,
                ),
            })
        };
        let columns: Vec<_> = (1..).zip(header).map(column).collect::<Result<_, String>>()?;
        let is_known = |column: &Column| match column {
            Column::Field(name) => is_standard_field(name),
            other => matches!(other, Column::File),
        };
        // Else this is a title above the header, or the first record of a file without one.
        if !columns.iter().any(is_known) {
            return Err("it names no known field; the first line has to be the header, with \
                        columns such as identifier, title and creator"
                .into());
        }
        Ok(Self { columns, files })
    }

    pub fn row(&self, cells: &ByteRecord) -> Result<Row, String> {
        let mut row = Row::default();
        for (number, cell) in (1..).zip(cells) {
            let cell = str::from_utf8(cell).map_err(|_| format!("column {number} {NOT_UTF8}"))?;
            let cell = match cell.trim() {
                "" => continue,
                text if text.contains('\r') => {
                    text.replace("\r\n", "\n").replace('\r', "\n").into()
                }
                text => std::borrow::Cow::Borrowed(text),
            };
            match self.columns.get(number - 1) {
                Some(Column::Field(name)) => {
                    row.metadata.add_cell(name, &cell).map_err(|e| e.to_string())?
                }
                Some(Column::File) => {
                    row.path =
                        self.files.as_deref().map(|files| inside(files, &cell)).transpose()?;
                }
                Some(Column::Unnamed) | None => {
                    return Err(format!(
                        "column {number} has no name in the header; put quotes around a value \
                         that holds the separator"
                    ));
                }
            }
        }
        let named = self.columns.iter().rposition(|column| !matches!(column, Column::Unnamed));
        // A quote that is never closed swallows the rest of the file into one cell.
        let swallowed = cells.iter().next_back().is_some_and(|cell| cell.contains(&b'\n'));
        if swallowed && Some(cells.len()) <= named {
            return Err("a quote is not closed, so the lines after it are part of this row".into());
        }
        if row == Row::default() {
            return Err("it has no value".into());
        }
        Ok(row)
    }
}

/// The path that a cell names. A sheet may come from anybody, so it cannot reach out of `files`.
fn inside(files: &Path, cell: &str) -> Result<PathBuf, String> {
    let path = files.join(cell);
    let within = match (path.canonicalize(), files.canonicalize()) {
        (Ok(real), Ok(files)) => real.starts_with(&files) && real != files,
        _ => {
            path.starts_with(files)
                && !Path::new(cell).components().any(|part| part == Component::ParentDir)
        }
    };
    within.then_some(path).ok_or_else(|| {
        format!("{cell:?} is not inside {}; name its folder with --files", files.display())
    })
}
