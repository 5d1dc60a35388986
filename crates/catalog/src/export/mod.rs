//! Writing records as a catalogue that reads back as the same records.

mod sheet;

use std::io::{self, Write};
use std::path::Path;

use axep_core::object::{Axoid, Grant, Metadata};
use axep_core::sanitize;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// The form of an export.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum, JsonSchema,
)]
#[serde(rename_all = "snake_case")]
#[value(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ExportFormat {
    /// A table with a column for each field
    #[default]
    Csv,
    /// JSON Lines: an object to a line
    Jsonl,
    /// XML: Dublin Core, with the other fields and the grants beside it
    #[value(alias = "xml", alias = "oai-dc")]
    OaiDc,
}

/// A record as it is exported.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Listing {
    pub axoid: Axoid,
    pub version: u32,
    /// Left out of a member's own catalogue, which can so be taken to another home.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub member: Option<String>,
    /// In RFC 3339.
    pub published: String,
    pub filename: Option<String>,
    pub size: Option<u64>,
    pub open: bool,
    pub to: Vec<String>,
    pub metadata: Metadata,
    pub grants: Vec<Grant>,
}

/// Writes one format. It is used on a thread that may block.
pub trait Writer: Send {
    fn write(&mut self, listing: &Listing) -> io::Result<()>;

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
    ) -> io::Result<Box<dyn Writer>> {
        let out = io::BufWriter::new(out);
        Ok(match self {
            Self::Csv => Box::new(sheet::Sheet::new(out, scratch)?),
            Self::Jsonl => Box::new(Lines(out)),
            Self::OaiDc => Box::new(super::xml::writer::Records::new(out)?),
        })
    }
}

struct Lines<W>(W);

impl<W: Write + Send> Writer for Lines<W> {
    fn write(&mut self, listing: &Listing) -> io::Result<()> {
        writeln!(self.0, "{}", sanitize::json(listing)?)
    }

    fn finish(mut self: Box<Self>) -> io::Result<()> {
        self.0.flush()
    }
}
