//! Metadata, grants and audience as people write them: in a sidecar file, a rule or a script.

use std::path::Path;

use axep_catalog::xml::xml_row;
use axep_catalog::{
    Catalog, CatalogError, Cell, ImportOptions, ParseContext, ParsedRecord, Row, RowBuilder,
    json_row,
};
use axep_core::object::{Grant, Metadata};
use axep_core::query::xml_tree::Element;
use serde::Serialize;
use serde_json::Value;

use super::audience::StatedAudience;
use super::fields::{Field, Fields, FileProblem, KeyLocation};
use super::sidecar_xml::XmlSidecar;

/// The extensions of the files that are read as a catalogue of one record.
const CATALOGUES: [&str; 8] = ["json", "jsonl", "ndjson", "csv", "tsv", "xlsx", "xls", "ods"];

/// An object's metadata and grants. Only those two are serialized, and a rule stores their digest.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Description {
    pub metadata: Metadata,
    pub grants: Vec<Grant>,
    #[serde(skip)]
    pub audience: StatedAudience,
    /// The identifier of the object itself. The field may also hold those of its parts.
    #[serde(skip)]
    pub identifier: Option<String>,
    /// For a sidecar that has a profile: what release 1c93347, which had none, made of it.
    #[serde(skip)]
    pub without_profile: Option<Box<Self>>,
}

impl Description {
    /// Reads a sidecar in the format that its name gives, as `import` would read one record.
    pub fn read(path: &Path) -> Result<Self, String> {
        let text = || {
            let bytes = std::fs::read(path).map_err(|e| CatalogError::Read(path.into(), e));
            let text = axep_core::text::decode(&bytes.map_err(|error| error.to_string())?);
            text.map_err(|why| format!("{}, {why}", path.display()))
        };
        let format = path.extension().unwrap_or_default().to_ascii_lowercase();
        let described = match format.to_str().unwrap_or_default() {
            format if CATALOGUES.contains(&format) => return Self::of_catalogue(path),
            "xml" => Self::of_xml(&text()?),
            _ => Fields::parse(&text()?).and_then(|table| Self::of_fields(&table.0)),
        };
        described.map_err(|problem| format!("{}{problem}", path.display()))
    }

    fn of_xml(text: &str) -> Result<Self, FileProblem> {
        let flattened = || {
            let root = Element::parse(text)
                .map_err(|why| FileProblem(KeyLocation::Whole, why.to_string()))?;
            let XmlSidecar { fields, identifier } = XmlSidecar::read(&root)?;
            Ok(Self { identifier, ..Self::of_fields(&fields)? })
        };
        let Some((item, has_profile)) =
            xml_row(text, &mut RowBuilder::new(&ParseContext::new(options())))
        else {
            return flattened();
        };
        let described = Self::of_item(item).map_err(|why| FileProblem(KeyLocation::Whole, why));
        match has_profile.then(flattened) {
            // It may name its readers at any depth, where no profile looks.
            Some(Ok(flat)) => Ok(match described {
                Ok(described) => Self {
                    audience: flat.audience.clone(),
                    without_profile: Some(flat.into()),
                    ..described
                },
                Err(_) => flat,
            }),
            Some(Err(problem)) if text.contains("<to>") => Err(problem),
            _ => described,
        }
    }

    /// Reads an object whose keys are fields, as a JSON sidecar has it.
    pub fn from_json(json: &Value) -> Result<Self, String> {
        Self::of_item(json_row(
            &json.to_string(),
            &mut RowBuilder::new(&ParseContext::new(options())),
        ))
    }

    fn of_catalogue(path: &Path) -> Result<Self, String> {
        let rows = Catalog::rows(path, options(), 2).map_err(|error| error.to_string())?;
        match <[Row; 1]>::try_from(rows) {
            Ok([row]) => Self::of_item(ParsedRecord::Row(row)),
            Err(_) => Err(format!(
                "{}: it has to describe one object; `axep import` takes several",
                path.display()
            )),
        }
    }

    fn of_fields(fields: &[Field]) -> Result<Self, FileProblem> {
        let mut named = RowBuilder::new(&ParseContext::new(options()));
        let mut read = |fields: &[Field]| {
            let cells = |field: &Field| {
                let values = field.values.iter().map(|value| Cell::Single(value.clone().into()));
                (field.name.clone(), values.collect())
            };
            Self::of_item(named.row(&Vec::from_iter(fields.iter().map(cells))))
        };
        read(fields).map_err(|why| {
            let offender = fields.chunks(1).find(|field| read(field).as_ref() == Err(&why));
            FileProblem(offender.map_or(KeyLocation::Whole, |field| field[0].location), why)
        })
    }

    fn of_item(item: ParsedRecord) -> Result<Self, String> {
        match item {
            ParsedRecord::Row(Row { metadata, grants, to, open, licensed, .. }) => Ok(Self {
                identifier: metadata.first("identifier").map(str::to_owned),
                metadata,
                grants: grants.unwrap_or_default(),
                audience: StatedAudience { to, open, licensed },
                without_profile: None,
            }),
            ParsedRecord::Deletion(_) => Err("it describes nothing".into()),
            ParsedRecord::Rejection { reason, .. } => Err(reason),
        }
    }

    pub(super) fn of<'a>(
        fields: impl Iterator<Item = (&'a str, &'a Field)>,
    ) -> Result<Self, FileProblem> {
        let mut described = Self::default();
        for (name, field) in fields {
            for value in &field.values {
                if ["grant", "grants"].iter().any(|key| name.eq_ignore_ascii_case(key)) {
                    described.grants.push(value.parse().map_err(|why| field.problem(why))?);
                } else {
                    described.metadata.add(name, value.trim()).map_err(|why| field.problem(why))?;
                }
            }
        }
        Ok(described)
    }

    /// Fills in `defaults` for the missing fields, and for the grants and the audience if there
    /// are none.
    pub fn or(self, defaults: &Self) -> Self {
        let mut metadata = defaults.metadata.clone();
        metadata.overlay(self.metadata);
        let grants = if self.grants.is_empty() { defaults.grants.clone() } else { self.grants };
        let audience = if self.audience == StatedAudience::default() {
            defaults.audience.clone()
        } else {
            self.audience
        };
        Self {
            metadata,
            grants,
            audience,
            identifier: self.identifier,
            without_profile: self.without_profile.map(|flat| flat.or(defaults).into()),
        }
    }
}

fn options() -> ImportOptions {
    ImportOptions { is_sidecar: true, ..ImportOptions::default() }
}
