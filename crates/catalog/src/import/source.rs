//! The stream of entries that every format is read as.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::ColumnUse;
use crate::error::CatalogError;
use crate::row::ParsedRecord;

/// Where an entry starts. Both count from 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum EntryLocation {
    /// A line number, as an editor or a spreadsheet shows it.
    Line(u64),
    /// A record number, for input whose entries do not have lines of their own.
    Record(u64),
}

impl EntryLocation {
    /// The line or record number.
    pub fn number(self) -> u64 {
        let (Self::Line(number) | Self::Record(number)) = self;
        number
    }

    /// Another location of the same kind.
    pub fn with_number(self, number: u64) -> Self {
        match self {
            Self::Line(_) => Self::Line(number),
            Self::Record(_) => Self::Record(number),
        }
    }
}

impl fmt::Display for EntryLocation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Line(number) => write!(f, "line {number}"),
            Self::Record(number) => write!(f, "record {number}"),
        }
    }
}

/// One record of a catalogue, with its location.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CatalogEntry {
    /// Where the record starts.
    pub location: EntryLocation,
    /// The parsed record.
    pub item: ParsedRecord,
}

/// How a source was interpreted, for the user to check.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Interpretation {
    /// The format and encoding, such as "CSV with semicolons, UTF-16LE".
    pub format: String,
    /// How each column is interpreted.
    pub columns: Vec<ColumnUse>,
    /// What was assumed or skipped.
    pub notes: Vec<String>,
    /// Whether it is known to be only a part of its catalogue.
    #[serde(skip)]
    pub is_partial: bool,
}

/// The entries of one file or repository. Reading them may block.
pub trait EntrySource: Send {
    /// Reads the next entry, or returns `None` at the end.
    fn next_entry(&mut self) -> Result<Option<CatalogEntry>, CatalogError>;

    /// The amount read and the total, in any one unit. The total is 0 if it is unknown.
    fn progress(&self) -> (u64, u64);

    /// How the source was interpreted. This is complete once the last entry has been read.
    fn interpretation(&self) -> Interpretation;
}
