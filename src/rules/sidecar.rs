//! Metadata and grants as people write them: in a sidecar file, a rule or a script.

use std::path::Path;

use serde::Serialize;
use serde_json::Value;

use super::table::{Field, Mistake, Place, Table};
use crate::object::{Grant, Metadata};
use crate::query::xml_tree::Element;

/// What is said of an object.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Description {
    pub metadata: Metadata,
    pub grants: Vec<Grant>,
}

impl Description {
    /// Reads the text of a sidecar in the format that its name gives.
    pub fn from_sidecar(path: &Path, text: &str) -> Result<Self, String> {
        let format = path.extension().unwrap_or_default().to_ascii_lowercase();
        let whole = |why: &dyn std::fmt::Display| Mistake(Place::Whole, why.to_string());
        let fields = match format.to_str() {
            Some("json") => {
                serde_json::from_str(text).map_err(|e| whole(&e)).and_then(|json| from_json(&json))
            }
            Some("xml") => Element::parse(text).map_err(|e| whole(&e)).and_then(|x| from_xml(&x)),
            _ => Table::parse(text).map(|table| table.0),
        };
        let described = fields.and_then(|fields| Self::of_fields(&fields));
        described.map_err(|mistake| format!("{}{mistake}", path.display()))
    }

    /// Reads an object whose keys are fields, as a JSON sidecar has it.
    pub fn from_json(json: &Value) -> Result<Self, String> {
        from_json(json).and_then(|fields| Self::of_fields(&fields)).map_err(|mistake| mistake.1)
    }

    fn of_fields(fields: &[Field]) -> Result<Self, Mistake> {
        Self::of(fields.iter().map(|f| (f.name.strip_prefix("metadata.").unwrap_or(&f.name), f)))
    }

    pub(super) fn of<'a>(
        fields: impl Iterator<Item = (&'a str, &'a Field)>,
    ) -> Result<Self, Mistake> {
        let mut described = Self::default();
        for (name, field) in fields {
            for value in &field.values {
                if ["grant", "grants"].iter().any(|key| name.eq_ignore_ascii_case(key)) {
                    described.grants.push(value.parse().map_err(|why| field.mistake(why))?);
                } else {
                    described.metadata.add(name, value.trim()).map_err(|why| field.mistake(why))?;
                }
            }
        }
        Ok(described)
    }

    /// This, with `defaults` for the fields that it lacks and for the grants if it has none.
    pub fn or(self, defaults: &Self) -> Self {
        let mut metadata = defaults.metadata.clone();
        metadata.overlay(self.metadata);
        let grants = if self.grants.is_empty() { defaults.grants.clone() } else { self.grants };
        Self { metadata, grants }
    }
}

fn from_json(json: &Value) -> Result<Vec<Field>, Mistake> {
    let mut fields = Vec::new();
    let object = json.as_object().ok_or_else(|| {
        Mistake(Place::Whole, "write one object, such as {\"title\": \"Dawn\"}".into())
    })?;
    for (name, value) in object {
        if value.is_object() {
            let inner = from_json(value)?.into_iter();
            fields.extend(
                inner.map(|field| Field { name: format!("{name}.{}", field.name), ..field }),
            );
            continue;
        }
        let mut field = Field::new(name, Vec::new(), Place::Whole);
        for value in value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice) {
            match value {
                Value::Null => {}
                Value::String(text) => field.values.push(text.clone()),
                Value::Bool(_) | Value::Number(_) => field.values.push(value.to_string()),
                // A hit has its grants in this form.
                _ => match serde_json::from_value::<Grant>(value.clone()) {
                    Ok(grant) if name == "grants" => field.values.push(grant.to_string()),
                    _ => return Err(field.mistake("give a value or a list of values")),
                },
            }
        }
        fields.push(field);
    }
    Ok(fields)
}

/// Each element that holds text is a field, however deep it lies: Dublin Core comes in many wrappers.
fn from_xml(parent: &Element) -> Result<Vec<Field>, Mistake> {
    let mut fields = Vec::new();
    for element in parent.elements().map_err(|why| Mistake(Place::Whole, why.to_string()))? {
        if element.children.is_empty() {
            let values = vec![element.text.clone()];
            fields.push(Field::new(&element.name, values, Place::Line(element.line)));
        } else {
            fields.extend(from_xml(element)?);
        }
    }
    Ok(fields)
}
