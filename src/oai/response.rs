//! A response as XML.

use std::fmt::{self, Display, Formatter};

use axep_bittorrent::swarm::Magnet;
use axep_catalog::xml::writer::{DECLARATION, DublinCore, Escaped, OAI_DC, OAI_DC_SCHEMA, XSI};
use axep_core::object::{ObjectKey, Record, time_text};

use super::Repository;
use super::request::{PREFIX, Refusal, identifier};

const OAI: &str = "http://www.openarchives.org/OAI/2.0/";

/// An item as it is shown.
pub struct Entry {
    pub key: ObjectKey,
    pub time: i64,
    pub is_deleted: bool,
    pub record: Option<Record>,
}

/// `next` is a list's token, if the list comes in parts.
pub enum Answer {
    Identify { repository: Repository, earliest: i64 },
    Formats,
    Sets { sets: Vec<String>, next: Option<String> },
    List { with_metadata: bool, entries: Vec<Entry>, next: Option<String> },
    Record(Box<Entry>),
}

pub struct Response {
    pub time: i64,
    /// The URL that was asked, without its query.
    pub base: String,
    pub arguments: Vec<(String, String)>,
    pub answer: Result<Answer, Refusal>,
}

impl Display for Response {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        writeln!(
            f,
            "{DECLARATION}\n<OAI-PMH xmlns=\"{OAI}\" xmlns:xsi=\"{XSI}\" \
             xsi:schemaLocation=\"{OAI} {OAI}OAI-PMH.xsd\">\n<responseDate>{}</responseDate>",
            time_text(self.time)
        )?;
        f.write_str("<request")?;
        // After these two the protocol forbids repeating arguments, whose names may be anything.
        if !matches!(self.answer, Err(Refusal::BadVerb | Refusal::BadArgument(_))) {
            for (name, value) in &self.arguments {
                match name.as_str() {
                    "identifier" => write!(f, " {name}=\"{}\"", Escaped(&as_uri(value)))?,
                    _ => write!(f, " {name}=\"{}\"", Escaped(value))?,
                }
            }
        }
        writeln!(f, ">{}</request>", Escaped(&self.base))?;
        match &self.answer {
            Ok(answer) => {
                let verb = self.arguments.iter().find(|(name, _)| name == "verb");
                let verb = verb.map_or("", |(_, verb)| verb);
                writeln!(f, "<{verb}>")?;
                self.write(answer, f)?;
                writeln!(f, "</{verb}>")?;
            }
            Err(refusal) => {
                let (code, message) = refusal.told();
                writeln!(f, "<error code=\"{code}\">{}</error>", Escaped(message))?;
            }
        }
        writeln!(f, "</OAI-PMH>")
    }
}

/// An identifier as it was asked for. The schema wants a URI, so anything else is encoded.
fn as_uri(asked: &str) -> String {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "-_.~:/".contains(c);
    match asked.chars().all(is_plain) && !asked.contains("//") && url::Url::parse(asked).is_ok() {
        true => asked.to_owned(),
        false => percent_encoding::utf8_percent_encode(asked, percent_encoding::NON_ALPHANUMERIC)
            .to_string(),
    }
}

impl Response {
    fn write(&self, answer: &Answer, f: &mut Formatter<'_>) -> fmt::Result {
        match answer {
            Answer::Identify { repository, earliest } => [
                ("repositoryName", repository.name.as_str()),
                ("baseURL", &self.base),
                ("protocolVersion", "2.0"),
                ("adminEmail", &repository.email),
                ("earliestDatestamp", &time_text(*earliest)),
                // They are forgotten in the end, and a restored hub lacks the latest.
                ("deletedRecord", "transient"),
                ("granularity", "YYYY-MM-DDThh:mm:ssZ"),
            ]
            .iter()
            .try_for_each(|(name, value)| writeln!(f, "<{name}>{}</{name}>", Escaped(value)))?,
            Answer::Formats => writeln!(
                f,
                "<metadataFormat><metadataPrefix>{PREFIX}</metadataPrefix>\
                 <schema>{OAI_DC_SCHEMA}</schema><metadataNamespace>{OAI_DC}</metadataNamespace>\
                 </metadataFormat>"
            )?,
            Answer::Sets { sets, .. } => sets.iter().try_for_each(|set| {
                writeln!(f, "<set><setSpec>{0}</setSpec><setName>{0}</setName></set>", Escaped(set))
            })?,
            Answer::List { with_metadata, entries, .. } => {
                let write = if *with_metadata { Entry::record } else { Entry::header };
                entries.iter().try_for_each(|entry| write(entry, f))?
            }
            Answer::Record(entry) => entry.record(f)?,
        }
        match answer {
            Answer::Sets { next: Some(token), .. } | Answer::List { next: Some(token), .. } => {
                writeln!(f, "<resumptionToken>{token}</resumptionToken>")
            }
            _ => Ok(()),
        }
    }
}

impl Entry {
    fn header(&self, f: &mut Formatter<'_>) -> fmt::Result {
        writeln!(
            f,
            "<header{}><identifier>{}</identifier><datestamp>{}</datestamp>\
             <setSpec>{}</setSpec></header>",
            if self.is_deleted { " status=\"deleted\"" } else { "" },
            Escaped(&identifier(&self.key)),
            time_text(self.time),
            Escaped(&self.key.member),
        )
    }

    fn record(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_str("<record>")?;
        self.header(f)?;
        if let Some(record) = &self.record {
            let mut metadata = record.metadata.clone();
            // Whoever finds an open object in a harvester's catalogue needs a way to its files.
            if let Some(content) = record.content.as_ref().filter(|_| record.open) {
                metadata.push("identifier", Magnet::from(content).to_string());
            }
            write!(f, "<metadata>{}</metadata>", DublinCore(&metadata))?;
        }
        writeln!(f, "</record>")
    }
}
