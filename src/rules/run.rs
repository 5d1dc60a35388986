//! What a run of a rule has done.

use axep_core::object::{Axoid, format_rfc3339};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::publishing::Published;

/// The limits on the steps that a run lists and that its log keeps. All steps are counted.
const MAX_LISTED_STEPS: usize = 10_000;
const MAX_LOGGED_STEPS: usize = 200;

const MAX_TEXT_CHARS: usize = 1000;

/// What triggered a run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Trigger {
    /// Its time had come.
    Schedule,
    /// The operator asked for it.
    Manual,
    /// There were events to deliver.
    Event,
}

/// The outcome of one step. In a dry run, the outcome that it would have.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum StepOutcome {
    /// The object has a new version.
    Published,
    /// It had left the selection.
    Withdrawn,
    /// Its download has been started.
    Downloading,
    /// It is in the library.
    Loaded,
    /// The webhook or the command has accepted the event.
    Notified,
    /// A request was approved.
    Approved,
    /// A request was declined.
    Declined,
    /// A delivery was accepted.
    Accepted,
    /// The held copies of a withdrawn object were deleted.
    Deleted,
    /// There was nothing to do. Such a step is counted and not listed.
    Unchanged,
    /// It is left for a later run.
    Waiting,
    /// It went wrong, and the next run tries again.
    Failed,
    /// A notice, such as a line that a script has logged.
    Note,
}

/// What a run did about one object or event.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct RuleStep {
    /// What came of it.
    pub outcome: StepOutcome,
    /// The file's name, the object's title or the event.
    pub subject: String,
    /// The object.
    pub axoid: Option<Axoid>,
    /// Its version.
    pub version: Option<u32>,
    /// Why it failed or waits, what it changed in the audience, or the text of a notice.
    pub detail: Option<String>,
}

fn truncated(text: &str) -> String {
    text.chars().take(MAX_TEXT_CHARS).collect()
}

impl RuleStep {
    pub(crate) fn new(outcome: StepOutcome, subject: &str) -> Self {
        Self { outcome, subject: truncated(subject), axoid: None, version: None, detail: None }
    }

    pub(crate) fn because(self, detail: impl ToString) -> Self {
        Self { detail: Some(truncated(&detail.to_string())), ..self }
    }

    pub(crate) fn failed(self, why: impl ToString) -> Self {
        Self { outcome: StepOutcome::Failed, ..self.because(why) }
    }

    pub(crate) fn waiting(self, why: &str) -> Self {
        Self { outcome: StepOutcome::Waiting, ..self.because(why) }
    }

    pub(crate) fn unchanged(self) -> Self {
        Self { outcome: StepOutcome::Unchanged, ..self }
    }

    /// The same step, with the outcome of publishing.
    pub(crate) fn published(self, published: &Published) -> Self {
        let step = Self { version: Some(published.version), ..self };
        match &published.warnings[..] {
            _ if !published.changed => step.unchanged(),
            [] => step,
            warnings => step.because(warnings.join("; ")),
        }
    }

    /// The same step, left undone because the run has reached its limit.
    pub(crate) fn deferred(self) -> Self {
        self.waiting("the run has reached its limit")
    }
}

/// One run of a rule.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct RuleRun {
    /// The rule's name.
    pub rule: String,
    /// What triggered it.
    pub trigger: Trigger,
    /// Whether it only says what it would do.
    pub dry_run: bool,
    /// When it started, in RFC 3339.
    pub started: String,
    /// When it ended.
    pub ended: String,
    /// In a log, the number of consecutive runs with this same result. `started` and `ended` span
    /// them all.
    pub times: u64,
    /// Objects or events that it acted on.
    pub done: u64,
    /// Objects that needed nothing.
    pub unchanged: u64,
    /// Those that it saw and left for a later run.
    pub waiting: u64,
    /// Those that went wrong.
    pub failed: u64,
    /// The steps, in their order.
    pub steps: Vec<RuleStep>,
    /// Steps that there was no room to list.
    pub omitted: u64,
    /// Why the run as a whole stopped short.
    pub error: Option<String>,
}

impl RuleRun {
    pub(crate) fn begin(rule: &str, trigger: Trigger, dry_run: bool, now: i64) -> Self {
        Self {
            rule: rule.to_owned(),
            trigger,
            dry_run,
            started: format_rfc3339(now),
            ended: format_rfc3339(now),
            times: 1,
            done: 0,
            unchanged: 0,
            waiting: 0,
            failed: 0,
            steps: Vec::new(),
            omitted: 0,
            error: None,
        }
    }

    pub(crate) fn add(&mut self, step: RuleStep) {
        match step.outcome {
            StepOutcome::Unchanged => return self.unchanged += 1,
            StepOutcome::Waiting => self.waiting += 1,
            StepOutcome::Failed => self.failed += 1,
            StepOutcome::Note => {}
            _ => self.done += 1,
        }
        let is_first_failure = step.outcome == StepOutcome::Failed && self.failed <= 10;
        if self.steps.len() < MAX_LISTED_STEPS || is_first_failure {
            self.steps.push(step);
        } else {
            self.omitted += 1;
        }
    }

    pub(crate) fn end(&mut self, error: Option<String>, now: i64) {
        self.error = error.as_deref().map(truncated);
        self.ended = format_rfc3339(now);
    }

    /// The run as the log stores it. Failed steps are kept first, then those with a warning, and
    /// waiting steps last.
    pub(crate) fn abridged(&self) -> Self {
        let mut steps: Vec<_> = self.steps.iter().enumerate().collect();
        steps.sort_by_key(|(_, step)| {
            (
                step.outcome != StepOutcome::Failed,
                step.outcome == StepOutcome::Waiting,
                step.detail.is_none(),
            )
        });
        steps.truncate(MAX_LOGGED_STEPS);
        steps.sort_by_key(|(number, _)| *number);
        Self {
            omitted: self.omitted + (self.steps.len() - steps.len()) as u64,
            steps: steps.into_iter().map(|(_, step)| step.clone()).collect(),
            ..self.clone()
        }
    }

    /// Merges the previous run into this one if both did nothing in the same way, and returns
    /// whether it did. This keeps idle runs and a lasting failure from filling the log.
    pub(crate) fn merge_repeat(&mut self, before: Self) -> bool {
        let is_repeat = self.done + before.done == 0
            && (self.trigger, &self.steps, &self.error)
                == (before.trigger, &before.steps, &before.error);
        if is_repeat {
            self.started = before.started;
            self.times = before.times + 1;
        }
        is_repeat
    }
}
