//! The task of one rule. All its runs happen here, one after the other, so they never overlap.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use axep_core::object::unix_time;
use axep_core::tasks::lock;
use axep_store::acting_as;
use tokio::sync::{Notify, mpsc, oneshot};
use tokio_util::sync::CancellationToken;

use super::selection_pages::was_incomplete;
use super::service::RuleEngine;
use crate::error::{Error, ErrorKind};
use crate::overlay::Delivery;
use crate::rules::{Action, Rule, RuleRun, RuleStep, StepOutcome, Trigger, retry_delay};

/// The limit on manual runs that are queued for one rule.
const MAX_QUEUED_RUNS: usize = 8;

/// The longest sleep towards a time of day, because the clock may be set and a laptop may be
/// suspended.
const MAX_SLEEP: Duration = Duration::from_secs(30);

/// A run that an operator has asked for.
struct Request {
    dry_run: bool,
    answer: oneshot::Sender<RuleRun>,
}

pub(super) struct Worker {
    pub rule: Rule,
    /// Notified when events have been dispatched to the rule.
    pub events_ready: Notify,
    requests: mpsc::Sender<Request>,
    running: AtomicBool,
    stop: CancellationToken,
}

impl Worker {
    pub fn is_running(&self) -> bool {
        self.running.load(Ordering::Relaxed)
    }

    pub async fn request_run(&self, dry_run: bool) -> Result<RuleRun, Error> {
        let name = &self.rule.name;
        let (answer, answered) = oneshot::channel();
        if let Err(mpsc::error::TrySendError::Full(_)) =
            self.requests.try_send(Request { dry_run, answer })
        {
            let why =
                format!("{MAX_QUEUED_RUNS} runs of {name} are waiting already: try again later");
            return Err(Error::new(ErrorKind::Unavailable, why));
        }
        answered.await.map_err(|_| {
            let why =
                format!("the rule {name} was stopped before this run began: see `axep rule list`");
            Error::new(ErrorKind::Unavailable, why)
        })
    }
}

/// Sleeps until `due` or for [`MAX_SLEEP`], and returns whether `due` has come.
async fn sleep_towards(due: Option<i64>) -> bool {
    let Some(due) = due else { return std::future::pending().await };
    let left = due.saturating_mul(1000) - chrono::Utc::now().timestamp_millis();
    if left > 0 {
        tokio::time::sleep(Duration::from_millis(left as u64).min(MAX_SLEEP)).await;
    }
    due <= unix_time()
}

impl RuleEngine {
    pub(super) fn spawn_worker(&self, rule: Rule, added: i64, last_run: Option<i64>) {
        let (requests, requests_rx) = mpsc::channel(MAX_QUEUED_RUNS);
        let stop = self.tasks.stopping().child_token();
        let events_ready = Notify::new();
        let running = AtomicBool::new(false);
        let worker = Arc::new(Worker { rule, events_ready, requests, running, stop });
        lock(&self.registry.workers).insert(worker.rule.name.clone(), worker.clone());
        self.tasks.spawn_draining(self.clone().work(worker, requests_rx, added, last_run));
    }

    /// Stops a rule's task, if it has one, and waits until it has ended.
    pub(super) async fn stop_worker(&self, name: &str) {
        let worker = lock(&self.registry.workers).remove(name);
        if let Some(worker) = worker {
            worker.stop.cancel();
            worker.requests.closed().await;
        }
    }

    async fn work(
        self,
        worker: Arc<Worker>,
        mut requests_rx: mpsc::Receiver<Request>,
        mut added: i64,
        mut last_run: Option<i64>,
    ) {
        let rule = &worker.rule;
        let mut paused_until = 0;
        // Consecutive runs that failed for lack of the network, and the time of the next attempt.
        let mut failed_runs = 0;
        let mut retry = None;
        while !worker.stop.is_cancelled() {
            // A time stored by a clock that ran ahead must not suspend the rule until then.
            added = added.min(unix_time());
            last_run = last_run.map(|last| last.min(unix_time()));
            let (trigger, due) = if rule.action.is_event_driven() {
                let due = self.next_notification_due(rule).await;
                (Trigger::Event, due.map(|due| due.max(paused_until)))
            } else {
                let retry = retry.filter(|at| !rule.schedule.has_expired(unix_time().max(*at)));
                let next = rule.schedule.next(added, last_run, unix_time());
                (Trigger::Schedule, next.into_iter().chain(retry).min())
            };
            tokio::select! {
                biased;
                () = worker.stop.cancelled() => {}
                Some(Request { dry_run, answer }) = requests_rx.recv() => {
                    let _ = answer.send(self.run_once(&worker, Trigger::Manual, dry_run).await.0);
                }
                has_come = sleep_towards(due) => {
                    if has_come {
                        let (run, counts) = self.run_once(&worker, trigger, false).await;
                        failed_runs = if counts { 0 } else { failed_runs + 1 };
                        retry = (!counts).then(|| unix_time() + retry_delay(failed_runs));
                        last_run = Some(unix_time());
                        paused_until = unix_time() + super::notify::pause_after(&run);
                    }
                }
                () = worker.events_ready.notified() => {}
            }
        }
    }

    /// Runs the rule, and also returns whether the run counts. A run that was interrupted, or found
    /// nothing because the network or the database was down, is still due. So a nightly rule does
    /// not lose a day to a restart.
    async fn run_once(&self, worker: &Worker, trigger: Trigger, dry_run: bool) -> (RuleRun, bool) {
        let name = &worker.rule.name;
        let mut run = RuleRun::begin(name, trigger, dry_run, unix_time());
        worker.running.store(true, Ordering::Relaxed);
        let performed =
            acting_as(Some(format!("rule {name}")), self.perform(&worker.rule, &mut run));
        let outcome = worker.stop.run_until_cancelled(performed).await;
        let counts = match &outcome {
            None => false,
            Some(_) if self.store.outage().is_some() => false,
            Some(_) if run.done > 0 => true,
            Some(Ok(())) => !was_incomplete(&run),
            Some(Err(error)) => error.kind() != ErrorKind::Unavailable,
        };
        let scheduled = (counts && trigger == Trigger::Schedule).then(unix_time);
        let error = match outcome {
            Some(outcome) => outcome.err().map(|error| error.to_string()),
            None => {
                Some("the run was interrupted, because the node or the rule was stopped".into())
            }
        };
        run.end(error, unix_time());
        if !dry_run && let Err(error) = self.log(&run, scheduled).await {
            tracing::warn!("a run of the rule {name} is not logged: {error}");
        }
        worker.running.store(false, Ordering::Relaxed);
        (run, counts)
    }

    async fn log(&self, run: &RuleRun, scheduled: Option<i64>) -> Result<(), Error> {
        let RuleRun { rule, done, failed, .. } = run;
        let mut entry = run.abridged();
        let before = self.store.runs(rule, 1).await?.pop();
        let is_repeat = before.is_some_and(|before| entry.merge_repeat(before));
        match &run.error {
            _ if is_repeat => {}
            Some(why) => tracing::warn!("the rule {rule} has failed: {why:?}"),
            None if *failed > 0 => tracing::warn!("the rule {rule}: {done} done, {failed} failed"),
            None if *done > 0 => tracing::info!("the rule {rule}: {done} done"),
            None => {}
        }
        Ok(self.store.log_run(rule, &entry, is_repeat, scheduled).await?)
    }

    /// Performs one run. An error means that the whole run failed. A failure with one object is a
    /// step of `run`.
    pub(super) async fn perform(&self, rule: &Rule, run: &mut RuleRun) -> Result<(), Error> {
        match &rule.action {
            Action::Publish(terms) => self.run_publish(rule, terms, run).await?,
            Action::Download(action) => self.run_download(rule, action, run).await?,
            Action::Load => self.run_load(rule, run).await?,
            Action::Delete => self.run_delete(rule, run).await?,
            Action::Script(script) => self.run_script(rule, script, None, run).await?,
            Action::Notify(_) | Action::Decide(_) | Action::Accept(_) => {
                self.run_events(rule, run).await?
            }
        }
        let signs =
            |s: &RuleStep| matches!(s.outcome, StepOutcome::Published | StepOutcome::Withdrawn);
        if !run.dry_run && run.steps.iter().any(signs) {
            let step = RuleStep::new(StepOutcome::Note, "the hubs");
            match self.publisher.deliver().await {
                Delivery::Indexed { .. } => {}
                Delivery::Queued => {
                    run.add(step.because("none answers, so the records are queued"))
                }
                Delivery::Refused { reason } => run.add(step.failed(reason)),
            }
        }
        Ok(())
    }
}
