//! `audit`: prints entries of the audit log, exports it, and checks an export.

use std::path::{Path, PathBuf};

use axep_store::{AuditAction, AuditEntry, AuditFilter, FileError};
use clap::Args;

use super::outcome::{Completion, Outcome};
use super::output::{Output, size};
use super::output_file::OutputFile;
use crate::api::{AuditExport, Client};
use crate::error::Error;
use crate::home::read_text;
use crate::maintenance::verify_audit_export;

#[derive(Args)]
pub struct Audit {
    /// Only the entries for this member or address
    #[arg(long, value_name = "MEMBER")]
    who: Option<String>,
    /// Only this action, such as published, licensed, fetched, received or refused
    #[arg(long, value_parser = action)]
    action: Option<AuditAction>,
    /// The first entries after this number, instead of the latest
    #[arg(long, value_name = "NUMBER")]
    after: Option<u64>,
    /// The maximum number of entries to show
    #[arg(long, default_value = "100", value_name = "N", value_parser = clap::value_parser!(u32).range(1..=10_000))]
    limit: u32,
    /// Write all entries, or those after --after, to a signed file
    #[arg(long, value_name = "FILE", conflicts_with_all = ["who", "action", "limit"])]
    export: Option<PathBuf>,
    /// Check such a file. That needs no node
    #[arg(long, value_name = "FILE", requires = "authority", conflicts_with_all = ["who", "action", "after", "limit", "export"])]
    verify: Option<PathBuf>,
    /// The certificate of the network's authority, which is authority.pem in any member's home
    #[arg(long, value_name = "PEM", requires = "verify")]
    authority: Option<PathBuf>,
}

fn action(text: &str) -> Result<AuditAction, serde_json::Error> {
    serde_json::from_value(text.into())
}

pub async fn run(
    home: impl FnOnce() -> Result<PathBuf, Error>,
    args: Audit,
    out: &mut Output,
) -> Outcome {
    if let Some((file, authority)) = args.verify.as_ref().zip(args.authority.as_ref()) {
        return verify(file, authority, out);
    }
    let node = Client::connect(&home()?)?;
    match &args.export {
        Some(path) => export(&node, path, args.after.unwrap_or_default(), out).await,
        None => show(&node, args, out).await,
    }
}

async fn export(node: &Client, path: &Path, after: u64, out: &mut Output) -> Outcome {
    let mut file = OutputFile::open(path)?;
    let mut response = node.download(&["audit", "export"], &AuditExport { after }).await?;
    while let Some(chunk) = response.chunk().await.map_err(|error| node.transport_error(error))? {
        file.write(&chunk)?;
    }
    let path = file.finish()?;
    let report = serde_json::json!({ "path": path.to_string_lossy() });
    out.result(&report, |out| {
        out.line(format!("Wrote the signed audit log to {}.", path.display()))
    })
}

fn verify(file: &Path, authority: &Path, out: &mut Output) -> Outcome {
    let export = std::fs::File::open(file).map_err(FileError::on("read", file))?;
    let check = verify_audit_export(std::io::BufReader::new(export), &read_text(authority)?)?;
    out.result(&check, |out| {
        out.line(format!(
            "{} signed this export at {}. Entries: {}.",
            check.member, check.exported, check.entries
        ))?;
        check
            .head
            .iter()
            .try_for_each(|head| out.line(format!("The last entry has the hash {head}.")))?;
        check.breaks.iter().try_for_each(|number| {
            out.line(format!(
                "The chain is broken at entry {number}: something was changed or removed there."
            ))
        })
    })?;
    Ok(Completion::complete_if(check.breaks.is_empty()))
}

async fn show(node: &Client, args: Audit, out: &mut Output) -> Outcome {
    let Audit { who, action, after, limit, .. } = args;
    let mut filter = AuditFilter::default();
    filter.who = who;
    filter.action = action;
    filter.after = after;
    filter.limit = Some(limit);
    let entries: Vec<AuditEntry> = node.get(&["audit"], &filter).await?;
    let rows = entries.iter().map(|entry| {
        let AuditEntry { number, time, who, action, axoid, version, detail, count, .. } = entry;
        let times = if *count > 1 { format!(" ({count})") } else { String::new() };
        let version = version.map(|version| format!(" v{version}")).unwrap_or_default();
        let object = axoid.map(|id| format!("{}{version}", id.uuid()));
        let extent =
            entry.complete.map(|is_complete| if is_complete { "complete" } else { "partial" });
        let operator = entry.operator.as_ref().map(|name| format!("by {name}"));
        let notes =
            [extent.map(str::to_owned), entry.bytes.map(size), Some(detail.clone()), operator];
        let detail =
            Vec::from_iter(notes.into_iter().flatten().filter(|it| !it.is_empty())).join(", ");
        let action = format!("{}{times}", action.as_str());
        [number.to_string(), time.clone(), who.clone(), action, object.unwrap_or_default(), detail]
    });
    out.result(&entries, |out| {
        out.table(["NUMBER", "TIME", "WHO", "WHAT", "OBJECT", "DETAIL"], rows)
    })
}
