//! A mapping table in AXMEDIS XML: `association` elements, each with the source field in `mdO`
//! and the target in `mdD`. The elements around them may have any name.

use axep_core::query::QueryError;
use axep_core::query::xml_tree::Element;

use super::{MappingError, MappingTable, source, target};

const SOURCE: &str = "mdO";
const TARGET: &str = "mdD";

impl From<QueryError> for MappingError {
    fn from(error: QueryError) -> Self {
        let (line, cause) = error.line_and_cause();
        Self { line, cause }
    }
}

pub fn read(text: &str) -> Result<MappingTable, MappingError> {
    let root = Element::parse_with(text, &[SOURCE, TARGET])?;
    let mut table = MappingTable::default();
    collect_associations(&root, &mut table)?;
    if table.associations.is_empty() {
        return Err(root.incomplete("an <association> with <mdO> and <mdD>").into());
    }
    Ok(table)
}

fn collect_associations(element: &Element, table: &mut MappingTable) -> Result<(), MappingError> {
    let is_end = |child: &Element| child.is(SOURCE) || child.is(TARGET);
    if !element.is("association") {
        if element.children.iter().any(is_end) {
            return Err(element.unexpected("<association>").into());
        }
        return element.children.iter().try_for_each(|child| collect_associations(child, table));
    }
    if let Some(stray) = element.elements()?.iter().find(|child| !is_end(child)) {
        return Err(stray.unexpected("<mdO> or <mdD>").into());
    }
    let from = field(element, SOURCE, "<mdO>, the publisher's field", source)?;
    let to = field(element, TARGET, "<mdD>, the library's field", target)?;
    table.associate(from, to).map_err(|cause| MappingError { line: element.line, cause })
}

/// The field that one end of an association names.
fn field(
    association: &Element,
    end: &str,
    described: &'static str,
    checked: fn(&str) -> Result<String, String>,
) -> Result<String, MappingError> {
    let mut ends = association.children.iter().filter(|child| child.is(end));
    let first = ends.next().ok_or_else(|| association.incomplete(described))?;
    if let Some(second) = ends.next() {
        return Err(second.unexpected("only one in each association").into());
    }
    checked(first.content()?).map_err(|cause| MappingError { line: first.line, cause })
}
