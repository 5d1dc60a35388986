//! `import`: reads a catalogue and sends it to the node, one batch of rows at a time.

mod args;
mod chunks;
mod dry_run;
mod duplicates;
mod maps;
mod open;
mod prune;
mod report;
mod sender;

use std::path::Path;

pub use args::Import;
use open::{ProxyConfig, open};
use report::ImportReport;
use sender::Sender;

use super::outcome::{Completion, Outcome};
use super::output::{Output, note};
use super::publish;
use crate::api::Client;
use crate::error::Error;
use crate::home::Setting;
use crate::status::Status;

pub async fn run(home: &Path, settings: &[Setting], mut args: Import, out: &mut Output) -> Outcome {
    let mut report = ImportReport::default();
    if let Some(text) = args.recall_map(home)? {
        note(format!("{}: {text}", args.shown().display()));
    }
    let proxy_config = ProxyConfig { home, settings };
    let done = if args.dry_run {
        run_dry(proxy_config, &args, &mut report, out).await
    } else {
        send(proxy_config, &args, &mut report, out).await
    };
    report.list_problems(&args.shown());
    let is_whole = done? == Completion::Complete && report.refused == 0;
    if args.strict && report.refused > 0 && report.accepted() == 0 {
        let why = "with --strict, nothing is imported if any row is refused: fix the rows above";
        return Err(Error::failed(why).into());
    }
    Ok(Completion::complete_if(is_whole))
}

async fn run_dry(
    proxy_config: ProxyConfig<'_>,
    args: &Import,
    report: &mut ImportReport,
    out: &mut Output,
) -> Outcome {
    dry_run::print(open(proxy_config, args, None).await?, report, out).await?;
    if args.prune {
        note("A dry run does not ask the node, and so cannot say what --prune would withdraw.");
    }
    Ok(Completion::Complete)
}

async fn send(
    proxy_config: ProxyConfig<'_>,
    args: &Import,
    report: &mut ImportReport,
    out: &mut Output,
) -> Outcome {
    let node = &Client::connect(proxy_config.home)?;
    let Status { name, .. } = node.get(&["status"], &()).await?;
    let catalog = open(proxy_config, args, Some(name.clone())).await?;
    let mut sender = Sender::new(node, args.template(&name), report);
    sender.duplicates_of = (!(args.allow_duplicates || args.prune || args.merge)).then_some(name);
    let sent = async {
        let mut catalog = sender.send_all(catalog).await?;
        let is_stopped = args.strict && sender.report.refused > 0;
        let prune_skipped = if args.prune && !is_stopped {
            prune::prune(&mut sender, &mut catalog).await?
        } else {
            None
        };
        if !is_stopped || sender.report.accepted() > 0 {
            sender.bar.set_message("waiting for the hubs");
            sender.report.delivery = Some(node.get(&["delivery"], &()).await?);
        }
        Ok::<_, Error>((catalog.interpretation().notes, prune_skipped))
    };
    let sent = sent.await;
    drop(sender);
    let (notes, prune_skipped) = sent.map_err(|error| match report.accepted() {
        0 => error,
        rows => Error::new(
            error.kind(),
            format!("{error}; {rows} rows were imported; import again to add the rest"),
        ),
    })?;
    if report.accepted() > 0 {
        args.remember_map(proxy_config.home, report.catalogue.as_ref())?;
    }
    report.notes = notes;
    report.notes.extend(prune_skipped.as_ref().map(|why| format!("nothing was pruned: {why}")));
    report.print(out)?;
    let delivered = report.delivery.as_ref().map_or(Completion::Complete, publish::report);
    Ok(Completion::complete_if(delivered == Completion::Complete && prune_skipped.is_none()))
}
