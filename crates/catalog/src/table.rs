//! A table, from text or from a workbook: finding its header, and reading the rows below that.

use std::cmp::Reverse;
use std::collections::VecDeque;

use super::columns::{Columns, is_mapped, telling};
use super::input::Input;
use super::{CatalogError, Cell, Entry, Item, Place, Reading, Source, Understanding};

/// The header is among so many first lines that are not blank.
pub const HEADER_WITHIN: usize = 20;

/// A line's number with its cells, or with why they cannot be told apart.
pub type Line<'a> = (u64, Result<Vec<Cell<'a>>, String>);

/// Lines of cells.
pub trait Grid: Send {
    fn next_line(&mut self) -> Result<Option<Line<'_>>, CatalogError>;

    /// As [`Source::progress`].
    fn progress(&self) -> (u64, u64);

    /// Without the columns.
    fn understanding(&self) -> Understanding;
}

pub struct Table<G> {
    grid: G,
    /// Lines that were read in looking for the header, and follow it.
    ahead: VecDeque<Line<'static>>,
    header: Vec<String>,
    columns: Columns,
    passed_over: Option<String>,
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
        Cell::Faulty(why) => Cell::Faulty(why),
    }
}

fn width(cells: &[&str]) -> usize {
    cells.iter().filter(|cell| !cell.trim().is_empty()).count()
}

/// Which of a table's first lines is its header, and how many known names that has. A title or a
/// line such as `Date,2024-05-01` may have one too, but is narrower than the header below it.
pub fn find_header(lines: &[Vec<&str>], reading: &Reading) -> Option<(usize, usize)> {
    let known = lines.iter().map(|cells| telling(cells.iter().copied(), &reading.options));
    let candidates = known.enumerate().filter(|(_, known)| *known > 0);
    candidates.min_by_key(|&(at, known)| Reverse((known, width(&lines[at]))))
}

/// A line above the supposed header that is as wide, and so may be the real one. What looks like
/// the header would then be a row that happens to hold names of fields.
fn rival(lines: &[Vec<&str>], at: usize, known: usize) -> Option<usize> {
    let own = width(&lines[at]);
    let is_clear = known == own;
    lines[..at].iter().position(|cells| !is_clear && width(cells) >= own)
}

impl<G: Grid> Table<G> {
    pub fn open(input: &Input, mut grid: G, reading: &Reading) -> Result<Self, CatalogError> {
        let mut ahead = VecDeque::<Line<'static>>::new();
        while ahead.len() < HEADER_WITHIN
            && let Some(line) = grid.next_line()?
        {
            if !is_blank(&line) && reading.options.header.is_none_or(|header| line.0 >= header) {
                ahead.push_back((line.0, line.1.map(|all| all.into_iter().map(owned).collect())));
            }
        }
        let texts = ahead.iter().map(|(_, cells)| cells.iter().flatten().map(Cell::text).collect());
        let texts: Vec<Vec<_>> = texts.collect();
        let found = match reading.options.header {
            Some(line) if ahead.front().is_some_and(|first| first.0 == line) => Some((0, 0)),
            Some(line) => {
                return Err(input.unusable(format!("no row starts on line {line}: check --header")));
            }
            None => find_header(&texts, reading),
        };
        let Some((at, known)) = found else {
            return Err(input.unusable(match ahead.front() {
                None => "it is empty; its first line should name the fields".to_owned(),
                Some((line, Err(why))) => format!("line {line}: {why}"),
                Some(_) => format!(
                    "none of its first {HEADER_WITHIN} lines is a header with a known field such \
                     as identifier, title or creator: add one, or give --map COLUMN=title"
                ),
            }));
        };
        let mut header: Vec<_> = texts[at].iter().map(|name| name.trim().to_owned()).collect();
        let line = ahead[at].0;
        if let Some(other) = rival(&texts, at, known).map(|above| ahead[above].0) {
            return Err(input.unusable(format!(
                "its header could be line {other} or line {line}: say which with --header LINE"
            )));
        }
        let unusable = |why| input.unusable(format!("line {line}: {why}"));
        if let Some(Cell::Faulty(why)) =
            ahead[at].1.iter().flatten().find(|cell| matches!(cell, Cell::Faulty(_)))
        {
            return Err(unusable(why.clone()));
        }
        // Spreadsheets write unnamed columns after the last one in use.
        while header.pop_if(|name| name.is_empty()).is_some() {}
        let named = |(number, name): (usize, &String)| match name.is_empty() {
            true => format!("column {number}"),
            false => name.clone(),
        };
        let names: Vec<_> = (1..).zip(&header).map(named).collect();
        let mut mapped = reading.options.map.iter().map(|(from, _)| from);
        if let Some(from) = mapped.find(|from| !names.iter().any(|name| is_mapped(from, name))) {
            let all = names.join(", ");
            return Err(unusable(format!("--map names {from:?}, and the columns are: {all}")));
        }
        let columns = Columns::new(&names, reading).map_err(unusable)?;
        let passed_over =
            (at > 0).then(|| format!("the header is line {line}; what is above it is passed over"));
        ahead.drain(..=at);
        Ok(Self { grid, ahead, header, columns, passed_over })
    }
}

impl<G: Grid> Source for Table<G> {
    fn next_entry(&mut self) -> Result<Option<Entry>, CatalogError> {
        loop {
            let line = match self.ahead.pop_front() {
                Some(line) => line,
                None if let Some(line) = self.grid.next_line()? => line,
                None => return Ok(None),
            };
            if is_blank(&line) {
                continue;
            }
            let (place, cells) = (Place::Line(line.0), line.1);
            let item = match &cells {
                Err(why) => Item::refusal(why),
                Ok(cells) => {
                    let (named, extra) = cells.split_at(cells.len().min(self.header.len()));
                    // Files that are joined end to end, and printed pages, repeat their header.
                    let texts = named.iter().map(|cell| cell.text().trim_start_matches('\u{feff}'));
                    if named.len() > 1 && texts.map(str::trim).eq(&self.header) {
                        continue;
                    }
                    match extra.iter().position(|cell| !cell.is_blank()) {
                        Some(at) => Item::refusal(format!(
                            "column {} has no name in the header; name it, or put quotes around a \
                             value that holds the separator",
                            named.len() + at + 1
                        )),
                        None => self.columns.row(|at| named.get(at..=at).unwrap_or_default()),
                    }
                }
            };
            return Ok(Some(Entry { place, item }));
        }
    }

    fn progress(&self) -> (u64, u64) {
        self.grid.progress()
    }

    fn understanding(&self) -> Understanding {
        let mut understanding = self.grid.understanding();
        understanding.columns = self.columns.uses();
        understanding.notes.extend(self.passed_over.clone());
        understanding
    }
}
