//! Reads CSV and TSV: detects the separator, and tracks the line on which each row starts.

use std::collections::VecDeque;
use std::io::{self, Cursor, Read};
use std::iter;

use super::Interpretation;
use super::encoding::DecodedText;
use super::input::{Input, ReadProgress};
use super::table::{Grid, HEADER_SEARCH_LINES, Line, find_header};
use crate::error::CatalogError;
use crate::values::{Cell, ParseContext};

/// The separators with their names. Of two that fit equally well, the later one wins.
const SEPARATORS: [(u8, &str); 4] =
    [(b'|', "bars"), (b'\t', "tabs"), (b';', "semicolons"), (b',', "commas")];

/// This is far more than a record may hold. It keeps a stray quote from exhausting memory.
pub const MAX_ROW_BYTES: u64 = 16 << 20;

const UNCLOSED_QUOTE: &str = "a quote is not closed, so the lines after it are part of this row";

pub struct Delimited {
    input: Input,
    reader: csv::Reader<LineTracker>,
    cells: csv::ByteRecord,
    read_progress: ReadProgress,
    interpretation: Interpretation,
}

fn reader<R: Read>(text: R, separator: u8) -> csv::Reader<R> {
    let mut builder = csv::ReaderBuilder::new();
    builder.has_headers(false).flexible(true).delimiter(separator).from_reader(text)
}

impl Delimited {
    pub fn open(
        input: &Input,
        text: DecodedText,
        context: &ParseContext,
    ) -> Result<Self, CatalogError> {
        let DecodedText { reader: mut text, read_progress, mut interpretation } = text;
        let mut start = input.head(&mut text)?;
        let first_line = start.split(|byte| b"\r\n".contains(byte)).next().unwrap_or_default();
        let separator = match *first_line.to_ascii_lowercase() {
            // This is Excel's `sep=` line. It is left blank, so that lines keep their numbers.
            [b's', b'e', b'p', b'=', separator, ref rest @ ..]
            | [b'"', b's', b'e', b'p', b'=', separator, b'"', ref rest @ ..]
                if rest.iter().all(|byte| [separator, b' '].contains(byte)) =>
            {
                start.drain(..first_line.len());
                separator
            }
            _ => likeliest_separator(&start, context),
        };
        let name = SEPARATORS.iter().find(|(known, _)| *known == separator).map(|(_, name)| name);
        let name = name.map_or(format!("{:?}", char::from(separator)), |name| name.to_string());
        interpretation.format = format!("CSV with {name}, {}", interpretation.format);
        let watched = LineTracker {
            text: Box::new(Cursor::new(start).chain(text)),
            separator,
            state: LineState::default(),
        };
        let reader = reader(watched, separator);
        let cells = csv::ByteRecord::new();
        Ok(Self { input: input.clone(), reader, cells, read_progress, interpretation })
    }
}

/// The separator that gives the header with the most known names, or else with the most cells.
fn likeliest_separator(start: &[u8], context: &ParseContext) -> u8 {
    let start = String::from_utf8_lossy(start);
    let score = |separator: &u8| {
        let lines = reader(start.as_bytes(), *separator).into_records().flatten();
        let lines = lines.filter(|cells| !cells.as_slice().trim().is_empty());
        let lines: Vec<_> = lines.take(HEADER_SEARCH_LINES).collect();
        let lines: Vec<Vec<_>> = lines.iter().map(|cells| cells.iter().collect()).collect();
        find_header(&lines, context).map(|(at, known)| (known, lines[at].len()))
    };
    SEPARATORS.into_iter().map(|(separator, _)| separator).max_by_key(score).unwrap_or(b',')
}

impl Grid for Delimited {
    fn next_line(&mut self) -> Result<Option<Line<'_>>, CatalogError> {
        let start = self.reader.position().byte();
        let read = self.reader.read_byte_record(&mut self.cells);
        let end = self.reader.position().byte();
        let state = &mut self.reader.get_mut().state;
        let line = state.line_at(start);
        match read {
            Err(_) if state.offset - state.row_start > MAX_ROW_BYTES => {
                let cause = format!("line {line}: the row does not end; close its quote");
                return Err(self.input.unusable(cause));
            }
            Err(error) => return Err(self.input.unreadable(error.into())),
            Ok(false) => return Ok(None),
            Ok(true) => state.row_start = end,
        }
        if state.unclosed.front().is_some_and(|at| *at < end) {
            state.unclosed.retain(|at| *at >= end);
            state.literal.retain(|(at, ..)| *at >= end);
            return Ok(Some((line, Err(UNCLOSED_QUOTE.into()))));
        }
        let quotes = Vec::from_iter(iter::from_fn(|| state.literal.pop_front_if(|it| it.0 < end)));
        let is_tsv = self.reader.get_ref().separator == b'\t';
        let cell = |(number, bytes)| match str::from_utf8(bytes) {
            // Many programs write quotes into TSV unescaped, so such a cell has swallowed the rows
            // after it.
            Ok(text) if is_tsv && text.contains('\t') && text.contains(['\r', '\n']) => {
                Cell::Invalid(UNCLOSED_QUOTE.into())
            }
            Ok(text) => {
                let quoted = quotes.iter().find(|(_, cell, _)| *cell == number);
                match quoted.and_then(|(.., length)| text.split_at_checked(*length)) {
                    Some((quoted, rest)) => Cell::Typed(format!("\"{quoted}\"{rest}").into()),
                    None => Cell::Typed(text.into()),
                }
            }
            Err(_) => Cell::Invalid("it is not valid UTF-8; retype it, or give --encoding".into()),
        };
        Ok(Some((line, Ok(self.cells.iter().enumerate().map(cell).collect()))))
    }

    fn progress(&self) -> (u64, u64) {
        self.read_progress.progress()
    }

    fn interpretation(&self) -> Interpretation {
        self.interpretation.clone()
    }
}

/// Scans the text on its way to the CSV reader for what that does not report: the line numbers that
/// an editor shows, and unclosed quotes that swallow the following rows.
struct LineTracker {
    text: Box<dyn Read + Send>,
    separator: u8,
    state: LineState,
}

#[derive(Default)]
struct LineState {
    offset: u64,
    last: u8,
    /// Where the row starts that is being read.
    row_start: u64,
    /// The number of line ends so far.
    line_ends: u64,
    /// The offset and the number of each line with text that no row has passed yet.
    line_starts: VecDeque<(u64, u64)>,
    quoting: Quoting,
    /// Offsets in cells that span lines and are not properly closed.
    unclosed: VecDeque<u64>,
    /// The number of the cell within its row, and the bytes between its quotes so far.
    cell: usize,
    quoted: usize,
    /// The offset, cell number and quoted length of each cell whose quotes are literal text, such
    /// as `"Heroes" (live)`.
    literal: VecDeque<(u64, usize, usize)>,
}

/// The states of a quoted cell hold the number of line ends before it.
#[derive(Clone, Copy, Default)]
enum Quoting {
    #[default]
    CellStart,
    Unquoted,
    Quoted(u64),
    AfterQuote(u64),
    /// Only spaces have followed the closing quote.
    Closed(u64),
}

impl LineState {
    /// The line of the row that is read from `offset`. Rows have to be asked for in order.
    fn line_at(&mut self, offset: u64) -> u64 {
        while self.line_starts.pop_front_if(|(start, _)| *start < offset).is_some() {}
        self.line_starts.front().map_or(self.line_ends, |(_, line)| *line)
    }

    fn advance(&mut self, byte: u8, separator: u8) {
        match (self.last, byte) {
            (b'\r', b'\n') => {}
            (_, b'\r' | b'\n') => self.line_ends += 1,
            (0 | b'\r' | b'\n', _) => self.line_starts.push_back((self.offset, self.line_ends + 1)),
            _ => {}
        }
        self.quoting = match (self.quoting, byte) {
            (Quoting::CellStart, b'"') => Quoting::Quoted(self.line_ends),
            (Quoting::Quoted(since), b'"') => Quoting::AfterQuote(since),
            (Quoting::Quoted(since), _) | (Quoting::AfterQuote(since), b'"') => {
                self.quoted += 1;
                Quoting::Quoted(since)
            }
            _ if byte == separator || byte == b'\r' || byte == b'\n' => {
                self.cell = if byte == separator { self.cell + 1 } else { 0 };
                self.quoted = 0;
                Quoting::CellStart
            }
            (Quoting::AfterQuote(since) | Quoting::Closed(since), b' ') => Quoting::Closed(since),
            (Quoting::AfterQuote(since) | Quoting::Closed(since), _) => {
                if since < self.line_ends {
                    self.unclosed.push_back(self.offset);
                } else {
                    self.literal.push_back((self.offset, self.cell, self.quoted));
                }
                Quoting::Unquoted
            }
            _ => Quoting::Unquoted,
        };
        self.offset += 1;
        self.last = byte;
    }
}

impl Read for LineTracker {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let state = &mut self.state;
        if state.offset - state.row_start > MAX_ROW_BYTES {
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        let read = self.text.read(buffer)?;
        buffer[..read].iter().for_each(|byte| state.advance(*byte, self.separator));
        if read == 0 && matches!(state.quoting, Quoting::Quoted(_)) {
            state.unclosed.push_back(state.offset - 1);
            state.quoting = Quoting::CellStart;
        }
        Ok(read)
    }
}
