//! `doctor`.

use std::path::Path;
use std::time::Duration;

use super::Outcome;
use super::output::{Output, several};
use crate::api::Client;
use crate::node::doctor::{Pulse, Verdict, examine};
use crate::node::{Error, Home, Setting};

const API_PATIENCE: Duration = Duration::from_secs(10);

pub async fn run(home: &Path, settings: &[Setting], out: &mut Output) -> Outcome {
    let report = examine(home, settings, &pulse(home).await?).await?;
    let checks = &report.checks;
    let problems = checks.iter().filter(|check| check.state == Verdict::Problem).count();
    let rows = checks.iter().flat_map(|check| {
        let state = format!("{:?}", check.state).to_lowercase();
        let remedy =
            check.remedy.iter().map(|text| [String::new(), String::new(), format!("→ {text}")]);
        [[state, check.check.to_owned(), check.finding.clone()]].into_iter().chain(remedy)
    });
    let done = out.result(&report, |out| out.table(["", "", ""], rows))?;
    match problems {
        0 => Ok(done),
        _ => Err(Error::failed(format!("{} to mend", several(problems, "problem"))).into()),
    }
}

async fn pulse(home: &Path) -> Result<Pulse, Error> {
    if Home::locate(home)?.is_none() {
        return Ok(Pulse::Down);
    }
    let asked = async {
        let node = Client::connect(home)?;
        Ok(Pulse::Up(node.get(&["status"], &()).await?, node.get(&["connections"], &()).await?))
    };
    let answer = tokio::time::timeout(API_PATIENCE, asked).await;
    let answer = answer.unwrap_or_else(|_| Err(Error::failed("its API is silent")));
    Ok(answer.unwrap_or_else(|error| Pulse::Silent(error.to_string())))
}
