//! Reads a profile from its TOML file.

use std::collections::HashMap;
use std::sync::Arc;

use axep_core::object::Grant;
use toml_edit::{DocumentMut, Item, TableLike};

use super::expression::{Expression, Tables};
use super::{Profile, Section};

const MAX_FILE_BYTES: usize = 256 << 10;

const PROFILE_KEYS: [&str; 11] = [
    "name",
    "record",
    "namespace",
    "root",
    "first_child",
    "header",
    "html_entities",
    "aliases",
    "tables",
    "let",
    "object",
];
const OBJECT_KEYS: [&str; 6] = ["each", "let", "fields", "deleted", "grant", "has_grants"];

/// The variables that every expression has, in the order in which [`Profile::records`] sets them.
const FIRST_VARIABLES: [&str; 2] = ["record", "header"];

fn check_keys(table: &dyn TableLike, known: &[&str]) -> Result<(), String> {
    let unknown = table.iter().find(|(key, _)| !known.contains(key));
    unknown.map_or(Ok(()), |(key, _)| {
        Err(format!("there is no key {key:?} here: use {}", known.join(", ")))
    })
}

fn text<'a>(key: &str, item: &'a Item) -> Result<&'a str, String> {
    item.as_str().ok_or_else(|| format!("{key}: give text in quotes"))
}

/// The words of a key in lower case.
fn words(table: &dyn TableLike, key: &str) -> Result<Vec<String>, String> {
    let words = table.get(key).map(|item| text(key, item)).transpose()?.unwrap_or_default();
    Ok(words.split_whitespace().map(str::to_lowercase).collect())
}

fn entries<'a>(table: &'a dyn TableLike, key: &str) -> Result<Vec<(&'a str, &'a Item)>, String> {
    let Some(item) = table.get(key) else { return Ok(Vec::new()) };
    Ok(item.as_table_like().ok_or_else(|| format!("{key}: write it as a table"))?.iter().collect())
}

fn pairs(table: &dyn TableLike, key: &str) -> Result<HashMap<String, String>, String> {
    entries(table, key)?
        .into_iter()
        .map(|(key, item)| Ok((key.to_lowercase(), text(key, item)?.to_owned())))
        .collect()
}

/// The variables and the tables that an expression may name.
#[derive(Clone)]
struct Scope<'a> {
    variables: Vec<String>,
    tables: &'a Tables,
}

impl Scope<'_> {
    fn parse(&self, key: &str, item: &Item) -> Result<Expression, String> {
        Expression::parse(text(key, item)?, &self.variables, self.tables)
            .map_err(|cause| format!("{key}: {cause}"))
    }

    fn optional(&self, table: &dyn TableLike, key: &str) -> Result<Option<Expression>, String> {
        table.get(key).map(|item| self.parse(key, item)).transpose()
    }

    fn define(&mut self, table: &dyn TableLike) -> Result<Vec<Expression>, String> {
        let define = |(name, item): (&str, &Item)| {
            let value = self.parse(name, item);
            self.variables.push(name.to_owned());
            value
        };
        entries(table, "let")?.into_iter().map(define).collect()
    }

    /// The `[[object]]`s of a profile, or the `[[object.grant]]`s of one.
    fn sections(&self, parent: &dyn TableLike, key: &str) -> Result<Vec<Section>, String> {
        let Some(item) = parent.get(key) else { return Ok(Vec::new()) };
        let tables = item
            .as_array_of_tables()
            .ok_or_else(|| format!("{key}: write its heading in double brackets"))?;
        let section = |(table, number)| {
            self.clone()
                .section(table, key == "grant")
                .map_err(|cause| format!("{key} {number}: {cause}"))
        };
        tables.iter().map(|table| table as &dyn TableLike).zip(1..).map(section).collect()
    }

    fn section(mut self, table: &dyn TableLike, is_grant: bool) -> Result<Section, String> {
        let grant_keys = [&["each", "let", "exclusive"], &Grant::FIELDS[..]].concat();
        check_keys(table, if is_grant { &grant_keys } else { &OBJECT_KEYS })?;
        let each = self.optional(table, "each")?.unwrap_or(Expression::Context);
        self.variables.extend(["this", "position"].map(str::to_owned));
        let variables = self.define(table)?;
        let mut fields = entries(table, "fields")?;
        fields.extend(table.iter().filter(|(key, _)| is_grant && !["each", "let"].contains(key)));
        let field = |(name, item): (&str, &Item)| Ok((name.to_owned(), self.parse(name, item)?));
        Ok(Section {
            each,
            variables,
            fields: fields.into_iter().map(field).collect::<Result<_, String>>()?,
            deleted: self.optional(table, "deleted")?,
            has_grants: self.optional(table, "has_grants")?,
            grants: self.sections(table, "grant")?,
        })
    }
}

impl Profile {
    /// Reads a profile. An error names the key that it is about.
    pub fn parse(toml: &str) -> Result<Self, String> {
        if toml.len() > MAX_FILE_BYTES {
            return Err(format!("a profile has at most {} KiB", MAX_FILE_BYTES >> 10));
        }
        let document: DocumentMut = toml.parse().map_err(|cause: toml_edit::TomlError| {
            let line = toml[..cause.span().unwrap_or_default().start].matches('\n').count() + 1;
            format!("line {line}: {}", cause.message().trim())
        })?;
        let top = document.as_table();
        check_keys(top, &PROFILE_KEYS)?;
        let mut tables = Tables::new();
        if let Some(all) = top.get("tables").and_then(Item::as_table_like) {
            for (name, _) in all.iter() {
                tables.insert(name.to_owned(), Arc::new(pairs(all, name)?));
            }
        }
        let mut scope =
            Scope { variables: FIRST_VARIABLES.map(str::to_owned).into(), tables: &tables };
        let profile = Self {
            name: top.get("name").map_or(Ok("XML"), |name| text("name", name))?.to_owned(),
            records: words(top, "record")?,
            namespaces: words(top, "namespace")?,
            roots: words(top, "root")?,
            first_children: words(top, "first_child")?,
            headers: words(top, "header")?,
            has_html_entities: top.get("html_entities").and_then(Item::as_bool) == Some(true),
            aliases: pairs(top, "aliases")?
                .into_iter()
                .map(|(alias, name)| (alias, name.to_lowercase()))
                .collect(),
            variables: scope.define(top)?,
            objects: scope.sections(top, "object")?,
        };
        if profile.records.is_empty() || profile.objects.is_empty() {
            return Err(
                "a profile needs `record`, the name of a record's element, and an [[object]]"
                    .into(),
            );
        }
        Ok(profile)
    }
}
