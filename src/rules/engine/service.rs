//! Adding, listing, running and removing rules.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use axep_core::object::{format_rfc3339, unix_time};
use axep_core::tasks::{Tasks, blocking, lock};
use axep_net::link::Proxy;
use axep_store::{Store, StoreError, StoredRule};
use tokio::sync::Semaphore;

use super::types::{NewRule, RuleState, RuleStatus};
use super::worker::Worker;
use crate::completion::run_to_completion;
use crate::deliveries::Deliveries;
use crate::downloads::Downloader;
use crate::error::Error;
use crate::home::Home;
use crate::library::Library;
use crate::licensing::Licensing;
use crate::publishing::PublishService;
use crate::rules::{Action, Rule, RuleDefinition, RuleRun, Trigger};
use crate::search::SearchService;
use crate::transfers::Transfers;

/// The limit on rules. Each has a task, and may have a thread or a process.
const MAX_RULES: usize = 1000;

/// Runs a node's rules. Clones share the one engine.
#[derive(Clone)]
pub struct RuleEngine {
    /// This member's name.
    pub member: String,
    /// No rule may publish from the home. It stays locked until the last rule has stopped.
    pub home: Arc<Home>,
    /// The proxy through which webhooks are called.
    pub proxy: Option<Proxy>,
    pub store: Store,
    pub transfers: Arc<Transfers>,
    pub search: SearchService,
    pub publisher: PublishService,
    pub downloads: Downloader,
    pub library: Library,
    pub licensing: Licensing,
    pub deliveries: Deliveries,
    pub tasks: Tasks,
    pub registry: Arc<RuleRegistry>,
}

/// The rules that have a worker.
pub struct RuleRegistry {
    pub(super) workers: Mutex<BTreeMap<String, Arc<Worker>>>,
    /// Whoever adds or removes a rule, or dispatches events, holds its one permit.
    pub(super) change_lock: Semaphore,
}

impl Default for RuleRegistry {
    fn default() -> Self {
        Self { workers: Mutex::default(), change_lock: Semaphore::new(1) }
    }
}

impl RuleEngine {
    pub async fn start(&self) -> Result<(), Error> {
        for StoredRule { name, origin, added, last_run } in
            self.store.rules::<RuleDefinition>().await?
        {
            match origin.read() {
                Ok(rule) => self.spawn_worker(rule, added, last_run),
                Err(why) => tracing::error!("the rule {name} does not run: {why}"),
            }
        }
        self.tasks.spawn_critical("rule events", self.clone().dispatch_events());
        Ok(())
    }

    /// Validates a rule and starts it.
    pub async fn add_rule(&self, new: NewRule) -> Result<RuleStatus, Error> {
        let engine = self.clone();
        let replace = new.replace;
        let (origin, rule) = self.validate(new).await?;
        run_to_completion(&self.tasks, async move {
            let _permit = engine.registry.change_lock.acquire().await;
            let name = rule.name.clone();
            let all = engine.store.rules::<RuleDefinition>().await?;
            match all.iter().find(|stored| stored.name == name) {
                Some(same) if same.origin == origin => return engine.rule(&name).await,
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
            engine.stop_worker_for(&name, engine.store.put_rule(&name, &origin, added)).await?;
            engine.spawn_worker(rule, added, None);
            engine.rule(&name).await
        })
        .await
    }

    /// Checks a rule and reports what it would do now, without adding it.
    pub async fn preview_rule(&self, new: NewRule) -> Result<RuleRun, Error> {
        let (_, rule) = self.validate(new).await?;
        let engine = self.clone();
        run_to_completion(&self.tasks, async move {
            let mut run = RuleRun::begin(&rule.name, Trigger::Manual, true, unix_time());
            let outcome = engine.perform(&rule, &mut run).await;
            run.end(outcome.err().map(|error| error.to_string()), unix_time());
            Ok(run)
        })
        .await
    }

    async fn validate(&self, new: NewRule) -> Result<(RuleDefinition, Rule), Error> {
        let NewRule { file, text, set, .. } = new;
        if file.is_relative() {
            return Err(Error::usage(format!("give the rule's file {file:?} as an absolute path")));
        }
        let origin = RuleDefinition { file, text, set: set.into_iter().collect() };
        let copy = origin.clone();
        let home = self.home.dir.clone();
        let rule =
            blocking(move || copy.validate(&home, unix_time())).await.map_err(Error::usage)?;
        if matches!(rule.action, Action::Publish(_) | Action::Decide(_)) {
            self.publisher.check_role()?;
        }
        Ok((origin, rule))
    }

    /// All rules, by name.
    pub async fn rules(&self) -> Result<Vec<RuleStatus>, Error> {
        let mut all = Vec::new();
        for stored in self.store.rules().await? {
            all.push(self.rule_status(stored).await?);
        }
        Ok(all)
    }

    async fn rule(&self, name: &str) -> Result<RuleStatus, Error> {
        let stored = self.store.rules().await?.into_iter().find(|stored| stored.name == name);
        self.rule_status(stored.ok_or_else(|| unknown(name))?).await
    }

    async fn rule_status(&self, stored: StoredRule<RuleDefinition>) -> Result<RuleStatus, Error> {
        let StoredRule { name, origin, added, last_run } = stored;
        let worker = self.worker(&name);
        let rule = worker.as_ref().map(|worker| &worker.rule);
        let timed = rule.filter(|rule| !rule.action.is_event_driven());
        let latest = self.store.runs::<RuleRun>(&name, 1).await?.pop();
        let error = if worker.is_none() { origin.read().err() } else { None };
        Ok(RuleStatus {
            added: format_rfc3339(added),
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
                .map(format_rfc3339),
            last_run: latest.map(|run| RuleRun { steps: Vec::new(), ..run }),
            pending_events: self.store.count_notifications(&name).await?,
            file: origin.file,
            name,
        })
    }

    /// Runs a rule now, or as soon as a run in progress has ended.
    pub async fn run_rule(&self, name: &str, dry_run: bool) -> Result<RuleRun, Error> {
        let Some(worker) = self.worker(name) else {
            let why = self.rule(name).await?.error.unwrap_or_default();
            return Err(Error::conflict(format!("the rule {name} has to be added again: {why}")));
        };
        match worker.rule.schedule.inactive_reason(unix_time()) {
            Some(why) if !dry_run => Err(Error::conflict(format!(
                "the rule {name} {why}: change that in its file, and add it with --replace"
            ))),
            _ => worker.request_run(dry_run).await,
        }
    }

    /// A rule's latest runs, newest first.
    pub async fn rule_log(&self, name: &str, limit: u32) -> Result<Vec<RuleRun>, Error> {
        self.rule(name).await?;
        Ok(self.store.runs(name, limit).await?)
    }

    /// Stops a rule, and forgets it with its log and its undelivered events.
    pub async fn remove_rule(&self, name: &str) -> Result<RuleStatus, Error> {
        let engine = self.clone();
        let name = name.to_owned();
        run_to_completion(&self.tasks, async move {
            let _permit = engine.registry.change_lock.acquire().await;
            let status = engine.rule(&name).await?;
            engine.stop_worker_for(&name, engine.store.remove_rule(&name)).await?;
            Ok(status)
        })
        .await
    }

    /// Stops a rule's worker, and then makes `change` in the database. If that fails, the worker is
    /// started again.
    async fn stop_worker_for(
        &self,
        name: &str,
        change: impl Future<Output = Result<(), StoreError>>,
    ) -> Result<(), Error> {
        let stored =
            self.store.rules::<RuleDefinition>().await?.into_iter().find(|s| s.name == name);
        self.stop_worker(name).await;
        let changed = change.await;
        if let (Err(_), Some(StoredRule { origin, added, last_run, .. })) = (&changed, stored)
            && let Ok(rule) = origin.read()
        {
            self.spawn_worker(rule, added, last_run);
        }
        Ok(changed?)
    }

    fn worker(&self, name: &str) -> Option<Arc<Worker>> {
        lock(&self.registry.workers).get(name).cloned()
    }
}

fn unknown(name: &str) -> Error {
    Error::not_found(format!(
        "there is no rule {name:?}: `axep rule list` shows those that there are"
    ))
}
