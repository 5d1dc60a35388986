//! Reads JSON: a list of records, an object that holds such a list, or a sequence of records.

mod record;
mod scanner;

use std::io::{BufRead, BufReader, Cursor, Read};

use axep_core::object::{DUBLIN_CORE, field_name};
pub use record::json_row;
use scanner::Scanner;

use super::encoding::DecodedText;
use super::input::{Input, ReadProgress};
use super::{CatalogEntry, EntryLocation, EntrySource, Interpretation, RowBuilder};
use crate::error::CatalogError;
use crate::row::ParsedRecord;
use crate::values::ParseContext;

/// The keys under which an object holds its list of records.
const RECORD_LIST_KEYS: [&str; 8] =
    ["records", "hits", "items", "data", "rows", "results", "objects", "entries"];

#[derive(Clone, Copy, PartialEq, Eq)]
enum JsonLayout {
    /// JSON Lines. A malformed line does not affect the others.
    Lines,
    /// Records one after another, or a single one.
    Sequence,
    List {
        is_wrapped: bool,
    },
    Ended,
}

pub struct JsonSource {
    input: Input,
    scanner: Scanner<BufReader<Box<dyn Read + Send>>>,
    layout: JsonLayout,
    /// Whether the records share one line, so that a line number would not locate them.
    is_one_line: bool,
    records: u64,
    row_builder: RowBuilder,
    read_progress: ReadProgress,
    interpretation: Interpretation,
}

/// If an object with a list of records follows, enters that list. Returns its key, and whether an
/// earlier key is a metadata field.
fn enter_wrapper(scanner: &mut Scanner<impl BufRead>) -> Option<(String, bool)> {
    scanner.skip(b'{').ok()?.then_some(())?;
    let mut has_fields = false;
    loop {
        let key: String = serde_json::from_slice(&scanner.value().ok()?).ok()?;
        scanner.skip(b':').ok()?.then_some(())?;
        if RECORD_LIST_KEYS.contains(&key.to_lowercase().as_str()) && scanner.skip(b'[').ok()? {
            return matches!(scanner.peek().ok()?, Some(b'{' | b']')).then_some((key, has_fields));
        }
        has_fields |= DUBLIN_CORE.contains(&field_name(&key).as_str());
        scanner.value().ok()?;
        scanner.skip(b',').ok()?.then_some(())?;
    }
}

/// Whether `key` is one of [`RECORD_LIST_KEYS`] and `value` is a list of objects.
fn is_second_list(key: &[u8], value: &[u8]) -> bool {
    let key = serde_json::from_slice::<String>(key).unwrap_or_default().to_lowercase();
    let mut tokens = value.iter().filter(|byte| !byte.is_ascii_whitespace());
    RECORD_LIST_KEYS.contains(&key.as_str())
        && [tokens.next(), tokens.next()] == [Some(&b'['), Some(&b'{')]
}

impl JsonSource {
    pub fn open(
        input: &Input,
        text: DecodedText,
        context: &ParseContext,
    ) -> Result<Self, CatalogError> {
        let DecodedText { reader: mut text, read_progress, mut interpretation } = text;
        let start = input.head(&mut text)?;
        let mut lines = start.trim_ascii().split(|b| b"\r\n".contains(b)).map(<[u8]>::trim_ascii);
        let first = lines.next().unwrap_or_default();
        let is_one_line = lines.next().is_none();
        let is_whole_line = first.starts_with(b"{") && first.ends_with(b"}") && !is_one_line;
        let layout = if matches!(&*input.extension(), "jsonl" | "ndjson")
            && first.len() > 1
            && !first.starts_with(b"[")
            || is_whole_line
        {
            JsonLayout::Lines
        } else if first.starts_with(b"[") {
            JsonLayout::List { is_wrapped: false }
        } else if let Some((key, has_fields)) = enter_wrapper(&mut Scanner::new(&start[..])) {
            let note =
                format!("the records are those under {key:?}; the fields beside it are ignored");
            interpretation.notes.extend(has_fields.then_some(note));
            JsonLayout::List { is_wrapped: true }
        } else {
            JsonLayout::Sequence
        };
        let name = if layout == JsonLayout::Lines { "JSON Lines" } else { "JSON" };
        interpretation.format = format!("{name}, {}", interpretation.format);
        let text: Box<dyn Read + Send> = Box::new(Cursor::new(start).chain(text));
        let mut scanner = Scanner::new(BufReader::new(text));
        match layout {
            JsonLayout::List { is_wrapped: true } => drop(enter_wrapper(&mut scanner)),
            JsonLayout::List { .. } => drop(scanner.skip(b'[').map_err(|e| input.unreadable(e))?),
            _ => {}
        }
        let input = input.clone();
        let row_builder = RowBuilder::new(context);
        let is_one_line = is_one_line && matches!(layout, JsonLayout::List { .. });
        Ok(Self {
            input,
            scanner,
            layout,
            is_one_line,
            records: 0,
            row_builder,
            read_progress,
            interpretation,
        })
    }

    /// The line and the text of the next record.
    fn next_text(&mut self) -> std::io::Result<Option<(u64, Vec<u8>)>> {
        let scanner = &mut self.scanner;
        if let JsonLayout::List { is_wrapped } = self.layout {
            scanner.skip(b',')?;
            if scanner.skip(b']')? {
                let mut key = Vec::new();
                while is_wrapped && !scanner.skip(b'}')? {
                    if !(scanner.skip(b',')? || scanner.skip(b':')?) {
                        let value = scanner.value()?;
                        if is_second_list(&key, &value) {
                            return Err(scanner::syntax_error(
                                "a second list of records follows the first",
                            ));
                        }
                        key = value;
                    }
                }
                self.layout = JsonLayout::Ended;
            }
        }
        let next = scanner.peek()?;
        let line = scanner.line();
        match (self.layout, next) {
            (JsonLayout::Lines | JsonLayout::Sequence | JsonLayout::Ended, None) => Ok(None),
            (JsonLayout::Ended, _) => {
                Err(scanner::syntax_error("something follows the list of records"))
            }
            (JsonLayout::Lines, _) => Ok(Some((line, scanner.rest_of_line()?))),
            _ => Ok(Some((line, scanner.value()?))),
        }
    }
}

impl EntrySource for JsonSource {
    fn next_entry(&mut self) -> Result<Option<CatalogEntry>, CatalogError> {
        let next = self.next_text().map_err(|error| match error.kind() {
            std::io::ErrorKind::InvalidData => {
                let line = self.scanner.value_line();
                self.input.unusable(format!("line {line}: {error}; fix the JSON"))
            }
            _ => self.input.unreadable(error),
        });
        let Some((line, text)) = next? else { return Ok(None) };
        self.records += 1;
        let start = if self.is_one_line {
            EntryLocation::Record(self.records)
        } else {
            EntryLocation::Line(line)
        };
        let item = match str::from_utf8(&text) {
            Ok(text) => json_row(text, &mut self.row_builder),
            Err(_) => ParsedRecord::rejection("it is not valid UTF-8"),
        };
        Ok(Some(CatalogEntry { location: start, item }))
    }

    fn progress(&self) -> (u64, u64) {
        self.read_progress.progress()
    }

    fn interpretation(&self) -> Interpretation {
        self.row_builder.interpretation(self.interpretation.clone())
    }
}
