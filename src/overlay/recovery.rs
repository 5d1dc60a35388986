//! Holds back signing, sending and serving until this node's log is known to be up to date.
//!
//! The [`Recovery`] is driven by `publishing::recovery`, because it has to sign.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use axep_core::tasks::lock;
use axep_proto::recovery::{LogState, Recovery};
use axum::Router;
use axum::extract::Request;
use axum::http::{StatusCode, header};
use axum::middleware::{self, Next};
use axum::response::IntoResponse;
use tokio::sync::{Notify, watch};
use tokio::time::{timeout, timeout_at};

use super::Overlay;
use super::query::LINK_TIMEOUT;

/// How long after its start a node that has reached a hub waits for the first check.
const FIRST_CHECK_TIMEOUT: Duration = Duration::from_secs(15);

/// How long a request waits for a recovery to end.
const RECOVERY_TIMEOUT: Duration = Duration::from_secs(5);

/// The [`Recovery`] of this node's log, for all tasks that have a part in it.
pub struct SharedRecovery {
    machine: Mutex<Recovery>,
    state: watch::Sender<LogState>,
    checks_done: watch::Sender<u64>,
    /// Whether a task drives the machine. None does on a consumer, or in the consumer-only build.
    is_driven: bool,
    /// Signalled when the machine may have a new action.
    pub changed: Notify,
    /// What the last recovery has done or is waiting for, for `status`.
    pub report: Mutex<Vec<String>>,
    started: Instant,
}

impl SharedRecovery {
    pub fn new(machine: Recovery, may_publish: bool) -> Self {
        let is_driven = cfg!(feature = "full") && may_publish;
        let is_restored = may_publish && machine.state() == LogState::Recovering;
        let state = if is_driven || is_restored { machine.state() } else { LogState::Checked };
        Self {
            machine: Mutex::new(machine),
            state: watch::Sender::new(state),
            checks_done: watch::Sender::default(),
            is_driven,
            changed: Notify::new(),
            report: Mutex::default(),
            started: Instant::now(),
        }
    }

    /// Lets `work` use the state machine.
    pub fn with<T>(&self, work: impl FnOnce(&mut Recovery, Instant) -> T) -> T {
        let mut machine = lock(&self.machine);
        let result = work(&mut machine, Instant::now());
        if self.is_driven {
            let state = machine.state();
            self.state.send_if_modified(|known| std::mem::replace(known, state) != state);
            let done = machine.checks_done();
            self.checks_done.send_if_modified(|known| std::mem::replace(known, done) != done);
        }
        result
    }

    /// Has the log checked soon, and returns the number of that check.
    pub fn request_check(&self) -> u64 {
        let number = self.with(Recovery::request_check);
        self.changed.notify_one();
        number
    }

    /// Has the log checked, and waits until that is done.
    pub async fn check(&self) {
        if self.is_driven {
            let number = self.request_check();
            let _ = self.checks_done.subscribe().wait_for(|done| *done >= number).await;
        }
    }

    /// Waits until the log may be sent to hubs.
    pub async fn wait_until_checked(&self) {
        self.wait_for(|state| state == LogState::Checked).await;
    }

    async fn wait_for(&self, condition: impl Fn(LogState) -> bool) {
        let _ = self.state.subscribe().wait_for(|state| condition(*state)).await;
    }
}

impl Overlay {
    /// Whether this node is known to lack records that it has signed.
    pub fn is_recovering(&self) -> bool {
        *self.recovery.state.borrow() == LogState::Recovering
    }

    /// Whether this node may sign and serve at this moment.
    pub fn is_log_usable(&self) -> bool {
        let state = *self.recovery.state.borrow();
        state == LogState::Checked
            || state == LogState::Unchecked && Instant::now() >= self.first_check_deadline()
    }

    /// When a node that no hub has answered goes ahead, since it has nobody to ask.
    fn first_check_deadline(&self) -> Instant {
        let has_hub = self.hub.is_some() || self.has_heard_hub();
        self.recovery.started + if has_hub { FIRST_CHECK_TIMEOUT } else { LINK_TIMEOUT }
    }

    /// Waits briefly until this node may sign and serve, and returns whether it may.
    pub async fn await_usable_log(&self) -> bool {
        let recovery = &self.recovery;
        // The deadline moves once, when the first hub responds.
        for _ in 0..2 {
            let checked = recovery.wait_for(|state| state != LogState::Unchecked);
            let _ = timeout_at(self.first_check_deadline().into(), checked).await;
        }
        let recovered = recovery.wait_for(|state| state != LogState::Recovering);
        timeout(RECOVERY_TIMEOUT, recovered).await.is_ok()
    }

    /// Makes `routes` wait until this node may serve, and answer 503 while it may not. It is for
    /// routes that read this node's own database, without asking other hubs for retractions.
    pub fn hold_until_usable(self: &Arc<Self>, routes: Router) -> Router {
        let overlay = self.clone();
        routes.layer(middleware::from_fn(move |request: Request, next: Next| {
            let overlay = overlay.clone();
            async move {
                if overlay.await_usable_log().await {
                    return next.run(request).await;
                }
                let retry = [(header::RETRY_AFTER, RECOVERY_TIMEOUT.as_secs())];
                (StatusCode::SERVICE_UNAVAILABLE, retry).into_response()
            }
        }))
    }

    /// What the operator should know about this node's log, and about homes that run twice.
    pub fn log_warnings(&self) -> Vec<String> {
        let recovering = self.is_recovering().then(|| {
            "this home is older than the network, and neither publishes nor serves until it has \
             taken back its later records from the hubs"
                .to_owned()
        });
        let mut warnings = Vec::from_iter(recovering);
        warnings.extend_from_slice(&lock(&self.recovery.report));
        warnings.extend(self.notices.warnings());
        let sync_states = self.sync_states.borrow();
        warnings.extend(sync_states.iter().filter_map(|(hub, state)| state.missing_features(hub)));
        warnings
    }
}
