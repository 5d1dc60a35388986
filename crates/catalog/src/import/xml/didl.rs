//! The Dublin Core and the identifier of an item in MPEG-21 DIDL (ISO/IEC 21000-2).

use std::io::Read;

use super::fields;
use super::parser::{Namespace, XmlParser, XmlResult};
use super::record::XmlRecord;

/// Reads the `<Item>` that has just started. Only its own descriptors describe it, so those of its
/// components and inner items are skipped.
pub fn item(parser: &mut XmlParser<impl Read>, into: &mut XmlRecord) -> XmlResult<()> {
    let depth = parser.depth();
    let mut embedded = XmlRecord::default();
    while let Some(tag) = parser.next_within(depth)? {
        match tag.id() {
            (Namespace::Didl, "Descriptor") if parser.depth() == depth + 1 => {
                descriptor(parser, into)?
            }
            (Namespace::Didl, "Descriptor") => parser.skip()?,
            // Repositories carry the item's description as the resource of an inner item.
            (Namespace::OaiDc, "dc") if embedded.fields.is_empty() => {
                fields::dublin_core(parser, parser.depth(), &mut embedded)?
            }
            _ => {}
        }
    }
    // Such repositories give the item itself only the date of its last change.
    if !into.fields.keys().any(|name| name.starts_with("dc.")) {
        into.fields.extend(embedded.fields);
    }
    if into.fields.is_empty() && into.identifier.is_none() {
        parser
            .reject_record("the item has neither Dublin Core nor an identifier in its descriptors");
    }
    Ok(())
}

fn descriptor(parser: &mut XmlParser<impl Read>, into: &mut XmlRecord) -> XmlResult<()> {
    let depth = parser.depth();
    while let Some(tag) = parser.next_within(depth)? {
        match tag.id() {
            (Namespace::Dii, "Identifier") if into.identifier.is_none() => {
                into.identifier = Some(parser.text()?.trim().to_owned()).filter(|id| !id.is_empty())
            }
            (Namespace::Dii, "Identifier") => {
                let further = parser.values()?;
                let is_within_limit = parser.charge(0);
                into.add(
                    "dc.identifier".into(),
                    if is_within_limit { further } else { Vec::new() },
                );
            }
            (Namespace::Dc | Namespace::DcTerms, name) if fields::is_term(name) => {
                fields::field(parser, &tag, into)?
            }
            // Directly in a <Statement>. Deeper down, it belongs to some other vocabulary.
            (_, "to" | "open" | "licensed") if parser.depth() == depth + 2 => {
                fields::field(parser, &tag, into)?
            }
            _ => {}
        }
    }
    Ok(())
}
