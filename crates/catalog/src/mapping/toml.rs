//! A mapping table in TOML.

use std::collections::BTreeMap;

use axep_core::query::{fold, nearest_field};
use toml_edit::{Document, Item, Key, TableLike, Value};

use super::{Table, TableError, line_at, source, target};

const KEYS: [&str; 5] = ["fields", "values", "set", "drop", "unmapped"];

/// Where in the text, and what is wrong.
type Mistake = (usize, String);

pub fn read(text: &str) -> Result<Table, TableError> {
    let at = |(offset, why): Mistake| TableError { line: line_at(text, offset), why };
    let document = Document::parse(text).map_err(|error| {
        let cause = error.message().trim().replace('\n', ", ");
        let why = format!("{cause}; write it like director = \"creator\"");
        at((error.span().map_or(0, |span| span.start), why))
    })?;
    table(document.as_table()).map_err(at)
}

fn table(document: &dyn TableLike) -> Result<Table, Mistake> {
    if document.is_empty() {
        let why = "the table is empty: add [fields], with lines like director = \"creator\"";
        return Err((0, why.into()));
    }
    let mut table = Table::default();
    for entry in entries(document) {
        match entry.name {
            "fields" => {
                for field in entry.section()? {
                    let from = field.check(source(field.name))?;
                    let targets = field.texts()?;
                    if targets.is_empty() {
                        return Err(field.mistake("has no target: give one, or list it in drop"));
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
                    _ => return Err(entry.mistake("has to be \"keep\" or \"drop\"")),
                }
            }
            unknown => {
                let advice = match nearest_field(unknown, KEYS) {
                    Some(nearest) => format!("did you mean {nearest}?"),
                    None => format!("put it under [fields], or use one of {}", KEYS.join(", ")),
                };
                return Err(entry.mistake(&format!("is not a key of a mapping table: {advice}")));
            }
        }
    }
    Ok(table)
}

fn translations(field: &Entry<'_>) -> Result<BTreeMap<String, String>, Mistake> {
    let mut translations = BTreeMap::new();
    for value in field.section()? {
        let Ok([becomes]) = <[String; 1]>::try_from(value.texts()?) else {
            return Err(value.mistake("has to become one value: give a text, or \"\" for none"));
        };
        if translations.insert(fold(value.name).to_string(), becomes).is_some() {
            return Err(
                value.mistake("is there twice, since case and accents do not count: remove one")
            );
        }
    }
    Ok(translations)
}

/// A key with its value.
struct Entry<'a> {
    name: &'a str,
    item: &'a Item,
    offset: usize,
}

fn entries(table: &dyn TableLike) -> impl Iterator<Item = Entry<'_>> {
    table.iter().map(|(name, item)| {
        let span = table.key(name).and_then(Key::span).or_else(|| item.span());
        Entry { name, item, offset: span.map_or(0, |span| span.start) }
    })
}

impl<'a> Entry<'a> {
    fn mistake(&self, what: &str) -> Mistake {
        (self.offset, format!("{:?} {what}", self.name))
    }

    fn check<T>(&self, result: Result<T, String>) -> Result<T, Mistake> {
        result.map_err(|why| (self.offset, why))
    }

    fn section(&self) -> Result<Vec<Entry<'a>>, Mistake> {
        let why = "has to be a section, such as [fields], [set] or [values.media]";
        let section = entries(self.item.as_table_like().ok_or_else(|| self.mistake(why))?);
        let entries: Vec<_> = section.collect();
        // TOML gives a key to the section above it, where these two would pass for fields.
        let is_astray = |entry: &&Entry<'_>| match entry.name {
            "drop" => entry.item.is_array(),
            "unmapped" => matches!(entry.item.as_str(), Some("keep" | "drop")),
            _ => false,
        };
        match entries.iter().find(is_astray) {
            Some(astray) => Err(astray.mistake("is inside a section: move it above the first one")),
            None => Ok(entries),
        }
    }

    /// One text, or a list of them.
    fn texts(&self) -> Result<Vec<String>, Mistake> {
        let text = |value: &Value| match value {
            Value::String(text) => Ok(text.value().clone()),
            Value::Integer(number) => Ok(number.value().to_string()),
            Value::Datetime(time) => Ok(time.value().to_string()),
            _ => Err(self.mistake("has to be a text or a list of texts: put the value in quotes")),
        };
        match self.item.as_value() {
            Some(Value::Array(values)) => values.iter().map(text).collect(),
            Some(value) => text(value).map(|text| vec![text]),
            None => Err(self.mistake("holds further keys: put a name that has a dot in quotes")),
        }
    }

    /// Files `value` under the library's field that this key names.
    fn insert_into<T>(&self, fields: &mut BTreeMap<String, T>, value: T) -> Result<(), Mistake> {
        match fields.insert(self.check(target(self.name))?, value) {
            Some(_) => Err(self.mistake("is there twice, in different spellings: remove one")),
            None => Ok(()),
        }
    }
}
