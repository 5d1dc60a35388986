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

#[derive(Default, Serialize)]
pub struct ImportReport {
    pub added: u64,
    pub updated: u64,
    pub unchanged: u64,
    pub withdrawn: u64,
    pub refused: u64,
    pub problems: Vec<RowProblem>,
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

impl ImportReport {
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
