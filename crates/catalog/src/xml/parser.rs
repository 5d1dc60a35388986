//! XML as a stream of elements that are known by their namespace. No DTD is read, and so no entity.

use std::io::{self, BufRead, BufReader, Read};

use quick_xml::escape::resolve_xml_entity;
use quick_xml::events::{BytesStart, Event};
use quick_xml::name::ResolveResult;
use quick_xml::{NsReader, XmlVersion};

/// Of one tag or run of text, and of all that is kept of one record.
const MAX_BYTES: usize = 8 << 20;

/// What a value costs beside its text.
const VALUE_BYTES: usize = 64;

const MAX_DEPTH: usize = 100;

/// Characters of a message that are passed on, since it may quote the input.
const MAX_MESSAGE_CHARS: usize = 200;

/// A document that cannot be read any further.
#[derive(Debug, thiserror::Error)]
#[error("line {line}: {why}")]
pub struct XmlError {
    line: u64,
    why: String,
}

pub type Parsed<T> = Result<T, XmlError>;

/// The namespaces that mean something here.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Space {
    Oai,
    OaiDc,
    Dc,
    DcTerms,
    Didl,
    Dii,
    Rdf,
    Export,
    Other,
}

impl Space {
    fn of(uri: &str) -> Self {
        // Documents that people have written are loose about both.
        let bare = uri.split_once("://").map_or(uri, |(_scheme, rest)| rest).trim_end_matches('/');
        match bare {
            "www.openarchives.org/OAI/2.0" => Self::Oai,
            "www.openarchives.org/OAI/2.0/oai_dc" => Self::OaiDc,
            "purl.org/dc/elements/1.1" | "purl.org/dc/elements/1.0" => Self::Dc,
            "purl.org/dc/terms" => Self::DcTerms,
            "urn:mpeg:mpeg21:2002:02-DIDL-NS" | "urn:mpeg:mpeg21:2002:01-DIDL-NS" => Self::Didl,
            "urn:mpeg:mpeg21:2002:01-DII-NS" => Self::Dii,
            "www.w3.org/1999/02/22-rdf-syntax-ns#" => Self::Rdf,
            super::writer::EXPORT => Self::Export,
            _ => Self::Other,
        }
    }
}

/// The start of an element.
pub struct Tag {
    pub space: Space,
    pub name: String,
    pub line: u64,
    /// By their local names.
    attributes: Vec<(String, String)>,
}

impl Tag {
    pub fn id(&self) -> (Space, &str) {
        (self.space, &self.name)
    }

    /// Its value, unless that is blank.
    pub fn attribute(&self, name: &str) -> Option<&str> {
        let (_, value) = self.attributes.iter().find(|(known, _)| known == name)?;
        Some(value.trim()).filter(|value| !value.is_empty())
    }
}

enum Step {
    Start(Tag),
    Text(String),
    End,
}

pub struct Parser<R> {
    reader: NsReader<Counted<R>>,
    buffer: Vec<u8>,
    /// The name and line of each element that is open.
    open: Vec<(String, u64)>,
    /// Since the record began: the bytes given out, and the first thing that spoils it.
    spent: usize,
    fault: Option<String>,
}

impl<R: Read> Parser<R> {
    /// `text` is UTF-8.
    pub fn new(text: R) -> Self {
        let counted = Counted { text: BufReader::new(text), line: 1, last: 0, in_event: 0 };
        let mut reader = NsReader::from_reader(counted);
        reader.config_mut().expand_empty_elements = true;
        Self { reader, buffer: Vec::new(), open: Vec::new(), spent: 0, fault: None }
    }

    /// How many elements are open.
    pub fn depth(&self) -> usize {
        self.open.len()
    }

    /// The next element at any depth within the one that is open at `depth`, or with 0 in the
    /// document. Text on the way is passed over without being held, however long it is.
    pub fn within(&mut self, depth: usize) -> Parsed<Option<Tag>> {
        while self.depth() >= depth {
            let line = self.line();
            self.reader.get_mut().pass_text().map_err(|error| XmlError::new(line, error))?;
            match self.step()? {
                Some(Step::Start(tag)) => return Ok(Some(tag)),
                Some(_) => {}
                None => break,
            }
        }
        Ok(None)
    }

    /// Goes to the end of the element that is open at `depth`.
    pub fn leave(&mut self, depth: usize) -> Parsed<()> {
        while self.within(depth)?.is_some() {}
        Ok(())
    }

    /// Passes over the element that has just started.
    pub fn skip(&mut self) -> Parsed<()> {
        self.leave(self.depth())
    }

    /// All text of the element that has just started.
    pub fn text(&mut self) -> Parsed<String> {
        Ok(self.values()?.concat())
    }

    /// The same, in parts if it is a list in RDF.
    pub fn values(&mut self) -> Parsed<Vec<String>> {
        let (depth, mut values, mut value) = (self.depth(), Vec::new(), String::new());
        self.spend(self.open.last().map_or(0, |(name, _)| name.len()) + VALUE_BYTES);
        while self.depth() >= depth {
            match self.step()? {
                Some(Step::Text(text)) if self.spend(text.len()) => value.push_str(&text),
                Some(Step::Start(tag)) => match tag.id() {
                    (Space::Rdf, "li") if self.spend(VALUE_BYTES) => {
                        values.push(std::mem::take(&mut value))
                    }
                    (Space::Export, "char") => {
                        match self.text()?.parse().ok().and_then(char::from_u32) {
                            Some(c) => value.push(c),
                            None => self.spoil("<char> holds no character's number"),
                        }
                    }
                    _ => {}
                },
                _ => {}
            }
        }
        values.push(value);
        Ok(values)
    }

    /// Counts bytes that the record keeps, and says whether it may.
    pub fn spend(&mut self, bytes: usize) -> bool {
        self.spent = self.spent.saturating_add(bytes);
        if self.spent > MAX_BYTES {
            self.spoil(format!("the record is larger than {} MiB", MAX_BYTES >> 20));
        }
        self.spent <= MAX_BYTES
    }

    /// Notes what is wrong with the record. The rest of the document can still be read.
    pub fn spoil(&mut self, why: impl ToString) {
        let line = self.line();
        self.fault.get_or_insert_with(|| format!("{} (line {line})", shortened(why)));
    }

    /// Ends a record, and tells what has spoilt it.
    pub fn take_fault(&mut self) -> Option<String> {
        self.spent = 0;
        self.fault.take()
    }

    fn line(&self) -> u64 {
        self.reader.get_ref().line
    }

    fn step(&mut self) -> Parsed<Option<Step>> {
        let mut buffer = std::mem::take(&mut self.buffer);
        buffer.clear();
        self.reader.get_mut().in_event = 0;
        let line = self.line();
        let step = self.read_step(&mut buffer, line).map_err(|why| XmlError::new(line, why));
        self.buffer = buffer;
        step
    }

    fn read_step(&mut self, buffer: &mut Vec<u8>, line: u64) -> Result<Option<Step>, String> {
        let event = self.reader.read_event_into(buffer).map_err(|error| match error {
            quick_xml::Error::Io(cause) => cause.to_string(),
            quick_xml::Error::Encoding(_) => "it is not UTF-8, as the rest of the file is".into(),
            other => other.to_string().replace("ill-formed document: ", ""),
        })?;
        Ok(Some(match event {
            Event::Start(start) => Step::Start(self.tag(&start, line)?),
            Event::End(_) => {
                self.open.pop();
                Step::End
            }
            Event::Text(text) => Step::Text(text.xml10_content().into_owned()),
            Event::CData(text) => Step::Text(text.xml10_content().into_owned()),
            Event::GeneralRef(name) => {
                let numbered = name.resolve_char_ref().ok().flatten().map(String::from);
                let text = numbered.or_else(|| resolve_xml_entity(&name).map(String::from));
                Step::Text(text.unwrap_or_else(|| {
                    self.spoil(format!("&{}; is not expanded: write the text itself", &*name));
                    String::new()
                }))
            }
            Event::Eof => match self.open.last() {
                Some((name, line)) => {
                    return Err(format!("it ends inside <{name}> of line {line}"));
                }
                None => return Ok(None),
            },
            _ => Step::Text(String::new()),
        }))
    }

    fn tag(&mut self, start: &BytesStart<'_>, line: u64) -> Result<Tag, String> {
        if self.depth() == MAX_DEPTH {
            return Err(format!("it nests deeper than {MAX_DEPTH}"));
        }
        let (space, name) = self.reader.resolver().resolve_element(start.name());
        let space = match space {
            ResolveResult::Bound(uri) => Space::of(uri.into_inner()),
            ResolveResult::Unbound => Space::Other,
            ResolveResult::Unknown(prefix) => {
                return Err(format!("the prefix {prefix}: has no namespace; add xmlns:{prefix}"));
            }
        };
        let mut tag =
            Tag { space, name: name.into_inner().to_owned(), line, attributes: Vec::new() };
        // Looking for repeated attributes takes time by the square of their number.
        for attribute in start.attributes().with_checks(false) {
            let attribute = attribute.map_err(|error| format!("in <{}>, {error}", tag.name))?;
            let name = attribute.key.local_name().into_inner().to_owned();
            match attribute.normalized_value(XmlVersion::Implicit1_0) {
                Ok(value) => tag.attributes.push((name, value.into_owned())),
                Err(error) => self.spoil(format!("in the attribute {name}, {error}")),
            }
        }
        self.open.push((shortened(&tag.name), line));
        Ok(tag)
    }
}

impl XmlError {
    pub fn new(line: u64, why: impl ToString) -> Self {
        Self { line, why: shortened(why) }
    }
}

/// Another's words as part of a message: on one line, and not too long.
pub fn shortened(text: impl ToString) -> String {
    let plain = |c: char| if c.is_control() { ' ' } else { c };
    text.to_string().trim().chars().map(plain).take(MAX_MESSAGE_CHARS).collect()
}

/// Counts lines as an editor does, and bounds what the XML reader holds at once.
struct Counted<R> {
    text: BufReader<R>,
    line: u64,
    last: u8,
    in_event: usize,
}

impl<R: Read> Counted<R> {
    fn pass_text(&mut self) -> io::Result<()> {
        loop {
            let text = self.text.fill_buf()?.iter().take_while(|byte| **byte != b'<').count();
            if text == 0 {
                return Ok(());
            }
            self.consume(text);
        }
    }
}

impl<R: Read> BufRead for Counted<R> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.in_event > MAX_BYTES {
            let why = format!("a tag or a value is longer than {} MiB", MAX_BYTES >> 20);
            return Err(io::Error::other(why));
        }
        self.text.fill_buf()
    }

    fn consume(&mut self, bytes: usize) {
        for &byte in self.text.buffer().iter().take(bytes) {
            self.line += u64::from(byte == b'\r' || byte == b'\n' && self.last != b'\r');
            self.last = byte;
        }
        self.in_event = self.in_event.saturating_add(bytes);
        self.text.consume(bytes);
    }
}

impl<R: Read> Read for Counted<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.fill_buf()?.read(buffer)?;
        self.consume(read);
        Ok(read)
    }
}
