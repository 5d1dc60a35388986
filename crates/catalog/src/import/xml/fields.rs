//! Reads the fields of one record: in Dublin Core, in DSpace's form of it, or in an export.

use std::io::Read;

use super::parser::{Namespace, Tag, XmlParser, XmlResult};
use super::record::XmlRecord;
use crate::values::names::FIELD_PREFIX;

/// Whether an element of Dublin Core's namespaces is a field, and not a wrapper such as `<dc:dc>`.
pub fn is_term(name: &str) -> bool {
    name.starts_with(|c: char| c.is_ascii_lowercase())
        && !["dc", "record", "metadata", "qualifieddc", "simpledc"].contains(&name)
}

/// Reads the element that has just started as a field.
pub fn field(parser: &mut XmlParser<impl Read>, tag: &Tag, into: &mut XmlRecord) -> XmlResult<()> {
    let prefix = match tag.namespace {
        Namespace::Dc => "dc.",
        Namespace::DcTerms => "dcterms.",
        _ => "",
    };
    let mut values = parser.values()?;
    // RDF has a link in an attribute.
    values.extend(tag.attribute("resource").map(str::to_owned));
    put(parser, format!("{prefix}{}", tag.name), values, into);
    Ok(())
}

fn put(
    parser: &mut XmlParser<impl Read>,
    name: String,
    mut values: Vec<String>,
    into: &mut XmlRecord,
) {
    values.retain(|value| !value.is_empty() && (into.is_exact || !value.trim().is_empty()));
    if parser.charge(name.len() + values.last().map_or(0, String::len)) {
        into.add(name, values);
    }
}

/// Reads the remaining children of the element that is open at `depth` as fields.
pub fn dublin_core(
    parser: &mut XmlParser<impl Read>,
    depth: usize,
    into: &mut XmlRecord,
) -> XmlResult<()> {
    while let Some(tag) = parser.next_within(depth)? {
        field(parser, &tag, into)?;
    }
    Ok(())
}

/// `<dublin_core>`, whose values are named as in DSpace's own tables: `dc.date.issued`.
pub fn dspace(
    parser: &mut XmlParser<impl Read>,
    root: &Tag,
    into: &mut XmlRecord,
) -> XmlResult<()> {
    let depth = parser.depth();
    while let Some(tag) = parser.next_within(depth)? {
        let ("dcvalue", Some(element)) = (tag.name.as_str(), tag.attribute("element")) else {
            parser
                .reject_record(format!("<{}> is not a <dcvalue> with an element=\"…\"", tag.name));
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

/// Reads a `<record>` of an export, under the names that a JSON export uses.
pub fn exported(
    parser: &mut XmlParser<impl Read>,
    record: &Tag,
    into: &mut XmlRecord,
) -> XmlResult<()> {
    into.is_exact = true;
    for name in ["axoid", "member", "open", "licensed"] {
        into.fields.extend(record.attribute(name).map(|it| (name.to_owned(), vec![it.to_owned()])));
    }
    into.add("grants".into(), []);
    let depth = parser.depth();
    let mut field = String::new();
    let mut grants = 0;
    while let Some(tag) = parser.next_within(depth)? {
        let name = match tag.id() {
            (Namespace::OaiDc, "dc") | (Namespace::Export, "field") => continue,
            (Namespace::Export, "grant") => {
                grants += 1;
                continue;
            }
            (Namespace::Export, "name") => {
                field = format!("{FIELD_PREFIX}{}", parser.text()?);
                // This element has the exact values, which oai_dc could not hold.
                into.fields.remove(&field);
                continue;
            }
            (Namespace::Export, "value") => field.clone(),
            (Namespace::Export, "to") => "to".to_owned(),
            (Namespace::Export, part) => format!("grant{grants}.{part}"),
            (_, element) => format!("{FIELD_PREFIX}{element}"),
        };
        let values = parser.values()?;
        put(parser, name, values, into);
    }
    Ok(())
}
