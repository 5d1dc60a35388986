//! A record as it stands in an XML document, before its names and values are interpreted.

use std::collections::BTreeMap;

use axep_core::object::Metadata;
use serde::{Deserialize, Serialize};

use crate::import::RowBuilder;
use crate::row::{ParsedRecord, Row};
use crate::values::Cell;

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct XmlRecord {
    pub line: u64,
    /// The identifier that its container gives it. A deletion names only this, so it becomes the
    /// first `identifier`.
    pub identifier: Option<String>,
    pub is_deleted: bool,
    /// Whether axep wrote its values, which then need no normalising.
    pub is_exact: bool,
    /// Whether a profile has chosen its names.
    pub has_profile: bool,
    /// Values under the name that a column would have, in the order of the names.
    pub fields: BTreeMap<String, Vec<String>>,
    /// Why it is rejected, if it is.
    pub rejection: Option<String>,
}

impl XmlRecord {
    pub fn add(&mut self, name: String, values: impl IntoIterator<Item = String>) {
        self.fields.entry(name).or_default().extend(values);
    }

    pub fn first(&self, name: &str) -> Option<String> {
        self.fields.get(name)?.first().cloned()
    }

    pub fn item(mut self, row_builder: &mut RowBuilder) -> ParsedRecord {
        if let Some(reason) = self.rejection {
            let of = self.identifier.map(|identifier| {
                let mut metadata = Metadata::default();
                metadata.push("identifier", identifier);
                Row::new(metadata)
            });
            return ParsedRecord::Rejection { reason, of };
        }
        let mut fields = Vec::new();
        if let Some(identifier) = self.identifier {
            if self.is_deleted {
                return ParsedRecord::Deletion(identifier);
            }
            let name = if self.has_profile { "identifier" } else { "dc.identifier" };
            if let Some(others) = self.fields.get_mut(name) {
                others.retain(|other| other.trim() != identifier);
            }
            fields.push(("identifier".to_owned(), vec![Cell::Exact(identifier.into())]));
        }
        let kind = if self.is_exact { Cell::Exact } else { Cell::Single };
        for (name, values) in self.fields {
            fields.push((name, values.into_iter().map(|value| kind(value.into())).collect()));
        }
        row_builder.row(&fields)
    }
}
