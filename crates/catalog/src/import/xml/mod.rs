//! Reads XML: `oai_dc`, OAI-PMH pages, DSpace's `dublin_core.xml`, MPEG-21 DIDL, and whatever
//! has a `profile`.
//!
//! `parser` yields elements, `document` finds the records among them, and `fields`, `didl` and
//! `profile_reader` read each into an [`XmlRecord`].

mod archive;
mod didl;
mod document;
mod fields;
mod parser;
pub mod profile;
mod profile_reader;
mod record;

use std::io::{Cursor, Read};

pub use archive::DspaceArchive;
pub use document::{OaiEnvelope, XmlDocument};
use parser::Namespace;
pub use record::XmlRecord;

use super::encoding::DecodedText;
use super::input::{Input, ReadProgress};
use super::{CatalogEntry, EntryLocation, EntrySource, Interpretation, RowBuilder};
use crate::error::CatalogError;
use crate::row::ParsedRecord;
use crate::values::{ImportOptions, ParseContext};

/// The records of one XML file.
pub struct XmlSource {
    input: Input,
    document: XmlDocument<Box<dyn Read + Send>>,
    /// Whether it has no line breaks, so that a line number would not locate a record.
    is_one_line: bool,
    records: u64,
    row_builder: RowBuilder,
    read_progress: ReadProgress,
    interpretation: Interpretation,
}

impl XmlSource {
    pub fn open(
        input: &Input,
        text: DecodedText,
        context: &ParseContext,
    ) -> Result<Self, CatalogError> {
        let DecodedText { reader: mut text, read_progress, interpretation } = text;
        let start = input.head(&mut text)?;
        // The declaration has a line to itself even then.
        let lines = start.split(|byte| b"\r\n".contains(byte)).filter(|line| !line.is_empty());
        let is_one_line = lines.count() <= 2;
        let document =
            XmlDocument::new(Box::new(Cursor::new(start).chain(text)) as Box<_>, &context.options);
        let input = input.clone();
        let row_builder = RowBuilder::new(context);
        Ok(Self {
            input,
            document,
            is_one_line,
            records: 0,
            row_builder,
            read_progress,
            interpretation,
        })
    }

    /// Why a document that has been read to its end is not a catalogue.
    fn problem(&self) -> Option<String> {
        let XmlDocument { envelope, root, .. } = &self.document;
        envelope.failure().or(match root {
            _ if self.records > 0 || envelope.is_list || envelope.is_empty() => None,
            Some((Namespace::Export, _)) => None,
            Some((Namespace::Oai, _)) => {
                Some("it has no record: save the response to ListRecords".into())
            }
            Some((_, name)) if self.document.profiles.knows_root(name) => None,
            Some((_, name)) => Some(document::fits_no_profile(name)),
            None => Some("it has no element".into()),
        })
    }
}

impl EntrySource for XmlSource {
    fn next_entry(&mut self) -> Result<Option<CatalogEntry>, CatalogError> {
        let record = self.document.next_record().map_err(|error| match &self.document.root {
            Some((_, name)) if name.eq_ignore_ascii_case("html") => {
                self.input.unusable("it is a web page, not a catalogue")
            }
            _ if error.to_string().ends_with("--profile") => self.input.unusable(error),
            _ => self.input.unusable(format!("{error}; fix the XML")),
        });
        let Some(record) = record? else {
            return self.problem().map_or(Ok(None), |problem| Err(self.input.unusable(problem)));
        };
        self.records += 1;
        let start = if self.is_one_line {
            EntryLocation::Record(self.records)
        } else {
            EntryLocation::Line(record.line)
        };
        Ok(Some(CatalogEntry { location: start, item: record.item(&mut self.row_builder) }))
    }

    fn progress(&self) -> (u64, u64) {
        self.read_progress.progress()
    }

    fn interpretation(&self) -> Interpretation {
        let mut report = self.row_builder.interpretation(self.interpretation.clone());
        let XmlDocument { envelope, format, .. } = &self.document;
        let wrapper = if envelope.is_oai { " in OAI-PMH" } else { "" };
        report.format =
            format!("{}{wrapper}, {}", format.as_deref().unwrap_or("XML"), report.format);
        report.is_partial = envelope.is_selective || envelope.token.is_some();
        if self.document.profiles.lacks_files {
            report.notes.push(
                "its files are not beside it, so only metadata is read: --files names their folder"
                    .into(),
            );
        }
        if envelope.token.is_some() {
            report
                .notes
                .push("it is one page of a longer list: import the repository's URL".into());
        }
        report
    }
}

/// Reads the single record of a sidecar, and says whether a profile has read it. Returns `None` if it is in none of these formats.
pub fn xml_row(text: &str, row_builder: &mut RowBuilder) -> Option<(ParsedRecord, bool)> {
    let mut document = XmlDocument::new(text.as_bytes(), &ImportOptions::default());
    let first = document.next_record();
    let has_profile = matches!(&first, Ok(Some(record)) if record.has_profile);
    if !has_profile
        && matches!(document.root.as_ref()?, (Namespace::Other, name) if name != "dublin_core")
    {
        return None;
    }
    // A release's sidecar describes the release, and not its tracks.
    document.profiles.pending.clear();
    let item = match first.and_then(|first| Ok((first, document.next_record()?))) {
        Err(error) => ParsedRecord::rejection(error),
        Ok((None, _)) => ParsedRecord::rejection("it has no record"),
        Ok((_, Some(second))) => ParsedRecord::rejection(format!(
            "line {}: a second record starts; `axep import` takes several",
            second.line
        )),
        Ok((Some(only), None)) if only.is_deleted => {
            ParsedRecord::rejection("its record is deleted")
        }
        Ok((Some(only), None)) => only.item(row_builder),
    };
    Some((item, has_profile))
}
