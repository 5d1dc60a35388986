//! The context in which values are parsed: the user's options, and the conventions of each column.
//!
//! A value such as `03/04/2005` is ambiguous by itself. The first one triggers a survey, an extra
//! pass over the file that learns each column's date order or decimal mark from its unambiguous
//! values.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, OnceLock};

use axep_core::tasks::lock;
use encoding_rs::Encoding;

/// The user's options for reading a catalogue.
#[derive(Clone, Debug, Default)]
pub struct ImportOptions {
    /// The member that is to publish it, if that is known.
    pub member: Option<String>,
    /// What to do with the files that rows name.
    pub files: ContentFiles,
    /// Pairs of a column and the name to read it as (`--map`). An empty name drops the column.
    pub map: Vec<(String, String)>,
    /// Value separators (`--split`), each for one field or for all fields that hold lists.
    pub split: Vec<(Option<String>, String)>,
    /// The order of day and month, instead of each column's convention.
    pub dates: Option<DateOrder>,
    /// The decimal mark, instead of each column's convention.
    pub decimal: Option<DecimalMark>,
    /// The text encoding, instead of detecting it. A byte-order mark overrides it.
    pub encoding: Option<&'static Encoding>,
    /// A workbook's sheet, by name or number.
    pub sheet: Option<String>,
    /// The number of the line that names the columns.
    pub header: Option<u64>,
    /// Whether the file is a sidecar. Errors then suggest no flags, because none can be given.
    pub is_sidecar: bool,
    /// Whether `map` may name columns that are not there.
    pub is_map_remembered: bool,
    /// The profile of an XML file, instead of the built-in ones.
    #[cfg(feature = "import")]
    pub profile: Option<Arc<crate::Profile>>,
}

/// What to do with the files that rows name.
#[derive(Clone, Debug, Default)]
pub enum ContentFiles {
    /// They are ignored, and only metadata is imported.
    #[default]
    Skipped,
    /// They are in this folder.
    In(PathBuf),
}

/// How a date of three numbers is read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "clap", derive(clap::ValueEnum))]
pub enum DateOrder {
    /// The day comes first
    Dmy,
    /// The month comes first
    Mdy,
    /// Leave all dates as they are typed
    Keep,
}

/// The mark before the fraction of a price.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "clap", derive(clap::ValueEnum))]
pub enum DecimalMark {
    /// 1.234,50
    Comma,
    /// 1,234.50
    Point,
}

/// For each column, whether it has unambiguous values in the second and in the first of two
/// conventions. The first is the day before the month, or a decimal comma.
type Conventions = HashMap<String, [bool; 2]>;

/// Reads the whole catalogue once more, in the given context.
pub(crate) type Survey = Box<dyn Fn(ParseContext) + Send + Sync>;

/// The context of one pass over a catalogue.
#[derive(Clone)]
pub struct ParseContext {
    /// The user's options.
    pub options: Arc<ImportOptions>,
    conventions: Arc<ConventionState>,
}

enum ConventionState {
    /// The conventions are surveyed when a value first needs them, so most files are read only
    /// once.
    OnDemand(Option<Survey>, OnceLock<Conventions>),
    /// This pass is the survey.
    Surveying(Mutex<Conventions>),
}

impl ParseContext {
    /// Creates a context for input that cannot be read twice. Only the options resolve ambiguous
    /// values.
    pub fn new(options: ImportOptions) -> Self {
        Self::with_survey(Arc::new(options), None)
    }

    pub(crate) fn with_survey(options: Arc<ImportOptions>, survey: Option<Survey>) -> Self {
        Self { options, conventions: Arc::new(ConventionState::OnDemand(survey, OnceLock::new())) }
    }

    /// Records that a value of `column` fits only the first convention, or only the second.
    pub(super) fn observe(&self, column: &str, first: bool) {
        if let ConventionState::Surveying(conventions) = &*self.conventions {
            lock(conventions).entry(column.to_owned()).or_default()[usize::from(first)] = true;
        }
    }

    /// Whether `column` follows the first convention, if its unambiguous values agree.
    pub(super) fn convention(&self, column: &str) -> Option<bool> {
        let ConventionState::OnDemand(survey, known) = &*self.conventions else {
            // The survey discards its rows, so any answer will do that lets it reach their other
            // values.
            return Some(true);
        };
        let conventions = known.get_or_init(|| {
            let conventions = Arc::new(ConventionState::Surveying(Mutex::default()));
            let pass = Self { options: self.options.clone(), conventions: conventions.clone() };
            survey.iter().for_each(|survey| survey(pass.clone()));
            match &*conventions {
                ConventionState::Surveying(found) => std::mem::take(&mut *lock(found)),
                ConventionState::OnDemand(..) => Conventions::new(),
            }
        });
        conventions.get(column).filter(|[second, first]| first != second).map(|[_, first]| *first)
    }

    /// The remedy for an error message: the flags that resolve the value, or how to write it.
    pub(super) fn advice(&self, example: &str, flags: &str) -> String {
        if self.options.is_sidecar {
            format!("write it like {example}")
        } else {
            format!("give {flags}, or write it like {example}")
        }
    }
}
