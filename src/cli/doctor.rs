//! `doctor`: checks a home and its node, and prints a remedy for each problem.

use std::path::Path;
use std::time::Duration;

use super::outcome::Outcome;
use super::output::{Output, counted};
use crate::api::Client;
use crate::error::Error;
use crate::home::{Home, Setting};
use crate::maintenance::doctor::{CheckState, NodeState, diagnose};

const API_TIMEOUT: Duration = Duration::from_secs(10);

pub async fn run(home: &Path, settings: &[Setting], out: &mut Output) -> Outcome {
    let report = diagnose(home, settings, &pulse(home).await?).await?;
    let checks = &report.checks;
    let problems = checks.iter().filter(|check| check.state == CheckState::Problem).count();
    let rows = checks.iter().flat_map(|check| {
        let state = format!("{:?}", check.state).to_lowercase();
        let remedy =
            check.remedy.iter().map(|text| [String::new(), String::new(), format!("→ {text}")]);
        [[state, check.check.to_owned(), check.finding.clone()]].into_iter().chain(remedy)
    });
    let done = out.result(&report, |out| out.table(["", "", ""], rows))?;
    match problems {
        0 => Ok(done),
        _ => Err(Error::failed(format!("{} to fix", counted(problems, "problem"))).into()),
    }
}

/// Asks the node for its status and links, if it is running.
async fn pulse(home: &Path) -> Result<NodeState, Error> {
    if Home::locate_api(home)?.is_none() {
        return Ok(NodeState::Down);
    }
    let asked = async {
        let node = Client::connect(home)?;
        Ok(NodeState::Up(node.get(&["status"], &()).await?, node.get(&["connections"], &()).await?))
    };
    let answer = tokio::time::timeout(API_TIMEOUT, asked).await;
    let answer = answer.unwrap_or_else(|_| Err(Error::failed("its API did not answer in time")));
    Ok(answer.unwrap_or_else(|error| NodeState::Unresponsive(error.to_string())))
}
