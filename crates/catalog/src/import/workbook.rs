//! Reads one sheet of a workbook as lines of cells. An xlsx sheet is streamed.

use std::fs::File;
use std::io::{BufReader, Read};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::thread::JoinHandle;

use calamine::{Data, DataRef, Ods, Reader, SheetType, SheetVisible, Sheets, Xls, Xlsb, Xlsx};
use chrono::NaiveDateTime;

use super::Interpretation;
use super::input::Input;
use super::number_format::{currency_in, number, pattern};
use super::table::{Grid, HEADER_SEARCH_LINES, Line, find_header};
use crate::error::CatalogError;
use crate::values::{Cell, ParseContext, dates};

/// The most lines that the reader thread may be ahead.
const READ_AHEAD: usize = 256;

/// No spreadsheet program allows more columns.
const MAX_COLUMNS: usize = 16_384;

/// How much is read of a workbook's list of sheets and settings.
const MAX_SETTINGS_BYTES: u64 = 16 << 20;

/// A spreadsheet keeps 15 digits, so it has rounded a whole number from this one on.
const FIRST_ROUNDED: f64 = 1e15;

const NO_STORED_RESULT: &str = "its formula has no stored result; open the workbook and save it";

type Book = Sheets<BufReader<File>>;

/// A line's number from 1, its cells, and the number of the sheet's last line.
type NumberedLine = (u64, Vec<Cell<'static>>, u64);

/// The cells of an xlsx sheet borrow from their workbook, so a thread owns both.
pub struct Workbook {
    input: Input,
    lines: Receiver<NumberedLine>,
    /// The reader thread. It ends when `lines` is dropped.
    thread: Option<JoinHandle<Result<(), calamine::Error>>>,
    progress: (u64, u64),
    interpretation: Interpretation,
}

impl Workbook {
    pub fn open(input: &Input, context: &ParseContext) -> Result<Self, CatalogError> {
        let (mut book, kind) = open_book(input)?;
        let sheets = book.sheets_metadata().iter().filter(|s| s.typ == SheetType::WorkSheet);
        let visible = sheets.filter(|sheet| sheet.visible == SheetVisible::Visible);
        let visible: Vec<_> = visible.map(|sheet| sheet.name.clone()).collect();
        let sheet = context.options.sheet.as_deref();
        let mut notes = Vec::new();
        let name = match (sheet, &visible[..]) {
            (Some(wanted), _) => {
                let by_number =
                    wanted.parse().ok().and_then(|n: usize| visible.get(n.checked_sub(1)?));
                let mut names = book.sheet_names().into_iter();
                names.find(|name| name.eq_ignore_ascii_case(wanted)).or(by_number.cloned())
            }
            (None, [only]) => Some(only.clone()),
            (None, _) => {
                let mut tables = visible.iter().filter(|name| has_header(&mut book, name, context));
                let name = tables.next().or(visible.first());
                if let Some((name, other)) = name.zip(tables.next()) {
                    return Err(input.unusable(format!(
                        "both {name:?} and {other:?} look like catalogues: name one with --sheet"
                    )));
                }
                notes.extend(name.map(|name| format!("only the sheet {name:?} is read")));
                name.cloned()
            }
        };
        let name = name.ok_or_else(|| {
            input.unusable(format!("it has no such sheet: give --sheet one of {visible:?}"))
        })?;
        let format = format!("{kind}, the sheet {name:?}");
        let (sender, lines): (SyncSender<NumberedLine>, _) = sync_channel(READ_AHEAD);
        let is_stale = asks_for_calculation(input.file()?);
        let read =
            move || for_each_line(&mut book, &name, is_stale, |line| sender.send(line).is_ok());
        Ok(Self {
            input: input.clone(),
            lines,
            thread: Some(std::thread::spawn(read)),
            progress: (0, 0),
            interpretation: Interpretation { format, notes, ..Interpretation::default() },
        })
    }
}

/// Opens a workbook of any supported format, and returns the format's name too.
fn open_book(input: &Input) -> Result<(Book, &'static str), CatalogError> {
    let file = || input.file().map(BufReader::new);
    let head = input.head(file()?)?;
    let has = |text: &[u8]| head.windows(text.len()).take(200).any(|window| window == text);
    let book = if !head.starts_with(b"PK") {
        Xls::new(file()?).map(|book| (Sheets::Xls(book), "xls")).map_err(|error| error.to_string())
    } else {
        match Xlsx::new(file()?) {
            Ok(book) if !book.sheet_names().is_empty() => Ok((Sheets::Xlsx(book), "xlsx")),
            xlsx => match Ods::new(file()?) {
                Ok(book) => Ok((Sheets::Ods(book), "ods")),
                Err(error) if has(b"opendocument") => Err(error.to_string()),
                Err(ods_error) => {
                    Xlsb::new(file()?).map(|book| (Sheets::Xlsb(book), "xlsb")).map_err(|_| {
                        xlsx.err().map_or(ods_error.to_string(), |error| error.to_string())
                    })
                }
            },
        }
    };
    book.map_err(|cause| {
        input.unusable(format!(
            "it cannot be read as a workbook ({cause}): save it again as xlsx, ods or CSV, \
             without a password"
        ))
    })
}

fn has_header(book: &mut Book, sheet: &str, context: &ParseContext) -> bool {
    let mut lines = Vec::new();
    let read = for_each_line(book, sheet, false, |(_, cells, _)| {
        lines.push(cells);
        lines.len() < HEADER_SEARCH_LINES
    });
    let texts: Vec<_> = lines.iter().map(|cells| cells.iter().map(Cell::text).collect()).collect();
    read.is_ok() && find_header(&texts, context).is_some()
}

/// Calls `visit` with each line that is not empty, until it returns false.
fn for_each_line(
    book: &mut Book,
    sheet: &str,
    is_stale: bool,
    visit: impl FnMut(NumberedLine) -> bool,
) -> Result<(), calamine::Error> {
    let mut lines = LineAssembler { row: 0, cells: Vec::new(), visit };
    if let Sheets::Xlsx(book) = book {
        let uncomputed = uncomputed(book, sheet, is_stale)?;
        let mut reader = book.worksheet_cells_reader(sheet)?;
        let last = reader.dimensions().end.0;
        while let Some((found, style)) = reader.next_cell_with_style_id()? {
            let format = reader.styles().get(style).and_then(|style| style.number_format.as_ref());
            let (row, column) = found.get_position();
            let data = found.get_value().clone().into();
            let cell = match uncomputed.binary_search(&(row, column)) {
                Ok(_) => Cell::Invalid(NO_STORED_RESULT.into()),
                Err(_) => cell(data, format.map_or("", |format| &format.format_code)),
            };
            if !cell.is_blank() && !lines.push(row as usize, column as usize, cell, last) {
                return Ok(());
            }
        }
        lines.flush(last);
    } else {
        let range = book.worksheet_range(sheet)?;
        let ((top, left), (last, _)) = range.start().zip(range.end()).unwrap_or_default();
        for (row, column, data) in range.used_cells() {
            let cell = cell(data.clone(), "");
            if !lines.push(top as usize + row, left as usize + column, cell, last) {
                return Ok(());
            }
        }
        lines.flush(last);
    }
    Ok(())
}

/// Groups a sheet's cells, which arrive row by row, into lines.
struct LineAssembler<F> {
    row: usize,
    cells: Vec<Cell<'static>>,
    visit: F,
}

impl<F: FnMut(NumberedLine) -> bool> LineAssembler<F> {
    /// Adds a cell, and returns whether the visitor wants more.
    fn push(&mut self, row: usize, column: usize, cell: Cell<'static>, last_row: u32) -> bool {
        let wants_more = row == self.row || self.flush(last_row);
        if column < MAX_COLUMNS {
            self.cells.resize(self.cells.len().max(column + 1), Cell::Typed("".into()));
            self.cells[column] = cell;
            self.row = row;
        }
        wants_more
    }

    /// Passes the current line to the visitor, and returns whether that wants more.
    fn flush(&mut self, last_row: u32) -> bool {
        if self.cells.is_empty() {
            return true;
        }
        let cells = std::mem::take(&mut self.cells);
        (self.visit)((self.row as u64 + 1, cells, u64::from(last_row) + 1))
    }
}

/// Whether an xlsx file asks to be calculated when it is opened. XlsxWriter does that, and stores 0 as each
/// formula's result. A spreadsheet program takes the request out when it saves the file.
fn asks_for_calculation(file: File) -> bool {
    let read = || {
        let mut settings = String::new();
        zip::ZipArchive::new(file)
            .ok()?
            .by_name("xl/workbook.xml")
            .ok()?
            .take(MAX_SETTINGS_BYTES)
            .read_to_string(&mut settings)
            .ok()?;
        Some(settings)
    };
    read().is_some_and(|xml| {
        xml.contains(r#"fullCalcOnLoad="1""#) || xml.contains(r#"fullCalcOnLoad="true""#)
    })
}

/// The cells whose formula has no stored result, as when a script has written the workbook.
fn uncomputed(
    book: &mut Xlsx<BufReader<File>>,
    sheet: &str,
    is_stale: bool,
) -> Result<Vec<(u32, u32)>, calamine::Error> {
    let mut reader = book.worksheet_cells_reader(sheet)?;
    let mut found = Vec::new();
    // Any error here recurs in the main pass, which can report its line.
    while let Ok(Some(cell)) = reader.next_cell_with_formula() {
        if cell.formula.is_some()
            && (cell.value == DataRef::Empty || is_stale && cell.value == DataRef::Float(0.0))
        {
            found.push(cell.pos);
        }
    }
    found.sort_unstable();
    Ok(found)
}

/// Converts a cell to the text that a spreadsheet shows, with dates in ISO 8601.
fn cell(data: Data, format: &str) -> Cell<'static> {
    let to_iso = |at: NaiveDateTime| dates::iso(at.date(), at.time());
    let exact = match data {
        Data::Empty => return Cell::Typed("".into()),
        Data::String(text) => return Cell::Typed(text.into()),
        Data::Error(error) => {
            return Cell::Invalid(format!("its formula gives {error}; fix the cell"));
        }
        Data::Int(whole) => return cell(Data::Float(whole as f64), format),
        Data::Float(value) if value.abs() >= FIRST_ROUNDED => {
            return Cell::Invalid("a spreadsheet keeps only 15 of its digits; format its column as text, and enter them again".into());
        }
        Data::Float(value) if let Some(currency) = currency_in(format) => {
            return Cell::Money(number(value, format), currency);
        }
        Data::Float(value) => number(value, format),
        Data::Bool(flag) => flag.to_string(),
        Data::DateTimeIso(text) => text.parse().map_or(text, to_iso),
        Data::DurationIso(text) => text,
        Data::DateTime(time) if time.is_duration() || (0.0..1.0).contains(&time.as_f64()) => {
            let seconds = (time.as_f64() * 86_400.0).round() as u64;
            format!("{:02}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60)
        }
        Data::DateTime(time) => match time.as_datetime() {
            Some(at) => {
                let shown = pattern(format).to_lowercase();
                let has_no_day = shown.contains("yy") && !shown.contains(['d', 'h']);
                if has_no_day {
                    at.format(if shown.contains('m') { "%Y-%m" } else { "%Y" }).to_string()
                } else {
                    to_iso(at)
                }
            }
            None => return Cell::Invalid("its date is not in the calendar; fix the cell".into()),
        },
    };
    Cell::Exact(exact.into())
}

impl Grid for Workbook {
    fn next_line(&mut self) -> Result<Option<Line<'_>>, CatalogError> {
        if let Ok((line, cells, last)) = self.lines.recv() {
            self.progress = (line, last);
            return Ok(Some((line, Ok(cells))));
        }
        let cause = match self.thread.take().map(JoinHandle::join) {
            None | Some(Ok(Ok(()))) => return Ok(None),
            Some(Ok(Err(cause))) => cause.to_string(),
            Some(Err(_)) => "the reader panicked".to_owned(),
        };
        let line = self.progress.0;
        Err(self
            .input
            .unusable(format!("it is damaged after line {line} ({cause}): save it again")))
    }

    fn progress(&self) -> (u64, u64) {
        self.progress
    }

    fn interpretation(&self) -> Interpretation {
        self.interpretation.clone()
    }
}
