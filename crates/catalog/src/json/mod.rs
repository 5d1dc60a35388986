//! JSON: a list of records, an object that holds such a list, or one record after another.

mod record;
mod scanner;

use std::io::{BufRead, BufReader, Cursor, Read};

use axep_core::object::{DUBLIN_CORE, field_name};
pub use record::json_row;
use scanner::Scanner;

use super::encoding::Text;
use super::input::{Gauge, Input};
use super::{CatalogError, Entry, Item, Named, Place, Reading, Source, Understanding};

/// The keys under which an object holds its list of records.
const LISTS: [&str; 8] =
    ["records", "hits", "items", "data", "rows", "results", "objects", "entries"];

#[derive(Clone, Copy, PartialEq, Eq)]
enum Shape {
    /// JSON Lines. A broken line spoils no other.
    Lines,
    /// Records one after another, or a single one.
    Sequence,
    List {
        is_wrapped: bool,
    },
    Ended,
}

pub struct Json {
    input: Input,
    scanner: Scanner<BufReader<Box<dyn Read + Send>>>,
    shape: Shape,
    /// Whether the first record's line has others too, so that its number tells nothing.
    is_one_line: bool,
    records: u64,
    named: Named,
    gauge: Gauge,
    understanding: Understanding,
}

/// Moves into the list of records of an object, if that is what follows, and gives its key. Says too
/// whether a key before it names a field.
fn enter_wrapper(scanner: &mut Scanner<impl BufRead>) -> Option<(String, bool)> {
    scanner.skip(b'{').ok()?.then_some(())?;
    let mut has_fields = false;
    loop {
        let key: String = serde_json::from_slice(&scanner.value().ok()?).ok()?;
        scanner.skip(b':').ok()?.then_some(())?;
        if LISTS.contains(&key.to_lowercase().as_str()) && scanner.skip(b'[').ok()? {
            return matches!(scanner.peek().ok()?, Some(b'{' | b']')).then_some((key, has_fields));
        }
        has_fields |= DUBLIN_CORE.contains(&field_name(&key).as_str());
        scanner.value().ok()?;
        scanner.skip(b',').ok()?.then_some(())?;
    }
}

/// Whether this is a key for records with a list of objects after it.
fn is_second_list(key: &[u8], value: &[u8]) -> bool {
    let key = serde_json::from_slice::<String>(key).unwrap_or_default().to_lowercase();
    let mut marks = value.iter().filter(|byte| !byte.is_ascii_whitespace());
    LISTS.contains(&key.as_str()) && [marks.next(), marks.next()] == [Some(&b'['), Some(&b'{')]
}

impl Json {
    pub fn open(input: &Input, text: Text, reading: &Reading) -> Result<Self, CatalogError> {
        let Text { reader: mut text, gauge, mut understanding } = text;
        let start = input.head(&mut text)?;
        let mut lines = start.trim_ascii().split(|b| b"\r\n".contains(b)).map(<[u8]>::trim_ascii);
        let first = lines.next().unwrap_or_default();
        let is_one_line = lines.next().is_none();
        let is_whole_line = first.starts_with(b"{") && first.ends_with(b"}") && !is_one_line;
        let shape = if matches!(&*input.extension(), "jsonl" | "ndjson")
            && first.len() > 1
            && !first.starts_with(b"[")
            || is_whole_line
        {
            Shape::Lines
        } else if first.starts_with(b"[") {
            Shape::List { is_wrapped: false }
        } else if let Some((key, has_fields)) = enter_wrapper(&mut Scanner::new(&start[..])) {
            let note = format!(
                "the records are those under {key:?}; the fields beside that are passed over"
            );
            understanding.notes.extend(has_fields.then_some(note));
            Shape::List { is_wrapped: true }
        } else {
            Shape::Sequence
        };
        let name = if shape == Shape::Lines { "JSON Lines" } else { "JSON" };
        understanding.format = format!("{name}, {}", understanding.format);
        let text: Box<dyn Read + Send> = Box::new(Cursor::new(start).chain(text));
        let mut scanner = Scanner::new(BufReader::new(text));
        match shape {
            Shape::List { is_wrapped: true } => drop(enter_wrapper(&mut scanner)),
            Shape::List { .. } => drop(scanner.skip(b'[').map_err(|e| input.unreadable(e))?),
            _ => {}
        }
        let (input, named) = (input.clone(), Named::new(reading));
        let is_one_line = is_one_line && matches!(shape, Shape::List { .. });
        Ok(Self { input, scanner, shape, is_one_line, records: 0, named, gauge, understanding })
    }

    /// The line and the text of the next record.
    fn next_text(&mut self) -> std::io::Result<Option<(u64, Vec<u8>)>> {
        let scanner = &mut self.scanner;
        if let Shape::List { is_wrapped } = self.shape {
            scanner.skip(b',')?;
            if scanner.skip(b']')? {
                let mut key = Vec::new();
                while is_wrapped && !scanner.skip(b'}')? {
                    if !(scanner.skip(b',')? || scanner.skip(b':')?) {
                        let value = scanner.value()?;
                        if is_second_list(&key, &value) {
                            return Err(scanner::broken(
                                "a second list of records follows the first",
                            ));
                        }
                        key = value;
                    }
                }
                self.shape = Shape::Ended;
            }
        }
        let (next, line) = (scanner.peek()?, scanner.line());
        match (self.shape, next) {
            (Shape::Lines | Shape::Sequence | Shape::Ended, None) => Ok(None),
            (Shape::Ended, _) => Err(scanner::broken("something follows the list of records")),
            (Shape::Lines, _) => Ok(Some((line, scanner.rest_of_line()?))),
            _ => Ok(Some((line, scanner.value()?))),
        }
    }
}

impl Source for Json {
    fn next_entry(&mut self) -> Result<Option<Entry>, CatalogError> {
        let next = self.next_text().map_err(|error| match error.kind() {
            std::io::ErrorKind::InvalidData => {
                let line = self.scanner.value_line();
                self.input.unusable(format!("line {line}: {error}; mend the JSON"))
            }
            _ => self.input.unreadable(error),
        });
        let Some((line, text)) = next? else { return Ok(None) };
        self.records += 1;
        let place = if self.is_one_line { Place::Record(self.records) } else { Place::Line(line) };
        let item = match str::from_utf8(&text) {
            Ok(text) => json_row(text, &mut self.named),
            Err(_) => Item::refusal("it is not UTF-8, as the rest of the file is"),
        };
        Ok(Some(Entry { place, item }))
    }

    fn progress(&self) -> (u64, u64) {
        self.gauge.progress()
    }

    fn understanding(&self) -> Understanding {
        self.named.understanding(self.understanding.clone())
    }
}
