//! XML: `oai_dc`, pages of OAI-PMH, DSpace's `dublin_core.xml` and MPEG-21 DIDL.

mod archive;
mod didl;
mod document;
mod fields;
mod found;
mod parser;
pub mod writer;

use std::io::{Cursor, Read};

pub use archive::Archive;
pub use document::{Document, Envelope};
pub use found::Found;
use parser::Space;

use super::encoding::Text;
use super::input::{Gauge, Input};
use super::{CatalogError, Entry, Item, Named, Place, Reading, Source, Understanding};

/// The records of one XML file.
pub struct Xml {
    input: Input,
    document: Document<Box<dyn Read + Send>>,
    /// Whether it is written without line breaks, so that a line's number tells nothing.
    is_one_line: bool,
    records: u64,
    named: Named,
    gauge: Gauge,
    understanding: Understanding,
}

impl Xml {
    pub fn open(input: &Input, text: Text, reading: &Reading) -> Result<Self, CatalogError> {
        let Text { reader: mut text, gauge, understanding } = text;
        let start = input.head(&mut text)?;
        // The declaration has a line to itself even then.
        let lines = start.split(|byte| b"\r\n".contains(byte)).filter(|line| !line.is_empty());
        let is_one_line = lines.count() <= 2;
        let document = Document::new(Box::new(Cursor::new(start).chain(text)) as Box<_>);
        let (input, named) = (input.clone(), Named::new(reading));
        Ok(Self { input, document, is_one_line, records: 0, named, gauge, understanding })
    }

    /// Why a document that has been read to its end is no catalogue.
    fn flaw(&self) -> Option<String> {
        let Document { envelope, root, .. } = &self.document;
        envelope.failure().or(match root {
            _ if self.records > 0 || envelope.is_list || envelope.is_empty() => None,
            Some((Space::Export, _)) => None,
            Some((Space::Oai, _)) => {
                Some("it has no record: save the answer to ListRecords".into())
            }
            Some((_, name)) => Some(format!(
                "its <{name}> holds no oai_dc, DSpace or DIDL record; check the namespaces, or \
                 save the records as CSV"
            )),
            None => Some("it has no element".into()),
        })
    }
}

impl Source for Xml {
    fn next_entry(&mut self) -> Result<Option<Entry>, CatalogError> {
        let found = self.document.next_record().map_err(|error| match &self.document.root {
            Some((_, name)) if name.eq_ignore_ascii_case("html") => {
                self.input.unusable("it is a web page, and no catalogue")
            }
            _ => self.input.unusable(format!("{error}; mend the XML")),
        });
        let Some(found) = found? else {
            return self.flaw().map_or(Ok(None), |flaw| Err(self.input.unusable(flaw)));
        };
        self.records += 1;
        let place = match self.is_one_line {
            true => Place::Record(self.records),
            false => Place::Line(found.line),
        };
        Ok(Some(Entry { place, item: found.item(&mut self.named) }))
    }

    fn progress(&self) -> (u64, u64) {
        self.gauge.progress()
    }

    fn understanding(&self) -> Understanding {
        let mut told = self.named.understanding(self.understanding.clone());
        let Document { envelope, format, .. } = &self.document;
        let wrapper = if envelope.is_oai { " in OAI-PMH" } else { "" };
        told.format = format!("{}{wrapper}, {}", format.unwrap_or("XML"), told.format);
        told.is_partial = envelope.is_selective || envelope.token.is_some();
        if envelope.token.is_some() {
            told.notes.push("it is one page of a longer list: import the repository's URL".into());
        }
        told
    }
}

/// The one record of a sidecar, or nothing if its outermost element is of none of these formats.
pub fn xml_row(text: &str, named: &mut Named) -> Option<Item> {
    let mut document = Document::new(text.as_bytes());
    let first = document.next_record();
    if matches!(document.root.as_ref()?, (Space::Other, name) if name != "dublin_core") {
        return None;
    }
    Some(match first.and_then(|first| Ok((first, document.next_record()?))) {
        Err(error) => Item::refusal(error),
        Ok((None, _)) => Item::refusal("it has no record"),
        Ok((_, Some(second))) => Item::refusal(format!(
            "line {}: a second record starts; `axep import` takes several",
            second.line
        )),
        Ok((Some(only), None)) if only.is_deleted => Item::refusal("its record is deleted"),
        Ok((Some(only), None)) => only.item(named),
    })
}
