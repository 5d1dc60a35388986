//! Reads a sidecar in an XML vocabulary that has no profile.
//!
//! Each element that holds text is a field, however deep it lies, because Dublin Core comes in many
//! wrappers. But only an element of the object itself may say which object that is, or open it. A
//! deeper one describes a part, such as a codec.

use axep_core::query::xml_tree::Element;

use super::fields::{Field, FileProblem, KeyLocation};

/// Elements that only wrap the description of the object itself, in lower case without `_` or `-`.
const WRAPPERS: [&str; 12] = [
    "coremetadata",
    "dc",
    "description",
    "dmdsec",
    "dublincore",
    "identifier",
    "mdwrap",
    "metadata",
    "rdf",
    "record",
    "xmldata",
    "xmpmeta",
];

#[derive(Default)]
pub struct XmlSidecar {
    pub fields: Vec<Field>,
    /// The first identifier of the object itself.
    pub identifier: Option<String>,
}

impl XmlSidecar {
    pub fn read(root: &Element) -> Result<Self, FileProblem> {
        let mut sidecar = Self::default();
        // A root whose only child has a title is a list of one record.
        let record = match children(root)? {
            [only] if only.children.iter().any(|child| child.is("title")) => only,
            _ => root,
        };
        sidecar.gather(record, true)?;
        Ok(sidecar)
    }

    /// Adds the fields inside `parent`. `is_own` says whether it describes the object itself.
    fn gather(&mut self, parent: &Element, is_own: bool) -> Result<(), FileProblem> {
        let elements = children(parent)?;
        let is_range = !is_own && elements.iter().any(|sibling| sibling.is("from"));
        for element in elements {
            let is_flag = element.is("open") || element.is("licensed");
            let is_plain_field = is_flag && !is_own || element.is("to") && is_range;
            if element.is("to") && !is_plain_field {
                self.add("to", element, texts(element));
            } else if !element.children.is_empty() {
                let name = element.name.to_lowercase().replace(['_', '-'], "");
                self.gather(element, is_own && WRAPPERS.contains(&name.as_str()))?;
            } else {
                let text = element.text.trim();
                if is_own && is_identifier(element) && !text.is_empty() {
                    self.identifier.get_or_insert_with(|| text.to_owned());
                }
                let prefix = if is_plain_field { "metadata." } else { "" };
                self.add(&format!("{prefix}{}", element.name), element, vec![element.text.clone()]);
            }
        }
        Ok(())
    }

    fn add(&mut self, name: &str, element: &Element, values: Vec<String>) {
        self.fields.push(Field::new(name, values, KeyLocation::Line(element.line)));
    }
}

fn is_identifier(element: &Element) -> bool {
    ["identifier", "dc.identifier", "dc.identifier.uri"].iter().any(|name| element.is(name))
}

fn children(parent: &Element) -> Result<&[Element], FileProblem> {
    parent.elements().map_err(|why| FileProblem(KeyLocation::Whole, why.to_string()))
}

/// The text of an element, and of each element inside it.
fn texts(element: &Element) -> Vec<String> {
    [element.text.clone()].into_iter().chain(element.children.iter().flat_map(texts)).collect()
}

#[cfg(test)]
mod tests {
    use crate::rules::Description;

    fn read(xml: &str) -> Description {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("a.meta.xml");
        std::fs::write(&path, xml).unwrap();
        Description::read(&path).unwrap()
    }

    #[test]
    fn only_an_identifier_of_the_object_itself_says_which_object_it_is() {
        let codec = "<format><codec><identifier>avc1</identifier></codec></format>";
        let own = "<identifier>P-1</identifier>";
        for (inside, expected) in [
            (format!("<coreMetadata>{codec}</coreMetadata>"), None),
            ("<codec><identifier>avc1</identifier></codec>".to_owned(), None),
            (format!("<title>Dawn</title><relation><title>Dusk</title>{own}</relation>"), None),
            (format!("{codec}{own}"), Some("P-1")),
            (
                format!("<coreMetadata>{codec}<identifier>{own}</identifier></coreMetadata>"),
                Some("P-1"),
            ),
            (format!("<asset>{codec}<title>Dawn</title>{own}</asset>"), Some("P-1")),
        ] {
            let found = read(&format!("<root>{inside}</root>")).identifier;
            assert_eq!(found.as_deref(), expected, "{inside}");
        }
    }

    #[test]
    fn a_nested_to_restricts_unless_it_ends_a_range_and_a_nested_open_opens_nothing() {
        let restricted =
            read("<m><access><to><member>a</member><member>b</member></to></access></m>");
        assert_eq!(restricted.audience.to, ["a", "b"]);
        let plain = read("<m><gop><open>true</open><from>1</from><to>9</to></gop></m>");
        assert_eq!(plain.audience, Default::default());
        assert_eq!(plain.metadata.get("to"), ["9"]);
        assert_eq!(read("<m><open>true</open></m>").audience.open, Some(true));
    }
}
