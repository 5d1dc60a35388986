//! What every format and protocol is read as: a stream of entries.

use std::path::PathBuf;
use std::{fmt, io};

use serde::{Deserialize, Serialize};

use super::Row;

/// A catalogue that cannot be read, or not to its end.
#[derive(Debug, thiserror::Error)]
pub enum CatalogError {
    /// It cannot be opened or read.
    #[error("cannot read {path}: {1}; check the path and its permissions", path = .0.display())]
    Read(PathBuf, io::Error),
    /// It is some other kind of file, or is broken in a way that no later entry can be found.
    #[error("{path}: {1}", path = .0.display())]
    Unusable(PathBuf, String),
    /// What is too large for memory cannot be put aside.
    #[error(
        "cannot use a temporary file: {0}; check the free space of the system's folder for them"
    )]
    Scratch(io::Error),
}

/// Where an entry starts. Both count from 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Place {
    /// As an editor or a spreadsheet numbers them.
    Line(u64),
    /// Where lines would not tell entries apart.
    Record(u64),
}

impl Place {
    pub fn number(self) -> u64 {
        let (Self::Line(number) | Self::Record(number)) = self;
        number
    }

    /// Another place of the same kind.
    pub fn at(self, number: u64) -> Self {
        match self {
            Self::Line(_) => Self::Line(number),
            Self::Record(_) => Self::Record(number),
        }
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Line(number) => write!(f, "line {number}"),
            Self::Record(number) => write!(f, "record {number}"),
        }
    }
}

/// What a catalogue says at one place.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Item {
    Row(Row),
    /// The record with this identifier is no more.
    Deletion(String),
    Refusal {
        reason: String,
        /// As much of the row as says which object it is, if that is certain.
        of: Option<Row>,
    },
}

impl Item {
    /// The refusal of something that may be about any object.
    pub fn refusal(reason: impl ToString) -> Self {
        Self::Refusal { reason: reason.to_string(), of: None }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub place: Place,
    pub item: Item,
}

/// How a source has been taken, for its owner to check.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Understanding {
    /// Such as "CSV with semicolons, UTF-16LE".
    pub format: String,
    pub columns: Vec<ColumnUse>,
    /// What has been assumed or passed over.
    pub notes: Vec<String>,
    /// Whether it is known to be only a part of its catalogue.
    #[serde(skip)]
    pub is_partial: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct ColumnUse {
    /// As the catalogue writes it.
    pub column: String,
    /// What it is read as, in the words of `--map`. Empty if it is ignored.
    pub read_as: String,
    /// `field`, `custom field`, `grant`, `content`, `record` or `ignored`.
    pub kind: &'static str,
}

/// The entries of one file or endpoint. It is read on a thread that may block.
pub trait Source: Send {
    fn next_entry(&mut self) -> Result<Option<Entry>, CatalogError>;

    /// How much has been read and how much there is, in any one unit. The second is 0 if unknown.
    fn progress(&self) -> (u64, u64);

    /// It is complete once the last entry has been read.
    fn understanding(&self) -> Understanding;
}
