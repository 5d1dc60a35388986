//! `import`: a catalogue to the node, a batch of rows at a time.

mod args;
mod opening;
mod parcels;
mod pruning;
mod rehearsal;
mod sending;
mod summary;

use std::path::Path;

pub use args::Import;
use opening::{Setup, open};
use sending::Sender;
use summary::Summary;

use super::output::{Output, note};
use super::{Done, Outcome, publish};
use crate::api::Client;
use crate::node::{Error, Setting, Status};

pub async fn run(home: &Path, settings: &[Setting], args: Import, out: &mut Output) -> Outcome {
    let mut summary = Summary::default();
    let done = match args.dry_run {
        true => rehearse((home, settings), &args, &mut summary, out).await,
        false => send((home, settings), &args, &mut summary, out).await,
    };
    summary.list_problems(&args.shown());
    let is_whole = done? == Done::Fully && summary.refused == 0;
    if args.strict && summary.refused > 0 && summary.taken() == 0 {
        let why = "with --strict nothing is imported while a row is refused: mend the rows above";
        return Err(Error::failed(why).into());
    }
    Ok(Done::fully_if(is_whole))
}

async fn rehearse(
    setup: Setup<'_>,
    args: &Import,
    summary: &mut Summary,
    out: &mut Output,
) -> Outcome {
    rehearsal::print(open(setup, args, None).await?, summary, out).await?;
    if args.prune {
        note("A dry run does not ask the node, and so cannot say what --prune would withdraw.");
    }
    Ok(Done::Fully)
}

async fn send(setup: Setup<'_>, args: &Import, summary: &mut Summary, out: &mut Output) -> Outcome {
    let node = &Client::connect(setup.0)?;
    let Status { name, .. } = node.get(&["status"], &()).await?;
    let catalog = open(setup, args, Some(name.clone())).await?;
    let mut sender = Sender::new(node, args.terms(&name), summary);
    let sent = async {
        let mut catalog = sender.send_all(catalog).await?;
        let is_stopped = args.strict && sender.summary.refused > 0;
        let held_back = match args.prune && !is_stopped {
            true => pruning::prune(&mut sender, &mut catalog).await?,
            false => None,
        };
        if !is_stopped || sender.summary.taken() > 0 {
            sender.bar.set_message("waiting for the hubs");
            sender.summary.delivery = Some(node.get(&["delivery"], &()).await?);
        }
        Ok::<_, Error>((catalog.understanding().notes, held_back))
    };
    let sent = sent.await;
    drop(sender);
    let (notes, held_back) = sent.map_err(|error| match summary.taken() {
        0 => error,
        rows => Error::new(
            error.kind(),
            format!("{error}; {rows} rows are in, and importing again adds the rest"),
        ),
    })?;
    summary.notes = notes;
    summary.notes.extend(held_back.as_ref().map(|why| format!("nothing is pruned: {why}")));
    summary.print(out)?;
    let delivered = summary.delivery.as_ref().map_or(Done::Fully, publish::report);
    Ok(Done::fully_if(delivered == Done::Fully && held_back.is_none()))
}
