//! Which objects a rule is about.

use axep_core::object::{Axoid, Content, Digest, InfoHash, Record};
use axep_core::query::{Order, Query, XmlQuery};

use super::fields::{Fields, FileProblem};

pub struct Selection {
    /// The query as it is written, in either syntax, and as it is parsed.
    query: Option<(String, Query)>,
    pub sort: Option<String>,
    /// The number of leading hits that are selected.
    pub top: Option<u64>,
}

fn is_xml(text: &str) -> bool {
    text.starts_with('<')
}

impl Selection {
    pub(super) fn read(table: &Fields) -> Result<Self, FileProblem> {
        let query = table.get("selection", |text| {
            let text = text.trim();
            let query = if is_xml(text) {
                XmlQuery::parse(text).map(|xml| xml.query)
            } else {
                text.parse()
            };
            query.map(|query| (text.to_owned(), query))
        })?;
        table.get("sort", str::parse::<Order>)?;
        Ok(Self { query, sort: table.text("sort")?, top: table.count("top")? })
    }

    pub fn is_given(&self) -> bool {
        self.query.is_some()
    }

    /// The query for a search, either as text or as XML.
    pub fn written(&self) -> (Option<String>, Option<String>) {
        let text = self.query.as_ref().map_or("*", |(text, _)| text).to_owned();
        if is_xml(&text) { (None, Some(text)) } else { (Some(text), None) }
    }

    /// Without a query, everything matches.
    pub fn matches(&self, record: &Record) -> bool {
        self.query.as_ref().is_none_or(|(_, query)| query.resolved().matches(record))
    }
}

/// A record to test a selection on, for a file or an event that has none of its own.
pub fn synthetic_record(
    member: &str,
    axoid: Axoid,
    published: i64,
    file: Option<(&str, u64)>,
) -> Record {
    let content = file.map(|(name, size)| Content {
        name: name.to_owned(),
        size,
        info_hash: InfoHash([0; 20]),
        info_digest: Digest([0; 32]),
        manifest: Digest([0; 32]),
        outside: None,
    });
    Record { content, ..Record::new(member, axoid, published) }
}
