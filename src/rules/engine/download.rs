//! Rules that download from the network, and that load from the inbox.

use std::collections::{HashMap, HashSet};

use axep_core::object::ObjectKey;
use axep_store::Collection;

use super::selection_pages::{Pages, step_for};
use super::service::RuleEngine;
use crate::downloads::Get;
use crate::error::Error;
use crate::rules::{Rule, RuleRun, RuleStep, StepOutcome};
use crate::search::{Hit, Source};
use crate::transfers::TransferState;

type Version = (ObjectKey, u32);

fn version_of(hit: &Hit) -> Version {
    (ObjectKey { member: hit.publisher.clone(), axoid: hit.axoid }, hit.version)
}

/// The downloads as a run found them. They are read before the inbox is, so one that ends in
/// between is not started again.
#[derive(Default)]
pub(super) struct Downloads {
    under_way: HashSet<Version>,
    failed: HashMap<Version, String>,
}

impl RuleEngine {
    pub(super) async fn downloads(&self) -> Result<Downloads, Error> {
        let mut downloads = Downloads::default();
        for transfer in self.downloads.transfers().await? {
            let key = transfer.publisher.zip(transfer.axoid);
            let key = key.map(|(member, axoid)| ObjectKey { member, axoid });
            let Some(version) = key.zip(transfer.version) else { continue };
            if transfer.state == TransferState::Failed {
                downloads.failed.insert(version, transfer.error.unwrap_or_default());
            } else if !transfer.state.has_ended() {
                downloads.under_way.insert(version);
            }
        }
        Ok(downloads)
    }

    /// Those of `hits` that have files of another member's, and are neither in the inbox at that
    /// version nor under way.
    pub(super) async fn lacking(
        &self,
        mut hits: Vec<Hit>,
        downloads: &Downloads,
    ) -> Result<Vec<Hit>, Error> {
        let axoids: Vec<_> = hits.iter().map(|hit| hit.axoid).collect();
        let held = self.store.shelved_versions(Collection::Inbox, &axoids).await?;
        hits.retain(|hit| {
            let version = version_of(hit);
            hit.info_hash.is_some()
                && hit.publisher != self.member
                && held.get(&version.0).is_none_or(|held| *held < hit.version)
                && !downloads.under_way.contains(&version)
        });
        Ok(hits)
    }

    pub(super) async fn download_by(
        &self,
        rule: &Rule,
        follow: bool,
        run: &mut RuleRun,
    ) -> Result<(), Error> {
        let (mut downloads, mut again) = (self.downloads().await?, Vec::new());
        let mut pages = Pages::new(&rule.selection, Source::Network);
        while run.waiting == 0
            && let Some(hits) = pages.next(&self.search, run).await?
        {
            let (seen, lacking) = (hits.len(), self.lacking(hits, &downloads).await?);
            run.unchanged += (seen - lacking.len()) as u64;
            for hit in lacking {
                match downloads.failed.remove(&version_of(&hit)) {
                    Some(why) => again.push((hit, why)),
                    None => run.add(self.download(&hit, follow, rule, run, &mut downloads).await),
                }
            }
        }
        // These come last, so that they cannot use up the limit in every run.
        for (hit, why) in again {
            run.add(
                step_for(StepOutcome::Failed, &hit).because(format!("its last download: {why}")),
            );
            run.add(self.download(&hit, follow, rule, run, &mut downloads).await);
        }
        Ok(())
    }

    /// Starts a download. It goes on without the rule, also across restarts.
    pub(super) async fn download(
        &self,
        hit: &Hit,
        follow: bool,
        rule: &Rule,
        run: &RuleRun,
        downloads: &mut Downloads,
    ) -> RuleStep {
        let step = step_for(StepOutcome::Downloading, hit);
        if run.done >= rule.limit {
            return step.deferred();
        }
        let get =
            Get { from: Some(hit.publisher.clone()), no_follow: !follow, ..Get::new(hit.axoid) };
        if !run.dry_run
            && let Err(error) = self.downloads.get(get).await
        {
            return step.failed(error);
        }
        downloads.under_way.insert(version_of(hit));
        step
    }

    pub(super) async fn load_by(&self, rule: &Rule, run: &mut RuleRun) -> Result<(), Error> {
        let mut pages = Pages::new(&rule.selection, Source::Inbox);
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
