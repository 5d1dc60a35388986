//! Rules at work on a node: adding, listing, running and removing them.

mod fetching;
mod notifying;
mod publishing;
mod scripting;
mod selecting;
mod worker;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use axep_core::object::{time_text, unix_time};
use axep_core::tasks::{blocking, lock};
use axep_store::{FileError, StoreError, StoredRule};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio::sync::Semaphore;
use worker::Worker;

use super::{Error, Node, read_text};
use crate::rules::{Action, Origin, Rule, RuleRun, Trigger};

/// Each has a task, and may have a thread or a process.
const MAX_RULES: usize = 1000;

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
    /// Let it take the place of a rule with the same name, whose log and objects it keeps.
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
    /// A run is under way.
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
    /// When, in RFC 3339.
    pub added: String,
    /// Who answers for it.
    pub author: Option<String>,
    /// What it is for.
    pub description: Option<String>,
    /// `publish`, `download`, `load`, `script` or `notify`.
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
    /// Events that it has yet to tell of.
    pub pending_events: u64,
}

pub(super) struct Rulebook {
    workers: Mutex<BTreeMap<String, Arc<Worker>>>,
    /// Rules come and go, and are handed events, by whoever has this.
    turn: Semaphore,
}

impl Default for Rulebook {
    fn default() -> Self {
        Self { workers: Mutex::default(), turn: Semaphore::new(1) }
    }
}

impl Node {
    pub(super) async fn start_rules(&self) -> Result<(), Error> {
        for StoredRule { name, origin, added, last_run } in self.0.store.rules::<Origin>().await? {
            match origin.read() {
                Ok(rule) => self.employ(rule, added, last_run),
                Err(why) => tracing::error!("the rule {name} does not run: {why}"),
            }
        }
        self.0.tasks.spawn(self.clone().hand_out_events());
        Ok(())
    }

    /// Checks a rule and puts it to work. Adding the very same again changes nothing.
    pub async fn add_rule(&self, new: NewRule) -> Result<RuleStatus, Error> {
        let (node, replace) = (self.clone(), new.replace);
        let (origin, rule) = self.examine(new).await?;
        self.to_the_end(async move {
            let _turn = node.0.rules.turn.acquire().await;
            let (name, all) = (rule.name.clone(), node.0.store.rules::<Origin>().await?);
            match all.iter().find(|stored| stored.name == name) {
                Some(same) if same.origin == origin => return node.rule(&name).await,
                Some(_) if !replace => {
                    return Err(Error::conflict(format!(
                        "there is a rule {name} already: give --replace, or another name"
                    )));
                }
                None if all.len() >= MAX_RULES => {
                    return Err(Error::conflict(format!(
                        "a node has at most {MAX_RULES} rules: remove one first"
                    )));
                }
                _ => {}
            }
            let added = unix_time();
            node.dismiss_for(&name, node.0.store.put_rule(&name, &origin, added)).await?;
            node.employ(rule, added, None);
            node.rule(&name).await
        })
        .await
    }

    /// Checks a rule and says what it would do now, without adding it.
    pub async fn preview_rule(&self, new: NewRule) -> Result<RuleRun, Error> {
        let (node, (_, rule)) = (self.clone(), self.examine(new).await?);
        self.to_the_end(async move {
            let mut run = RuleRun::begin(&rule.name, Trigger::Manual, true, unix_time());
            let outcome = node.perform(&rule, &mut run).await;
            run.end(outcome.err().map(|error| error.to_string()), unix_time());
            Ok(run)
        })
        .await
    }

    async fn examine(&self, new: NewRule) -> Result<(Origin, Rule), Error> {
        let NewRule { file, text, set, .. } = new;
        if file.is_relative() {
            return Err(Error::usage(format!("give the rule's file {file:?} as an absolute path")));
        }
        let origin = Origin { file, text, set: set.into_iter().collect() };
        let (copy, home) = (origin.clone(), self.0.home.dir.clone());
        let rule =
            blocking(move || copy.examine(&home, unix_time())).await.map_err(Error::usage)?;
        if matches!(rule.action, Action::Publish(_)) {
            self.check_role()?;
        }
        Ok((origin, rule))
    }

    /// All rules, by name.
    pub async fn rules(&self) -> Result<Vec<RuleStatus>, Error> {
        let mut all = Vec::new();
        for stored in self.0.store.rules().await? {
            all.push(self.rule_status(stored).await?);
        }
        Ok(all)
    }

    async fn rule(&self, name: &str) -> Result<RuleStatus, Error> {
        let stored = self.0.store.rules().await?.into_iter().find(|stored| stored.name == name);
        self.rule_status(stored.ok_or_else(|| unknown(name))?).await
    }

    async fn rule_status(&self, stored: StoredRule<Origin>) -> Result<RuleStatus, Error> {
        let StoredRule { name, origin, added, last_run } = stored;
        let worker = self.worker(&name);
        let rule = worker.as_ref().map(|worker| &worker.rule);
        let timed = rule.filter(|rule| !matches!(rule.action, Action::Notify(_)));
        let latest = self.0.store.runs::<RuleRun>(&name, 1).await?.pop();
        let error = if worker.is_none() { origin.read().err() } else { None };
        Ok(RuleStatus {
            added: time_text(added),
            author: rule.and_then(|rule| rule.author.clone()),
            description: rule.and_then(|rule| rule.description.clone()),
            action: rule.map(|rule| rule.action.name().to_owned()),
            schedule: rule.map(|_| timed.map_or("on events".into(), |r| r.schedule.describe())),
            state: match &worker {
                Some(worker) if worker.is_running() => RuleState::Running,
                Some(worker) if worker.rule.schedule.has_expired(unix_time()) => RuleState::Expired,
                None if error.is_some() => RuleState::Broken,
                _ => RuleState::Idle,
            },
            error,
            next_run: timed
                .and_then(|r| r.schedule.next(added, last_run, unix_time()))
                .map(time_text),
            last_run: latest.map(|run| RuleRun { steps: Vec::new(), ..run }),
            pending_events: self.0.store.count_notices(&name).await?,
            file: origin.file,
            name,
        })
    }

    /// Runs a rule now, or as soon as a run under way has ended. Its schedule stays as it is. A
    /// `dry_run` changes nothing, and is not logged.
    pub async fn run_rule(&self, name: &str, dry_run: bool) -> Result<RuleRun, Error> {
        let Some(worker) = self.worker(name) else {
            let why = self.rule(name).await?.error.unwrap_or_default();
            return Err(Error::conflict(format!("the rule {name} has to be added again: {why}")));
        };
        match worker.rule.schedule.out_of_force(unix_time()) {
            Some(why) if !dry_run => Err(Error::conflict(format!(
                "the rule {name} {why}: change that in its file, and add it with --replace"
            ))),
            _ => worker.ask(dry_run).await,
        }
    }

    /// A rule's latest runs, newest first.
    pub async fn rule_log(&self, name: &str, limit: u32) -> Result<Vec<RuleRun>, Error> {
        self.rule(name).await?;
        Ok(self.0.store.runs(name, limit).await?)
    }

    /// Stops a rule, and forgets it with its log and the events that it has not told of. What it
    /// has published, fetched or loaded stays.
    pub async fn remove_rule(&self, name: &str) -> Result<RuleStatus, Error> {
        let (node, name) = (self.clone(), name.to_owned());
        self.to_the_end(async move {
            let _turn = node.0.rules.turn.acquire().await;
            let status = node.rule(&name).await?;
            node.dismiss_for(&name, node.0.store.remove_rule(&name)).await?;
            Ok(status)
        })
        .await
    }

    /// Stops a rule's task for a change to what is stored of it. If that fails, the rule goes on.
    async fn dismiss_for(
        &self,
        name: &str,
        change: impl Future<Output = Result<(), StoreError>>,
    ) -> Result<(), Error> {
        let stored = self.0.store.rules::<Origin>().await?.into_iter().find(|s| s.name == name);
        self.dismiss(name).await;
        let changed = change.await;
        if let (Err(_), Some(StoredRule { origin, added, last_run, .. })) = (&changed, stored)
            && let Ok(rule) = origin.read()
        {
            self.employ(rule, added, last_run);
        }
        Ok(changed?)
    }

    fn worker(&self, name: &str) -> Option<Arc<Worker>> {
        lock(&self.0.rules.workers).get(name).cloned()
    }
}

fn unknown(name: &str) -> Error {
    Error::not_found(format!(
        "there is no rule {name:?}: `axep rule list` shows those that there are"
    ))
}
