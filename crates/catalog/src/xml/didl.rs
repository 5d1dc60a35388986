//! The Dublin Core and the identifier of an item in MPEG-21 DIDL (ISO/IEC 21000-2).

use std::io::Read;

use super::fields;
use super::found::Found;
use super::parser::{Parsed, Parser, Space};

/// Reads the `<Item>` that has just started. Its own descriptors speak for it. Those of its
/// components and inner items speak for these, and count for nothing.
pub fn item(parser: &mut Parser<impl Read>, into: &mut Found) -> Parsed<()> {
    let (depth, mut carried) = (parser.depth(), Found::default());
    while let Some(tag) = parser.within(depth)? {
        match tag.id() {
            (Space::Didl, "Descriptor") if parser.depth() == depth + 1 => descriptor(parser, into)?,
            (Space::Didl, "Descriptor") => parser.skip()?,
            // Repositories carry the item's description as the resource of an inner item.
            (Space::OaiDc, "dc") if carried.fields.is_empty() => {
                fields::dublin_core(parser, parser.depth(), &mut carried)?
            }
            _ => {}
        }
    }
    // They give the item itself no more than the date of its last change.
    if !into.fields.keys().any(|name| name.starts_with("dc.")) {
        into.fields.extend(carried.fields);
    }
    if into.fields.is_empty() && into.identifier.is_none() {
        parser.spoil("the item has neither Dublin Core nor an identifier in its descriptors");
    }
    Ok(())
}

fn descriptor(parser: &mut Parser<impl Read>, into: &mut Found) -> Parsed<()> {
    let depth = parser.depth();
    while let Some(tag) = parser.within(depth)? {
        match tag.id() {
            (Space::Dii, "Identifier") if into.identifier.is_none() => {
                into.identifier = Some(parser.text()?.trim().to_owned()).filter(|id| !id.is_empty())
            }
            (Space::Dii, "Identifier") => {
                let further = parser.values()?;
                into.add("dc.identifier".into(), further.into_iter().filter(|_| parser.spend(0)));
            }
            (Space::Dc | Space::DcTerms, name) if fields::is_term(name) => {
                fields::field(parser, &tag, into)?
            }
            _ => {}
        }
    }
    Ok(())
}
