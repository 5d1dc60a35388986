//! A TOML file as a flat list of fields, each of which knows its line.

use std::fmt::{self, Display};
use std::ops::Range;
use std::time::Duration;

use toml_edit::{Document, TableLike, Value};

const YEAR: Duration = Duration::from_secs(366 * 86_400);

/// Where something is written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KeyLocation {
    Line(usize),
    /// On the command line.
    Setting,
    /// In a format that keeps no lines.
    Whole,
}

/// What is wrong with a file, and where. Its text is meant to follow the file's name.
#[derive(Debug)]
pub struct FileProblem(pub KeyLocation, pub String);

impl Display for FileProblem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self(KeyLocation::Line(line), why) => write!(f, ", line {line}: {why}"),
            Self(KeyLocation::Setting, why) => write!(f, ", with --set: {why}"),
            Self(KeyLocation::Whole, why) => write!(f, ": {why}"),
        }
    }
}

/// A dotted key, and its value or list of values as text.
pub struct Field {
    pub name: String,
    pub values: Vec<String>,
    pub location: KeyLocation,
    /// Whether the value starts on the line after the key's, as one in triple quotes may.
    pub starts_below: bool,
}

impl Field {
    pub fn new(name: &str, values: Vec<String>, location: KeyLocation) -> Self {
        Self { name: name.to_owned(), values, location, starts_below: false }
    }

    pub fn problem(&self, why: impl Display) -> FileProblem {
        FileProblem(self.location, format!("{}: {why}", self.name))
    }

    /// Parses the field's single value with `read`.
    pub fn one<T, E: Display>(
        &self,
        read: impl FnOnce(&str) -> Result<T, E>,
    ) -> Result<T, FileProblem> {
        match &self.values[..] {
            [value] => read(value).map_err(|why| self.problem(why)),
            _ => Err(self.problem("give one value, not a list")),
        }
    }
}

pub struct Fields(pub Vec<Field>);

impl Fields {
    pub fn parse(text: &str) -> Result<Self, FileProblem> {
        let document = Document::parse(text).map_err(|error| {
            let line = line_at(text, error.span());
            let hint = match text.lines().nth(line - 1) {
                Some(line) if line.contains('\\') => "put text with a backslash in 'single quotes'",
                _ => "write each key once, like key = \"value\", with plain quotes",
            };
            let why = error.message().trim().replace('\n', ", ");
            FileProblem(KeyLocation::Line(line), format!("{why}; {hint}"))
        })?;
        let mut table = Self(Vec::new());
        table.gather(text, "", document.as_table())?;
        Ok(table)
    }

    fn gather(
        &mut self,
        text: &str,
        prefix: &str,
        table: &dyn TableLike,
    ) -> Result<(), FileProblem> {
        for (key, item) in table.iter() {
            let name = format!("{prefix}{key}");
            if let Some(inner) = item.as_table_like() {
                self.gather(text, &format!("{name}."), inner)?;
                continue;
            }
            let mut field =
                Field::new(&name, Vec::new(), KeyLocation::Line(line_at(text, item.span())));
            let values = item.as_value().and_then(|value| values_of(text, value));
            field.values =
                values.ok_or_else(|| field.problem("give a value or a list of values"))?;
            let written = item.span().and_then(|span| text.get(span)).unwrap_or_default();
            field.starts_below = matches!(written.lines().next(), Some("'''" | "\"\"\""));
            self.0.push(field);
        }
        Ok(())
    }

    /// Replaces a field by one from the command line, where text needs no quotes. An empty value
    /// removes it.
    pub fn set(&mut self, name: &str, typed: &str) {
        self.0.retain(|field| field.name != name);
        if !typed.is_empty() {
            let list = typed.starts_with('[').then(|| Self::parse(&format!("list = {typed}")).ok());
            let list = list.flatten().and_then(|mut table| table.0.pop());
            let values = list.map_or_else(|| vec![typed.to_owned()], |list| list.values);
            self.0.push(Field::new(name, values, KeyLocation::Setting));
        }
    }

    pub fn field(&self, name: &str) -> Option<&Field> {
        self.0.iter().find(|field| field.name == name)
    }

    /// The fields of an inner table, each with its own key.
    pub fn group<'a>(&'a self, name: &'a str) -> impl Iterator<Item = (&'a str, &'a Field)> {
        self.0.iter().filter_map(move |f| Some((f.name.strip_prefix(name)?.strip_prefix('.')?, f)))
    }

    pub fn get<T, E: Display>(
        &self,
        name: &str,
        read: impl FnOnce(&str) -> Result<T, E>,
    ) -> Result<Option<T>, FileProblem> {
        self.field(name).map(|field| field.one(read)).transpose()
    }

    pub fn text(&self, name: &str) -> Result<Option<String>, FileProblem> {
        self.get(name, str::parse::<String>)
    }

    pub fn flag(&self, name: &str) -> Result<Option<bool>, FileProblem> {
        self.get(name, |text| text.parse().map_err(|_| "write true or false"))
    }

    pub fn count(&self, name: &str) -> Result<Option<u64>, FileProblem> {
        self.get(name, |text| {
            let count = text.replace('_', "").parse().ok().filter(|count| *count > 0);
            count.ok_or("write a whole number from 1 up")
        })
    }

    pub fn duration(&self, name: &str, min: Duration) -> Result<Option<Duration>, FileProblem> {
        self.get(name, |text| {
            let span = humantime::parse_duration(text).ok();
            span.filter(|span| (min..=YEAR).contains(span)).ok_or_else(|| {
                let min = humantime::format_duration(min);
                format!("write a time with its unit, such as \"10m\", from {min} to a year")
            })
        })
    }

    /// Fails with `why` if the field `name` is present.
    pub fn reject(&self, name: &str, why: &str) -> Result<(), FileProblem> {
        self.field(name).map_or(Ok(()), |field| Err(field.problem(why)))
    }
}

fn line_at(text: &str, span: Option<Range<usize>>) -> usize {
    let before = text.bytes().take(span.map_or(0, |span| span.start));
    before.filter(|byte| *byte == b'\n').count() + 1
}

/// Numbers and dates stay as they are written, so that 1.10 does not become 1.1.
fn values_of(text: &str, value: &Value) -> Option<Vec<String>> {
    let single = |value: &Value| match value {
        Value::String(string) => Some(string.value().clone()),
        Value::Array(_) | Value::InlineTable(_) => None,
        other => text.get(other.span()?).map(str::to_owned),
    };
    match value {
        Value::Array(values) => values.iter().map(single).collect(),
        other => Some(vec![single(other)?]),
    }
}
