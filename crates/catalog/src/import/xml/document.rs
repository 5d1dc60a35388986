//! Finds the records in an XML document, whatever elements wrap them.

use std::io::Read;

use axep_core::object::DUBLIN_CORE;

use super::parser::{Namespace, Tag, XmlError, XmlParser, XmlResult, excerpt};
use super::profile_reader::ProfileReader;
use super::record::XmlRecord;
use super::{didl, fields};
use crate::values::ImportOptions;
use crate::values::names::FIELD_PREFIX;

/// The most errors that are kept of one response.
const MAX_ERRORS: usize = 10;

/// The parts of an OAI-PMH response other than its records.
#[derive(Debug, Default)]
pub struct OaiEnvelope {
    /// Whether the document is such a response at all.
    pub is_oai: bool,
    /// Whether it answers `ListRecords`.
    pub is_list: bool,
    /// Whether its request asked for only some records.
    pub is_selective: bool,
    pub date: Option<String>,
    pub granularity: Option<String>,
    pub token: Option<String>,
    /// The number of records in the whole list.
    pub size: Option<u64>,
    /// Each code with its message.
    pub errors: Vec<(String, String)>,
}

impl OaiEnvelope {
    /// Whether it says that no record matches, which is an empty list and not a failure.
    pub fn is_empty(&self) -> bool {
        !self.errors.is_empty() && self.errors.iter().all(|(code, _)| code == "noRecordsMatch")
    }

    /// Its errors as a message, if they are a failure.
    pub fn failure(&self) -> Option<String> {
        let describe = |(code, message): &(String, String)| {
            if message.is_empty() { code.clone() } else { format!("{code} ({message})") }
        };
        let all = Vec::from_iter(self.errors.iter().map(describe)).join(", ");
        (!self.errors.is_empty() && !self.is_empty())
            .then(|| format!("the repository reports {all}"))
    }
}

pub struct XmlDocument<R> {
    parser: XmlParser<R>,
    /// Complete once the last record has been read.
    pub envelope: OaiEnvelope,
    /// The outermost element.
    pub root: Option<(Namespace, String)>,
    /// The name of the last record's format, for messages.
    pub format: Option<String>,
    /// The depth of the last record's element.
    record_depth: Option<usize>,
    /// The name of the element around the last record of loose Dublin Core.
    wrapper: Option<String>,
    pub profiles: ProfileReader,
}

pub fn fits_no_profile(root: &str) -> String {
    format!(
        "its <{root:.40}> is not oai_dc, DSpace, DIDL, DDEX, ONIX, PBCore, EBUCore, MARCXML or MODS: check the namespaces, or describe it with --profile"
    )
}

/// A `<to>` beside a record could be meant for it or for its neighbour, and must not be ignored.
fn misplaced_readers(line: u64) -> XmlError {
    XmlError::new(
        line,
        "<to> stands beside a record: put it among the fields of the one that it restricts",
    )
}

impl<R: Read> XmlDocument<R> {
    /// `text` is UTF-8.
    pub fn new(text: R, options: &ImportOptions) -> Self {
        Self {
            wrapper: None,
            profiles: ProfileReader::new(options),
            parser: XmlParser::new(text),
            envelope: OaiEnvelope::default(),
            root: None,
            format: None,
            record_depth: None,
        }
    }

    pub fn next_record(&mut self) -> XmlResult<Option<XmlRecord>> {
        if let Some(part) = self.profiles.pending.pop_front() {
            return Ok(Some(part));
        }
        // The <to>, <open> and <licensed> elements outside a record, and their depth.
        let mut audience = (XmlRecord::default(), 0);
        while let Some(tag) = self.parser.next_within(0)? {
            self.root.get_or_insert_with(|| (tag.namespace, excerpt(&tag.name)));
            let depth = self.parser.depth();
            if depth < audience.1 {
                audience = Default::default();
            }
            if depth > 1 && matches!(tag.name.as_str(), "to" | "open" | "licensed") {
                if tag.name == "to" && self.record_depth == Some(depth) {
                    return Err(misplaced_readers(tag.line));
                }
                if audience.0.fields.is_empty() || depth == audience.1 {
                    audience.0.line = tag.line;
                    audience.1 = depth;
                    fields::field(&mut self.parser, &tag, &mut audience.0)?;
                }
                continue;
            }
            let mut record = XmlRecord { line: tag.line, ..XmlRecord::default() };
            let is_record = match tag.id() {
                (Namespace::Oai, "record") => self.oai_record(&mut record).map(|()| true)?,
                (Namespace::Oai, _) => self.read_envelope(&tag).map(|()| false)?,
                (Namespace::Export, "record") => {
                    self.format = Some("oai_dc, as axep exports it".into());
                    fields::exported(&mut self.parser, &tag, &mut record).map(|()| true)?
                }
                _ => self.description(&tag, &mut record)?,
            };
            let rejection = self.parser.take_rejection();
            if is_record {
                // In a wrapper of no known format, a record is noticed only at its first field.
                let starts_at_field = matches!(tag.namespace, Namespace::Dc | Namespace::DcTerms);
                let (before, its_depth) = audience;
                if starts_at_field && its_depth == depth {
                    before.fields.into_iter().for_each(|(name, values)| record.add(name, values));
                } else if its_depth == depth && before.fields.contains_key("to") {
                    return Err(misplaced_readers(before.line));
                }
                self.record_depth = Some(depth - usize::from(starts_at_field));
                record.rejection = rejection.or(record.rejection);
                if record.rejection.is_some() {
                    // Its parts are rejected with it, and so are not taken for gone.
                    record.identifier = record
                        .identifier
                        .take()
                        .or(record.first("identifier").filter(|_| record.has_profile));
                    for part in &mut self.profiles.pending {
                        (part.identifier, part.rejection) =
                            (part.first("identifier"), record.rejection.clone());
                    }
                }
                return Ok(Some(record));
            }
        }
        Ok(None)
    }

    /// Reads the description that starts with `tag`, if one does.
    fn description(&mut self, tag: &Tag, into: &mut XmlRecord) -> XmlResult<bool> {
        let depth = self.parser.depth();
        let parser = &mut self.parser;
        let root = self.root.as_ref().map_or("", |(_, name)| name);
        if let Some(format) = self.profiles.read(parser, tag, root, into)? {
            self.format = Some(format);
            return Ok(true);
        } else if parser.depth() < depth {
            return Ok(false);
        }
        let format = match tag.id() {
            (Namespace::OaiDc, "dc") => {
                fields::dublin_core(parser, depth, into).map(|()| "oai_dc")?
            }
            (Namespace::Didl, "Item") => didl::item(parser, into).map(|()| "MPEG-21 DIDL")?,
            // These describe a container, or nothing until they are referred to.
            (Namespace::Didl, "Descriptor" | "Declarations" | "DIDLInfo") => {
                return parser.skip().map(|()| false);
            }
            (_, "dublin_core") => fields::dspace(parser, tag, into).map(|()| "DSpace")?,
            // The first field of a record in some other wrapper, such as rdf:Description.
            (Namespace::Dc | Namespace::DcTerms, name) if depth > 1 && fields::is_term(name) => {
                let wrapper = Some(parser.parent().to_owned());
                fields::field(parser, tag, into)?;
                fields::dublin_core(parser, depth - 1, into)?;
                // Another vocabulary that borrows single terms would fall apart into records of one field.
                let is_named = into
                    .fields
                    .keys()
                    .any(|name| name.ends_with("title") || name.ends_with("identifier"));
                if std::mem::replace(&mut self.wrapper, wrapper.clone()) != wrapper
                    && !is_named
                    && !self.envelope.is_oai
                {
                    return Err(XmlError::new(tag.line, fits_no_profile(root)));
                }
                "Dublin Core"
            }
            _ => return Ok(false),
        };
        self.format = Some(format.to_owned());
        Ok(true)
    }

    fn oai_record(&mut self, into: &mut XmlRecord) -> XmlResult<()> {
        let depth = self.parser.depth();
        let mut is_described = false;
        let mut identifier = None;
        while let Some(tag) = self.parser.next_within(depth)? {
            match tag.id() {
                (Namespace::Oai, "header") => {
                    into.is_deleted = tag.attribute("status") == Some("deleted")
                }
                (Namespace::Oai, "identifier") => identifier = self.text()?,
                // It is about the record and not the work, even if it has Dublin Core.
                (Namespace::Oai, "about") => self.parser.skip()?,
                _ if !is_described => is_described = self.description(&tag, into)?,
                _ => {}
            }
        }
        into.rejection = match (&identifier, is_described || into.is_deleted) {
            (None, _) => Some("its header has no identifier".into()),
            (Some(id), false) => Some(format!(
                "{id:.200} has no Dublin Core and fits no profile: ask for it as oai_dc, or give --profile"
            )),
            _ => None,
        };
        if into.has_profile {
            // The header's identifier names the object, so its parts have to use that.
            let own = into.first("identifier");
            for collection in self
                .profiles
                .pending
                .iter_mut()
                .filter_map(|part| part.fields.get_mut("part_of"))
                .flatten()
            {
                if let Some(identifier) =
                    identifier.as_ref().filter(|_| own.as_ref() == Some(collection))
                {
                    collection.clone_from(identifier);
                }
            }
            into.identifier = identifier;
            return Ok(());
        }
        into.identifier = identifier;
        // A repository only describes works. It must not name a local file or another object, so
        // every name outside Dublin Core is forced to be a plain field.
        for (name, values) in std::mem::take(&mut into.fields) {
            let is_element = name.strip_prefix("dc.").is_some_and(|it| DUBLIN_CORE.contains(&it));
            into.add(if is_element { name } else { format!("{FIELD_PREFIX}{name}") }, values);
        }
        Ok(())
    }

    fn read_envelope(&mut self, tag: &Tag) -> XmlResult<()> {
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
                let code = excerpt(tag.attribute("code").unwrap_or("an error"));
                self.envelope.errors.push((code, excerpt(self.parser.text()?)));
            }
            // The description of a repository or a set may be Dublin Core too, but is not a record.
            "description" | "setDescription" => self.parser.skip()?,
            _ => {}
        }
        Ok(())
    }

    fn text(&mut self) -> XmlResult<Option<String>> {
        Ok(Some(self.parser.text()?.trim().to_owned()).filter(|text| !text.is_empty()))
    }
}
