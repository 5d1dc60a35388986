//! `backup`, `restore` and `verify`.

use std::path::Path;
use std::time::Duration;

use super::input::absolute;
use super::outcome::{Completion, Outcome};
use super::output::{Output, counted, note, size};
use crate::api::Client;
use crate::api::routes::maintenance::Verify;
use crate::home::{Home, Setting};
use crate::maintenance::{Backup, Flaw, Verified};

pub async fn backup(
    home: &Path,
    settings: &[Setting],
    to: &Path,
    with_content: bool,
    out: &mut Output,
) -> Outcome {
    let backup = Home::backup(home, settings, &absolute(to)?, with_content).await?;
    let Backup { name, path, .. } = &backup;
    let done = format!("Backed up {name} to {}", path.display());
    report(&backup, done, "It contains the member's private key: keep it as safe as the home.", out)
}

pub async fn restore(from: &Path, home: &Path, settings: &[Setting], out: &mut Output) -> Outcome {
    let backup = Home::restore_with(from, &absolute(home)?, settings).await?;
    let Backup { name, created, path, .. } = &backup;
    let done = format!("Restored {name} as of {created} in {}", path.display());
    report(
        &backup,
        done,
        "Start it with `axep run`. `axep verify` then downloads any missing files.",
        out,
    )
}

fn report(backup: &Backup, done: String, next: &str, out: &mut Output) -> Outcome {
    let Backup { contents, bytes, left_out, problems, warnings, .. } = backup;
    problems.iter().chain(warnings).for_each(|problem| note(format!("warning: {problem}")));
    out.result(backup, |out| {
        let with = counted(*contents, "version");
        let bytes = size(*bytes);
        let without = (*left_out > 0).then(|| format!(" and without those of {left_out}"));
        out.line(format!(
            "{done}, with the files of {with} ({bytes}){}.",
            without.unwrap_or_default()
        ))?;
        out.line(next)
    })?;
    Ok(Completion::complete_if(problems.is_empty()))
}

pub async fn verify(node: &Client, timeout: Option<Duration>, out: &mut Output) -> Outcome {
    let timeout_ms = timeout.map(|time| time.as_millis().try_into().unwrap_or(u64::MAX));
    let verified: Verified = node.post(&["verify"], &Verify { timeout_ms }).await?;
    let Verified { records, contents, bytes, flaws } = &verified;
    let left = flaws.iter().filter(|flaw| !flaw.mended).count();
    out.result(&verified, |out| {
        for Flaw { name, cause, advice, mended, .. } in flaws {
            match advice {
                Some(advice) if !mended => {
                    out.line(format!("{name}: {cause}. Not repaired: {advice}."))?
                }
                _ => out.line(format!("{name}: {cause}. Repaired."))?,
            }
        }
        let records = counted(*records, "record");
        let contents = counted(*contents, "version");
        let flawed = match flaws.len() {
            0 => "Nothing is damaged".to_owned(),
            all => format!("{} repaired, {left} not repaired", all - left),
        };
        out.line(format!(
            "Checked {records}; the files of {contents} ({}) are intact. {flawed}.",
            size(*bytes)
        ))
    })?;
    Ok(Completion::complete_if(left == 0))
}
