//! The methods of [`Node`] that the consumer-only build leaves out: publishing and rules.

use axep_catalog::Row;

use super::Node;
use crate::error::Error;
use crate::harvest::OaiGateway;
use crate::overlay::Delivery;
use crate::publishing::{Batch, Catalogued, Draft, Imported, PublishService, Published, Withdrawn};
use crate::rules::{NewRule, RuleRun, RuleStatus};

/// Publishing.
impl Node {
    /// Publishes an object or its next version, and waits until a hub has it if one is linked.
    pub async fn publish(&self, draft: Draft) -> Result<Published, Error> {
        self.0.publisher.publish(draft).await
    }

    /// Waits until a hub has all that this member has published, or it is clear that none will yet.
    pub async fn deliver(&self) -> Delivery {
        self.0.publisher.deliver().await
    }

    /// Withdraws an object and stops seeding it. Its snapshots stay in the home unless `delete`.
    pub async fn unpublish(&self, id: &str, delete: bool) -> Result<Withdrawn, Error> {
        self.0.publisher.unpublish(id, delete).await
    }

    /// Publishes rows that belong to no catalogue, as [`Node::import_batch`] does.
    pub async fn import(&self, rows: Vec<Row>) -> Result<Imported, Error> {
        self.0.publisher.import(rows).await
    }

    /// Publishes rows of a catalogue, all in one transaction. The hubs get the records in the
    /// background; [`Node::deliver`] waits for that.
    pub async fn import_batch(&self, batch: Batch) -> Result<Imported, Error> {
        self.0.publisher.import_batch(batch).await
    }

    /// The objects of a catalogue that are not withdrawn, a page at a time. The first is `after` 0.
    pub async fn catalogued(&self, catalogue: &str, after: u64) -> Result<Catalogued, Error> {
        self.0.publisher.catalogued(catalogue, after).await
    }
}

/// Rules.
impl Node {
    /// Checks a rule and starts it. Adding the very same again changes nothing.
    pub async fn add_rule(&self, new: NewRule) -> Result<RuleStatus, Error> {
        self.0.rules.add_rule(new).await
    }

    /// Checks a rule and reports what it would do now, without adding it.
    pub async fn preview_rule(&self, new: NewRule) -> Result<RuleRun, Error> {
        self.0.rules.preview_rule(new).await
    }

    /// All rules, by name.
    pub async fn rules(&self) -> Result<Vec<RuleStatus>, Error> {
        self.0.rules.rules().await
    }

    /// Runs a rule now, or as soon as a run in progress has ended. Its schedule stays as it is. A
    /// `dry_run` changes nothing, and is not logged.
    pub async fn run_rule(&self, name: &str, dry_run: bool) -> Result<RuleRun, Error> {
        self.0.rules.run_rule(name, dry_run).await
    }

    /// A rule's latest runs, newest first.
    pub async fn rule_log(&self, name: &str, limit: u32) -> Result<Vec<RuleRun>, Error> {
        self.0.rules.rule_log(name, limit).await
    }

    /// Stops a rule, and forgets it with its log and its undelivered events. What it has published,
    /// fetched or loaded stays.
    pub async fn remove_rule(&self, name: &str) -> Result<RuleStatus, Error> {
        self.0.rules.remove_rule(name).await
    }
}

impl Node {
    pub(crate) fn publisher(&self) -> &PublishService {
        &self.0.publisher
    }

    pub(crate) fn oai_gateway(&self) -> &OaiGateway {
        &self.0.oai
    }
}
