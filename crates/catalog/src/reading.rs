//! How values are to be read: what the user has said, and what the rest of the file shows.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, OnceLock};

use axep_core::tasks::lock;
use encoding_rs::Encoding;

/// What the user says of a catalogue.
#[derive(Clone, Debug, Default)]
pub struct Options {
    /// The member that is to publish it, if that is known.
    pub member: Option<String>,
    pub files: Files,
    /// Columns, each with the name that it is to be read under. With an empty one it is ignored.
    pub map: Vec<(String, String)>,
    /// What separates the values of a cell, in one field or in all that hold lists.
    pub split: Vec<(Option<String>, String)>,
    pub dates: Option<DateOrder>,
    pub decimal: Option<Decimal>,
    pub encoding: Option<&'static Encoding>,
    /// A workbook's sheet, by name or number.
    pub sheet: Option<String>,
    /// The number of the line that names the columns.
    pub header: Option<u64>,
    /// Whether this is a single object's description, for which no flags can be given.
    pub is_sidecar: bool,
}

/// What becomes of the files that rows name.
#[derive(Clone, Debug, Default)]
pub enum Files {
    #[default]
    Skipped,
    /// They are in this folder.
    In(PathBuf),
}

/// How a date of three numbers is read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum DateOrder {
    /// The day comes first
    Dmy,
    /// The month comes first
    Mdy,
    /// Leave all dates as they are typed
    Keep,
}

/// What stands before the fraction of a price.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Decimal {
    /// 1.234,50
    Comma,
    /// 1,234.50
    Point,
}

/// For each column, which of two ways of writing its unmistakable values have.
type Habits = HashMap<String, [bool; 2]>;

/// Reads the whole catalogue once more with the reading that it is given.
pub(super) type Survey = Box<dyn Fn(Reading) + Send + Sync>;

/// One pass over a catalogue.
#[derive(Clone)]
pub struct Reading {
    pub options: Arc<Options>,
    habits: Arc<Knowledge>,
}

enum Knowledge {
    /// Found when a value first needs them, so that a file without such a value is read only once.
    OnDemand(Option<Survey>, OnceLock<Habits>),
    /// This pass is the survey.
    Gathering(Mutex<Habits>),
}

impl Reading {
    /// For what cannot be read twice. Only the options settle an ambiguous value.
    pub fn new(options: Options) -> Self {
        Self::with_survey(Arc::new(options), None)
    }

    pub(super) fn with_survey(options: Arc<Options>, survey: Option<Survey>) -> Self {
        Self { options, habits: Arc::new(Knowledge::OnDemand(survey, OnceLock::new())) }
    }

    /// Notes that a value of `column` can only be written in the first way, or only in the second.
    pub(super) fn note(&self, column: &str, first: bool) {
        if let Knowledge::Gathering(habits) = &*self.habits {
            lock(habits).entry(column.to_owned()).or_default()[usize::from(first)] = true;
        }
    }

    /// Whether `column` is written in the first way, if its values agree on that.
    pub(super) fn habit(&self, column: &str) -> Option<bool> {
        let Knowledge::OnDemand(survey, known) = &*self.habits else {
            // The survey's rows are thrown away, and it has to get to their other values.
            return Some(true);
        };
        let habits = known.get_or_init(|| {
            let habits = Arc::new(Knowledge::Gathering(Mutex::default()));
            let pass = Self { options: self.options.clone(), habits: habits.clone() };
            survey.iter().for_each(|survey| survey(pass.clone()));
            match &*habits {
                Knowledge::Gathering(found) => std::mem::take(&mut *lock(found)),
                Knowledge::OnDemand(..) => Habits::new(),
            }
        });
        habits.get(column).filter(|[second, first]| first != second).map(|[_, first]| *first)
    }

    /// The end of a refusal: what to write instead, or the flags that settle it.
    pub(super) fn advice(&self, written: &str, flags: &str) -> String {
        match self.options.is_sidecar {
            true => format!("write it like {written}"),
            false => format!("give {flags}, or write it like {written}"),
        }
    }
}
