//! Answers requests and deliveries, and deletes the copies of withdrawn objects.
//!
//! An `Err` has the event tried again later. What no later attempt would change is a failed step.

use axep_core::object::ObjectKey;
use axep_store::NodeEvent;
use serde_json::Value;

use super::selection_pages::{SelectionPages, step_for};
use super::service::RuleEngine;
use crate::deliveries::Accept;
use crate::error::{Error, ErrorKind};
use crate::licensing::{LicenceTerms, RequestState};
use crate::rules::trade::{AcceptOffers, Answer, Decider, Decision};
use crate::rules::{Rule, RuleRun, RuleStep, StepOutcome};
use crate::search::Source;

fn conclude(
    step: RuleStep,
    outcome: StepOutcome,
    result: Result<(), Error>,
) -> Result<RuleStep, String> {
    match result {
        Ok(()) => Ok(RuleStep { outcome, ..step }),
        Err(error) if matches!(error.kind(), ErrorKind::Unavailable | ErrorKind::Failed) => {
            Err(error.to_string())
        }
        Err(error) => Ok(step.failed(error)),
    }
}

impl RuleEngine {
    /// Has the request in `event` answered, unless it has been meanwhile.
    pub(super) async fn decide(
        &self,
        rule: &Rule,
        decider: &Decider,
        event: &Value,
        step: RuleStep,
        run: &mut RuleRun,
    ) -> Result<RuleStep, String> {
        let id = event["request"].as_str().unwrap_or_default();
        let request = self.licensing.request_by_id(id).await.map_err(|error| error.to_string())?;
        if request.state != RequestState::Pending {
            return Ok(step.unchanged());
        }
        match decider {
            Decider::Rule(answer) => self.answer(id, answer.clone(), step).await,
            Decider::Webhook(hook) => {
                let body = hook.ask(event, self.proxy.as_ref()).await?;
                let fields = serde_json::from_slice::<Value>(&body).unwrap_or_default();
                if fields["decision"].is_null() {
                    return Ok(step.because("the shop has not decided yet"));
                }
                match serde_json::from_value(fields) {
                    Ok(answer) => self.answer(id, answer, step).await,
                    Err(error) => Err(format!("the shop's answer cannot be read: {error}")),
                }
            }
            Decider::Script(script) => {
                let ran = self.run_script(rule, script, Some(event), run).await;
                ran.map(|()| step.unchanged()).map_err(|error| error.to_string())
            }
        }
    }

    pub(super) async fn answer(
        &self,
        id: &str,
        answer: Answer,
        step: RuleStep,
    ) -> Result<RuleStep, String> {
        let Answer { decision, until, this_version, reason } = answer;
        match decision {
            Decision::Approve => {
                let approved =
                    self.licensing.approve(id, &LicenceTerms { until, this_version }).await;
                conclude(step, StepOutcome::Approved, approved.map(drop))
            }
            Decision::Decline => conclude(
                step,
                StepOutcome::Declined,
                self.licensing.decline(id, reason).await.map(drop),
            ),
            Decision::Pending => Ok(step.because("it is left pending")),
        }
    }

    pub(super) async fn accept(
        &self,
        rule: &AcceptOffers,
        event: &NodeEvent,
        step: RuleStep,
    ) -> Result<RuleStep, String> {
        let id = event.delivery.as_deref().unwrap_or_default();
        let deliveries = self.deliveries.list(Some(id)).await.map_err(|error| error.to_string())?;
        if deliveries.iter().any(|it| it.transfer.is_some() || it.state.has_ended()) {
            return Ok(step.unchanged());
        }
        let accepted = self
            .deliveries
            .accept(id, Accept { out: rule.folder.clone(), force: rule.force })
            .await;
        conclude(step, StepOutcome::Accepted, accepted.map(drop))
    }

    pub(super) async fn run_delete(&self, rule: &Rule, run: &mut RuleRun) -> Result<(), Error> {
        for source in [Source::Inbox, Source::Library] {
            let mut pages = SelectionPages::new(&rule.selection, source);
            while let Some(hits) = pages.next(&self.search, run).await? {
                for hit in hits.iter().filter(|hit| hit.withdrawn) {
                    let step = step_for(StepOutcome::Deleted, hit);
                    let key = ObjectKey { member: hit.publisher.clone(), axoid: hit.axoid };
                    run.add(if run.done >= rule.limit {
                        step.deferred()
                    } else if !run.dry_run
                        && let Err(error) = self.library.delete_copies(&key).await
                    {
                        step.failed(error)
                    } else {
                        step
                    });
                }
            }
        }
        Ok(())
    }
}
