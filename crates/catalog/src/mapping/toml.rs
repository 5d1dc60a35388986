//! A mapping table in TOML.

use std::collections::BTreeMap;

use axep_core::query::{legacy_fold, nearest_field};
use toml_edit::{Document, Item, Key, TableLike, Value};

use super::{MappingError, MappingTable, line_at, source, target};

const KEYS: [&str; 5] = ["fields", "values", "set", "drop", "unmapped"];

/// The byte offset of an error, and its message.
type TomlError = (usize, String);

pub fn read(text: &str) -> Result<MappingTable, MappingError> {
    let at = |(offset, cause): TomlError| MappingError { line: line_at(text, offset), cause };
    let document = Document::parse(text).map_err(|error| {
        let cause = error.message().trim().replace('\n', ", ");
        let cause = format!("{cause}; write it like director = \"creator\"");
        at((error.span().map_or(0, |span| span.start), cause))
    })?;
    table(document.as_table()).map_err(at)
}

fn table(document: &dyn TableLike) -> Result<MappingTable, TomlError> {
    if document.is_empty() {
        let cause = "the table is empty: add [fields], with lines like director = \"creator\"";
        return Err((0, cause.into()));
    }
    let mut table = MappingTable::default();
    for entry in entries(document) {
        match entry.name {
            "fields" => {
                for field in entry.section()? {
                    let from = field.check(source(field.name))?;
                    let targets = field.texts()?;
                    if targets.is_empty() {
                        return Err(field.error("has no target: give one, or list it in drop"));
                    }
                    for to in targets {
                        field
                            .check(target(&to).and_then(|to| table.associate(from.clone(), to)))?;
                    }
                }
            }
            "values" => {
                for field in entry.section()? {
                    field.insert_into(&mut table.translations, translations(&field)?)?;
                }
            }
            "set" => {
                for field in entry.section()? {
                    field.insert_into(&mut table.constants, field.texts()?)?;
                }
            }
            "drop" => {
                for name in entry.texts()? {
                    table.dropped.insert(entry.check(target(&name))?);
                }
            }
            "unmapped" => {
                table.drops_unmapped = match entry.item.as_str() {
                    Some("keep") => false,
                    Some("drop") => true,
                    _ => return Err(entry.error("has to be \"keep\" or \"drop\"")),
                }
            }
            unknown => {
                let advice = match nearest_field(unknown, KEYS) {
                    Some(nearest) => format!("did you mean {nearest}?"),
                    None => format!("put it under [fields], or use one of {}", KEYS.join(", ")),
                };
                return Err(entry.error(&format!("is not a key of a mapping table: {advice}")));
            }
        }
    }
    Ok(table)
}

fn translations(field: &TomlEntry<'_>) -> Result<BTreeMap<String, String>, TomlError> {
    let mut translations = BTreeMap::new();
    for value in field.section()? {
        let Ok([replacement]) = <[String; 1]>::try_from(value.texts()?) else {
            return Err(value.error("has to become one value: give a text, or \"\" for none"));
        };
        // A stored table may have two values that only today's folding takes for the same.
        if translations.insert(legacy_fold(value.name).to_string(), replacement).is_some() {
            return Err(
                value.error("is there twice, since case and accents do not count: remove one")
            );
        }
    }
    Ok(translations)
}

/// A key with its value.
struct TomlEntry<'a> {
    name: &'a str,
    item: &'a Item,
    offset: usize,
}

fn entries(table: &dyn TableLike) -> impl Iterator<Item = TomlEntry<'_>> {
    table.iter().map(|(name, item)| {
        let span = table.key(name).and_then(Key::span).or_else(|| item.span());
        TomlEntry { name, item, offset: span.map_or(0, |span| span.start) }
    })
}

impl<'a> TomlEntry<'a> {
    fn error(&self, what: &str) -> TomlError {
        (self.offset, format!("{:?} {what}", self.name))
    }

    fn check<T>(&self, result: Result<T, String>) -> Result<T, TomlError> {
        result.map_err(|cause| (self.offset, cause))
    }

    fn section(&self) -> Result<Vec<TomlEntry<'a>>, TomlError> {
        let cause = "has to be a section, such as [fields], [set] or [values.media]";
        let section = entries(self.item.as_table_like().ok_or_else(|| self.error(cause))?);
        let entries: Vec<_> = section.collect();
        // TOML assigns a key to the section above it, where these two would be mistaken for fields.
        let is_misplaced = |entry: &&TomlEntry<'_>| match entry.name {
            "drop" => entry.item.is_array(),
            "unmapped" => matches!(entry.item.as_str(), Some("keep" | "drop")),
            _ => false,
        };
        match entries.iter().find(is_misplaced) {
            Some(misplaced) => {
                Err(misplaced.error("is inside a section: move it above the first one"))
            }
            None => Ok(entries),
        }
    }

    /// One text, or a list of them.
    fn texts(&self) -> Result<Vec<String>, TomlError> {
        let text = |value: &Value| match value {
            Value::String(text) => Ok(text.value().clone()),
            Value::Integer(number) => Ok(number.value().to_string()),
            Value::Datetime(time) => Ok(time.value().to_string()),
            _ => Err(self.error("has to be a text or a list of texts: put the value in quotes")),
        };
        match self.item.as_value() {
            Some(Value::Array(values)) => values.iter().map(text).collect(),
            Some(value) => text(value).map(|text| vec![text]),
            None => Err(self.error("holds further keys: put a name that has a dot in quotes")),
        }
    }

    /// Inserts `value` under the library's field that this key names.
    fn insert_into<T>(&self, fields: &mut BTreeMap<String, T>, value: T) -> Result<(), TomlError> {
        match fields.insert(self.check(target(self.name))?, value) {
            Some(_) => Err(self.error("is there twice, in different spellings: remove one")),
            None => Ok(()),
        }
    }
}
