//! CSV. The header has to name every field, so the records wait in a file until all are known.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Seek, Write};
use std::path::Path;

use axep_core::object::{Grant, standard_fields};
use axep_core::sanitize;
use serde::Serialize;

use super::{Listing, Writer};
use crate::cells::guarded;
use crate::columns::Columns;
use crate::names::{FIELD_PREFIX, Meaning, tidy};
use crate::{Cell, Item, Options, Reading, Row};

/// What a spreadsheet opens, less the columns that are not fields.
const MAX_FIELDS: usize = 16_000;

pub struct Sheet<W> {
    out: W,
    waiting: BufWriter<File>,
    fields: BTreeSet<String>,
    has_members: bool,
}

impl<W: Write> Sheet<W> {
    pub fn new(out: W, scratch: &Path) -> io::Result<Self> {
        let waiting = BufWriter::new(tempfile::tempfile_in(scratch)?);
        Ok(Self { out, waiting, fields: BTreeSet::new(), has_members: false })
    }
}

/// A column, with the means to try how a cell of it reads back.
struct Column {
    heading: String,
    reader: Columns,
}

impl Column {
    fn new(heading: String) -> io::Result<Self> {
        let reader = Columns::new(&[&heading, "axoid"], &Reading::new(Options::default()));
        Ok(Self { heading, reader: reader.map_err(io::Error::other)? })
    }

    /// A field's name, with a prefix if it would be taken for something else or for a formula.
    fn of_field(field: &str) -> io::Result<Self> {
        let is_plain = Meaning::of(&tidy(field), true) == Ok(Meaning::Field(field.to_owned()))
            && guarded(field.to_owned()) == field;
        Self::new(if is_plain { field.to_owned() } else { format!("{FIELD_PREFIX}{field}") })
    }

    /// `plain` if that is harmless and reads back as it should, and else `values` as a JSON list.
    fn cell<T: Serialize>(
        &self,
        values: &[T],
        plain: String,
        is_right: impl Fn(&Row) -> bool,
    ) -> io::Result<String> {
        if values.is_empty() {
            return Ok(String::new());
        }
        let plain = guarded(plain);
        let cells = [Cell::Typed(plain.as_str().into()), Cell::Exact(ANY_AXOID.into())];
        let reads_back =
            matches!(self.reader.row(|at| &cells[at..=at]), Item::Row(row) if is_right(&row));
        let steers = plain.contains(|c| sanitize::steers(c) && !matches!(c, '\n' | '\t'));
        if reads_back && !steers { Ok(plain) } else { Ok(sanitize::json(&values)?) }
    }
}

const ANY_AXOID: &str = "00000000-0000-0000-0000-000000000000";

impl<W: Write + Send> Writer for Sheet<W> {
    fn write(&mut self, listing: &Listing) -> io::Result<()> {
        for (field, _) in listing.metadata.iter() {
            if !self.fields.contains(field) {
                self.fields.insert(field.to_owned());
            }
        }
        if self.fields.len() > MAX_FIELDS {
            let why = format!("the records have over {MAX_FIELDS} fields: give --format jsonl");
            return Err(io::Error::other(why));
        }
        self.has_members |= listing.member.is_some();
        serde_json::to_writer(&mut self.waiting, listing)?;
        self.waiting.write_all(b"\n")
    }

    fn finish(self: Box<Self>) -> io::Result<()> {
        let Self { out, waiting, fields: mut custom, has_members } = *self;
        let standard = ["identifier"].into_iter().chain(standard_fields());
        let mut fields: Vec<_> = standard.filter_map(|field| custom.take(field)).collect();
        fields.extend(custom);
        let columns: Vec<_> =
            fields.iter().map(|f| Column::of_field(f)).collect::<Result<_, _>>()?;
        let offers = Column::new("grants".into())?;

        let mut builder = csv::WriterBuilder::new();
        let mut out = builder.terminator(csv::Terminator::CRLF).from_writer(out);
        let headings = ["axoid"].into_iter().chain(columns.iter().map(|c| c.heading.as_str()));
        let last = ["grants", "to", "open", "filename", "size", "version", "published"];
        out.write_record(headings.chain(last).chain(has_members.then_some("member")))?;

        let mut waiting = waiting.into_inner()?;
        waiting.rewind()?;
        for line in BufReader::new(waiting).lines() {
            let listing: Listing = serde_json::from_str(&line?)?;
            out.write_field(listing.axoid.to_string())?;
            for (field, column) in fields.iter().zip(&columns) {
                let values = listing.metadata.get(field);
                let is_right = |row: &Row| row.metadata.get(field) == values;
                out.write_field(column.cell(values, values.join("||"), is_right)?)?;
            }
            let Listing { grants, to, open, filename, size, version, published, .. } = listing;
            let plain = Vec::from_iter(grants.iter().map(Grant::to_string)).join("||");
            let last = [
                offers.cell(&grants, plain, |row| row.grants.as_ref() == Some(&grants))?,
                to.join("||"),
                open.to_string(),
                guarded(filename.unwrap_or_default().replace(sanitize::steers, "\u{fffd}")),
                size.map(|bytes| bytes.to_string()).unwrap_or_default(),
                version.to_string(),
                published,
            ];
            out.write_record(last.into_iter().chain(listing.member))?;
        }
        out.flush()
    }
}
