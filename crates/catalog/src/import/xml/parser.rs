//! Parses XML as a stream of elements with their namespaces. It reads no DTD, and so expands no
//! custom entity.

use std::io::{self, BufRead, BufReader, Read};

use quick_xml::escape::resolve_xml_entity;
use quick_xml::events::{BytesStart, Event};
use quick_xml::name::ResolveResult;
use quick_xml::{NsReader, XmlVersion};

/// The size limit of one tag or run of text, and of all that is kept of one record.
const MAX_BYTES: usize = 8 << 20;

/// The memory that is charged for a value in addition to its text.
const VALUE_BYTES: usize = 64;

const MAX_DEPTH: usize = 100;

/// The most characters of an error message that are kept. It may quote the input.
const MAX_MESSAGE_CHARS: usize = 200;

/// A document that cannot be read any further.
#[derive(Debug, thiserror::Error)]
#[error("line {line}: {cause}")]
pub struct XmlError {
    line: u64,
    cause: String,
}

pub type XmlResult<T> = Result<T, XmlError>;

/// The namespaces that mean something here.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Namespace {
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

impl Namespace {
    fn of(uri: &str) -> Self {
        // Hand-written documents are careless about the scheme and the trailing slash.
        let bare = uri.split_once("://").map_or(uri, |(_scheme, rest)| rest).trim_end_matches('/');
        match bare {
            "www.openarchives.org/OAI/2.0" => Self::Oai,
            "www.openarchives.org/OAI/2.0/oai_dc" => Self::OaiDc,
            "purl.org/dc/elements/1.1" | "purl.org/dc/elements/1.0" => Self::Dc,
            "purl.org/dc/terms" => Self::DcTerms,
            "urn:mpeg:mpeg21:2002:02-DIDL-NS" | "urn:mpeg:mpeg21:2002:01-DIDL-NS" => Self::Didl,
            "urn:mpeg:mpeg21:2002:01-DII-NS" => Self::Dii,
            "www.w3.org/1999/02/22-rdf-syntax-ns#" => Self::Rdf,
            crate::export::xml::EXPORT => Self::Export,
            _ => Self::Other,
        }
    }
}

/// The start of an element.
#[derive(Clone)]
pub struct Tag {
    pub namespace: Namespace,
    pub name: String,
    pub line: u64,
    /// The attributes, by their local names.
    pub attributes: Vec<(String, String)>,
    /// Its namespace, if that is not one of the known.
    pub foreign_namespace: String,
}

impl Tag {
    /// The start of an element that has been passed, of which only the name is still known.
    pub fn named(name: &str, line: u64) -> Self {
        Self {
            namespace: Namespace::Other,
            name: name.to_owned(),
            line,
            attributes: Vec::new(),
            foreign_namespace: String::new(),
        }
    }

    pub fn id(&self) -> (Namespace, &str) {
        (self.namespace, &self.name)
    }

    /// The value of an attribute, unless it is blank.
    pub fn attribute(&self, name: &str) -> Option<&str> {
        let (_, value) = self.attributes.iter().find(|(known, _)| known == name)?;
        Some(value.trim()).filter(|value| !value.is_empty())
    }
}

pub enum XmlEvent {
    Start(Tag),
    Text(String),
    End,
}

pub struct XmlParser<R> {
    reader: NsReader<LineCounter<R>>,
    buffer: Vec<u8>,
    /// The name and line of each element that is open.
    open: Vec<(String, u64)>,
    /// The bytes that the current record has kept so far.
    record_bytes: usize,
    /// The first error in the current record.
    rejection: Option<String>,
    /// Whether HTML's entities are expanded.
    pub has_html_entities: bool,
}

impl<R: Read> XmlParser<R> {
    /// `text` is UTF-8.
    pub fn new(text: R) -> Self {
        let counted = LineCounter { text: BufReader::new(text), line: 1, last: 0, event_bytes: 0 };
        let mut reader = NsReader::from_reader(counted);
        reader.config_mut().expand_empty_elements = true;
        Self {
            reader,
            buffer: Vec::new(),
            open: Vec::new(),
            record_bytes: 0,
            rejection: None,
            has_html_entities: false,
        }
    }

    /// How many elements are open.
    pub fn depth(&self) -> usize {
        self.open.len()
    }

    /// The next element at any depth inside the one that is open at `depth`, where 0 is the
    /// document. Text on the way is skipped without being buffered, however long it is.
    pub fn next_within(&mut self, depth: usize) -> XmlResult<Option<Tag>> {
        while self.depth() >= depth {
            let line = self.line();
            self.reader.get_mut().skip_text().map_err(|error| XmlError::new(line, error))?;
            match self.step()? {
                Some(XmlEvent::Start(tag)) => return Ok(Some(tag)),
                Some(_) => {}
                None => break,
            }
        }
        Ok(None)
    }

    /// Goes to the end of the element that is open at `depth`.
    pub fn leave(&mut self, depth: usize) -> XmlResult<()> {
        while self.next_within(depth)?.is_some() {}
        Ok(())
    }

    /// Skips the element that has just started.
    pub fn skip(&mut self) -> XmlResult<()> {
        self.leave(self.depth())
    }

    /// All text of the element that has just started.
    pub fn text(&mut self) -> XmlResult<String> {
        Ok(self.values()?.concat())
    }

    /// The text of the element that has just started, split into items if it is an RDF list.
    pub fn values(&mut self) -> XmlResult<Vec<String>> {
        let depth = self.depth();
        let mut values = Vec::new();
        let mut value = String::new();
        self.charge(self.open.last().map_or(0, |(name, _)| name.len()) + VALUE_BYTES);
        while self.depth() >= depth {
            match self.step()? {
                Some(XmlEvent::Text(text)) if self.charge(text.len()) => value.push_str(&text),
                Some(XmlEvent::Start(tag)) => match tag.id() {
                    (Namespace::Rdf, "li") if self.charge(VALUE_BYTES) => {
                        values.push(std::mem::take(&mut value))
                    }
                    (Namespace::Export, "char") => {
                        match self.text()?.parse().ok().and_then(char::from_u32) {
                            Some(c) => value.push(c),
                            None => self.reject_record("<char> holds no character's number"),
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

    /// Charges bytes to the current record, and returns whether it is still within its limit.
    pub fn charge(&mut self, bytes: usize) -> bool {
        self.record_bytes = self.record_bytes.saturating_add(bytes);
        if self.record_bytes > MAX_BYTES {
            self.reject_record(format!("the record is larger than {} MiB", MAX_BYTES >> 20));
        }
        self.record_bytes <= MAX_BYTES
    }

    /// Rejects the current record. The rest of the document can still be read.
    pub fn reject_record(&mut self, cause: impl ToString) {
        let line = self.line();
        self.rejection.get_or_insert_with(|| format!("{} (line {line})", excerpt(cause)));
    }

    /// Ends the current record, and returns why it is rejected, if it is.
    pub fn take_rejection(&mut self) -> Option<String> {
        self.record_bytes = 0;
        self.rejection.take()
    }

    fn line(&self) -> u64 {
        self.reader.get_ref().line
    }

    /// The name of the element around the one that has just started.
    pub fn parent(&self) -> &str {
        self.open.iter().rev().nth(1).map_or("", |(name, _)| name)
    }

    pub fn step(&mut self) -> XmlResult<Option<XmlEvent>> {
        let mut buffer = std::mem::take(&mut self.buffer);
        buffer.clear();
        self.reader.get_mut().event_bytes = 0;
        let line = self.line();
        let step = self.read_step(&mut buffer, line).map_err(|cause| XmlError::new(line, cause));
        self.buffer = buffer;
        step
    }

    fn read_step(&mut self, buffer: &mut Vec<u8>, line: u64) -> Result<Option<XmlEvent>, String> {
        let event = self.reader.read_event_into(buffer).map_err(|error| match error {
            quick_xml::Error::Io(cause) => cause.to_string(),
            quick_xml::Error::Encoding(_) => "it is not valid UTF-8 (see --encoding)".into(),
            other => other.to_string().replace("ill-formed document: ", ""),
        })?;
        Ok(Some(match event {
            Event::Start(start) => XmlEvent::Start(self.tag(&start, line)?),
            Event::End(_) => {
                self.open.pop();
                XmlEvent::End
            }
            Event::Text(text) => XmlEvent::Text(text.xml10_content().into_owned()),
            Event::CData(text) => XmlEvent::Text(text.xml10_content().into_owned()),
            Event::GeneralRef(name) => {
                let numbered = name.resolve_char_ref().ok().flatten().map(String::from);
                let text = numbered.or_else(|| resolve_xml_entity(&name).map(String::from));
                let of_html = || {
                    let reference = format!("&{};", &*name);
                    Some(html_escape::decode_html_entities(&reference).into_owned())
                        .filter(|text| *text != reference)
                };
                let text = text.or_else(|| of_html().filter(|_| self.has_html_entities));
                XmlEvent::Text(text.unwrap_or_else(|| {
                    self.reject_record(format!(
                        "&{}; is not expanded: write the text itself",
                        &*name
                    ));
                    String::new()
                }))
            }
            Event::Eof => match self.open.last() {
                Some((name, line)) => {
                    return Err(format!("it ends inside <{name}> of line {line}"));
                }
                None => return Ok(None),
            },
            _ => XmlEvent::Text(String::new()),
        }))
    }

    fn tag(&mut self, start: &BytesStart<'_>, line: u64) -> Result<Tag, String> {
        if self.depth() == MAX_DEPTH {
            return Err(format!("it nests deeper than {MAX_DEPTH}"));
        }
        let (namespace, name) = self.reader.resolver().resolve_element(start.name());
        let uri = match namespace {
            ResolveResult::Bound(uri) => uri.into_inner(),
            ResolveResult::Unbound => "",
            ResolveResult::Unknown(prefix) => {
                return Err(format!("the prefix {prefix}: has no namespace; add xmlns:{prefix}"));
            }
        };
        let namespace = Namespace::of(uri);
        let foreign_namespace =
            if namespace == Namespace::Other { excerpt(uri) } else { String::new() };
        let mut tag = Tag {
            namespace,
            foreign_namespace,
            name: name.into_inner().to_owned(),
            line,
            attributes: Vec::new(),
        };
        // The check for duplicate attributes is off, because it takes quadratic time.
        for attribute in start.attributes().with_checks(false) {
            let attribute = attribute.map_err(|error| format!("in <{}>, {error}", tag.name))?;
            let name = attribute.key.local_name().into_inner().to_owned();
            match attribute.normalized_value(XmlVersion::Implicit1_0) {
                Ok(value) => tag.attributes.push((name, value.into_owned())),
                Err(error) => self.reject_record(format!("in the attribute {name}, {error}")),
            }
        }
        self.open.push((excerpt(&tag.name), line));
        Ok(tag)
    }
}

impl XmlError {
    pub fn new(line: u64, cause: impl ToString) -> Self {
        Self { line, cause: excerpt(cause) }
    }
}

/// Makes untrusted text fit for a message: on one line, and truncated.
pub fn excerpt(text: impl ToString) -> String {
    let plain = |c: char| if c.is_control() { ' ' } else { c };
    text.to_string().trim().chars().map(plain).take(MAX_MESSAGE_CHARS).collect()
}

/// Counts lines as an editor does, and limits what the XML reader buffers at once.
struct LineCounter<R> {
    text: BufReader<R>,
    line: u64,
    last: u8,
    event_bytes: usize,
}

impl<R: Read> LineCounter<R> {
    fn skip_text(&mut self) -> io::Result<()> {
        loop {
            let text = self.text.fill_buf()?.iter().take_while(|byte| **byte != b'<').count();
            if text == 0 {
                return Ok(());
            }
            self.consume(text);
        }
    }
}

impl<R: Read> BufRead for LineCounter<R> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.event_bytes > MAX_BYTES {
            let cause = format!("a tag or a value is longer than {} MiB", MAX_BYTES >> 20);
            return Err(io::Error::other(cause));
        }
        self.text.fill_buf()
    }

    fn consume(&mut self, bytes: usize) {
        for &byte in self.text.buffer().iter().take(bytes) {
            self.line += u64::from(byte == b'\r' || byte == b'\n' && self.last != b'\r');
            self.last = byte;
        }
        self.event_bytes = self.event_bytes.saturating_add(bytes);
        self.text.consume(bytes);
    }
}

impl<R: Read> Read for LineCounter<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.fill_buf()?.read(buffer)?;
        self.consume(read);
        Ok(read)
    }
}
