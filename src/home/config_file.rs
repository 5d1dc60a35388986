//! Reading and writing `config.toml`, with the operator's comments kept.

use std::ops::Range;
use std::path::Path;

use axep_certs::Role;
use toml_edit::{Array, Document, DocumentMut, Item, Table, TableLike, Value};

use super::config::{Config, Setting, ValueType};
use super::files::{read_text, write_file};
use super::values::items;
use crate::error::Error;

/// The configuration in the file at `path`, if there is one, with `overrides` on top.
pub fn load(path: &Path, overrides: &[Setting]) -> Result<Config, Error> {
    let text = if path.exists() { read_text(path)? } else { String::new() };
    parse(path, &text, overrides)
}

/// Writes the file. If it contains credentials, only its owner can read it.
pub fn save(path: &Path, text: &str) -> Result<(), Error> {
    let mut active = text.lines().filter(|line| !line.starts_with('#'));
    let has_credentials = active.any(|line| line.contains('@') || line.contains("password="));
    write_file(path, text.as_bytes(), has_credentials)
}

pub fn parse(path: &Path, text: &str, overrides: &[Setting]) -> Result<Config, Error> {
    let at = |offset: Option<usize>, why: &str| {
        let line = text.get(..offset.unwrap_or(0)).unwrap_or(text).matches('\n').count() + 1;
        Error::failed(format!("{}, line {line}: {why}", path.display()))
    };
    let document = Document::parse(text).map_err(|error| {
        let why = format!(
            "{}; write it like lease = \"10m\"",
            error.message().trim().replace('\n', ", ")
        );
        at(error.span().map(|span| span.start), &why)
    })?;
    let mut config = Config::default();
    for ConfigEntry { key, value, span } in entries("", document.as_table()) {
        config.set(&key, &value).map_err(|why| at(span.map(|span| span.start), &why))?;
    }
    for Setting { key, value } in overrides {
        config.set(key, value).map_err(Error::usage)?;
    }
    Ok(config)
}

/// A key that a file sets.
pub struct ConfigEntry {
    pub key: String,
    pub value: String,
    /// Where the value is in the file.
    pub span: Option<Range<usize>>,
}

pub fn entries(prefix: &str, table: &dyn TableLike) -> Vec<ConfigEntry> {
    let of = |(name, item): (&str, &Item)| match item.as_table_like() {
        Some(inner) => entries(&format!("{prefix}{name}."), inner),
        None => {
            let value = item.as_value().map(text_of).unwrap_or_default();
            vec![ConfigEntry { key: format!("{prefix}{name}"), value, span: item.span() }]
        }
    };
    table.iter().flat_map(of).collect()
}

fn text_of(value: &Value) -> String {
    match value {
        Value::String(text) => text.value().clone(),
        Value::Integer(number) => number.value().to_string(),
        Value::Float(number) => number.value().to_string(),
        Value::Boolean(flag) => flag.value().to_string(),
        Value::Datetime(time) => time.value().to_string(),
        Value::Array(values) => values.iter().map(text_of).collect::<Vec<_>>().join(","),
        Value::InlineTable(_) => "a table".to_owned(),
    }
}

/// The commented example for a role, with the lines of `settings` uncommented and ready for their
/// values.
pub fn example(role: Role, settings: &[Setting]) -> String {
    let text = match role {
        Role::Hub => include_str!("../../config/hub.toml"),
        Role::Leaf => include_str!("../../config/leaf.toml"),
        Role::Consumer => include_str!("../../config/consumer.toml"),
    };
    let uncomment = |text: String, Setting { key, .. }: &Setting| {
        text.replace(&format!("\n#{key} = "), &format!("\n{key} = "))
    };
    settings.iter().fold(text.to_owned(), uncomment)
}

/// The text of a new home's file: the one that is at `path` already, or else the commented example
/// for `role`. It gets `defaults` where it has no such key, and `settings` in any case.
pub fn compose(
    path: &Path,
    role: Role,
    defaults: &[Setting],
    settings: &[Setting],
) -> Result<String, Error> {
    let existing = path.exists();
    let text =
        if existing { read_text(path)? } else { example(role, &[defaults, settings].concat()) };
    let mut config = parse(path, &text, &[])?;
    let mut document: DocumentMut = text.parse().map_err(Error::failed)?;
    let all = defaults
        .iter()
        .map(|setting| (setting, !existing))
        .chain(settings.iter().map(|s| (s, true)));
    for (Setting { key, value }, overwrite) in all {
        let mut table: &mut dyn TableLike = document.as_table_mut();
        let mut name = key.as_str();
        if let Some((group, rest)) = key.split_once('.')
            && !table.contains_key(key)
        {
            let mut dotted = Table::new();
            dotted.set_dotted(true);
            let group = table.entry(group).or_insert(Item::Table(dotted)).as_table_like_mut();
            table = group.ok_or_else(|| Error::failed(format!("cannot set {key}")))?;
            name = rest;
        }
        if overwrite || !table.contains_key(name) {
            let value = value.trim();
            let value = match config.set(key, value).map_err(Error::usage)? {
                ValueType::Text => Value::from(value),
                ValueType::Number => {
                    value.parse::<i64>().map_or_else(|_| value.into(), Value::from)
                }
                ValueType::Flag => (value == "true").into(),
                ValueType::List => items(value).collect::<Array>().into(),
            };
            // Assigning through the entry keeps the comment above the key.
            *table.entry(name).or_insert(Item::None) = Item::Value(value);
        }
    }
    Ok(document.to_string())
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn parsed(text: &str) -> Result<Config, String> {
        parse(Path::new("config.toml"), text, &[]).map_err(|error| error.to_string())
    }

    #[test]
    fn an_error_names_its_line() {
        for (text, cause) in [
            ("\n\nleese = \"1m\"", "line 3: there is no config key \"leese\": did you mean lease?"),
            ("[feeds]\npoll = 5", "line 2: feeds.poll cannot be \"5\": write a time with its unit"),
            ("keep.archive = \"./staging/old\"", "the node deletes files in that folder"),
            ("lease = \"1m\"\nlisten = 0.0.0.0:1", "config.toml, line 2"),
            ("database = \"postgres://db/a?password=x&port=y\"", "cannot be that URL: check its"),
        ] {
            let error = parsed(text).unwrap_err();
            assert!(error.contains(cause) && !error.contains('\n'), "{error}");
        }
    }

    #[test]
    fn every_commented_key_of_the_examples_loads() {
        for role in [Role::Hub, Role::Leaf, Role::Consumer] {
            let example = compose(Path::new("/no/such/file"), role, &[], &[]).unwrap();
            let keys: Vec<_> = example
                .lines()
                .filter_map(|l| l.strip_prefix('#'))
                .filter(|l| l.starts_with(char::is_alphabetic))
                .collect();
            assert!(keys.len() > 5);
            parsed(&keys.join("\n")).unwrap();
        }
    }

    #[test]
    fn an_existing_file_keeps_its_comments_and_overrides_the_defaults() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let existing = "\u{feff}# ours\r\nlease = \"1h\"\r\n[limits]\r\nupload = \"1MiB\"\r\n";
        std::fs::write(
            &file,
            existing.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>(),
        )
        .unwrap();
        let defaults = ["lease=2m", "hubs=[::1]:1, a.example:2"].map(|s| s.parse().unwrap());
        let settings = ["limits.leaves=7".parse().unwrap()];
        let text = compose(file.path(), Role::Hub, &defaults, &settings).unwrap();
        let config = parsed(&text).unwrap();
        assert!(text.contains("# ours"));
        assert_eq!(config.hubs, ["[::1]:1", "a.example:2"]);
        assert_eq!(
            (config.lease, config.upload, config.max_leaves),
            (Duration::from_secs(3600), Some(1 << 20), 7)
        );
    }
}
