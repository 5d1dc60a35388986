//! Finding the records of a document, in whatever they are wrapped.

use std::io::Read;

use axep_core::object::DUBLIN_CORE;

use super::found::Found;
use super::parser::{Parsed, Parser, Space, Tag, shortened};
use super::{didl, fields};
use crate::names::FIELD_PREFIX;

/// Errors of one response that are kept.
const MAX_ERRORS: usize = 10;

/// What an OAI-PMH response says beside its records.
#[derive(Debug, Default)]
pub struct Envelope {
    /// Whether the document is such a response at all.
    pub is_oai: bool,
    /// Whether it answers `ListRecords`.
    pub is_list: bool,
    /// Whether its request asked for only some records.
    pub is_selective: bool,
    pub date: Option<String>,
    pub granularity: Option<String>,
    pub token: Option<String>,
    /// Of the whole list.
    pub size: Option<u64>,
    /// Each code with its message.
    pub errors: Vec<(String, String)>,
}

impl Envelope {
    /// Whether it says that no record matches, which is an empty list and no failure.
    pub fn is_empty(&self) -> bool {
        !self.errors.is_empty() && self.errors.iter().all(|(code, _)| code == "noRecordsMatch")
    }

    /// Its errors by name, if they are a failure.
    pub fn failure(&self) -> Option<String> {
        let told = |(code, message): &(String, String)| match message.is_empty() {
            true => code.clone(),
            false => format!("{code} ({message})"),
        };
        let all = Vec::from_iter(self.errors.iter().map(told)).join(", ");
        (!self.errors.is_empty() && !self.is_empty()).then(|| format!("the repository says {all}"))
    }
}

pub struct Document<R> {
    parser: Parser<R>,
    /// Complete once the last record has been read.
    pub envelope: Envelope,
    /// The outermost element.
    pub root: Option<(Space, String)>,
    /// The format of the last record, for people.
    pub format: Option<&'static str>,
}

impl<R: Read> Document<R> {
    /// `text` is UTF-8.
    pub fn new(text: R) -> Self {
        Self { parser: Parser::new(text), envelope: Envelope::default(), root: None, format: None }
    }

    pub fn next_record(&mut self) -> Parsed<Option<Found>> {
        while let Some(tag) = self.parser.within(0)? {
            self.root.get_or_insert_with(|| (tag.space, shortened(&tag.name)));
            let mut found = Found { line: tag.line, ..Found::default() };
            let is_record = match tag.id() {
                (Space::Oai, "record") => self.oai_record(&mut found).map(|()| true)?,
                (Space::Oai, _) => self.envelop(&tag).map(|()| false)?,
                (Space::Export, "record") => {
                    self.format = Some("oai_dc, as axep exports it");
                    fields::exported(&mut self.parser, &tag, &mut found).map(|()| true)?
                }
                _ => self.description(&tag, &mut found)?,
            };
            let fault = self.parser.take_fault();
            if is_record {
                found.fault = fault.or(found.fault);
                return Ok(Some(found));
            }
        }
        Ok(None)
    }

    /// Reads the description that starts with `tag`, if one does.
    fn description(&mut self, tag: &Tag, into: &mut Found) -> Parsed<bool> {
        let (depth, parser) = (self.parser.depth(), &mut self.parser);
        self.format = Some(match tag.id() {
            (Space::OaiDc, "dc") => fields::dublin_core(parser, depth, into).map(|()| "oai_dc")?,
            (Space::Didl, "Item") => didl::item(parser, into).map(|()| "MPEG-21 DIDL")?,
            // These describe a container, or nothing until they are referred to.
            (Space::Didl, "Descriptor" | "Declarations" | "DIDLInfo") => {
                return parser.skip().map(|()| false);
            }
            (_, "dublin_core") => fields::dspace(parser, tag, into).map(|()| "DSpace")?,
            // The first field of a record in some other wrapper, such as rdf:Description.
            (Space::Dc | Space::DcTerms, name) if depth > 1 && fields::is_term(name) => {
                fields::field(parser, tag, into)?;
                fields::dublin_core(parser, depth - 1, into).map(|()| "Dublin Core")?
            }
            _ => return Ok(false),
        });
        Ok(true)
    }

    fn oai_record(&mut self, into: &mut Found) -> Parsed<()> {
        let (depth, mut is_described) = (self.parser.depth(), false);
        let mut identifier = None;
        while let Some(tag) = self.parser.within(depth)? {
            match tag.id() {
                (Space::Oai, "header") => {
                    into.is_deleted = tag.attribute("status") == Some("deleted")
                }
                (Space::Oai, "identifier") => identifier = self.text()?,
                // It is about the record and not the work, even if it has Dublin Core.
                (Space::Oai, "about") => self.parser.skip()?,
                _ if !is_described => is_described = self.description(&tag, into)?,
                _ => {}
            }
        }
        into.fault = match (&identifier, is_described || into.is_deleted) {
            (None, _) => Some("its header has no identifier".into()),
            (Some(id), false) => {
                Some(format!("{id:.200} has no Dublin Core: ask for it as oai_dc"))
            }
            _ => None,
        };
        into.identifier = identifier;
        // A repository describes works, and cannot name a file here or another of our objects.
        for (name, values) in std::mem::take(&mut into.fields) {
            let is_element = name.strip_prefix("dc.").is_some_and(|it| DUBLIN_CORE.contains(&it));
            into.add(if is_element { name } else { format!("{FIELD_PREFIX}{name}") }, values);
        }
        Ok(())
    }

    fn envelop(&mut self, tag: &Tag) -> Parsed<()> {
        match tag.name.as_str() {
            "OAI-PMH" => self.envelope.is_oai = true,
            "ListRecords" => self.envelope.is_list = true,
            "request" => {
                let narrowing = ["from", "until", "set", "identifier", "resumptionToken"];
                self.envelope.is_selective = narrowing.iter().any(|it| tag.attribute(it).is_some());
            }
            "responseDate" => self.envelope.date = self.text()?,
            "granularity" => self.envelope.granularity = self.text()?,
            "resumptionToken" => {
                self.envelope.size = tag.attribute("completeListSize").and_then(|n| n.parse().ok());
                self.envelope.token = self.text()?;
            }
            "error" if self.envelope.errors.len() < MAX_ERRORS => {
                let code = shortened(tag.attribute("code").unwrap_or("an error"));
                self.envelope.errors.push((code, shortened(self.parser.text()?)));
            }
            // What is said of a repository or a set may be Dublin Core too.
            "description" | "setDescription" => self.parser.skip()?,
            _ => {}
        }
        Ok(())
    }

    fn text(&mut self) -> Parsed<Option<String>> {
        Ok(Some(self.parser.text()?.trim().to_owned()).filter(|text| !text.is_empty()))
    }
}
