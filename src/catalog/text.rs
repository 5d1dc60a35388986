//! The text under a table: its encoding, its line ends and what separates its cells.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, Cursor, Read};
use std::path::Path;
use std::sync::{Arc, Mutex};

use encoding_rs_io::DecodeReaderBytesBuilder;

use super::CatalogError;
use crate::tasks::lock;

/// Enough of a file to hold its header.
const SNIFFED_BYTES: u64 = 64 << 10;

/// Files that people mistake for CSV, by how they start.
const OTHER_KINDS: [(&[u8], &str); 6] = [
    (b"\x1f\x8b", "it is compressed; unpack it with gunzip first"),
    (b"PK\x03\x04", "it is a workbook or a ZIP archive; save the sheet as CSV (UTF-8)"),
    (b"\xd0\xcf\x11\xe0", "it is a workbook; save the sheet as CSV (UTF-8)"),
    (b"<", "it is XML or HTML; save the records as CSV (UTF-8)"),
    (b"{", "it is JSON; save the records as CSV (UTF-8)"),
    (b"[", "it is JSON; save the records as CSV (UTF-8)"),
];

type Reader = csv::Reader<Box<dyn Read + Send>>;

/// Opens a table in UTF-8, or in UTF-16 with a byte-order mark.
pub fn open(path: &Path) -> Result<(Reader, Lines), CatalogError> {
    let unreadable = |error| CatalogError::Read(path.to_owned(), error);
    let unusable = |why: &str| Err(CatalogError::Unusable(path.to_owned(), why.to_owned()));
    let file = File::open(path).map_err(unreadable)?;
    let mut text = DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(file);
    let mut start = Vec::new();
    (&mut text).take(SNIFFED_BYTES).read_to_end(&mut start).map_err(unreadable)?;
    if let Some((_, why)) = OTHER_KINDS.iter().find(|(magic, _)| start.starts_with(magic)) {
        return unusable(why);
    }
    if start.contains(&0) {
        return unusable("it is not text, or is UTF-16 without its mark; save it as CSV (UTF-8)");
    }
    let separator = match start[..] {
        // Excel's hint. Its line is left blank, so that lines keep their numbers.
        [b's', b'e', b'p', b'=', separator, b'\r' | b'\n', ..] => {
            start.drain(..5);
            separator
        }
        _ => likeliest_separator(&start),
    };
    let lines = Lines::default();
    let counted =
        Counted { text: Cursor::new(start).chain(text), offset: 0, last: 0, lines: lines.clone() };
    let mut builder = csv::ReaderBuilder::new();
    builder.has_headers(false).flexible(true).delimiter(separator);
    Ok((builder.from_reader(Box::new(counted) as Box<dyn Read + Send>), lines))
}

/// The separator that splits the first line that is not blank into the most cells.
fn likeliest_separator(start: &[u8]) -> u8 {
    let cells = |separator: &u8| {
        let mut builder = csv::ReaderBuilder::new();
        let mut reader =
            builder.has_headers(false).flexible(true).delimiter(*separator).from_reader(start);
        let header = reader.byte_records().flatten().find(|cells| !super::is_blank(cells));
        header.map_or(0, |cells| cells.len())
    };
    [b'|', b'\t', b';', b','].into_iter().max_by_key(cells).unwrap_or(b',')
}

/// Gives rows the line numbers that an editor shows. The CSV reader's own count is off after blank
/// lines and CRLF, and does not see CR at all.
#[derive(Clone, Default)]
pub struct Lines(Arc<Mutex<Starts>>);

#[derive(Default)]
struct Starts {
    /// Line ends that have been read.
    ended: u64,
    /// The offset and the number of each line with text that no row has passed yet.
    ahead: VecDeque<(u64, u64)>,
}

impl Lines {
    /// The line that a row starts on. Rows have to be asked for in order.
    pub fn of(&mut self, row: &csv::ByteRecord) -> u64 {
        let (offset, mut starts) = (row.position().map_or(0, csv::Position::byte), lock(&self.0));
        while starts.ahead.pop_front_if(|(start, _)| *start < offset).is_some() {}
        starts.ahead.front().map_or(starts.ended, |(_, line)| *line)
    }
}

struct Counted<R> {
    text: R,
    offset: u64,
    last: u8,
    lines: Lines,
}

impl<R: Read> Read for Counted<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.text.read(buffer)?;
        let starts = &mut *lock(&self.lines.0);
        for &byte in &buffer[..read] {
            match (self.last, byte) {
                (b'\r', b'\n') => {}
                (_, b'\r' | b'\n') => starts.ended += 1,
                (0 | b'\r' | b'\n', _) => starts.ahead.push_back((self.offset, starts.ended + 1)),
                _ => {}
            }
            (self.offset, self.last) = (self.offset + 1, byte);
        }
        Ok(read)
    }
}
