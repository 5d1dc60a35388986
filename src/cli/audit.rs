//! `audit`: prints entries of the audit log.

use axep_store::{AuditAction, AuditEntry, AuditFilter};
use clap::Args;

use super::outcome::Outcome;
use super::output::Output;
use crate::api::Client;

#[derive(Args)]
pub struct Audit {
    /// Only the entries for this member or address
    #[arg(long, value_name = "MEMBER")]
    who: Option<String>,
    /// Only this action: published, withdrew, fetched, joined or refused
    #[arg(long, value_parser = action)]
    action: Option<AuditAction>,
    /// The first entries after this number, instead of the latest
    #[arg(long, value_name = "NUMBER")]
    after: Option<u64>,
    /// The maximum number of entries to show
    #[arg(long, default_value = "100", value_name = "N", value_parser = clap::value_parser!(u32).range(1..=10_000))]
    limit: u32,
}

fn action(text: &str) -> Result<AuditAction, serde_json::Error> {
    serde_json::from_value(text.into())
}

pub async fn show(node: &Client, args: Audit, out: &mut Output) -> Outcome {
    let Audit { who, action, after, limit } = args;
    let mut filter = AuditFilter::default();
    filter.who = who;
    filter.action = action;
    filter.after = after;
    filter.limit = Some(limit);
    let entries: Vec<AuditEntry> = node.get(&["audit"], &filter).await?;
    let rows = entries.iter().map(|entry| {
        let AuditEntry { number, time, who, action, axoid, version, detail, count, .. } = entry;
        let times = if *count > 1 { format!(" ({count})") } else { String::new() };
        let object = axoid.zip(*version).map(|(id, version)| format!("{} v{version}", id.uuid()));
        let action = format!("{}{times}", action.as_str());
        [
            number.to_string(),
            time.clone(),
            who.clone(),
            action,
            object.unwrap_or_default(),
            detail.clone(),
        ]
    });
    out.result(&entries, |out| {
        out.table(["NUMBER", "TIME", "WHO", "WHAT", "OBJECT", "DETAIL"], rows)
    })
}
