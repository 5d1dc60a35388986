//! The host functions that a rule's script can call, and what each may do.

use std::collections::BTreeSet;
use std::path::PathBuf;

use axep_core::object::Axoid;
use axep_core::query::Query;
use axep_core::tasks::blocking;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::download::DownloadStates;
use super::scan::axoid_of;
use super::selection_pages::{SelectionPages, step_for};
use super::service::RuleEngine;
use crate::error::Error;
use crate::publishing::{Draft, Published};
use crate::rules::script::{HostCall, ScriptMessage};
use crate::rules::trade::{Answer, Decision};
use crate::rules::{Audience, Description, Rule, RuleRun, RuleStep, Script, StepOutcome, folder};
use crate::search::{Hit, Search, Source};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct SearchArgs {
    query: String,
    source: Option<Source>,
    sort: Option<String>,
    limit: Option<usize>,
    after: Option<String>,
}

/// An object of the network. A script cannot name a URL, a torrent or a place to put files.
#[derive(Deserialize)]
struct ObjectRef {
    id: Axoid,
    from: Option<String>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct PublishArgs {
    id: Option<Axoid>,
    /// A path inside the rule's folder.
    path: Option<String>,
    metadata: serde_json::Map<String, Value>,
    grants: Option<Value>,
    to: Option<Value>,
    licensed: Option<bool>,
    unset: Vec<String>,
}

/// One run of a script.
struct ScriptHost<'a> {
    engine: &'a RuleEngine,
    rule: &'a Rule,
    script: &'a Script,
    run: &'a mut RuleRun,
    pages: Option<SelectionPages>,
    downloads: Option<DownloadStates>,
    /// The members that it has published for.
    readers: BTreeSet<String>,
}

fn read<T: DeserializeOwned>(argument: Value) -> Result<T, Error> {
    serde_json::from_value(argument).map_err(Error::usage)
}

fn write(value: impl Serialize) -> Result<Value, Error> {
    serde_json::to_value(value).map_err(Error::failed)
}

impl RuleEngine {
    pub(super) async fn run_script(
        &self,
        rule: &Rule,
        script: &Script,
        request: Option<&Value>,
        run: &mut RuleRun,
    ) -> Result<(), Error> {
        let setting = json!({ "member": &self.member, "rule": rule.name, "dryRun": run.dry_run, "request": request });
        let mut host = ScriptHost {
            engine: self,
            rule,
            script,
            run,
            pages: None,
            downloads: None,
            readers: BTreeSet::new(),
        };
        let serving = async {
            let mut running = script.start(setting).await?;
            loop {
                match running.next().await {
                    ScriptMessage::End(outcome) => return outcome,
                    ScriptMessage::HostCall(HostCall { function, argument, answer }) => {
                        let outcome = host.answer(&function, argument).await;
                        let _ =
                            answer.send(outcome.map_err(|why| format!("axep.{function}: {why}")));
                    }
                }
            }
        };
        let outcome = tokio::time::timeout(script.timeout, serving).await.unwrap_or_else(|_| {
            let limit = humantime::format_duration(script.timeout);
            Err(format!("the script was stopped after {limit}: raise the rule's `timeout`"))
        });
        self.note_unknown_readers(&host.readers, host.run).await;
        outcome.map_err(Error::failed)
    }
}

impl ScriptHost<'_> {
    /// Serves one call. An error is thrown in the script. A failure with one object is no error: it
    /// is a step of the run, and the call's result.
    async fn answer(&mut self, function: &str, argument: Value) -> Result<Value, Error> {
        let step = match function {
            "selection" => return write(self.selection(read(argument)?).await?),
            "search" => {
                let SearchArgs { query, source, sort, limit, after } = read(argument)?;
                let sources = Vec::from_iter(source);
                let search = Search { sources, sort, limit, after, ..Search::new(&query) };
                return write(self.engine.search.search(search).await?);
            }
            "files" => return self.files().await,
            "transfers" => return write(self.engine.downloads.transfers().await?),
            "requests" => return write(self.engine.licensing.requests().await?),
            "deliveries" => return write(self.engine.deliveries.list(None).await?),
            "decide" => self.decide(argument).await?,
            "log" => {
                RuleStep::new(StepOutcome::Note, "the script").because(read::<String>(argument)?)
            }
            "publish" => self.publish(read(argument)?).await,
            "download" => self.download(read(argument)?).await?,
            "load" => self.load(read(argument)?).await?,
            _ => return Err(Error::usage("there is no such function")),
        };
        self.run.add(step.clone());
        write(step)
    }

    async fn decide(&self, argument: Value) -> Result<RuleStep, Error> {
        let id = argument["id"].as_str().ok_or_else(|| Error::usage("give a request or its ID"))?;
        let request = self.engine.licensing.request_by_id(id).await?;
        let answer: Answer = read(argument)?;
        let outcome = if answer.decision == Decision::Approve {
            StepOutcome::Approved
        } else {
            StepOutcome::Declined
        };
        let step = RuleStep::new(outcome, &format!("the request of {}", request.member));
        let step = RuleStep { axoid: Some(request.axoid), ..step };
        if self.run.done >= self.rule.limit && self.run.trigger != crate::rules::Trigger::Event {
            return Ok(step.deferred());
        } else if self.run.dry_run {
            return Ok(step);
        }
        self.engine.answer(&request.id, answer, step).await.map_err(Error::failed)
    }

    async fn selection(&mut self, restart: bool) -> Result<Option<Vec<Hit>>, Error> {
        if !self.rule.selection.is_given() {
            return Err(Error::usage("the rule has no key `selection`"));
        }
        let source = read(self.script.source.as_str().into())?;
        self.pages.take_if(|_| restart);
        let pages =
            self.pages.get_or_insert_with(|| SelectionPages::new(&self.rule.selection, source));
        pages.next(&self.engine.search, self.run).await
    }

    fn folder(&self) -> Result<PathBuf, Error> {
        let missing = || Error::usage("a script reaches only the files in its rule's `folder`");
        self.script.folder.clone().ok_or_else(missing)
    }

    async fn files(&self) -> Result<Value, Error> {
        let folder = self.folder()?;
        let file = |entry: folder::FolderEntry| {
            let stamp = entry.stamp.ok().filter(|stamp| !stamp.unfinished)?;
            Some(json!({ "path": entry.name, "size": stamp.size }))
        };
        let ignore = self.script.ignore.clone();
        Ok(blocking(move || folder::scan(&folder, &ignore))
            .await?
            .into_iter()
            .filter_map(file)
            .collect())
    }

    async fn publish(&mut self, args: PublishArgs) -> RuleStep {
        let title = args.metadata.get("title").map(|title| title.get(0).unwrap_or(title));
        let subject = args.path.as_deref().or(title.and_then(Value::as_str)).unwrap_or_default();
        let step = RuleStep::new(StepOutcome::Published, subject);
        let (axoid, draft) = match self.draft(args).await {
            Ok(checked) => checked,
            Err(error) => return step.failed(error),
        };
        let step = RuleStep { axoid: Some(axoid), ..step };
        if self.run.done >= self.rule.limit {
            return step.deferred();
        } else if self.run.dry_run {
            return step;
        }
        match self.publish_draft(draft).await {
            Ok(published) => {
                self.readers.extend(published.to.iter().cloned());
                step.published(&published)
            }
            Err(error) => step.failed(error),
        }
    }

    /// Publishes a draft without what the rule ignores, whose paths start at the rule's folder.
    async fn publish_draft(&self, draft: Draft) -> Result<Published, Error> {
        let mut ignore = self.script.ignore.clone();
        if let Some(parent) = draft.path.as_ref().and_then(|path| path.parent()) {
            let folder = self.folder()?;
            let real = tokio::fs::canonicalize(&folder).await.unwrap_or(folder);
            ignore = ignore.below(parent.strip_prefix(real).unwrap_or(parent));
        }
        self.engine.publisher.publish_for_rule(draft, ignore).await
    }

    /// Builds the draft. The same arguments always give the same AXOID, so that the next run
    /// creates no duplicate.
    async fn draft(&self, args: PublishArgs) -> Result<(Axoid, Draft), Error> {
        self.engine.publisher.check_role()?;
        let PublishArgs { id, path: name, metadata: mut fields, grants, to, licensed, unset } =
            args;
        fields.extend(licensed.map(|licensed| ("licensed".to_owned(), licensed.into())));
        fields.extend(to.map(|to| ("to".to_owned(), to)));
        fields.extend(grants.map(|grants| ("grants".to_owned(), grants)));
        let has_grants = fields.contains_key("grants");
        let description = Description::from_json(&fields.into()).map_err(Error::usage)?;
        if description.audience.open == Some(true) && !self.script.open {
            return Err(Error::usage("to open an object, the rule needs open = true"));
        }
        let of_rule = Audience { to: self.script.to.clone(), open: self.script.open };
        let audience = description.audience.within(of_rule).map_err(Error::usage)?;
        let terms = description.audience.terms_within(&self.script.terms).map_err(Error::usage)?;
        let me = &self.engine.member;
        let axoid = id
            .or_else(|| Some(Axoid::derived(me, description.metadata.first("identifier")?)))
            .or_else(|| Some(axoid_of(me, &self.rule.name, name.as_ref()?)))
            .ok_or_else(|| Error::usage("give an id, a path or an identifier to know it by"))?;
        let mut path = None;
        if let Some(name) = name {
            let folder = self.folder()?;
            path =
                Some(blocking(move || folder::within(&folder, &name)).await.map_err(Error::usage)?);
            let newest = self.engine.store.newest(me, &[axoid]).await?.remove(&axoid);
            if !self.script.open && newest.is_some_and(|signed| signed.record.open) {
                return Err(Error::usage("the object is open, so the rule needs open = true"));
            }
        }
        let draft = Draft {
            id: Some(axoid.to_string()),
            open: audience.open && path.is_some(),
            to: audience.to,
            terms,
            path,
            metadata: description.metadata,
            grants: has_grants.then_some(description.grants),
            unset,
            ..Draft::default()
        };
        Ok((axoid, draft))
    }

    /// The object's hit in `source`, or the step that says why there is none.
    async fn find(
        &self,
        ObjectRef { id, from }: ObjectRef,
        source: Source,
    ) -> Result<Hit, RuleStep> {
        let step = RuleStep { axoid: Some(id), ..RuleStep::new(StepOutcome::Failed, "") };
        let by = from.iter().map(|member| Query::equals("member", member));
        let xml = Some(by.fold(Query::equals("axoid", &id.to_string()), Query::and).to_xml());
        let found =
            self.engine.search.search(Search { xml, sources: vec![source], ..Search::default() });
        match found.await.map(|results| <[Hit; 1]>::try_from(results.hits)) {
            Ok(Ok([hit])) => Ok(hit),
            Ok(Err(hits)) if hits.is_empty() => Err(step.because(match source {
                Source::Inbox => "it is not in the inbox",
                _ => "it is not found on the network",
            })),
            Ok(Err(_)) => {
                Err(step.because("several members claim it: pass a hit, with its publisher"))
            }
            Err(error) => Err(step.because(error)),
        }
    }

    async fn download(&mut self, object: ObjectRef) -> Result<RuleStep, Error> {
        let hit = match self.find(object, Source::Network).await {
            Ok(hit) => hit,
            Err(step) => return Ok(step),
        };
        let downloads = match &mut self.downloads {
            Some(downloads) => downloads,
            none => none.insert(self.engine.download_states().await?),
        };
        if self.engine.missing(vec![hit.clone()], downloads).await?.is_empty() {
            return Ok(step_for(StepOutcome::Unchanged, &hit));
        }
        let action = crate::rules::Download { follow: self.script.follow, ..Default::default() };
        Ok(self.engine.download(&hit, &action, self.rule, self.run, downloads).await)
    }

    async fn load(&self, object: ObjectRef) -> Result<RuleStep, Error> {
        Ok(match self.find(object, Source::Inbox).await {
            Ok(hit) => self.engine.load_hit(&hit, self.rule, self.run).await,
            Err(step) => step,
        })
    }
}
