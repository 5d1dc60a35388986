//! Parses a small XML document into a tree of elements, within limits and without DTDs or entities.

use quick_xml::escape::resolve_xml_entity;
use quick_xml::events::{BytesRef, BytesStart, Event};
use quick_xml::{Reader, XmlVersion};

use super::error::{QueryError, QueryProblem};
use super::limits::{MAX_CONTENT_BYTES, MAX_SYNTAX_DEPTH, MAX_XML_BYTES, MAX_XML_ELEMENTS};

/// The most characters of the XML reader's error message that are kept. It may quote the input.
const MAX_MESSAGE_CHARS: usize = 120;

/// An XML element with its text and its children.
#[derive(Default)]
pub struct Element {
    /// The local name, as written.
    pub name: String,
    /// The line on which it starts.
    pub line: usize,
    /// Whether it has the attribute `range="true"`, the only one that means anything here.
    pub range: bool,
    /// The text directly inside it.
    pub text: String,
    /// Its child elements, in order.
    pub children: Vec<Element>,
}

impl Element {
    /// Reads a document's root element.
    pub fn parse(xml: &str) -> Result<Self, QueryError> {
        Self::parse_with(xml, &[])
    }

    /// Like [`Element::parse`], but each of `attributes` becomes a child element with its value as
    /// text.
    pub fn parse_with(xml: &str, attributes: &'static [&'static str]) -> Result<Self, QueryError> {
        if xml.len() > MAX_XML_BYTES {
            return Err(QueryProblem::TooLong(MAX_XML_BYTES).into());
        }
        let xml = xml.trim_start_matches('\u{feff}');
        let mut reader = Reader::from_str(xml);
        reader.config_mut().expand_empty_elements = true;
        let mut builder = Builder { attributes, ..Builder::default() };
        let mut line = 1;
        let mut counted = 0;
        loop {
            let position = (reader.buffer_position() as usize).clamp(counted, xml.len());
            line += xml.as_bytes()[counted..position].iter().filter(|&&byte| byte == b'\n').count();
            counted = position;
            match reader.read_event().map_err(|error| malformed(error).on_line(line))? {
                Event::Eof => return builder.finish(),
                event => builder.add(event, line).map_err(|problem| problem.on_line(line))?,
            }
        }
    }

    /// Whether the element has this name. Case is ignored, because AXMEDIS documents mix it freely.
    pub fn is(&self, name: &str) -> bool {
        self.name.eq_ignore_ascii_case(name)
    }

    /// The children of an element that holds no text.
    pub fn elements(&self) -> Result<&[Self], QueryError> {
        match self.text.trim() {
            "" => Ok(&self.children),
            text => Err(QueryProblem::Unexpected(text.into(), "an element").on_line(self.line)),
        }
    }

    /// The text of an element that has no children.
    pub fn content(&self) -> Result<&str, QueryError> {
        self.children.first().map_or(Ok(self.text.trim()), |child| Err(child.unexpected("text")))
    }

    /// The error that this element stands where `expected` should.
    pub fn unexpected(&self, expected: &'static str) -> QueryError {
        QueryProblem::Unexpected(format!("<{}>", self.name).as_str().into(), expected)
            .on_line(self.line)
    }

    /// The error that this element lacks `missing`.
    pub fn incomplete(&self, missing: &'static str) -> QueryError {
        QueryProblem::Incomplete(format!("<{}>", self.name).as_str().into(), missing)
            .on_line(self.line)
    }
}

#[derive(Default)]
struct Builder {
    attributes: &'static [&'static str],
    /// The innermost open element. At first, the document itself.
    current: Element,
    outer: Vec<Element>,
    elements: usize,
    /// The bytes in all values. They are counted here to reject long values before any is folded.
    value_bytes: usize,
}

impl Builder {
    fn add(&mut self, event: Event<'_>, line: usize) -> Result<(), QueryProblem> {
        match event {
            Event::Start(start) => self.open(&start, line)?,
            Event::End(_) => self.close()?,
            Event::Text(text) => self.current.text.push_str(&text.xml10_content()),
            Event::CData(text) => self.current.text.push_str(&text.xml10_content()),
            Event::GeneralRef(reference) => resolve(&reference, &mut self.current.text)?,
            Event::DocType(_) => return Err(QueryProblem::Dtd),
            Event::Empty(_) | Event::Comment(_) | Event::Decl(_) | Event::PI(_) | Event::Eof => {}
        }
        Ok(())
    }

    fn open(&mut self, start: &BytesStart<'_>, line: usize) -> Result<(), QueryProblem> {
        if self.outer.len() == MAX_SYNTAX_DEPTH {
            return Err(QueryProblem::TooDeep);
        }
        let range = start.try_get_attribute("range").map_err(malformed)?;
        let mut element = Element {
            name: start.local_name().into_inner().to_owned(),
            line,
            range: range.is_some_and(|attribute| attribute.value == "true"),
            ..Element::default()
        };
        for name in self.attributes {
            if let Some(attribute) = start.try_get_attribute(name).map_err(malformed)? {
                let text =
                    attribute.normalized_value(XmlVersion::Implicit1_0).map_err(malformed)?;
                let name = name.to_string();
                let text = text.into_owned();
                element.children.push(Element { name, line, text, ..Element::default() });
            }
        }
        self.outer.push(std::mem::replace(&mut self.current, element));
        Ok(())
    }

    fn close(&mut self) -> Result<(), QueryProblem> {
        let parent = self.outer.pop().ok_or_else(|| malformed("an end tag has no start"))?;
        let closed = std::mem::replace(&mut self.current, parent);
        if closed.is("char") {
            let code = closed.text.trim();
            let c = code.parse().ok().and_then(char::from_u32);
            let c =
                c.ok_or_else(|| QueryProblem::Unexpected(code.into(), "a character's number"))?;
            self.current.text.push(c);
            return Ok(());
        }
        if closed.is("value") {
            self.value_bytes += closed.text.trim().len();
        }
        if self.value_bytes > MAX_CONTENT_BYTES {
            return Err(QueryProblem::TooMuchContent);
        }
        self.elements += 1;
        self.current.children.push(closed);
        if self.elements > MAX_XML_ELEMENTS { Err(QueryProblem::TooManyConditions) } else { Ok(()) }
    }

    fn finish(mut self) -> Result<Element, QueryError> {
        if !self.outer.is_empty() {
            return Err(self.current.incomplete("its end tag"));
        }
        self.current.line = 1;
        if let Some(second) = self.current.elements()?.get(1) {
            return Err(second.unexpected("the end of the document"));
        }
        self.current.children.pop().ok_or_else(|| QueryProblem::Empty.into())
    }
}

fn resolve(reference: &BytesRef<'_>, text: &mut String) -> Result<(), QueryProblem> {
    match reference.resolve_char_ref().map_err(malformed)? {
        Some(c) => text.push(c),
        None => {
            let rejected = || QueryProblem::Entity(format!("&{};", &**reference).as_str().into());
            text.push_str(resolve_xml_entity(reference).ok_or_else(rejected)?);
        }
    }
    Ok(())
}

fn malformed(cause: impl ToString) -> QueryProblem {
    let cause = cause.to_string();
    let cause = cause.trim_start_matches("ill-formed document: ");
    QueryProblem::Malformed(
        cause.chars().filter(|c| !c.is_control()).take(MAX_MESSAGE_CHARS).collect(),
    )
}

/// Writes text as an element's content, so that [`Element::parse`] reads the same text back.
pub fn escape(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for c in text.chars() {
        match c {
            '<' => escaped.push_str("&lt;"),
            '>' => escaped.push_str("&gt;"),
            '&' => escaped.push_str("&amp;"),
            '\t' | '\n' | '\r' => escaped.push_str(&format!("&#{};", u32::from(c))),
            // XML 1.0 cannot hold these, not even by number.
            '\0'..='\x1f' | '\u{fffe}' | '\u{ffff}' => {
                escaped.push_str(&format!("<char>{}</char>", u32::from(c)));
            }
            _ => escaped.push(c),
        }
    }
    escaped
}
