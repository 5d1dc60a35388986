//! CSV and its kin: what separates the cells, and on which line each row starts.

use std::collections::VecDeque;
use std::io::{self, Cursor, Read};
use std::iter;

use super::encoding::Text;
use super::input::{Gauge, Input};
use super::table::{Grid, HEADER_WITHIN, Line, find_header};
use super::{CatalogError, Cell, Reading, Understanding};

/// Of two that fit equally well, the later is taken.
const SEPARATORS: [(u8, &str); 4] =
    [(b'|', "bars"), (b'\t', "tabs"), (b';', "semicolons"), (b',', "commas")];

/// Far more than a record may hold. It keeps a stray quote from filling the memory.
pub const MAX_ROW_BYTES: u64 = 16 << 20;

const UNCLOSED: &str = "a quote is not closed, so the lines after it are part of this row";

pub struct Delimited {
    input: Input,
    reader: csv::Reader<Watched>,
    cells: csv::ByteRecord,
    gauge: Gauge,
    understanding: Understanding,
}

fn reader<R: Read>(text: R, separator: u8) -> csv::Reader<R> {
    let mut builder = csv::ReaderBuilder::new();
    builder.has_headers(false).flexible(true).delimiter(separator).from_reader(text)
}

impl Delimited {
    pub fn open(input: &Input, text: Text, reading: &Reading) -> Result<Self, CatalogError> {
        let Text { reader: mut text, gauge, mut understanding } = text;
        let mut start = input.head(&mut text)?;
        let first_line = start.split(|byte| b"\r\n".contains(byte)).next().unwrap_or_default();
        let separator = match *first_line.to_ascii_lowercase() {
            // Excel's hint. Its line is left blank, so that lines keep their numbers.
            [b's', b'e', b'p', b'=', separator, ref rest @ ..]
            | [b'"', b's', b'e', b'p', b'=', separator, b'"', ref rest @ ..]
                if rest.iter().all(|byte| [separator, b' '].contains(byte)) =>
            {
                start.drain(..first_line.len());
                separator
            }
            _ => likeliest_separator(&start, reading),
        };
        let name = SEPARATORS.iter().find(|(known, _)| *known == separator).map(|(_, name)| name);
        let name = name.map_or(format!("{:?}", char::from(separator)), |name| name.to_string());
        understanding.format = format!("CSV with {name}, {}", understanding.format);
        let watched = Watched {
            text: Box::new(Cursor::new(start).chain(text)),
            separator,
            state: State::default(),
        };
        let (reader, cells) = (reader(watched, separator), csv::ByteRecord::new());
        Ok(Self { input: input.clone(), reader, cells, gauge, understanding })
    }
}

/// The separator that gives the header with the most known names, or else with the most cells.
fn likeliest_separator(start: &[u8], reading: &Reading) -> u8 {
    let start = String::from_utf8_lossy(start);
    let fit = |separator: &u8| {
        let lines = reader(start.as_bytes(), *separator).into_records().flatten();
        let lines = lines.filter(|cells| !cells.as_slice().trim().is_empty());
        let lines: Vec<_> = lines.take(HEADER_WITHIN).collect();
        let lines: Vec<Vec<_>> = lines.iter().map(|cells| cells.iter().collect()).collect();
        find_header(&lines, reading).map(|(at, known)| (known, lines[at].len()))
    };
    SEPARATORS.into_iter().map(|(separator, _)| separator).max_by_key(fit).unwrap_or(b',')
}

impl Grid for Delimited {
    fn next_line(&mut self) -> Result<Option<Line<'_>>, CatalogError> {
        let (start, read) =
            (self.reader.position().byte(), self.reader.read_byte_record(&mut self.cells));
        let end = self.reader.position().byte();
        let state = &mut self.reader.get_mut().state;
        let line = state.line_at(start);
        match read {
            Err(_) if state.offset - state.row_start > MAX_ROW_BYTES => {
                let why = format!("line {line}: the row does not end; close its quote");
                return Err(self.input.unusable(why));
            }
            Err(error) => return Err(self.input.unreadable(error.into())),
            Ok(false) => return Ok(None),
            Ok(true) => state.row_start = end,
        }
        if state.unclosed.front().is_some_and(|at| *at < end) {
            state.unclosed.retain(|at| *at >= end);
            state.literal.retain(|(at, ..)| *at >= end);
            return Ok(Some((line, Err(UNCLOSED.into()))));
        }
        let quotes = Vec::from_iter(iter::from_fn(|| state.literal.pop_front_if(|it| it.0 < end)));
        let is_tabbed = self.reader.get_ref().separator == b'\t';
        let cell = |(number, bytes)| match str::from_utf8(bytes) {
            // Many programs write a quote into a table with tabs just as it is.
            Ok(text) if is_tabbed && text.contains('\t') && text.contains(['\r', '\n']) => {
                Cell::Faulty(UNCLOSED.into())
            }
            Ok(text) => {
                let quoted = quotes.iter().find(|(_, cell, _)| *cell == number);
                match quoted.and_then(|(.., length)| text.split_at_checked(*length)) {
                    Some((quoted, rest)) => Cell::Typed(format!("\"{quoted}\"{rest}").into()),
                    None => Cell::Typed(text.into()),
                }
            }
            Err(_) => Cell::Faulty(
                "it is not UTF-8, as the rest of the file is; type it again, or give --encoding"
                    .into(),
            ),
        };
        Ok(Some((line, Ok(self.cells.iter().enumerate().map(cell).collect()))))
    }

    fn progress(&self) -> (u64, u64) {
        self.gauge.progress()
    }

    fn understanding(&self) -> Understanding {
        self.understanding.clone()
    }
}

/// Watches the text go by for what the CSV reader does not tell: the line numbers that an editor
/// shows, and quotes that swallow the rows after them.
struct Watched {
    text: Box<dyn Read + Send>,
    separator: u8,
    state: State,
}

#[derive(Default)]
struct State {
    offset: u64,
    last: u8,
    /// Where the row starts that is being read.
    row_start: u64,
    /// Line ends that have been read.
    ended: u64,
    /// The offset and the number of each line with text that no row has passed yet.
    ahead: VecDeque<(u64, u64)>,
    quoting: Quoting,
    /// Offsets within cells that run over lines and are not closed as a cell is.
    unclosed: VecDeque<u64>,
    /// The number of the cell within its row, and the bytes between its quotes so far.
    cell: usize,
    quoted: usize,
    /// Those two, after an offset, for cells such as `"Heroes" (live)`, whose quotes are text.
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

impl State {
    /// The line of the row that is read from `offset`. Rows have to be asked for in order.
    fn line_at(&mut self, offset: u64) -> u64 {
        while self.ahead.pop_front_if(|(start, _)| *start < offset).is_some() {}
        self.ahead.front().map_or(self.ended, |(_, line)| *line)
    }

    fn pass(&mut self, byte: u8, separator: u8) {
        match (self.last, byte) {
            (b'\r', b'\n') => {}
            (_, b'\r' | b'\n') => self.ended += 1,
            (0 | b'\r' | b'\n', _) => self.ahead.push_back((self.offset, self.ended + 1)),
            _ => {}
        }
        self.quoting = match (self.quoting, byte) {
            (Quoting::CellStart, b'"') => Quoting::Quoted(self.ended),
            (Quoting::Quoted(since), b'"') => Quoting::AfterQuote(since),
            (Quoting::Quoted(since), _) | (Quoting::AfterQuote(since), b'"') => {
                self.quoted += 1;
                Quoting::Quoted(since)
            }
            _ if byte == separator || byte == b'\r' || byte == b'\n' => {
                (self.cell, self.quoted) = (if byte == separator { self.cell + 1 } else { 0 }, 0);
                Quoting::CellStart
            }
            (Quoting::AfterQuote(since) | Quoting::Closed(since), b' ') => Quoting::Closed(since),
            (Quoting::AfterQuote(since) | Quoting::Closed(since), _) => {
                match since < self.ended {
                    true => self.unclosed.push_back(self.offset),
                    false => self.literal.push_back((self.offset, self.cell, self.quoted)),
                }
                Quoting::Unquoted
            }
            _ => Quoting::Unquoted,
        };
        (self.offset, self.last) = (self.offset + 1, byte);
    }
}

impl Read for Watched {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let state = &mut self.state;
        if state.offset - state.row_start > MAX_ROW_BYTES {
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        let read = self.text.read(buffer)?;
        buffer[..read].iter().for_each(|byte| state.pass(*byte, self.separator));
        if let (0, Quoting::Quoted(_)) = (read, state.quoting) {
            state.unclosed.push_back(state.offset - 1);
            state.quoting = Quoting::CellStart;
        }
        Ok(read)
    }
}
