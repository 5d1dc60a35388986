//! The fields of one record: in Dublin Core, in DSpace's form of that, and in an export.

use std::io::Read;

use super::found::Found;
use super::parser::{Parsed, Parser, Space, Tag};
use crate::names::FIELD_PREFIX;

/// Whether an element of Dublin Core's namespaces is a field, and not a wrapper such as `<dc:dc>`.
pub fn is_term(name: &str) -> bool {
    name.starts_with(|c: char| c.is_ascii_lowercase())
        && !["dc", "record", "metadata", "qualifieddc", "simpledc"].contains(&name)
}

/// The element that has just started, as a field.
pub fn field(parser: &mut Parser<impl Read>, tag: &Tag, into: &mut Found) -> Parsed<()> {
    let prefix = match tag.space {
        Space::Dc => "dc.",
        Space::DcTerms => "dcterms.",
        _ => "",
    };
    let mut values = parser.values()?;
    // RDF has a link in an attribute.
    values.extend(tag.attribute("resource").map(str::to_owned));
    put(parser, format!("{prefix}{}", tag.name), values, into);
    Ok(())
}

fn put(parser: &mut Parser<impl Read>, name: String, mut values: Vec<String>, into: &mut Found) {
    values.retain(|value| !value.is_empty() && (into.is_exact || !value.trim().is_empty()));
    if parser.spend(name.len() + values.last().map_or(0, String::len)) {
        into.add(name, values);
    }
}

/// The remaining children of the element that is open at `depth`.
pub fn dublin_core(parser: &mut Parser<impl Read>, depth: usize, into: &mut Found) -> Parsed<()> {
    while let Some(tag) = parser.within(depth)? {
        field(parser, &tag, into)?;
    }
    Ok(())
}

/// `<dublin_core>`, whose values are named as in DSpace's own tables: `dc.date.issued`.
pub fn dspace(parser: &mut Parser<impl Read>, root: &Tag, into: &mut Found) -> Parsed<()> {
    let depth = parser.depth();
    while let Some(tag) = parser.within(depth)? {
        let Some(element) = tag.attribute("element").filter(|_| tag.name == "dcvalue") else {
            parser.spoil(format!("<{}> is not a <dcvalue> with an element=\"…\"", tag.name));
            continue;
        };
        let schema = tag.attribute("schema").or(root.attribute("schema")).unwrap_or("dc");
        let qualifier = tag.attribute("qualifier").filter(|it| !it.eq_ignore_ascii_case("none"));
        let name = Vec::from_iter([schema, element].into_iter().chain(qualifier)).join(".");
        let values = parser.values()?;
        put(parser, name, values, into);
    }
    Ok(())
}

/// A `<record>` of an export, under the names that one in JSON has.
pub fn exported(parser: &mut Parser<impl Read>, record: &Tag, into: &mut Found) -> Parsed<()> {
    into.is_exact = true;
    for name in ["axoid", "member"] {
        into.fields.extend(record.attribute(name).map(|it| (name.to_owned(), vec![it.to_owned()])));
    }
    into.add("grants".into(), []);
    let (depth, mut field, mut grants) = (parser.depth(), String::new(), 0);
    while let Some(tag) = parser.within(depth)? {
        let name = match tag.id() {
            (Space::OaiDc, "dc") | (Space::Export, "field") => continue,
            (Space::Export, "grant") => {
                grants += 1;
                continue;
            }
            (Space::Export, "name") => {
                field = format!("{FIELD_PREFIX}{}", parser.text()?);
                // It has the exact values, where oai_dc could not.
                into.fields.remove(&field);
                continue;
            }
            (Space::Export, "value") => field.clone(),
            (Space::Export, "to") => "to".to_owned(),
            (Space::Export, part) => format!("grant{grants}.{part}"),
            (_, element) => format!("{FIELD_PREFIX}{element}"),
        };
        let values = parser.values()?;
        put(parser, name, values, into);
    }
    Ok(())
}
