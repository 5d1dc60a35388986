//! Rules that download from the network, and that load from the inbox.

use std::collections::{HashMap, HashSet};

use axep_core::object::ObjectKey;
use axep_store::Collection;

use super::selection_pages::{SelectionPages, step_for};
use super::service::RuleEngine;
use crate::downloads::Get;
use crate::error::{Error, ErrorKind};
use crate::rules::{Download, Rule, RuleRun, RuleStep, StepOutcome};
use crate::search::{Hit, Source};
use crate::transfers::TransferState;

type ObjectVersion = (ObjectKey, u32);

fn version_of(hit: &Hit) -> ObjectVersion {
    (ObjectKey { member: hit.publisher.clone(), axoid: hit.axoid }, hit.version)
}

/// The downloads as a run found them. They are read before the inbox, so that one which ends in
/// between is not started again.
#[derive(Default)]
pub(super) struct DownloadStates {
    in_progress: HashSet<ObjectVersion>,
    failed: HashMap<ObjectVersion, String>,
}

impl RuleEngine {
    pub(super) async fn download_states(&self) -> Result<DownloadStates, Error> {
        let mut downloads = DownloadStates::default();
        for transfer in self.downloads.transfers().await? {
            let key = transfer.publisher.zip(transfer.axoid);
            let key = key.map(|(member, axoid)| ObjectKey { member, axoid });
            let Some(version) = key.zip(transfer.version) else { continue };
            if transfer.state == TransferState::Failed {
                downloads.failed.insert(version, transfer.error.unwrap_or_default());
            } else if !transfer.state.has_ended() {
                downloads.in_progress.insert(version);
            }
        }
        Ok(downloads)
    }

    /// Those of `hits` that have another member's files, and are neither in the inbox at that
    /// version nor in progress.
    pub(super) async fn missing(
        &self,
        mut hits: Vec<Hit>,
        downloads: &DownloadStates,
    ) -> Result<Vec<Hit>, Error> {
        let axoids: Vec<_> = hits.iter().map(|hit| hit.axoid).collect();
        let held = self.store.newest_versions(Collection::Inbox, &axoids).await?;
        hits.retain(|hit| {
            let version = version_of(hit);
            hit.info_hash.is_some()
                && hit.publisher != self.member
                && held.get(&version.0).is_none_or(|held| *held < hit.version)
                && !downloads.in_progress.contains(&version)
        });
        Ok(hits)
    }

    pub(super) async fn run_download(
        &self,
        rule: &Rule,
        action: &Download,
        run: &mut RuleRun,
    ) -> Result<(), Error> {
        let mut downloads = self.download_states().await?;
        let mut again = Vec::new();
        let mut pages = SelectionPages::new(&rule.selection, Source::Network);
        while run.waiting == 0
            && let Some(hits) = pages.next(&self.search, run).await?
        {
            let seen = hits.len();
            let missing = self.missing(hits, &downloads).await?;
            run.unchanged += (seen - missing.len()) as u64;
            for hit in missing {
                match downloads.failed.remove(&version_of(&hit)) {
                    Some(why) => again.push((hit, why)),
                    None => run.add(self.download(&hit, action, rule, run, &mut downloads).await),
                }
            }
        }
        // Failed downloads are retried last, so that they cannot use up the limit in every run.
        for (hit, why) in again {
            run.add(
                step_for(StepOutcome::Failed, &hit).because(format!("its last download: {why}")),
            );
            run.add(self.download(&hit, action, rule, run, &mut downloads).await);
        }
        Ok(())
    }

    /// Starts a download. It continues without the rule, also across restarts.
    pub(super) async fn download(
        &self,
        hit: &Hit,
        action: &Download,
        rule: &Rule,
        run: &RuleRun,
        downloads: &mut DownloadStates,
    ) -> RuleStep {
        let step = step_for(StepOutcome::Downloading, hit);
        if run.done >= rule.limit {
            return step.deferred();
        }
        let start = async {
            let mut get = Get {
                from: Some(hit.publisher.clone()),
                no_follow: !action.follow,
                ..Get::new(hit.axoid)
            };
            if let Some((folder, name)) = action.folder.as_ref().zip(hit.filename.as_ref()) {
                let (out, is_own) = self.downloads.place(folder, &hit.key(), name).await?;
                (get.out, get.force) = (Some(out), is_own || action.force);
            }
            self.downloads.get(get).await
        };
        if !run.dry_run
            && let Err(error) = start.await
        {
            let has_terms = hit.licensed || hit.not_before.is_some() || hit.expires.is_some();
            if has_terms && error.kind() == ErrorKind::Forbidden {
                return step_for(StepOutcome::Note, hit).because(error);
            }
            return step.failed(error);
        }
        downloads.in_progress.insert(version_of(hit));
        step
    }

    pub(super) async fn run_load(&self, rule: &Rule, run: &mut RuleRun) -> Result<(), Error> {
        let mut pages = SelectionPages::new(&rule.selection, Source::Inbox);
        while run.waiting == 0
            && let Some(hits) = pages.next(&self.search, run).await?
        {
            for hit in hits {
                run.add(self.load_hit(&hit, rule, run).await);
            }
        }
        Ok(())
    }

    pub(super) async fn load_hit(&self, hit: &Hit, rule: &Rule, run: &RuleRun) -> RuleStep {
        let step = step_for(StepOutcome::Loaded, hit);
        match self.library.is_loaded(hit).await {
            Err(error) => step.failed(error),
            Ok(true) => step.unchanged(),
            Ok(false) if run.done >= rule.limit => step.deferred(),
            Ok(false) if run.dry_run => step,
            Ok(false) => {
                match self.library.load(&hit.axoid.to_string(), Some(&hit.publisher)).await {
                    Ok(loaded) => RuleStep { version: Some(loaded.version), ..step },
                    Err(error) => step.failed(error),
                }
            }
        }
    }
}
