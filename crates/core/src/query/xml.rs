//! The AXMEDIS XML form of a query, which is also the form that goes over the wire.

use super::error::{QueryError, QueryProblem};
use super::limits::Budget;
use super::tree::{Condition, Query, QueryOperator};
use super::xml_tree::{Element, escape};

/// Indentation stops growing here, which keeps a deep query within the length limit.
const MAX_INDENT: usize = 16;

/// A query, and the locations that it searches.
#[derive(Clone, Debug, PartialEq)]
pub struct XmlQuery {
    /// What to find.
    pub query: Query,
    /// Whether to search the network (`AXEPTOOL`).
    pub network: bool,
    /// Whether to search the member's own library (`AXDB`).
    pub library: bool,
}

impl XmlQuery {
    /// Parses a `<query>` document. One that names no location searches the network.
    pub fn parse(xml: &str) -> Result<Self, QueryError> {
        let root = Element::parse(xml)?;
        if !root.is("query") {
            return Err(root.unexpected("<query>"));
        }
        let mut network = false;
        let mut library = false;
        let mut parts = Vec::new();
        for child in root.elements()? {
            if child.is("AXinfoQuery") {
                parts.push(condition(child, false)?);
            } else if child.is("PARquery") {
                parts.push(operand(child, false)?);
            } else if child.is("source") {
                for location in child.elements()? {
                    match location.content()?.to_ascii_uppercase().as_str() {
                        _ if !location.is("location") => {
                            return Err(location.unexpected("<location>"));
                        }
                        "AXEPTOOL" => network = true,
                        "AXDB" => library = true,
                        other => {
                            let problem =
                                QueryProblem::Unexpected(other.into(), "AXEPTOOL or AXDB");
                            return Err(problem.on_line(location.line));
                        }
                    }
                }
            } else {
                return Err(child.unexpected("<source>, <AXinfoQuery> or <PARquery>"));
            }
        }
        if parts.is_empty() {
            return Err(root.incomplete("an <AXinfoQuery> or a <PARquery>"));
        }
        let query = Query::all_of(parts);
        Budget::default().spend(&query)?;
        Ok(Self { query, network: network || !library, library })
    }

    /// The document, indented for people to read.
    pub fn to_xml(&self) -> String {
        let mut printer = XmlPrinter { xml: String::new(), depth: Some(0) };
        let locations = [("AXEPTOOL", self.network), ("AXDB", self.library)];
        let selected = locations.into_iter().filter(|(_, selected)| *selected);
        let source: String =
            selected.map(|(name, _)| format!("<location>{name}</location>")).collect();
        printer.element("query", |printer| {
            printer.line(&format!("<source>{source}</source>"));
            printer.sections(&self.query);
        });
        printer.xml
    }
}

impl Query {
    /// The query as a compact document, which [`XmlQuery::parse`] reads back as the same tree.
    pub fn to_xml(&self) -> String {
        let mut printer = XmlPrinter { xml: String::new(), depth: None };
        printer.element("query", |printer| printer.sections(self));
        printer.xml
    }
}

/// Reads an element's children as operands with `<and/>`, `<or/>` and `<not/>` among them.
fn condition(parent: &Element, in_grant: bool) -> Result<Query, QueryError> {
    const OPERAND: &str = "a <test> or a <nesting>";
    let mut alternatives = Vec::new();
    let mut parts = Vec::new();
    let mut negated = false;
    let mut wants_operand = true;
    for child in parent.elements()? {
        let joins = child.is("and") || child.is("or");
        if (joins || child.is("not"))
            && let Some(inner) = child.elements()?.first()
        {
            return Err(inner.unexpected("an empty <and/>, <or/> or <not/> between siblings"));
        }
        if joins && wants_operand {
            return Err(child.unexpected(OPERAND));
        }
        wants_operand = joins || child.is("not");
        if child.is("or") {
            alternatives.push(Query::all_of(std::mem::take(&mut parts)));
        } else if child.is("not") {
            negated = !negated;
        } else if !joins {
            let part = operand(child, in_grant)?;
            parts.push(if std::mem::take(&mut negated) { part.negated() } else { part });
        }
    }
    if wants_operand {
        return Err(parent.incomplete(OPERAND));
    }
    alternatives.push(Query::all_of(parts));
    Ok(Query::any_of(alternatives))
}

fn operand(element: &Element, in_grant: bool) -> Result<Query, QueryError> {
    if element.is("test") {
        test(element, in_grant)
    } else if element.is("nesting") && element.range {
        range(element, in_grant)
    } else if element.is("nesting") || element.is("querycondition") {
        condition(element, in_grant)
    } else if !element.is("PARquery") {
        Err(element.unexpected("<test>, <nesting>, <and/>, <or/> or <not/>"))
    } else if in_grant {
        Err(QueryProblem::NestedGrant.on_line(element.line))
    } else {
        Ok(Query::Grant(Box::new(condition(element, true)?)))
    }
}

/// The field, the operator and the value of a `<test>`.
fn test_parts(element: &Element) -> Result<(Option<&str>, QueryOperator, &str), QueryError> {
    let mut parts = [("field", None), ("operator", None), ("value", None)];
    for child in element.elements()? {
        match parts.iter_mut().find(|(name, text)| child.is(name) && text.is_none()) {
            Some((_, text)) => *text = Some(child.content()?),
            None => return Err(child.unexpected("one <field>, one <operator> and one <value>")),
        }
    }
    let [field, operator, value] = parts.map(|(_, text)| text);
    let name = operator.ok_or_else(|| element.incomplete("an <operator>"))?;
    let unknown = || QueryProblem::UnknownOperator(name.into()).on_line(element.line);
    Ok((field, QueryOperator::from_xml(name).ok_or_else(unknown)?, value.unwrap_or_default()))
}

fn test(element: &Element, in_grant: bool) -> Result<Query, QueryError> {
    let (field, operator, value) = test_parts(element)?;
    Query::condition(field, operator, value, in_grant)
        .map_err(|problem| problem.on_line(element.line))
}

fn range(element: &Element, in_grant: bool) -> Result<Query, QueryError> {
    let between = |field: Option<&str>, low: &str, high: &str| {
        Query::condition(field, QueryOperator::Between, &format!("{low}..{high}"), in_grant)
            .map_err(|problem| problem.on_line(element.line))
    };
    // The ends of a grant's `on` are no conditions by themselves.
    if let [low, and, high] = element.elements()?
        && in_grant
        && and.is("and")
        && let Ok((field @ Some("on"), QueryOperator::AtLeast, low)) = test_parts(low)
        && let Ok((Some("on"), QueryOperator::AtMost, high)) = test_parts(high)
    {
        return between(field, low, high);
    }
    if let Query::And(ends) = condition(element, in_grant)?
        && let [Query::Condition(low), Query::Condition(high)] = ends.as_slice()
        && (low.operator, high.operator) == (QueryOperator::AtLeast, QueryOperator::AtMost)
        && low.field == high.field
    {
        return between(low.field.as_deref(), &low.value, &high.value);
    }
    Err(element.incomplete("a GE test, <and/> and an LE test of the same field, and no more"))
}

struct XmlPrinter {
    xml: String,
    /// `None` prints everything on one line.
    depth: Option<usize>,
}

impl XmlPrinter {
    fn line(&mut self, text: &str) {
        self.xml.push_str(&"  ".repeat(self.depth.unwrap_or(0).min(MAX_INDENT)));
        self.xml.push_str(text);
        self.xml.extend(self.depth.map(|_| '\n'));
    }

    /// `tag` is a name and any attributes.
    fn element(&mut self, tag: &str, content: impl FnOnce(&mut Self)) {
        self.line(&format!("<{tag}>"));
        let outer = self.depth;
        self.depth = outer.map(|depth| depth + 1);
        content(self);
        self.depth = outer;
        self.line(&format!("</{}>", tag.split(' ').next().unwrap_or(tag)));
    }

    /// AXMEDIS has a separate section for one grant, which it joins to the rest with AND.
    fn sections(&mut self, query: &Query) {
        match query {
            Query::Grant(_) => self.operand(query),
            Query::And(parts) if let [rest @ .., grant @ Query::Grant(_)] = parts.as_slice() => {
                self.section("AXinfoQuery", &Query::all_of(rest.iter().cloned()));
                self.operand(grant);
            }
            _ => self.section("AXinfoQuery", query),
        }
    }

    fn section(&mut self, name: &str, query: &Query) {
        self.element(name, |printer| {
            printer.element("querycondition", |printer| printer.nesting(query));
        });
    }

    fn nesting(&mut self, query: &Query) {
        let (parts, separator) = match query {
            Query::And(parts) => (parts.as_slice(), "<and/>"),
            Query::Or(parts) => (parts.as_slice(), "<or/>"),
            _ => (std::slice::from_ref(query), ""),
        };
        self.element("nesting", |printer| {
            for (index, part) in parts.iter().enumerate() {
                if index > 0 {
                    printer.line(separator);
                }
                printer.operand(part);
            }
        });
    }

    fn operand(&mut self, query: &Query) {
        match query {
            Query::All => self.test(None, QueryOperator::Exists, ""),
            Query::Condition(Condition {
                field, operator: QueryOperator::Between, value, ..
            }) => {
                let (low, high) = value.split_once("..").unwrap_or_default();
                self.element("nesting range=\"true\"", |printer| {
                    printer.test(field.as_deref(), QueryOperator::AtLeast, low);
                    printer.line("<and/>");
                    printer.test(field.as_deref(), QueryOperator::AtMost, high);
                });
            }
            Query::Condition(test) => self.test(test.field.as_deref(), test.operator, &test.value),
            Query::Not(inner) => {
                self.line("<not/>");
                self.operand(inner);
            }
            Query::And(_) | Query::Or(_) => self.nesting(query),
            Query::Grant(inner) => self.section("PARquery", inner),
        }
    }

    fn test(&mut self, field: Option<&str>, operator: QueryOperator, value: &str) {
        let parts =
            [("field", field.unwrap_or("")), ("operator", operator.spelling().1), ("value", value)];
        let given = parts.into_iter().filter(|(_, text)| !text.is_empty());
        let parts: String =
            given.map(|(tag, text)| format!("<{tag}>{}</{tag}>", escape(text))).collect();
        self.line(&format!("<test>{parts}</test>"));
    }
}
