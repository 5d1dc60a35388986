//! `files`, `diff` and `manifest`.

use std::path::PathBuf;

use clap::Args;
use serde::Deserialize;

use super::flags::ObjectArgs;
use super::input::absolute;
use super::outcome::{Completion, Outcome};
use super::output::{Output, note, size};
use crate::api::Client;
use crate::downloads::{Diff, ListedFile, ManifestFormat, NewManifest, WrittenManifest};

#[derive(Args)]
pub struct VersionArgs {
    #[command(flatten)]
    object: ObjectArgs,
    /// A version other than the newest
    #[arg(long, value_name = "N")]
    version: Option<u32>,
}

#[derive(Args)]
pub struct DiffArgs {
    #[command(flatten)]
    second: VersionArgs,
    /// The version to compare it with [default: the one before]
    #[arg(long, value_name = "N")]
    from_version: Option<u32>,
}

#[derive(Args)]
pub struct ManifestArgs {
    #[command(flatten)]
    which: VersionArgs,
    /// The form of the list
    #[arg(long, value_enum, default_value = "sha256")]
    format: ManifestFormat,
    /// Copy the files into this new folder together with the list, instead of printing that
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
}

impl VersionArgs {
    fn query(&self) -> Vec<(&str, Option<String>)> {
        vec![("from", self.object.from.clone()), ("version", self.version.map(|it| it.to_string()))]
    }
}

pub async fn files(node: &Client, args: VersionArgs, out: &mut Output) -> Outcome {
    #[derive(Deserialize)]
    struct Page {
        files: Vec<ListedFile>,
    }
    let mut query = args.query();
    query.push(("limit", Some(u32::MAX.to_string())));
    let Page { files } = node.get(&["objects", &args.object.axoid, "files"], &query).await?;
    out.result(&files, |out| {
        if files.is_empty() {
            return out.line("It has no files.");
        }
        let row = |(number, file): (u64, &ListedFile)| {
            let modified = file.modified.clone().unwrap_or_else(|| "-".into());
            [number.to_string(), size(file.size), modified, file.path.clone()]
        };
        out.table(["NUMBER", "SIZE", "MODIFIED", "PATH"], (1..).zip(&files).map(row))
    })
}

pub async fn diff(node: &Client, args: DiffArgs, out: &mut Output) -> Outcome {
    let mut query = args.second.query();
    query.push(("from_version", args.from_version.map(|it| it.to_string())));
    let diff: Diff = node.get(&["objects", &args.second.object.axoid, "diff"], &query).await?;
    out.result(&diff, |out| {
        let Diff { from_version, version, added, changed, removed } = &diff;
        for (what, paths) in [("added", added), ("changed", changed), ("removed", removed)] {
            paths.iter().try_for_each(|path| out.line(format!("{what:<8} {path}")))?;
        }
        out.line(format!(
            "From version {from_version} to {version}: {} added, {} changed, {} removed.",
            added.len(),
            changed.len(),
            removed.len()
        ))
    })
}

pub async fn manifest(node: &Client, args: ManifestArgs, out: &mut Output) -> Outcome {
    let VersionArgs { object: ObjectArgs { axoid, from }, version } = args.which;
    let folder = args.out.as_deref().map(absolute).transpose()?;
    let new = NewManifest { id: axoid, from, version, format: args.format, out: folder };
    let written: WrittenManifest = node.post(&["manifests"], &new).await?;
    written.remarks.iter().for_each(|remark| note(format!("Warning: {remark}.")));
    out.result(&written, |out| match &written.path {
        Some(path) => {
            out.line(format!("Wrote the files and their checksums to {}.", path.display()))
        }
        // A name with control characters has to stay exact in a file, and must not reach a terminal.
        None if std::io::IsTerminal::is_terminal(&std::io::stdout()) => {
            written.text.lines().try_for_each(|line| out.line(line))
        }
        None => out.raw(&written.text),
    })?;
    Ok(Completion::Complete)
}
