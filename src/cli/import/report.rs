//! What an import has done, and what it has refused.

use std::path::Path;

use axep_catalog::EntryLocation;
use serde::Serialize;

use super::chunks::RowOrigin;
use crate::cli::outcome::Outcome;
use crate::cli::output::{Output, note};
use crate::overlay::Delivery;

/// Refused rows that are listed. The others are counted.
const PROBLEMS_LISTED: usize = 1000;

/// Distinct warnings that are listed. The others are counted.
const WARNINGS_LISTED: usize = 1000;

#[derive(Default, Serialize)]
pub struct ImportReport {
    pub added: u64,
    pub updated: u64,
    pub unchanged: u64,
    pub withdrawn: u64,
    pub refused: u64,
    pub problems: Vec<RowProblem>,
    pub warnings: Vec<AudienceWarning>,
    /// The warnings that there was no room to list.
    #[serde(skip)]
    unlisted_warnings: u64,
    pub notes: Vec<String>,
    pub catalogue: Option<String>,
    pub delivery: Option<Delivery>,
    /// The first refused row that does not identify its object.
    #[serde(skip)]
    pub unidentified: Option<EntryLocation>,
}

#[derive(Serialize)]
pub struct RowProblem {
    #[serde(flatten)]
    place: EntryLocation,
    reason: String,
}

/// A warning, with the first of the rows that it is about.
#[derive(Serialize)]
pub struct AudienceWarning {
    #[serde(flatten)]
    place: EntryLocation,
    rows: u64,
    text: String,
}

impl ImportReport {
    pub fn warn(&mut self, place: EntryLocation, text: String) {
        if let Some(same) = self.warnings.iter_mut().rfind(|earlier| earlier.text == text) {
            same.rows += 1;
        } else if self.warnings.len() < WARNINGS_LISTED {
            self.warnings.push(AudienceWarning { place, rows: 1, text });
        } else {
            self.unlisted_warnings += 1;
        }
    }

    pub fn refuse(&mut self, origin: RowOrigin, reason: String) {
        let RowOrigin { place, is_identified } = origin;
        self.refused += 1;
        if !is_identified {
            self.unidentified.get_or_insert(place);
        }
        if self.problems.len() < PROBLEMS_LISTED {
            let at = self.problems.partition_point(|earlier| earlier.place <= place);
            self.problems.insert(at, RowProblem { place, reason });
        }
    }

    /// The number of rows that the node has accepted.
    pub fn accepted(&self) -> u64 {
        self.added + self.updated + self.unchanged
    }

    pub fn list_problems(&self, file: &Path) {
        let file = file.display();
        self.notes.iter().for_each(|text| note(format!("{file}: {text}")));
        for AudienceWarning { place, rows, text } in &self.warnings {
            let more = if *rows > 1 { format!(" and {} more", rows - 1) } else { String::new() };
            note(format!("{file}, {place}{more}: warning: {text}"));
        }
        if let unlisted @ 1.. = self.unlisted_warnings {
            note(format!("{file}: {unlisted} more warnings are not listed"));
        }
        for RowProblem { place, reason } in &self.problems {
            note(format!("{file}, {place}: {reason}"));
        }
        if let unlisted @ 1.. = self.refused - self.problems.len() as u64 {
            note(format!("{file}: {unlisted} more rows were refused"));
        }
    }

    pub fn print(&self, out: &mut Output) -> Outcome {
        let Self { added, updated, unchanged, withdrawn, refused, .. } = self;
        let withdrawn = if *withdrawn > 0 { format!("{withdrawn} withdrawn, ") } else { "".into() };
        out.result(self, |out| {
            out.line(format!(
                "{added} added, {updated} updated, {unchanged} unchanged, {withdrawn}{refused} refused."
            ))
        })
    }
}
