//! `axep doctor`: finds what is wrong with a home or its network, and names the remedy. It takes no
//! lock and writes to no database, so it works whether or not the node runs.

mod database;
mod machine;
mod network;

use std::path::Path;
use std::time::SystemTime;

use axep_certs::Identity;
use schemars::JsonSchema;
use serde::Serialize;

use crate::error::Error;
use crate::home::files::CONFIG;
use crate::home::{Setting, config_file};
use crate::overlay::Connection;
use crate::status::{Fault, Status};

/// The result of a check.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, JsonSchema)]
#[serde(rename = "Verdict", rename_all = "lowercase")]
pub enum CheckState {
    Ok,
    /// The check could not run, because of a problem that another check reports.
    Unknown,
    /// The node works, but less well than it could.
    Warning,
    /// The node cannot do its job.
    Problem,
}

#[derive(Debug, Serialize, JsonSchema)]
pub struct Check {
    /// `node`, `config`, `certificate`, `clock`, `ports`, `webcache`, `hubs`, `database`, `disk` or `storage`.
    pub check: &'static str,
    pub state: CheckState,
    pub finding: String,
    pub remedy: Option<String>,
}

/// The outcome of all checks.
#[derive(Debug, Serialize, JsonSchema)]
pub struct Diagnosis {
    /// Whether none has found a problem.
    pub healthy: bool,
    pub checks: Vec<Check>,
}

impl Check {
    fn ok(check: &'static str, finding: impl ToString) -> Self {
        Self { check, state: CheckState::Ok, finding: finding.to_string(), remedy: None }
    }

    fn unknown(check: &'static str, finding: &str) -> Self {
        Self { state: CheckState::Unknown, ..Self::ok(check, finding) }
    }

    fn warning(check: &'static str, finding: impl ToString, remedy: impl ToString) -> Self {
        Self {
            state: CheckState::Warning,
            remedy: Some(remedy.to_string()),
            ..Self::ok(check, finding)
        }
    }

    fn problem(check: &'static str, finding: impl ToString, remedy: impl ToString) -> Self {
        Self { state: CheckState::Problem, ..Self::warning(check, finding, remedy) }
    }

    /// A problem from an error or a warning, each of which gives its remedy after its last colon.
    fn from_message(check: &'static str, message: &str) -> Self {
        let (finding, remedy) = message.rsplit_once(": ").unwrap_or((message, "see the log"));
        Self::problem(check, finding, remedy)
    }
}

/// Whether the node of a home runs, and what it reports.
pub enum NodeState {
    Down,
    /// A process holds the home's lock, but its API fails for this reason.
    Unresponsive(String),
    Up(Box<Status>, Vec<Connection>),
}

impl NodeState {
    /// The problem that a running node reports for `fault`, whose warning starts with its summary.
    fn problem(&self, check: &'static str, fault: Fault) -> Option<Check> {
        let Self::Up(status, _) = self else { return None };
        let warning = status.warnings.iter().find(|text| text.starts_with(fault.summary()))?;
        Some(Check::from_message(check, warning))
    }
}

/// Checks the home in `dir`, as `axep run` with `overrides` would find it.
pub async fn diagnose(
    dir: &Path,
    overrides: &[Setting],
    node_state: &NodeState,
) -> Result<Diagnosis, Error> {
    let config = config_file::load(&dir.join(CONFIG), overrides);
    let identity = Identity::load(dir);
    let identity = identity.and_then(|own| own.trust().load_revocations(dir).map(|()| own));
    let mut checks = vec![match node_state {
        NodeState::Up(status, _) if is_isolated(status) => {
            Check::warning("node", "it runs, but no hub is linked", "see `hubs` below, and its log")
        }
        NodeState::Up(..) => Check::ok("node", "it is running"),
        NodeState::Down => {
            let start = format!("start it with `axep --home {} run`", dir.display());
            Check::warning("node", "it is not running", start)
        }
        NodeState::Unresponsive(cause) => Check::problem(
            "node",
            format!("it does not answer: {cause}"),
            "see its log, and restart it",
        ),
    }];
    if let Err(error) = &config {
        checks.push(Check::problem("config", error, "correct that line"));
    }
    checks.push(match &identity {
        Ok(identity) => machine::certificate(identity, SystemTime::now()),
        Err(error) => {
            let remedy =
                "put the home's .pem files back from a backup, or join again in a new home";
            Check::problem("certificate", error, remedy)
        }
    });
    if let (Ok(config), NodeState::Down) = (&config, node_state) {
        checks.extend(machine::free_ports(dir, config));
    }
    match (&config, &identity) {
        (Ok(config), Ok(identity)) => {
            checks.extend(network::examine(dir, config, identity, node_state).await?)
        }
        _ => checks.extend(["clock", "webcache", "hubs"].map(|check| {
            Check::unknown(
                check,
                "not checked, because the certificate or the config cannot be read",
            )
        })),
    }
    if let (Ok(config), Ok(_)) = (&config, &identity) {
        checks.push(database::examine(dir, &config.database, node_state).await);
    }
    checks.push(node_state.problem("disk", Fault::DiskFull).unwrap_or_else(|| machine::disk(dir)));
    if let Ok(config) = &config {
        let mut storage = machine::storage(dir, config.storage.as_deref());
        if let Some(url) = config.bucket.as_ref().filter(|_| storage.is_none()) {
            storage = Some(machine::bucket(url, config, node_state).await);
        }
        checks.extend(storage);
    }
    Ok(Diagnosis { healthy: checks.iter().all(|check| check.state != CheckState::Problem), checks })
}

/// Whether the node lacks a hub. A leaf with an invalid certificate reports only that fault.
fn is_isolated(status: &Status) -> bool {
    status.faults.contains(&Fault::NoHub)
        || status.hubs.is_empty() && status.reachable_hubs.is_none()
}
