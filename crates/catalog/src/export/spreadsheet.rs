//! Writes CSV. The header must name every field, so the records are spooled to a temporary file
//! until all fields are known.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Seek, Write};
use std::path::Path;

use axep_core::object::{Grant, standard_fields};
use axep_core::sanitize;
use serde::Serialize;

use super::{ExportRecord, ExportWriter};
use crate::row::{ParsedRecord, Row};
use crate::values::cells::escape_formula;
use crate::values::columns::Columns;
use crate::values::names::{ColumnRole, FIELD_PREFIX, normalize_name};
use crate::values::{Cell, ImportOptions, ParseContext};

/// The most columns that a spreadsheet opens, less those that are not fields.
const MAX_FIELDS: usize = 16_000;

pub struct CsvWriter<W> {
    out: W,
    spool: BufWriter<File>,
    fields: BTreeSet<String>,
    has_members: bool,
    has_licensed: bool,
}

impl<W: Write> CsvWriter<W> {
    pub fn new(out: W, scratch: &Path) -> io::Result<Self> {
        let spool = BufWriter::new(tempfile::tempfile_in(scratch)?);
        Ok(Self { out, spool, fields: BTreeSet::new(), has_members: false, has_licensed: false })
    }
}

/// A column, with a reader that shows how its cells would be imported.
struct ExportColumn {
    heading: String,
    reader: Columns,
}

impl ExportColumn {
    fn new(heading: String) -> io::Result<Self> {
        let reader =
            Columns::new(&[&heading, "axoid"], &ParseContext::new(ImportOptions::default()));
        Ok(Self { heading, reader: reader.map_err(io::Error::other)? })
    }

    /// The column of a field. Its heading gets a prefix if it would be taken for a special column
    /// or a formula.
    fn of_field(field: &str) -> io::Result<Self> {
        let is_plain = ColumnRole::of(&normalize_name(field), true)
            == Ok(ColumnRole::Field(field.to_owned()))
            && escape_formula(field.to_owned()) == field;
        Self::new(if is_plain { field.to_owned() } else { format!("{FIELD_PREFIX}{field}") })
    }

    /// Returns `plain` if that is safe to print and reads back correctly, and else `values` as a
    /// JSON list.
    fn cell<T: Serialize>(
        &self,
        values: &[T],
        plain: String,
        is_expected: impl Fn(&Row) -> bool,
    ) -> io::Result<String> {
        if values.is_empty() {
            return Ok(String::new());
        }
        let plain = escape_formula(plain);
        let cells = [Cell::Typed(plain.as_str().into()), Cell::Exact(ANY_AXOID.into())];
        let reads_back = matches!(self.reader.row(|at| &cells[at..=at]), ParsedRecord::Row(row) if is_expected(&row));
        let is_unsafe =
            plain.contains(|c| sanitize::is_unsafe_char(c) && !matches!(c, '\n' | '\t'));
        if reads_back && !is_unsafe { Ok(plain) } else { Ok(sanitize::json(&values)?) }
    }
}

const ANY_AXOID: &str = "00000000-0000-0000-0000-000000000000";

impl<W: Write + Send> ExportWriter for CsvWriter<W> {
    fn write(&mut self, record: &ExportRecord) -> io::Result<()> {
        for (field, _) in record.metadata.iter() {
            if !self.fields.contains(field) {
                self.fields.insert(field.to_owned());
            }
        }
        if self.fields.len() > MAX_FIELDS {
            let cause = format!("the records have over {MAX_FIELDS} fields: give --format jsonl");
            return Err(io::Error::other(cause));
        }
        self.has_members |= record.member.is_some();
        self.has_licensed |= record.licensed;
        serde_json::to_writer(&mut self.spool, record)?;
        self.spool.write_all(b"\n")
    }

    fn finish(self: Box<Self>) -> io::Result<()> {
        let Self { out, spool, fields: mut custom, has_members, has_licensed } = *self;
        let standard = ["identifier"].into_iter().chain(standard_fields());
        let mut fields: Vec<_> = standard.filter_map(|field| custom.take(field)).collect();
        fields.extend(custom);
        let columns: Vec<_> =
            fields.iter().map(|f| ExportColumn::of_field(f)).collect::<Result<_, _>>()?;
        let grants_column = ExportColumn::new("grants".into())?;

        let mut builder = csv::WriterBuilder::new();
        let mut out = builder.terminator(csv::Terminator::CRLF).from_writer(out);
        let headings = ["axoid"].into_iter().chain(columns.iter().map(|c| c.heading.as_str()));
        let last = ["grants", "to", "open", "filename", "size", "version", "published"];
        let optional =
            has_members.then_some("member").into_iter().chain(has_licensed.then_some("licensed"));
        out.write_record(headings.chain(last).chain(optional))?;

        let mut spool = spool.into_inner()?;
        spool.rewind()?;
        for line in BufReader::new(spool).lines() {
            let record: ExportRecord = serde_json::from_str(&line?)?;
            out.write_field(record.axoid.to_string())?;
            for (field, column) in fields.iter().zip(&columns) {
                let values = record.metadata.get(field);
                let is_expected = |row: &Row| row.metadata.get(field) == values;
                out.write_field(column.cell(values, values.join("||"), is_expected)?)?;
            }
            let ExportRecord { grants, to, open, filename, size, version, published, .. } = record;
            let plain = Vec::from_iter(grants.iter().map(Grant::to_string)).join("||");
            let last = [
                grants_column.cell(&grants, plain, |row| row.grants.as_ref() == Some(&grants))?,
                to.join("||"),
                open.to_string(),
                escape_formula(
                    filename.unwrap_or_default().replace(sanitize::is_unsafe_char, "\u{fffd}"),
                ),
                size.map(|bytes| bytes.to_string()).unwrap_or_default(),
                version.to_string(),
                published,
            ];
            let licensed = has_licensed.then(|| record.licensed.to_string());
            out.write_record(last.into_iter().chain(record.member).chain(licensed))?;
        }
        out.flush()
    }
}
