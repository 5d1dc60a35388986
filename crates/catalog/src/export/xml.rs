//! Writes records as `oai_dc`, for a harvester and for an export.
//!
//! That format has the fifteen elements and no more. An export puts the rest beside it, in a
//! namespace of its own, so that each `<oai_dc:dc>` stays valid and nothing is lost.

use std::fmt::{self, Display, Formatter, Write as _};
use std::io::{self, Write};

use axep_core::object::{DUBLIN_CORE, Grant, Metadata};

use super::{ExportRecord, ExportWriter};

/// The namespace of `oai_dc`.
pub const OAI_DC: &str = "http://www.openarchives.org/OAI/2.0/oai_dc/";
/// The location of the schema of `oai_dc`.
pub const OAI_DC_SCHEMA: &str = "http://www.openarchives.org/OAI/2.0/oai_dc.xsd";
/// The namespace of `xsi:schemaLocation`.
pub const XSI: &str = "http://www.w3.org/2001/XMLSchema-instance";
/// The XML declaration that starts each document.
pub const DECLARATION: &str = r#"<?xml version="1.0" encoding="UTF-8"?>"#;
const DC: &str = "http://purl.org/dc/elements/1.1/";
/// The namespace of the elements that an export adds.
pub(crate) const EXPORT: &str = "urn:axep:export";

/// XML 1.0 cannot hold these, not even by number.
fn is_forbidden(c: char) -> bool {
    matches!(c, '\0'..='\x08' | '\x0b' | '\x0c' | '\x0e'..='\x1f' | '\u{fffe}' | '\u{ffff}')
}

/// Text for an element or an attribute, with a space for each character that XML cannot hold.
pub struct Escaped<'a>(pub &'a str);

/// Text for an element of an export, with `<char>` for each character that XML cannot hold.
struct Exact<'a>(&'a str);

fn escape(c: char, f: &mut Formatter<'_>) -> fmt::Result {
    match c {
        '<' => f.write_str("&lt;"),
        '>' => f.write_str("&gt;"),
        '&' => f.write_str("&amp;"),
        '"' => f.write_str("&quot;"),
        _ if is_forbidden(c) => f.write_char(' '),
        // A parser would normalise line endings, and a terminal would act on the other control
        // characters.
        _ if c.is_control() => write!(f, "&#{};", u32::from(c)),
        _ => f.write_char(c),
    }
}

impl Display for Escaped<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|c| escape(c, f))
    }
}

impl Display for Exact<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|c| {
            if is_forbidden(c) { write!(f, "<char>{}</char>", u32::from(c)) } else { escape(c, f) }
        })
    }
}

/// The element `<oai_dc:dc>`, which declares its own namespaces and so can be cut out.
pub struct DublinCore<'a>(pub &'a Metadata);

impl Display for DublinCore<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        writeln!(
            f,
            "<oai_dc:dc xmlns:oai_dc=\"{OAI_DC}\" xmlns:dc=\"{DC}\" xmlns:xsi=\"{XSI}\" \
             xsi:schemaLocation=\"{OAI_DC} {OAI_DC_SCHEMA}\">"
        )?;
        for name in DUBLIN_CORE {
            for value in self.0.get(name) {
                writeln!(f, "  <dc:{name}>{}</dc:{name}>", Escaped(value))?;
            }
        }
        f.write_str("</oai_dc:dc>")
    }
}

/// Writes an export as XML.
pub(super) struct XmlWriter<W>(W);

impl<W: Write> XmlWriter<W> {
    pub fn new(mut out: W) -> io::Result<Self> {
        writeln!(out, "{DECLARATION}\n<records xmlns=\"{EXPORT}\">")?;
        Ok(Self(out))
    }
}

impl<W: Write + Send> ExportWriter for XmlWriter<W> {
    fn write(&mut self, record: &ExportRecord) -> io::Result<()> {
        let out = &mut self.0;
        let ExportRecord { axoid, version, published, open, metadata, .. } = record;
        write!(out, "<record axoid=\"{axoid}\" version=\"{version}\" open=\"{open}\"")?;
        if record.licensed {
            write!(out, " licensed=\"true\"")?;
        }
        if let Some(member) = &record.member {
            write!(out, " member=\"{}\"", Escaped(member))?;
        }
        writeln!(out, " published=\"{}\">\n{}", Escaped(published), DublinCore(metadata))?;
        for (name, values) in metadata.iter() {
            if !DUBLIN_CORE.contains(&name) || values.iter().any(|it| it.contains(is_forbidden)) {
                write!(out, "<field><name>{}</name>", Exact(name))?;
                values
                    .iter()
                    .try_for_each(|value| write!(out, "<value>{}</value>", Exact(value)))?;
                writeln!(out, "</field>")?;
            }
        }
        for grant in &record.grants {
            write!(out, "<grant>")?;
            for part in Grant::FIELDS {
                let mut values = grant.values(part).iter();
                values.try_for_each(|value| write!(out, "<{part}>{}</{part}>", Exact(value)))?;
            }
            let exclusive = if grant.exclusive { "<exclusive>yes</exclusive>" } else { "" };
            writeln!(out, "{exclusive}</grant>")?;
        }
        record.to.iter().try_for_each(|member| writeln!(out, "<to>{}</to>", Exact(member)))?;
        writeln!(out, "</record>")
    }

    fn finish(mut self: Box<Self>) -> io::Result<()> {
        writeln!(self.0, "</records>")?;
        self.0.flush()
    }
}
