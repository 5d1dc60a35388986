//! `rule`: adding, listing, running and removing rules, and reading their logs.

use std::path::PathBuf;

use serde_json::json;

use super::input::absolute;
use super::outcome::{Completion, Failure, Outcome};
use super::output::{Output, counted, note};
use crate::api::Client;
use crate::error::Error;
use crate::rules::{NewRule, RuleRun, RuleState, RuleStatus, RuleStep, StepOutcome, Trigger};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Validate a rule's file and activate the rule
    #[command(after_help = "Example: axep rule add download.toml --set selection=creator:bach")]
    Add {
        /// A TOML file. The node keeps a copy
        file: PathBuf,
        /// Use this value instead of the file's; an empty one removes the key
        #[arg(long, value_name = "KEY=VALUE")]
        set: Vec<String>,
        /// Replace the rule with the same name
        #[arg(long)]
        replace: bool,
        /// Only show what it would do now, and do not add it
        #[arg(long)]
        dry_run: bool,
    },
    /// List the rules, with their last and next runs
    #[command(after_help = "Example: axep rule list")]
    List,
    /// Run a rule now, and wait for it
    #[command(after_help = "Example: axep rule run download --dry-run")]
    Run {
        /// The rule's name
        name: String,
        /// Only show what it would do
        #[arg(long)]
        dry_run: bool,
    },
    /// Show a rule's latest runs
    #[command(after_help = "Example: axep rule log download --limit 5")]
    Log {
        /// The rule's name
        name: String,
        /// The number of runs to show
        #[arg(long, default_value_t = 20)]
        limit: u32,
    },
    /// Stop and remove a rule. What it has published, downloaded or loaded stays
    #[command(after_help = "Example: axep rule remove download")]
    Remove {
        /// The rule's name
        name: String,
    },
}

pub async fn run(node: &Client, command: Command, out: &mut Output) -> Outcome {
    match command {
        Command::Add { file, set, replace, dry_run } => {
            let mut new = NewRule { replace, ..NewRule::read(&absolute(&file)?)? };
            for pair in set {
                let malformed = || {
                    Error::usage(format!("write --set {pair:?} as KEY=VALUE, such as period=5m"))
                };
                let (key, value) = pair.split_once('=').ok_or_else(malformed)?;
                new.set.insert(key.trim().to_owned(), value.to_owned());
            }
            if dry_run {
                report(node.post(&["rule-previews"], &new).await?, out)
            } else {
                added(&node.post(&["rules"], &new).await?, out)
            }
        }
        Command::List => list(&node.get::<Vec<_>>(&["rules"], &()).await?, out),
        Command::Run { name, dry_run } => {
            report(node.post(&["rules", &name, "runs"], &json!({ "dry_run": dry_run })).await?, out)
        }
        Command::Log { name, limit } => {
            let runs: Vec<RuleRun> =
                node.get(&["rules", &name, "runs"], &[("limit", limit)]).await?;
            out.result(&runs, |out| {
                if runs.is_empty() {
                    out.line(format!("{name} has not run yet."))
                } else {
                    runs.iter().rev().try_for_each(|run| log_entry(run, out))
                }
            })
        }
        Command::Remove { name } => {
            let rule: RuleStatus = node.delete(&["rules", &name], &()).await?;
            if rule.pending_events > 0 {
                note(format!(
                    "Discarded {} that it had not yet delivered.",
                    counted(rule.pending_events, "event")
                ));
            }
            out.result(&rule, |out| out.line(format!("Removed the rule {name}.")))
        }
    }
}

fn added(rule: &RuleStatus, out: &mut Output) -> Outcome {
    let RuleStatus { name, schedule, next_run, .. } = rule;
    let next = next_run.as_ref().map(|time| format!(", next at {time}")).unwrap_or_default();
    let schedule = schedule.as_deref().unwrap_or_default();
    out.result(rule, |out| {
        out.line(format!("Added the rule {name}: {schedule}{next}."))?;
        out.line(format!("`axep rule log {name}` shows what it does."))
    })
}

fn list(rules: &[RuleStatus], out: &mut Output) -> Outcome {
    rules.iter().filter_map(|rule| rule.error.as_ref()).for_each(note);
    let row = |rule: &RuleStatus| {
        let next = match (rule.state, rule.pending_events) {
            (RuleState::Running, _) => Some("running".to_owned()),
            (RuleState::Broken, _) => Some("broken".to_owned()),
            (_, events @ 1..) => Some(counted(events, "event")),
            (RuleState::Expired, _) => Some("expired".to_owned()),
            (RuleState::Idle, _) => rule.next_run.clone(),
        };
        let last = rule.last_run.as_ref().map(|run| format!("{}: {}", run.ended, summary(run)));
        let RuleStatus { name, action, author, schedule, .. } = rule.clone();
        [Some(name), action, author, schedule, next, last].map(|c| c.unwrap_or_else(|| "-".into()))
    };
    let head = ["NAME", "ACTION", "AUTHOR", "SCHEDULE", "NEXT", "LAST RUN"];
    out.result(&rules, |out| {
        if rules.is_empty() {
            out.line("There are no rules. `axep rule add FILE` adds one.")
        } else {
            out.table(head, rules.iter().map(row))
        }
    })
}

fn summary(run: &RuleRun) -> String {
    let counts = [
        (run.done, if run.dry_run { "to do" } else { "done" }),
        (run.unchanged, "unchanged"),
        (run.waiting, "waiting"),
        (run.failed, "failed"),
    ];
    let counts = counts.iter().filter(|(count, _)| *count > 0);
    let mut parts: Vec<_> = counts.map(|(count, what)| format!("{count} {what}")).collect();
    parts.extend(run.error.as_ref().map(|_| "stopped early".to_owned()));
    if parts.is_empty() { "nothing to do".to_owned() } else { parts.join(", ") }
}

fn steps(run: &RuleRun, out: &mut Output) -> Result<(), Failure> {
    let row = |RuleStep { outcome, subject, axoid, version, detail }: &RuleStep| {
        let (done, planned) = match outcome {
            StepOutcome::Published => ("published", "would publish"),
            StepOutcome::Withdrawn => ("withdrawn", "would withdraw"),
            StepOutcome::Downloading => ("downloading", "would download"),
            StepOutcome::Loaded => ("loaded", "would load"),
            StepOutcome::Notified => ("notified", "would notify"),
            StepOutcome::Approved => ("approved", "would approve"),
            StepOutcome::Declined => ("declined", "would decline"),
            StepOutcome::Accepted => ("accepted", "would accept"),
            StepOutcome::Deleted => ("deleted", "would delete"),
            StepOutcome::Unchanged => ("unchanged", "unchanged"),
            StepOutcome::Waiting => ("waiting", "waiting"),
            StepOutcome::Failed => ("failed", "failed"),
            StepOutcome::Note => ("note", "note"),
        };
        let words = [Some(subject.as_str()).filter(|s| !s.is_empty()), detail.as_deref()];
        [
            format!("  {}", if run.dry_run { planned } else { done }),
            axoid.map(|axoid| axoid.uuid().to_string()).unwrap_or_default(),
            version.map(|version| format!("v{version}")).unwrap_or_default(),
            Vec::from_iter(words.into_iter().flatten()).join(": "),
        ]
    };
    out.table([""; 4], run.steps.iter().map(row))?;
    match run.omitted {
        0 => Ok(()),
        more => out.line(format!("  and {more} more")),
    }
}

fn report(run: RuleRun, out: &mut Output) -> Outcome {
    out.result(&run, |out| {
        steps(&run, out)?;
        let dry = if run.dry_run { " This was a dry run, and nothing has changed." } else { "" };
        out.line(format!("{}: {}.{dry}", run.rule, summary(&run)))
    })?;
    match run.error {
        Some(why) if run.done == 0 => Err(Error::failed(why).into()),
        Some(why) => {
            note(format!("error: {why}"));
            Ok(Completion::Partial)
        }
        None => Ok(Completion::complete_if(run.failed == 0)),
    }
}

fn log_entry(run: &RuleRun, out: &mut Output) -> Result<(), Failure> {
    let trigger = match run.trigger {
        Trigger::Schedule => "on schedule",
        Trigger::Manual => "manually",
        Trigger::Event => "on events",
    };
    let again = match run.times {
        1 => String::new(),
        times => format!(" ({times} times, until {})", run.ended),
    };
    out.line(format!("{} {trigger}: {}{again}", run.started, summary(run)))?;
    steps(run, out)?;
    run.error.iter().try_for_each(|why| out.line(format!("  error: {why}")))
}
