//! A rule as the API takes it and reports on it.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use axep_store::FileError;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::error::Error;
use crate::home::read_text;
use crate::rules::RuleRun;

/// A rule to be added.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct NewRule {
    /// The absolute path of its file, which the node does not read. Relative paths in the rule start
    /// beside it, and a rule without a name is called after it.
    pub file: PathBuf,
    /// The rule in TOML.
    pub text: String,
    /// Keys that replace those of the text. An empty value removes one.
    pub set: BTreeMap<String, String>,
    /// Let it replace a rule with the same name, whose log and objects it keeps.
    pub replace: bool,
}

impl NewRule {
    /// The rule in a file.
    pub fn read(file: &Path) -> Result<Self, Error> {
        let file = std::path::absolute(file).map_err(FileError::on("read", file))?;
        Ok(Self { text: read_text(&file)?, file, ..Self::default() })
    }
}

/// What a rule is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum RuleState {
    /// It waits for its time, an event or the operator.
    Idle,
    /// A run is in progress.
    Running,
    /// Its expiry has passed.
    Expired,
    /// This node cannot read it any more, and `error` says why.
    Broken,
}

/// A rule that has been added.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct RuleStatus {
    /// Its name.
    pub name: String,
    /// The file that it was read from.
    pub file: PathBuf,
    /// When it was added, in RFC 3339.
    pub added: String,
    /// Who is responsible for it.
    pub author: Option<String>,
    /// What it is for.
    pub description: Option<String>,
    /// `publish`, `download`, `load`, `script`, `notify`, `decide`, `accept` or `delete`.
    pub action: Option<String>,
    /// How often it runs, for people.
    pub schedule: Option<String>,
    /// What it is doing.
    pub state: RuleState,
    /// Why it is broken.
    pub error: Option<String>,
    /// When it is due next, in RFC 3339.
    pub next_run: Option<String>,
    /// Its latest run, without the steps.
    pub last_run: Option<RuleRun>,
    /// Events that it has not delivered yet.
    pub pending_events: u64,
}
