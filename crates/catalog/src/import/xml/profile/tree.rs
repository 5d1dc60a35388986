//! One record of an XML document, held in memory for a profile's expressions.

use std::collections::HashMap;
use std::io::Read;
use std::ops::Range;

use crate::import::xml::parser::{Tag, XmlEvent, XmlParser, XmlResult};

/// The memory that is charged for an element in addition to its name and attributes.
const ELEMENT_BYTES: usize = 64;

pub struct Element {
    /// Its local name in lower case.
    pub name: String,
    pub attributes: Vec<(String, String)>,
    pub parent: Option<usize>,
    /// The index after its last descendant.
    end: usize,
    text: Range<usize>,
}

/// Elements in the order of their starts. The first is the root.
#[derive(Default)]
pub struct Tree {
    pub elements: Vec<Element>,
    text: String,
}

impl Tree {
    /// Reads the open element whose start, or whose first child's start, has just been read. What is beyond
    /// the size of a record is dropped, and the parser rejects the record.
    pub fn read(
        parser: &mut XmlParser<impl Read>,
        open: Vec<Tag>,
        aliases: &HashMap<String, String>,
    ) -> XmlResult<Self> {
        let depth = parser.depth() + 1 - open.len();
        let mut tree = Self::default();
        let mut current = None;
        for tag in open {
            current = Some(tree.start(tag, current, aliases));
        }
        while let Some(index) = current {
            let is_kept = match parser.step()? {
                Some(XmlEvent::Start(tag)) => {
                    let attributes = tag
                        .attributes
                        .iter()
                        .map(|(name, value)| name.len() + value.len() + ELEMENT_BYTES);
                    let bytes = ELEMENT_BYTES + tag.name.len() + attributes.sum::<usize>();
                    current = Some(tree.start(tag, current, aliases));
                    parser.charge(bytes)
                }
                Some(XmlEvent::Text(text)) => {
                    tree.text.push_str(&text);
                    parser.charge(text.len())
                }
                Some(XmlEvent::End) | None => {
                    tree.elements[index].end = tree.elements.len();
                    tree.elements[index].text.end = tree.text.len();
                    current = tree.elements[index].parent;
                    true
                }
            };
            if !is_kept {
                return parser.leave(depth).map(|()| Self::default());
            }
        }
        Ok(tree)
    }

    fn start(
        &mut self,
        Tag { name, attributes, .. }: Tag,
        parent: Option<usize>,
        aliases: &HashMap<String, String>,
    ) -> usize {
        let name = name.to_lowercase();
        let name = aliases.get(&name).cloned().unwrap_or(name);
        let at = self.text.len();
        self.elements.push(Element { name, attributes, parent, end: 0, text: at..at });
        self.elements.len() - 1
    }

    pub fn descendants(&self, index: usize) -> Range<usize> {
        index + 1..self.elements[index].end
    }

    pub fn children(&self, index: usize) -> impl Iterator<Item = usize> {
        let end = self.elements[index].end;
        let within = move |child: usize| (child < end).then_some(child);
        std::iter::successors(within(index + 1), move |child| within(self.elements[*child].end))
    }

    /// All text inside an element.
    pub fn text(&self, index: usize) -> &str {
        &self.text[self.elements[index].text.clone()]
    }
}
