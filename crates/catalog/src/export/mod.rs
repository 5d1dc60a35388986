//! Exports records as a catalogue that reads back as the same records.

mod spreadsheet;
pub mod xml;

use std::io::{self, Write};
use std::path::Path;

use axep_core::object::{Axoid, Grant, Metadata};
use axep_core::sanitize;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// The form of an export.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[cfg_attr(feature = "clap", derive(clap::ValueEnum), value(rename_all = "snake_case"))]
#[non_exhaustive]
pub enum ExportFormat {
    /// A table with a column for each field
    #[default]
    Csv,
    /// JSON Lines: an object to a line
    Jsonl,
    /// XML: Dublin Core, with the other fields and the grants beside it
    #[cfg_attr(feature = "clap", value(alias = "xml", alias = "oai-dc"))]
    OaiDc,
}

/// A record as it is exported.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ExportRecord {
    /// The object's identifier.
    pub axoid: Axoid,
    /// The version number.
    pub version: u32,
    /// The publisher. It is left out of a member's own catalogue, so that another member can import
    /// it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub member: Option<String>,
    /// The time of publication, in RFC 3339.
    pub published: String,
    /// The name of the content's file or folder.
    pub filename: Option<String>,
    /// The size of the content in bytes.
    pub size: Option<u64>,
    /// Whether outsiders may download it.
    pub open: bool,
    /// The members that it is restricted to.
    pub to: Vec<String>,
    /// Whether its files need a licence.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub licensed: bool,
    /// The descriptive fields.
    pub metadata: Metadata,
    /// The rights on offer.
    pub grants: Vec<Grant>,
}

/// Writes an export in one format. Its methods may block.
pub trait ExportWriter: Send {
    /// Writes one record.
    fn write(&mut self, record: &ExportRecord) -> io::Result<()>;

    /// Ends the document and flushes it.
    fn finish(self: Box<Self>) -> io::Result<()>;
}

impl ExportFormat {
    /// The format that a file's name asks for.
    #[doc(hidden)]
    pub fn of(path: &Path) -> Option<Self> {
        match path.extension()?.to_str()?.to_lowercase().as_str() {
            "csv" => Some(Self::Csv),
            "jsonl" | "ndjson" => Some(Self::Jsonl),
            "xml" => Some(Self::OaiDc),
            _ => None,
        }
    }

    #[doc(hidden)]
    pub fn media_type(self) -> &'static str {
        match self {
            Self::Csv => "text/csv; charset=utf-8",
            Self::Jsonl => "application/jsonl",
            Self::OaiDc => "application/xml",
        }
    }

    /// A writer to `out`, which may keep temporary files in `scratch`.
    #[doc(hidden)]
    pub fn writer(
        self,
        out: impl Write + Send + 'static,
        scratch: &Path,
    ) -> io::Result<Box<dyn ExportWriter>> {
        let out = io::BufWriter::new(out);
        Ok(match self {
            Self::Csv => Box::new(spreadsheet::CsvWriter::new(out, scratch)?),
            Self::Jsonl => Box::new(JsonLinesWriter(out)),
            Self::OaiDc => Box::new(xml::XmlWriter::new(out)?),
        })
    }
}

struct JsonLinesWriter<W>(W);

impl<W: Write + Send> ExportWriter for JsonLinesWriter<W> {
    fn write(&mut self, record: &ExportRecord) -> io::Result<()> {
        writeln!(self.0, "{}", sanitize::json(record)?)
    }

    fn finish(mut self: Box<Self>) -> io::Result<()> {
        self.0.flush()
    }
}
