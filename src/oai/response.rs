//! A response as XML.

use std::fmt::{self, Display, Formatter};

use axep_catalog::xml::writer::{DECLARATION, DublinCore, Escaped, OAI_DC, OAI_DC_SCHEMA, XSI};
use axep_core::object::{ObjectKey, Record, format_rfc3339};

use super::request::{OaiError, PREFIX, identifier};

const OAI: &str = "http://www.openarchives.org/OAI/2.0/";

/// The repository's description, for `Identify`.
#[derive(Clone, Debug)]
pub struct Repository {
    pub name: String,
    pub email: String,
}

/// An item's header, with its record if that was requested.
pub struct OaiItem {
    pub key: ObjectKey,
    pub time: i64,
    pub is_deleted: bool,
    pub record: Option<Record>,
}

/// The body of a successful response. `next` is the resumption token of a list with several pages.
pub enum Payload {
    Identify { repository: Repository, earliest: i64 },
    Formats,
    Sets { sets: Vec<String>, next: Option<String> },
    List { with_metadata: bool, entries: Vec<OaiItem>, next: Option<String> },
    Record(Box<OaiItem>),
}

pub struct Response {
    pub time: i64,
    /// The URL that was asked, without its query.
    pub base: String,
    pub arguments: Vec<(String, String)>,
    pub answer: Result<Payload, OaiError>,
}

impl Display for Response {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        writeln!(
            f,
            "{DECLARATION}\n<OAI-PMH xmlns=\"{OAI}\" xmlns:xsi=\"{XSI}\" \
             xsi:schemaLocation=\"{OAI} {OAI}OAI-PMH.xsd\">\n<responseDate>{}</responseDate>",
            format_rfc3339(self.time)
        )?;
        f.write_str("<request")?;
        // After these two errors the protocol forbids repeating arguments, whose names may be anything.
        if !matches!(self.answer, Err(OaiError::BadVerb | OaiError::BadArgument(_))) {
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
                let (code, message) = refusal.code_and_message();
                writeln!(f, "<error code=\"{code}\">{}</error>", Escaped(message))?;
            }
        }
        writeln!(f, "</OAI-PMH>")
    }
}

/// An identifier as it was asked for. The schema wants a URI, so anything else is encoded.
fn as_uri(asked: &str) -> String {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "-_.~:/".contains(c);
    if asked.chars().all(is_plain) && !asked.contains("//") && url::Url::parse(asked).is_ok() {
        asked.to_owned()
    } else {
        percent_encoding::utf8_percent_encode(asked, percent_encoding::NON_ALPHANUMERIC).to_string()
    }
}

impl Response {
    fn write(&self, answer: &Payload, f: &mut Formatter<'_>) -> fmt::Result {
        match answer {
            Payload::Identify { repository, earliest } => [
                ("repositoryName", repository.name.as_str()),
                ("baseURL", &self.base),
                ("protocolVersion", "2.0"),
                ("adminEmail", &repository.email),
                ("earliestDatestamp", &format_rfc3339(*earliest)),
                // Deletions are purged eventually, and a restored hub lacks the latest ones.
                ("deletedRecord", "transient"),
                ("granularity", "YYYY-MM-DDThh:mm:ssZ"),
            ]
            .iter()
            .try_for_each(|(name, value)| writeln!(f, "<{name}>{}</{name}>", Escaped(value)))?,
            Payload::Formats => writeln!(
                f,
                "<metadataFormat><metadataPrefix>{PREFIX}</metadataPrefix>\
                 <schema>{OAI_DC_SCHEMA}</schema><metadataNamespace>{OAI_DC}</metadataNamespace>\
                 </metadataFormat>"
            )?,
            Payload::Sets { sets, .. } => sets.iter().try_for_each(|set| {
                writeln!(f, "<set><setSpec>{0}</setSpec><setName>{0}</setName></set>", Escaped(set))
            })?,
            Payload::List { with_metadata, entries, .. } => {
                let write = if *with_metadata { OaiItem::record } else { OaiItem::header };
                entries.iter().try_for_each(|entry| write(entry, f))?
            }
            Payload::Record(entry) => entry.record(f)?,
        }
        match answer {
            Payload::Sets { next: Some(token), .. } | Payload::List { next: Some(token), .. } => {
                writeln!(f, "<resumptionToken>{token}</resumptionToken>")
            }
            _ => Ok(()),
        }
    }
}

impl OaiItem {
    fn header(&self, f: &mut Formatter<'_>) -> fmt::Result {
        writeln!(
            f,
            "<header{}><identifier>{}</identifier><datestamp>{}</datestamp>\
             <setSpec>{}</setSpec></header>",
            if self.is_deleted { " status=\"deleted\"" } else { "" },
            Escaped(&identifier(&self.key)),
            format_rfc3339(self.time),
            Escaped(&self.key.member),
        )
    }

    fn record(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_str("<record>")?;
        self.header(f)?;
        if let Some(record) = &self.record {
            let mut metadata = record.metadata.clone();
            // Whoever finds an open object in a harvester's catalogue needs a way to its files.
            if let Some(content) = &record.content
                && record.open
            {
                metadata.push("identifier", crate::magnet::for_content(content).to_string());
            }
            write!(f, "<metadata>{}</metadata>", DublinCore(&metadata))?;
        }
        writeln!(f, "</record>")
    }
}
