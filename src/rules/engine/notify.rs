//! Hands events to the rules that act on them. Each rule gets its own copy of an event, which is kept
//! until the rule has dealt with it.

use std::time::Duration;

use axep_core::object::unix_time;
use axep_core::tasks::lock;
use axep_store::Notification;
use serde_json::json;

use super::service::RuleEngine;
use crate::error::Error;
use crate::rules::{Action, Rule, RuleRun, RuleStep, StepOutcome, Trigger, retry_delay};

/// The most events that are read at once, to be dispatched or delivered.
const BATCH: u32 = 500;

/// After this many failures without a success, the receiver counts as down and the rule pauses.
const FAILURES_BEFORE_PAUSE: u64 = 5;
const PAUSE_S: i64 = 30;

/// Seconds to wait after a run, whatever else is due.
pub(super) fn pause_after(run: &RuleRun) -> i64 {
    if run.error.is_some() || is_down(run) { PAUSE_S } else { 0 }
}

fn is_down(run: &RuleRun) -> bool {
    run.done == 0 && run.failed >= FAILURES_BEFORE_PAUSE
}

/// When a notification is due. A time beyond the longest backoff was stored by a clock that ran
/// ahead, and counts as now.
fn due(notice: &Notification) -> i64 {
    if notice.due > unix_time() + retry_delay(u32::MAX) { 0 } else { notice.due }
}

impl RuleEngine {
    /// Dispatches events to the rules' queues for as long as the node runs, whether or not any rule
    /// listens.
    pub(super) async fn dispatch_events(self) {
        let mut happened = self.store.watch_events();
        loop {
            match self.dispatch_batch().await {
                Ok(true) => {}
                Ok(false) => _ = happened.changed().await,
                Err(error) => {
                    tracing::warn!("cannot dispatch events to the rules: {error}");
                    tokio::time::sleep(Duration::from_secs(PAUSE_S as u64)).await;
                }
            }
        }
    }

    /// Dispatches one batch, and returns whether there were any events.
    async fn dispatch_batch(&self) -> Result<bool, Error> {
        let _permit = self.registry.change_lock.acquire().await;
        let events = self.store.pending_events(BATCH).await?;
        let Some((last, _)) = events.last() else { return Ok(false) };
        let workers: Vec<_> = lock(&self.registry.workers).values().cloned().collect();
        let mut shares = Vec::new();
        for worker in &workers {
            let heard = events.iter().filter(|(_, event)| worker.rule.listens_to(event));
            shares.push((worker.rule.name.as_str(), Vec::from_iter(heard.map(|(id, _)| *id))));
        }
        let dropped = self.store.dispatch_events(&shares, *last).await?;
        if dropped > 0 {
            tracing::error!(
                "{dropped} events were never received and are dropped: see `axep rule list`"
            );
        }
        for (worker, (_, share)) in workers.iter().zip(shares) {
            if !share.is_empty() {
                worker.events_ready.notify_one();
            }
        }
        Ok(true)
    }

    /// When a rule's next notification is due.
    pub(super) async fn next_notification_due(&self, rule: &Rule) -> Option<i64> {
        match self.store.notifications(&rule.name, 1).await {
            Ok(notices) => notices.first().map(due),
            // Running the rule now meets the same error, and logs it.
            Err(_) => Some(0),
        }
    }

    /// Delivers the events that are due. A manual run also delivers those that are not due yet.
    pub(super) async fn run_events(&self, rule: &Rule, run: &mut RuleRun) -> Result<(), Error> {
        let limit = rule.limit.min(BATCH.into()) as u32;
        for notice in self.store.notifications(&rule.name, limit).await? {
            if is_down(run) || run.trigger == Trigger::Event && due(&notice) > unix_time() {
                break;
            }
            let Notification { id, event, failures, .. } = notice;
            let mut body = serde_json::to_value(&event).map_err(Error::failed)?;
            body["id"] = json!(id);
            body["rule"] = json!(rule.name);
            body["node"] = json!(&self.member);
            let about = event.metadata.first("title").or(event.name.as_deref());
            let kind = body["event"].as_str().unwrap_or_default();
            let subject = about.map_or(kind.to_owned(), |about| format!("{kind}: {about}"));
            let step = RuleStep::new(StepOutcome::Notified, &subject);
            let step = RuleStep { axoid: event.axoid, version: event.version, ..step };
            if run.dry_run {
                run.add(step);
                continue;
            }
            let outcome = match &rule.action {
                Action::Notify(notify) => {
                    notify.deliver(&body, self.proxy.as_ref()).await.map(|()| step.clone())
                }
                Action::Decide(decide) => {
                    self.decide(rule, &decide.decider, &body, step.clone(), run).await
                }
                Action::Accept(accept) => self.accept(accept, &event, step.clone()).await,
                _ => Ok(step.clone()),
            };
            let retry =
                outcome.is_err().then(|| unix_time() + retry_delay(failures.saturating_add(1)));
            self.store.record_attempt(&rule.name, id, retry).await?;
            run.add(outcome.unwrap_or_else(|why| step.failed(why)));
        }
        Ok(())
    }
}
