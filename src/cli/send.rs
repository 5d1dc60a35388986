//! `send`: offers files or an object to named members, and may wait for them.

use std::collections::BTreeSet;
use std::path::Path;
use std::time::{Duration, Instant};

use axep_core::object::AxoidPattern;
use clap::Args;

use super::deliveries::{POLL_INTERVAL, table};
use super::input::absolute_or_url;
use super::licences::because;
use super::outcome::{Completion, Outcome};
use super::output::{Output, note, progress_bar};
use super::publish::metadata_of;
use crate::api::Client;
use crate::deliveries::{DeliveryState, DeliveryStatus, NewDelivery, Sent};
use crate::error::{Error, ErrorKind};

#[derive(Args)]
#[command(group(clap::ArgGroup::new("waits").args(["wait", "hold"]).multiple(true)))]
pub struct SendArgs {
    /// A file or folder, which is published for the recipients alone, or one of this member's objects
    #[arg(value_name = "PATH|AXOID")]
    what: String,
    /// A recipient. Can be repeated
    #[arg(long, value_name = "MEMBER", required = true)]
    to: Vec<String>,
    /// Text for the recipients
    #[arg(long, value_name = "TEXT")]
    note: Option<String>,
    /// Give a field a value. Repeat it for more fields or more values
    #[arg(long, value_name = "FIELD=VALUE")]
    set: Vec<String>,
    /// Send PATH as the next version of that object
    #[arg(long, value_name = "AXOID")]
    id: Option<String>,
    #[command(flatten)]
    files: super::file_flags::FileFlags,
    /// When the offer ends: a date, an RFC 3339 instant, or a span from now [default: 30d]
    #[arg(long, value_name = "TIME")]
    expires: Option<String>,
    /// Wait until every recipient has signed its receipt
    #[arg(long)]
    wait: bool,
    /// Have a hub hold the files, encrypted, and wait until this node can be stopped
    #[arg(long)]
    hold: bool,
    /// Stop waiting after this long. The delivery continues in the background
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration, requires = "waits")]
    timeout: Option<Duration>,
}

pub async fn send(node: &Client, args: SendArgs, out: &mut Output) -> Outcome {
    let start = Instant::now();
    let path = Path::new(&args.what);
    let is_object =
        args.id.is_none() && !path.exists() && args.what.parse::<AxoidPattern>().is_ok();
    let delivery = NewDelivery {
        path: (!is_object).then(|| absolute_or_url(path)).transpose()?,
        id: if is_object { Some(args.what) } else { args.id },
        in_place: args.files.in_place,
        files: args.files.options(),
        metadata: metadata_of(&args.set)?,
        to: args.to,
        note: args.note.unwrap_or_default(),
        expires: args.expires,
        hold: args.hold,
    };
    let spinner = progress_bar(0, "{spinner} publishing, {elapsed}");
    spinner.enable_steady_tick(Duration::from_millis(200));
    let mut sent: Sent = node.post(&["deliveries"], &delivery).await?;
    drop(spinner);
    sent.warnings.iter().for_each(|warning| note(format!("Warning: {warning}.")));
    let waits = args.wait || args.hold;
    let summary =
        format!("Offered version {} of {} as the delivery {}.", sent.version, sent.axoid, sent.id);
    if waits {
        note(&summary);
        let deadline = args.timeout.map(|timeout| start + timeout);
        sent.deliveries = wait(node, &sent.id, !args.wait, deadline).await?;
    }
    out.result(&sent, |out| {
        if waits {
            return table(&sent.deliveries, out);
        }
        out.line(summary)?;
        out.line("Keep this node running until `axep deliveries` shows it as held or received.")
    })?;
    let has_failed =
        |it: &DeliveryStatus| matches!(it.state, DeliveryState::Declined | DeliveryState::Expired);
    Ok(Completion::complete_if(!sent.deliveries.iter().any(has_failed)))
}

/// Waits until the delivery has ended for every recipient or, with `until_held`, a hub holds it.
async fn wait(
    node: &Client,
    id: &str,
    until_held: bool,
    deadline: Option<Instant>,
) -> Result<Vec<DeliveryStatus>, Error> {
    let bar = progress_bar(1000, "[{bar:30}] {percent}%");
    let mut told = BTreeSet::new();
    loop {
        let all: Vec<DeliveryStatus> = node.get(&["deliveries", id], &()).await?;
        let has_ended = all.iter().all(|it| it.state.has_ended());
        let is_safe = all.iter().all(|it| it.state.has_ended() || it.held_by.is_some());
        let safe = (is_safe && !has_ended).then(|| "It is safe to stop this node now.".to_owned());
        for news in all.iter().filter_map(news).chain(safe) {
            if told.insert(news.clone()) {
                bar.suspend(|| note(news));
            }
        }
        if has_ended || until_held && is_safe {
            return Ok(all);
        }
        if deadline.is_some_and(|deadline| Instant::now() >= deadline) {
            let why = format!(
                "timed out; the delivery {id} continues in the background, and `axep deliveries` shows it"
            );
            return Err(Error::new(ErrorKind::Unavailable, why));
        }
        let progress = all.iter().map(|it| if it.state.has_ended() { 1.0 } else { it.progress });
        bar.set_position((progress.sum::<f64>() * 1000.0) as u64 / all.len() as u64);
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}

/// What there is to tell of a delivery to one recipient.
fn news(delivery: &DeliveryStatus) -> Option<String> {
    let DeliveryStatus { to, reason, .. } = delivery;
    let it = if delivery.id.contains('.') { &delivery.name } else { "it" };
    let held = delivery.held_by.as_ref().zip(delivery.held_until.as_ref());
    Some(match delivery.state {
        DeliveryState::Received => format!("{to} has received {it}."),
        DeliveryState::Declined => format!("{to} has declined {it}{}.", because(reason)),
        DeliveryState::Expired => format!("The delivery to {to} has ended{}.", because(reason)),
        DeliveryState::Receiving => format!("{to} has accepted {it}."),
        _ => match held {
            Some((hub, until)) => format!("{hub} holds {it} for {to} until {until}."),
            None => format!("Keep this node running for {to}: {}.", reason.as_ref()?),
        },
    })
}
