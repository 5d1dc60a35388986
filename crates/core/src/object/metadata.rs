//! An object's descriptive fields: Dublin Core, AXInfo and any of the publisher's own.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// The fifteen Dublin Core elements.
pub const DUBLIN_CORE: [&str; 15] = [
    "title",
    "creator",
    "subject",
    "description",
    "publisher",
    "contributor",
    "date",
    "type",
    "format",
    "identifier",
    "source",
    "language",
    "relation",
    "coverage",
    "rights",
];

/// The AXMEDIS business fields.
pub const AX_INFO: [&str; 11] = [
    "owner",
    "distributor",
    "status",
    "access_mode",
    "media",
    "age_min",
    "age_max",
    "business_model",
    "cultural_level",
    "delivery",
    "available_from",
];

/// Fields that the node sets. They can be searched, but metadata cannot hold them.
pub const NODE_FIELDS: [&str; 6] = ["axoid", "version", "member", "size", "filename", "published"];

/// Fields in which a single `|` separates values, as catalogues commonly write them.
const LIST_FIELDS: [&str; 4] = ["creator", "contributor", "subject", "language"];

/// The longest field name that a record can hold.
pub const MAX_NAME_BYTES: usize = 128;

/// Whether a field can have this canonical name.
pub(crate) fn is_field_name(name: &str) -> bool {
    (1..=MAX_NAME_BYTES).contains(&name.len()) && !name.chars().any(char::is_control)
}

/// The fields that every network has. All others are a publisher's custom fields.
pub fn standard_fields() -> impl Iterator<Item = &'static str> {
    DUBLIN_CORE.into_iter().chain(AX_INFO).chain(NODE_FIELDS)
}

/// Whether `name`, in canonical form, is one of [`standard_fields`].
pub fn is_standard_field(name: &str) -> bool {
    standard_fields().any(|field| field == name)
}

/// Whether a single `|` separates the values of this field in a table's cell.
pub fn is_list_field(name: &str) -> bool {
    LIST_FIELDS.contains(&name)
}

/// The canonical form of a field name: trimmed, in lower case, without a `dc.` or `dc:` prefix.
pub fn field_name(typed: &str) -> String {
    let lower = typed.trim().to_lowercase();
    let mut name = lower.as_str();
    while let Some(rest) = name.strip_prefix("dc.").or_else(|| name.strip_prefix("dc:")) {
        name = rest.trim_start();
    }
    name.to_owned()
}

/// Field names in canonical form, each with one or more values as they were given.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(try_from = "BTreeMap<String, Vec<String>>")]
pub struct Metadata(BTreeMap<String, Vec<String>>);

/// A field that metadata cannot hold.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum MetadataError {
    /// The node sets this field.
    #[error("the field {0:?} is set by the node: give yours another name")]
    Reserved(String),
    /// The name is empty, too long or holds a control character.
    #[error("{0:?} cannot name a field: use 1 to {MAX_NAME_BYTES} bytes and no control characters")]
    BadName(String),
}

impl Metadata {
    /// The canonical form of `typed`, if metadata can hold a field of that name.
    pub fn checked_name(typed: &str) -> Result<String, MetadataError> {
        let name = field_name(typed);
        if !is_field_name(&name) {
            return Err(MetadataError::BadName(typed.to_owned()));
        }
        if NODE_FIELDS.contains(&name.as_str()) {
            return Err(MetadataError::Reserved(name));
        }
        Ok(name)
    }

    /// Adds one value to a field. A blank value is ignored.
    pub fn add(&mut self, field: &str, value: &str) -> Result<(), MetadataError> {
        self.extend(Self::checked_name(field)?, [value.to_owned()]);
        Ok(())
    }

    /// Adds the values of a table cell, which `||` separates, or `|` in the list fields.
    pub fn add_cell(&mut self, field: &str, cell: &str) -> Result<(), MetadataError> {
        let name = Self::checked_name(field)?;
        let separator = if is_list_field(&name) { "|" } else { "||" };
        self.extend(name, cell.split(separator).map(|value| value.trim().to_owned()));
        Ok(())
    }

    /// Adds one value to a field whose name has been [checked](Self::checked_name).
    #[doc(hidden)]
    pub fn push(&mut self, name: &str, value: String) {
        match self.0.get_mut(name) {
            _ if value.trim().is_empty() => {}
            Some(values) => values.push(value),
            None => drop(self.0.insert(name.to_owned(), vec![value])),
        }
    }

    fn extend(&mut self, name: String, values: impl IntoIterator<Item = String>) {
        let mut values = values.into_iter().filter(|value| !value.trim().is_empty()).peekable();
        if values.peek().is_some() {
            self.0.entry(name).or_default().extend(values);
        }
    }

    /// Replaces the fields that `newer` has, and keeps the others.
    pub fn overlay(&mut self, newer: Metadata) {
        self.0.extend(newer.0);
    }

    /// Removes a field, given in any spelling.
    pub fn remove(&mut self, field: &str) {
        self.0.remove(&field_name(field));
    }

    /// The values of a field, given by its canonical name.
    pub fn get(&self, field: &str) -> &[String] {
        self.0.get(field).map_or(&[], Vec::as_slice)
    }

    /// The first value of a field, given by its canonical name.
    pub fn first(&self, field: &str) -> Option<&str> {
        self.get(field).first().map(String::as_str)
    }

    /// Every field with its values, in order of name.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &[String])> {
        self.0.iter().map(|(name, values)| (name.as_str(), values.as_slice()))
    }

    /// Whether there is no field at all.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl TryFrom<BTreeMap<String, Vec<String>>> for Metadata {
    type Error = MetadataError;

    fn try_from(fields: BTreeMap<String, Vec<String>>) -> Result<Self, MetadataError> {
        // This is a fast path. Every record that a node decodes comes through here, and nearly all
        // are canonical already.
        let is_canonical = |(name, values): (&String, &Vec<String>)| {
            (1..=MAX_NAME_BYTES).contains(&name.len())
                && name.bytes().all(|byte| byte.is_ascii_lowercase() || byte == b'_')
                && !NODE_FIELDS.contains(&name.as_str())
                && !values.is_empty()
                && values.iter().all(|value| !value.trim_start().is_empty())
        };
        if fields.iter().all(is_canonical) {
            return Ok(Self(fields));
        }
        let mut metadata = Self::default();
        for (field, values) in fields {
            metadata.extend(Self::checked_name(&field)?, values);
        }
        Ok(metadata)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn field_names_ignore_case_and_the_dc_prefix() {
        for typed in ["Title", " DC.Title ", "dc:title"] {
            assert_eq!(field_name(typed), "title");
        }
    }

    #[test]
    fn a_single_pipe_separates_only_in_list_fields() {
        let mut metadata = Metadata::default();
        metadata.add_cell("subject", "river| bridge||boat").unwrap();
        metadata.add_cell("title", "Either|Or||Enten-Eller").unwrap();
        metadata.add_cell("rights", " ").unwrap();
        assert_eq!(metadata.get("subject"), ["river", "bridge", "boat"]);
        assert_eq!(metadata.get("title"), ["Either|Or", "Enten-Eller"]);
        assert_eq!(metadata.iter().count(), 2);
    }

    #[test]
    fn a_publisher_cannot_set_the_fields_of_the_node_even_on_the_wire() {
        assert!(Metadata::default().add("Member", "someone-else").is_err());
        assert!(serde_json::from_str::<Metadata>(r#"{"member":["someone-else"]}"#).is_err());
        assert!(serde_json::from_str::<Metadata>(r#"{"dc.member":["someone-else"]}"#).is_err());
    }
}
