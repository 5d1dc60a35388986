//! One sheet of a workbook as lines of cells. That of an xlsx file is streamed.

use std::fs::File;
use std::io::BufReader;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::thread::JoinHandle;

use calamine::{Data, DataRef, Ods, Reader, SheetType, SheetVisible, Sheets, Xls, Xlsb, Xlsx};
use chrono::NaiveDateTime;

use super::input::Input;
use super::numbers::number;
use super::table::{Grid, HEADER_WITHIN, Line, find_header};
use super::{CatalogError, Cell, Reading, Understanding, dates, prices};

/// Lines that the reading thread may be ahead.
const READ_AHEAD: usize = 256;

/// No spreadsheet has more.
const MAX_COLUMNS: usize = 16_384;

const UNCOMPUTED: &str = "its formula has no stored result; open the workbook and save it";

type Book = Sheets<BufReader<File>>;

/// A line's number from 1, its cells, and the number of the sheet's last line.
type Numbered = (u64, Vec<Cell<'static>>, u64);

/// The cells of an xlsx sheet borrow from their workbook, so a thread owns both.
pub struct Workbook {
    input: Input,
    lines: Receiver<Numbered>,
    /// It ends when `lines` is dropped.
    thread: Option<JoinHandle<Result<(), calamine::Error>>>,
    progress: (u64, u64),
    understanding: Understanding,
}

impl Workbook {
    pub fn open(input: &Input, reading: &Reading) -> Result<Self, CatalogError> {
        let (mut book, kind) = book(input)?;
        let sheets = book.sheets_metadata().iter().filter(|s| s.typ == SheetType::WorkSheet);
        let shown = sheets.filter(|sheet| sheet.visible == SheetVisible::Visible);
        let shown: Vec<_> = shown.map(|sheet| sheet.name.clone()).collect();
        let (sheet, mut notes) = (reading.options.sheet.as_deref(), Vec::new());
        let name = match (sheet, &shown[..]) {
            (Some(wanted), _) => {
                let by_number =
                    wanted.parse().ok().and_then(|n: usize| shown.get(n.checked_sub(1)?));
                let mut names = book.sheet_names().into_iter();
                names.find(|name| name.eq_ignore_ascii_case(wanted)).or(by_number.cloned())
            }
            (None, [only]) => Some(only.clone()),
            (None, _) => {
                let mut tables = shown.iter().filter(|name| has_header(&mut book, name, reading));
                let name = tables.next().or(shown.first());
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
            input.unusable(format!("it has no such sheet: give --sheet one of {shown:?}"))
        })?;
        let format = format!("{kind}, the sheet {name:?}");
        let (sender, lines): (SyncSender<Numbered>, _) = sync_channel(READ_AHEAD);
        let read = move || each_line(&mut book, &name, |line| sender.send(line).is_ok());
        Ok(Self {
            input: input.clone(),
            lines,
            thread: Some(std::thread::spawn(read)),
            progress: (0, 0),
            understanding: Understanding { format, notes, ..Understanding::default() },
        })
    }
}

fn book(input: &Input) -> Result<(Book, &'static str), CatalogError> {
    let file = || input.file().map(BufReader::new);
    let (head, mut cause) = (input.head(file()?)?, None);
    let has = |text: &[u8]| head.windows(text.len()).take(200).any(|window| window == text);
    let book = if !head.starts_with(b"PK") {
        Xls::new(file()?).map(|book| (Sheets::Xls(book), "xls")).map_err(|why| why.to_string())
    } else {
        let xlsx = Xlsx::new(file()?).map_err(|why| cause = Some(why.to_string())).ok();
        match xlsx.filter(|book| !book.sheet_names().is_empty()) {
            Some(book) => Ok((Sheets::Xlsx(book), "xlsx")),
            None => match Ods::new(file()?) {
                Ok(book) => Ok((Sheets::Ods(book), "ods")),
                Err(why) if has(b"opendocument") => Err(why.to_string()),
                Err(why) => Xlsb::new(file()?)
                    .map(|book| (Sheets::Xlsb(book), "xlsb"))
                    .map_err(|_| cause.unwrap_or(why.to_string())),
            },
        }
    };
    book.map_err(|why| {
        input.unusable(format!(
            "it cannot be read as a workbook ({why}): save it again as xlsx, ods or CSV, without a \
             password"
        ))
    })
}

fn has_header(book: &mut Book, sheet: &str, reading: &Reading) -> bool {
    let mut lines = Vec::new();
    let read = each_line(book, sheet, |(_, cells, _)| {
        lines.push(cells);
        lines.len() < HEADER_WITHIN
    });
    let texts: Vec<_> = lines.iter().map(|cells| cells.iter().map(Cell::text).collect()).collect();
    read.is_ok() && find_header(&texts, reading).is_some()
}

/// Gives `take` each line that is not empty, for as long as it wants more.
fn each_line(
    book: &mut Book,
    sheet: &str,
    mut take: impl FnMut(Numbered) -> bool,
) -> Result<(), calamine::Error> {
    let (mut line, mut cells) = (0, Vec::new());
    let mut put = |at: Option<((usize, usize), Cell<'static>)>, last: u32| {
        let is_over = at.as_ref().is_none_or(|((row, _), _)| *row != line) && !cells.is_empty();
        let goes_on =
            !is_over || take((line as u64 + 1, std::mem::take(&mut cells), u64::from(last) + 1));
        if let Some(((row, column), cell)) = at.filter(|((_, column), _)| *column < MAX_COLUMNS) {
            cells.resize(cells.len().max(column + 1), Cell::Typed("".into()));
            (line, cells[column]) = (row, cell);
        }
        goes_on
    };
    if let Sheets::Xlsx(book) = book {
        let uncomputed = uncomputed(book, sheet)?;
        let mut reader = book.worksheet_cells_reader(sheet)?;
        let last = reader.dimensions().end.0;
        while let Some((found, style)) = reader.next_cell_with_style_id()? {
            let format = reader.styles().get(style).and_then(|style| style.number_format.as_ref());
            let ((row, column), data) = (found.get_position(), found.get_value().clone().into());
            let cell = match uncomputed.binary_search(&(row, column)) {
                Ok(_) => Cell::Faulty(UNCOMPUTED.into()),
                Err(_) => cell(data, format.map_or("", |format| &format.format_code)),
            };
            if !cell.is_blank() && !put(Some(((row as usize, column as usize), cell)), last) {
                return Ok(());
            }
        }
        put(None, last);
    } else {
        let range = book.worksheet_range(sheet)?;
        let ((top, left), (last, _)) = range.start().zip(range.end()).unwrap_or_default();
        for (row, column, data) in range.used_cells() {
            let at = (top as usize + row, left as usize + column);
            if !put(Some((at, cell(data.clone(), ""))), last) {
                return Ok(());
            }
        }
        put(None, last);
    }
    Ok(())
}

/// The cells whose formula has no stored result, as when a script has written the workbook.
fn uncomputed(
    book: &mut Xlsx<BufReader<File>>,
    sheet: &str,
) -> Result<Vec<(u32, u32)>, calamine::Error> {
    let (mut reader, mut found) = (book.worksheet_cells_reader(sheet)?, Vec::new());
    // Damage is met again by the reading proper, which can say where it is.
    while let Ok(Some(cell)) = reader.next_cell_with_formula() {
        found.extend((cell.formula.is_some() && cell.value == DataRef::Empty).then_some(cell.pos));
    }
    found.sort_unstable();
    Ok(found)
}

/// A cell as its owner sees it, with dates in ISO 8601.
fn cell(data: Data, format: &str) -> Cell<'static> {
    let moment = |at: NaiveDateTime| dates::iso(at.date(), at.time());
    let exact = match data {
        Data::Empty => return Cell::Typed("".into()),
        Data::String(text) => return Cell::Typed(text.into()),
        Data::Error(error) => return Cell::Faulty(format!("its formula gives {error}; mend that")),
        Data::Int(whole) => return cell(Data::Float(whole as f64), format),
        Data::Float(value) if let Some(currency) = prices::currency_in(format) => {
            return Cell::Money(number(value, format), currency);
        }
        Data::Float(value) => number(value, format),
        Data::Bool(truth) => truth.to_string(),
        Data::DateTimeIso(text) => text.parse().map_or(text, moment),
        Data::DurationIso(text) => text,
        Data::DateTime(time) if time.is_duration() || (0.0..1.0).contains(&time.as_f64()) => {
            let seconds = (time.as_f64() * 86_400.0).round() as u64;
            format!("{:02}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60)
        }
        Data::DateTime(time) => match time.as_datetime() {
            Some(at) if ["yyyy", "yy"].contains(&&*format.to_lowercase()) => {
                at.format("%Y").to_string()
            }
            Some(at) if format.contains("yy") && !format.contains(['d', 'D', 'h']) => {
                at.format("%Y-%m").to_string()
            }
            Some(at) => moment(at),
            None => return Cell::Faulty("its date is not in the calendar; mend that".into()),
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
        let why = match self.thread.take().map(JoinHandle::join) {
            None | Some(Ok(Ok(()))) => return Ok(None),
            Some(Ok(Err(why))) => why.to_string(),
            Some(Err(_)) => "its reader has given up".to_owned(),
        };
        let line = self.progress.0;
        Err(self.input.unusable(format!("it is damaged after line {line} ({why}): save it again")))
    }

    fn progress(&self) -> (u64, u64) {
        self.progress
    }

    fn understanding(&self) -> Understanding {
        self.understanding.clone()
    }
}
