//! Showing and changing `config.toml` while the node runs. A change takes effect at the next start.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use axep_certs::Role;
use axep_core::tasks::{blocking, lock};
use schemars::JsonSchema;
use serde::Serialize;
use toml_edit::Document;

use super::config::Setting;
use super::config_file;
use super::config_file::{ConfigEntry, entries};
use super::files::{CONFIG, read_text};
use super::values::is_secret;
use crate::error::Error;

/// A key of the configuration.
#[derive(Debug, Serialize, JsonSchema)]
#[serde(rename = "Configured")]
pub struct ConfigKey {
    pub key: String,
    /// What the file says, with commas in a list. Null if it says nothing, or the value is hidden.
    pub value: Option<String>,
    /// Whether the value is left out, since it may hold a password.
    pub hidden: bool,
    /// The default, or an example.
    pub example: String,
    /// What it means. Keys that belong together have the same text.
    pub help: String,
    /// Whether it has changed since the node started, and so waits for a restart.
    pub changed: bool,
    /// Whether `-c` has set another value for this run.
    pub overridden: bool,
}

/// Reads and edits the `config.toml` of a running node.
pub struct ConfigEditor {
    /// Whoever edits the file holds this lock.
    file: Arc<Mutex<PathBuf>>,
    role: Role,
    /// The values that the file had when the node started.
    at_start: BTreeMap<String, String>,
    /// What `-c` has set for this run.
    overrides: Vec<Setting>,
}

fn text_of(file: &Path) -> Result<String, Error> {
    if file.exists() { read_text(file) } else { Ok(String::new()) }
}

fn read(text: &str) -> Vec<ConfigEntry> {
    Document::parse(text).map(|document| entries("", document.as_table())).unwrap_or_default()
}

fn values(file: &Path) -> Result<BTreeMap<String, String>, Error> {
    let text = text_of(file)?;
    config_file::parse(file, &text, &[])?;
    Ok(read(&text).into_iter().map(|entry| (entry.key, entry.value)).collect())
}

/// The keys in the commented example for `role`, each with the comment above it.
fn documented_keys(role: Role) -> Vec<(ConfigEntry, String)> {
    let example = config_file::example(role, &[]);
    let mut all = Vec::new();
    for paragraph in example.replace('\r', "").split("\n\n") {
        let lines = paragraph.lines().filter_map(|line| line.strip_prefix('#'));
        let (help, keys): (Vec<_>, Vec<_>) = lines.partition(|line| line.starts_with(' '));
        let help = help.concat().trim().to_owned();
        all.extend(read(&keys.join("\n")).into_iter().map(|entry| (entry, help.clone())));
    }
    all
}

/// `text` without the lines that set `key`. The comments above them stay.
fn remove_key(text: &str, key: &str) -> Result<String, Error> {
    let before = read(text);
    let Some(span) = before.iter().find(|entry| entry.key == key).and_then(|it| it.span.clone())
    else {
        return Ok(text.to_owned());
    };
    let start = text[..span.start].rfind('\n').map_or(0, |at| at + 1);
    let after = format!("{}{}", &text[..start], text[span.end..].trim_start_matches([' ', '\r']));
    let shared = || Error::conflict(format!("{key} shares its line with another: edit {CONFIG}"));
    (read(&after).len() + 1 == before.len()).then_some(after).ok_or_else(shared)
}

impl ConfigEditor {
    pub fn new(dir: &Path, role: Role, overrides: &[Setting]) -> Self {
        let file = dir.join(CONFIG);
        let at_start = values(&file).unwrap_or_default();
        Self { file: Arc::new(Mutex::new(file)), role, at_start, overrides: overrides.to_vec() }
    }

    /// The keys that apply to this node's role.
    pub async fn settings(&self) -> Result<Vec<ConfigKey>, Error> {
        let file = self.file.clone();
        let now = blocking(move || values(&lock(&file))).await?;
        let describe = |(ConfigEntry { key, value: example, .. }, help)| {
            let hidden = now.get(&key).is_some_and(|value| is_secret(&key, value));
            ConfigKey {
                value: if hidden { None } else { now.get(&key).cloned() },
                changed: now.get(&key) != self.at_start.get(&key),
                overridden: self.overrides.iter().any(|setting| setting.key == key),
                key,
                hidden,
                example,
                help,
            }
        };
        Ok(documented_keys(self.role).into_iter().map(describe).collect())
    }

    /// Sets a key in the file, or with no value gives it its default. The comments stay.
    pub async fn configure(&self, key: String, value: Option<String>) -> Result<(), Error> {
        if key.trim() == "database" {
            return Err(Error::usage("change `database` with `axep database move`"));
        }
        let setting = value.map(|value| Setting::new(&key, value)).transpose()?;
        let file = self.file.clone();
        let role = self.role;
        blocking(move || {
            let file = lock(&file);
            let text = match setting {
                Some(setting) => config_file::compose(&file, role, &[], &[setting])?,
                None => remove_key(&text_of(&file)?, &key)?,
            };
            // A file that does not load would keep the node from starting.
            config_file::parse(&file, &text, &[]).map_err(Error::usage)?;
            config_file::save(&file, &text)
        })
        .await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_is_taken_out_without_its_comments_and_never_with_another() {
        let text = "# ours\nhubs = [\n  \"a:1\",\n]\nlease = \"1h\"\nkeep = { inbox = 1, published = 2 }\n";
        let after = remove_key(text, "hubs").unwrap();
        assert!(after.starts_with("# ours\n\nlease"), "{after}");
        assert_eq!(remove_key(text, "advertise").unwrap(), text);
        assert!(remove_key(text, "keep.inbox").is_err());
    }
}
