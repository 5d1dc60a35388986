//! The task of one rule. All its runs happen here, one after the other, so they never overlap.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use axep_core::object::unix_time;
use axep_core::tasks::lock;
use tokio::sync::{Notify, mpsc, oneshot};
use tokio_util::sync::CancellationToken;

use super::selection_pages::was_incomplete;
use super::service::RuleEngine;
use crate::error::{Error, ErrorKind};
use crate::overlay::Delivery;
use crate::rules::{Action, Rule, RuleRun, RuleStep, StepOutcome, Trigger, retry_wait};

/// Runs that the operator has asked for and that wait their turn.
const QUEUED_RUNS: usize = 8;

/// The clock may be set, and a laptop may sleep, so no wait for a time of day is longer than this.
const LONGEST_NAP: Duration = Duration::from_secs(30);

/// Whether it is a dry run, and who waits for it.
type Request = (bool, oneshot::Sender<RuleRun>);

pub(super) struct Worker {
    pub rule: Rule,
    /// Rung when the rule has been handed events.
    pub bell: Notify,
    requests: mpsc::Sender<Request>,
    running: AtomicBool,
    stop: CancellationToken,
}

impl Worker {
    pub fn is_running(&self) -> bool {
        self.running.load(Ordering::Relaxed)
    }

    pub async fn ask(&self, dry_run: bool) -> Result<RuleRun, Error> {
        let (name, (answer, answered)) = (&self.rule.name, oneshot::channel());
        if let Err(mpsc::error::TrySendError::Full(_)) = self.requests.try_send((dry_run, answer)) {
            let why = format!("{QUEUED_RUNS} runs of {name} are waiting already: try again later");
            return Err(Error::new(ErrorKind::Unavailable, why));
        }
        answered.await.map_err(|_| {
            let why = format!("the rule {name} was stopped before its turn: see `axep rule list`");
            Error::new(ErrorKind::Unavailable, why)
        })
    }
}

/// Waits towards `due`, and says whether it has come.
async fn reach(due: Option<i64>) -> bool {
    let Some(due) = due else { return std::future::pending().await };
    let left = due.saturating_mul(1000) - chrono::Utc::now().timestamp_millis();
    if left > 0 {
        tokio::time::sleep(Duration::from_millis(left as u64).min(LONGEST_NAP)).await;
    }
    due <= unix_time()
}

impl RuleEngine {
    pub(super) fn employ(&self, rule: Rule, added: i64, last_run: Option<i64>) {
        let (requests, asked) = mpsc::channel(QUEUED_RUNS);
        let stop = self.tasks.stopping().child_token();
        let (bell, running) = Default::default();
        let worker = Arc::new(Worker { rule, bell, requests, running, stop });
        lock(&self.registry.workers).insert(worker.rule.name.clone(), worker.clone());
        self.tasks.spawn_draining(self.clone().work(worker, asked, added, last_run));
    }

    /// Stops a rule's task, if it has one, and waits until it has ended.
    pub(super) async fn dismiss(&self, name: &str) {
        let worker = lock(&self.registry.workers).remove(name);
        if let Some(worker) = worker {
            worker.stop.cancel();
            worker.requests.closed().await;
        }
    }

    async fn work(
        self,
        worker: Arc<Worker>,
        mut asked: mpsc::Receiver<Request>,
        mut added: i64,
        mut last_run: Option<i64>,
    ) {
        let (rule, mut rest_until) = (&worker.rule, 0);
        // Runs in a row that the network has let down, and when the next try is.
        let (mut misses, mut retry) = (0, None);
        while !worker.stop.is_cancelled() {
            // What a clock that ran ahead has noted must not silence the rule until then.
            (added, last_run) =
                (added.min(unix_time()), last_run.map(|last| last.min(unix_time())));
            let (trigger, due) = match rule.action {
                Action::Notify(_) => {
                    (Trigger::Event, self.next_notice(rule).await.map(|due| due.max(rest_until)))
                }
                _ => {
                    let retry = retry.filter(|at| !rule.schedule.has_expired(unix_time().max(*at)));
                    let next = rule.schedule.next(added, last_run, unix_time());
                    (Trigger::Schedule, next.into_iter().chain(retry).min())
                }
            };
            tokio::select! {
                biased;
                () = worker.stop.cancelled() => {}
                Some((dry_run, answer)) = asked.recv() => {
                    let _ = answer.send(self.run_once(&worker, Trigger::Manual, dry_run).await.0);
                }
                has_come = reach(due) => {
                    if has_come {
                        let (run, counts) = self.run_once(&worker, trigger, false).await;
                        misses = if counts { 0 } else { misses + 1 };
                        retry = (!counts).then(|| unix_time() + retry_wait(misses));
                        last_run = Some(unix_time());
                        rest_until = unix_time() + super::notify::rest_after(&run);
                    }
                }
                () = worker.bell.notified() => {}
            }
        }
    }

    /// Also says whether the run counts. One that was cut short, or found nothing for want of the
    /// network or the database, is still due, so that a nightly rule does not lose a day to a restart.
    async fn run_once(&self, worker: &Worker, trigger: Trigger, dry_run: bool) -> (RuleRun, bool) {
        let name = &worker.rule.name;
        let mut run = RuleRun::begin(name, trigger, dry_run, unix_time());
        worker.running.store(true, Ordering::Relaxed);
        let outcome = worker.stop.run_until_cancelled(self.perform(&worker.rule, &mut run)).await;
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
            None => Some("the run was cut short, because the node or the rule was stopped".into()),
        };
        run.end(error, unix_time());
        if !dry_run && let Err(error) = self.log(&run, scheduled).await {
            tracing::warn!("a run of the rule {name} is not logged: {error}");
        }
        worker.running.store(false, Ordering::Relaxed);
        (run, counts)
    }

    async fn log(&self, run: &RuleRun, scheduled: Option<i64>) -> Result<(), Error> {
        let (mut entry, RuleRun { rule, done, failed, .. }) = (run.abridged(), run);
        let before = self.store.runs(rule, 1).await?.pop();
        let is_repeat = before.is_some_and(|before| entry.absorb(before));
        match &run.error {
            _ if is_repeat => {}
            Some(why) => tracing::warn!("the rule {rule} has stopped short: {why:?}"),
            None if *failed > 0 => tracing::warn!("the rule {rule}: {done} done, {failed} failed"),
            None if *done > 0 => tracing::info!("the rule {rule}: {done} done"),
            None => {}
        }
        Ok(self.store.log_run(rule, &entry, is_repeat, scheduled).await?)
    }

    /// One run. It fails only as a whole: what goes wrong with one object is a step of `run`.
    pub(super) async fn perform(&self, rule: &Rule, run: &mut RuleRun) -> Result<(), Error> {
        match &rule.action {
            Action::Publish(terms) => self.publish_by(rule, terms, run).await?,
            Action::Download { follow } => self.download_by(rule, *follow, run).await?,
            Action::Load => self.load_by(rule, run).await?,
            Action::Script(script) => self.run_script(rule, script, run).await?,
            Action::Notify(notify) => self.notify_by(rule, notify, run).await?,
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
