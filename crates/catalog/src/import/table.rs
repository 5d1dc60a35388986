//! Finds the header of a table, from text or from a workbook, and reads the rows below it.

use std::cmp::Reverse;
use std::collections::VecDeque;

use axep_core::object::is_standard_field;

use super::input::Input;
use super::{CatalogEntry, ColumnUse, EntryLocation, EntrySource, Interpretation};
use crate::error::CatalogError;
use crate::row::ParsedRecord;
use crate::values::columns::{Columns, is_mapped};
use crate::values::names::{ColumnRole, normalize_name};
use crate::values::{Cell, ImportOptions, ParseContext};

/// The header must be among this many first lines that are not blank.
pub const HEADER_SEARCH_LINES: usize = 20;

/// A line's number, with its cells or with the reason why it cannot be split into cells.
pub type Line<'a> = (u64, Result<Vec<Cell<'a>>, String>);

/// A reader of lines of cells.
pub trait Grid: Send {
    fn next_line(&mut self) -> Result<Option<Line<'_>>, CatalogError>;

    /// As [`EntrySource::progress`].
    fn progress(&self) -> (u64, u64);

    /// The format and notes. The table adds the columns.
    fn interpretation(&self) -> Interpretation;
}

pub struct TableSource<G> {
    grid: G,
    /// The lines after the header that were read while searching for it.
    lookahead: VecDeque<Line<'static>>,
    header: Vec<String>,
    columns: Columns,
    skip_note: Option<String>,
}

fn is_blank((_, cells): &Line<'_>) -> bool {
    cells.as_ref().is_ok_and(|cells| cells.iter().all(Cell::is_blank))
}

fn owned(cell: Cell<'_>) -> Cell<'static> {
    match cell {
        Cell::Typed(text) => Cell::Typed(text.into_owned().into()),
        Cell::Single(text) => Cell::Single(text.into_owned().into()),
        Cell::Exact(text) => Cell::Exact(text.into_owned().into()),
        Cell::Money(amount, currency) => Cell::Money(amount, currency),
        Cell::Invalid(cause) => Cell::Invalid(cause),
    }
}

fn width(cells: &[&str]) -> usize {
    cells.iter().filter(|cell| !cell.trim().is_empty()).count()
}

/// Counts the names that suggest a header: those that are mapped, standard or special.
fn count_known_names(names: &[&str], options: &ImportOptions) -> usize {
    let is_known = |name: &str| {
        let is_builtin =
            ColumnRole::of(&normalize_name(name), false).is_ok_and(|role| match role {
                ColumnRole::Field(field) => is_standard_field(&field),
                other => other != ColumnRole::Ignored,
            });
        is_builtin || options.map.iter().any(|(from, _)| is_mapped(from, name))
    };
    names.iter().filter(|name| is_known(name)).count()
}

/// Returns the index of the header among a table's first lines, and its number of known names. A
/// title or a line such as `Date,2024-05-01` may have a known name too, but is narrower than the
/// header below it.
pub fn find_header(lines: &[Vec<&str>], context: &ParseContext) -> Option<(usize, usize)> {
    let known = lines.iter().map(|cells| count_known_names(cells, &context.options));
    let candidates = known.enumerate().filter(|(_, known)| *known > 0);
    candidates.min_by_key(|&(at, known)| Reverse((known, width(&lines[at]))))
}

/// Finds a line above the supposed header that is as wide, and so may be the real header. The
/// supposed one would then be a row that happens to hold field names.
fn rival_header(lines: &[Vec<&str>], at: usize, known: usize) -> Option<usize> {
    let own = width(&lines[at]);
    if known == own {
        return None;
    }
    lines[..at].iter().position(|cells| width(cells) >= own)
}

impl<G: Grid> TableSource<G> {
    pub fn open(input: &Input, mut grid: G, context: &ParseContext) -> Result<Self, CatalogError> {
        let mut lookahead = VecDeque::<Line<'static>>::new();
        while lookahead.len() < HEADER_SEARCH_LINES
            && let Some(line) = grid.next_line()?
        {
            if !is_blank(&line) && context.options.header.is_none_or(|header| line.0 >= header) {
                let (number, cells) = line;
                let cells = cells.map(|cells| cells.into_iter().map(owned).collect());
                lookahead.push_back((number, cells));
            }
        }
        let texts =
            lookahead.iter().map(|(_, cells)| cells.iter().flatten().map(Cell::text).collect());
        let texts: Vec<Vec<_>> = texts.collect();
        let found = match context.options.header {
            Some(line) if lookahead.front().is_some_and(|first| first.0 == line) => Some((0, 0)),
            Some(line) => {
                return Err(input.unusable(format!("no row starts on line {line}: check --header")));
            }
            None => find_header(&texts, context),
        };
        let Some((at, known)) = found else {
            return Err(input.unusable(match lookahead.front() {
                None => "it is empty; its first line should name the fields".to_owned(),
                Some((line, Err(cause))) => format!("line {line}: {cause}"),
                Some(_) => format!(
                    "none of its first {HEADER_SEARCH_LINES} lines is a header with a known field \
                     such as identifier, title or creator: add one, or give --map COLUMN=title"
                ),
            }));
        };
        let mut header: Vec<_> = texts[at].iter().map(|name| name.trim().to_owned()).collect();
        let line = lookahead[at].0;
        if let Some(other) = rival_header(&texts, at, known).map(|above| lookahead[above].0) {
            return Err(input.unusable(format!(
                "its header could be line {other} or line {line}: say which with --header LINE"
            )));
        }
        let unusable = |cause| input.unusable(format!("line {line}: {cause}"));
        if let Some(Cell::Invalid(cause)) =
            lookahead[at].1.iter().flatten().find(|cell| matches!(cell, Cell::Invalid(_)))
        {
            return Err(unusable(cause.clone()));
        }
        // Spreadsheets write unnamed columns after the last one in use.
        while header.pop_if(|name| name.is_empty()).is_some() {}
        let named = |(number, name): (usize, &String)| {
            if name.is_empty() { format!("column {number}") } else { name.clone() }
        };
        let names: Vec<_> = (1..).zip(&header).map(named).collect();
        let mut mapped = context
            .options
            .map
            .iter()
            .map(|(from, _)| from)
            .filter(|_| !context.options.is_map_remembered);
        if let Some(from) = mapped.find(|from| !names.iter().any(|name| is_mapped(from, name))) {
            let all = names.join(", ");
            return Err(unusable(format!("--map names {from:?}, and the columns are: {all}")));
        }
        let columns = Columns::new(&names, context).map_err(unusable)?;
        let skip_note =
            (at > 0).then(|| format!("the header is line {line}; the lines above it are skipped"));
        lookahead.drain(..=at);
        Ok(Self { grid, lookahead, header, columns, skip_note })
    }
}

impl<G: Grid> EntrySource for TableSource<G> {
    fn next_entry(&mut self) -> Result<Option<CatalogEntry>, CatalogError> {
        loop {
            let line = match self.lookahead.pop_front() {
                Some(line) => line,
                None if let Some(line) = self.grid.next_line()? => line,
                None => return Ok(None),
            };
            if is_blank(&line) {
                continue;
            }
            let (number, cells) = line;
            let item = match &cells {
                Err(cause) => ParsedRecord::rejection(cause),
                Ok(cells) => {
                    let (named, extra) = cells.split_at(cells.len().min(self.header.len()));
                    // Files that are joined end to end, and printed pages, repeat their header.
                    let texts = named.iter().map(|cell| cell.text().trim_start_matches('\u{feff}'));
                    if named.len() > 1 && texts.map(str::trim).eq(&self.header) {
                        continue;
                    }
                    match extra.iter().position(|cell| !cell.is_blank()) {
                        Some(at) => ParsedRecord::rejection(format!(
                            "column {} has no name in the header; name it, or put quotes around a \
                             value that holds the separator",
                            named.len() + at + 1
                        )),
                        None => self.columns.row(|at| named.get(at..=at).unwrap_or_default()),
                    }
                }
            };
            return Ok(Some(CatalogEntry { location: EntryLocation::Line(number), item }));
        }
    }

    fn progress(&self) -> (u64, u64) {
        self.grid.progress()
    }

    fn interpretation(&self) -> Interpretation {
        let mut interpretation = self.grid.interpretation();
        interpretation.columns = ColumnUse::list(&self.columns);
        interpretation.notes.extend(self.skip_note.clone());
        interpretation
    }
}
