//! `deliveries`, `accept` and `receipt`.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use axep_core::document::Receipt;
use clap::Args;

use super::input::absolute_or_url;
use super::licences::{because, object};
use super::outcome::{Failure, Outcome};
use super::output::{Output, counted, note, progress_bar, size};
use super::output_file::OutputFile;
use crate::api::Client;
use crate::deliveries::{Accept, DeliveryState, DeliveryStatus, SignedReceipt, verify_receipt};
use crate::downloads::Downloads;
use crate::error::{Error, ErrorKind};
use crate::home::read_text;
use crate::transfers::Transfer;

/// How often a delivery is looked at while a command waits for it.
pub const POLL_INTERVAL: Duration = Duration::from_millis(150);

/// Without a terminal for the bar, a stall is reported after this long.
const STALL_NOTICE_DELAY: Duration = Duration::from_secs(10);

#[cfg(feature = "full")]
#[derive(clap::Subcommand)]
pub enum Command {
    /// End a delivery that this member has sent, for the recipients that have not completed it
    #[command(after_help = "Example: axep deliveries cancel 3f9a")]
    Cancel {
        /// The delivery's ID, or a prefix of it
        id: String,
    },
}

#[derive(Args)]
pub struct ListArgs {
    #[cfg(feature = "full")]
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Args)]
pub struct AcceptArgs {
    /// The delivery's ID, or a prefix of it
    id: String,
    /// Also copy the files to DIR/NAME
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Replace files in DIR that differ
    #[arg(long, requires = "out")]
    force: bool,
    /// Start the download and return
    #[arg(long)]
    detach: bool,
    /// Stop waiting after this long. The download continues in the background
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration, conflicts_with = "detach")]
    timeout: Option<Duration>,
}

#[derive(Args)]
pub struct ReceiptArgs {
    /// The delivery's ID, or a prefix of it
    #[arg(required_unless_present = "verify", conflicts_with = "verify")]
    id: Option<String>,
    /// The recipient, if there are several
    #[arg(long, value_name = "MEMBER", conflicts_with = "verify")]
    member: Option<String>,
    /// The file to write [default: standard output]
    #[arg(short, long, value_name = "FILE", conflicts_with = "verify")]
    out: Option<PathBuf>,
    /// Check this receipt instead. That needs no node
    #[arg(long, value_name = "FILE", requires = "authority")]
    verify: Option<PathBuf>,
    /// The certificate of the network's authority, which is authority.pem in any member's home
    #[arg(long, value_name = "PEM", requires = "verify")]
    authority: Option<PathBuf>,
}

pub async fn list(node: &Client, args: ListArgs, out: &mut Output) -> Outcome {
    let deliveries: Vec<DeliveryStatus> = match args {
        #[cfg(feature = "full")]
        ListArgs { command: Some(Command::Cancel { id }) } => {
            node.delete(&["deliveries", &id], &()).await?
        }
        _ => node.get(&["deliveries"], &()).await?,
    };
    out.result(&deliveries, |out| {
        if deliveries.is_empty() {
            out.line("There are no deliveries.")
        } else {
            table(&deliveries, out)
        }
    })
}

pub fn table(deliveries: &[DeliveryStatus], out: &mut Output) -> Result<(), Failure> {
    let row = |delivery: &DeliveryStatus| {
        let mut state = delivery.state.as_str().to_owned();
        if delivery.state == DeliveryState::Receiving {
            state += &format!(" {:.0}%", delivery.progress * 100.0);
        }
        [
            delivery.id.clone(),
            state,
            delivery.from.clone(),
            delivery.to.clone(),
            object(delivery.axoid, &delivery.title),
            size(delivery.size),
            remark(delivery),
        ]
    };
    out.table(["ID", "STATE", "FROM", "TO", "OBJECT", "SIZE", "NOTE"], deliveries.iter().map(row))
}

/// What is most worth knowing about a delivery, beside its state.
fn remark(delivery: &DeliveryStatus) -> String {
    let is_away = !delivery.notified && !delivery.state.has_ended();
    match (delivery.held_by.as_ref().zip(delivery.held_until.as_ref()), &delivery.reason) {
        (Some((hub, until)), _) => format!("{hub} holds it until {until}"),
        (None, Some(reason)) if is_away => format!("{} is away, and {reason}", delivery.to),
        (None, Some(reason)) => reason.clone(),
        (None, None) => delivery.note.clone(),
    }
}

pub async fn accept(node: &Client, args: AcceptArgs, out: &mut Output) -> Outcome {
    let start = Instant::now();
    let how =
        Accept { out: args.out.as_deref().map(absolute_or_url).transpose()?, force: args.force };
    let transfer: Transfer = node.post(&["deliveries", &args.id, "accept"], &how).await?;
    if args.detach {
        return out
            .result(&transfer, |out| out.line("Accepted: `axep deliveries` shows its progress."));
    }
    let mut parts: Vec<DeliveryStatus> = node.get(&["deliveries", &args.id], &()).await?;
    if parts.len() == 1 {
        return super::get::print_result(
            wait_for_receipt(node, &args.id, transfer, start, args.timeout).await?,
            out,
        );
    }
    parts.retain(|part| !matches!(part.state, DeliveryState::Declined | DeliveryState::Expired));
    parts.sort_by(|a, b| a.id.cmp(&b.id));
    let mut transfers = Vec::new();
    for DeliveryStatus { id, .. } in &parts {
        // Accepting again names the part's download, or copies it out if that has ended.
        let transfer = node.post(&["deliveries", id, "accept"], &how).await?;
        let transfer = wait_for_receipt(node, id, transfer, start, args.timeout).await?;
        if transfer.path.is_none() {
            return Err(Error::failed(transfer.error.unwrap_or_default()).into());
        }
        transfers.push(Transfer {
            held_pieces: Vec::new(),
            peer_list: Vec::new(),
            log: Vec::new(),
            ..transfer
        });
    }
    let received = Downloads { transfers, skipped: Vec::new() };
    out.result(&received, |out| {
        out.line(format!("Verified {}:", counted(parts.len(), "part")))?;
        received
            .transfers
            .iter()
            .filter_map(|it| it.path.as_ref())
            .try_for_each(|path| out.line(path.display()))
    })
}

/// Waits until an accepted delivery has been received and copied out.
async fn wait_for_receipt(
    node: &Client,
    id: &str,
    transfer: Transfer,
    start: Instant,
    timeout: Option<Duration>,
) -> Result<Transfer, Error> {
    let bar = progress_bar(transfer.size, "[{bar:30}] {bytes} of {total_bytes}, {bytes_per_sec}");
    let mut may_report_stall = bar.is_hidden();
    loop {
        let found: Vec<DeliveryStatus> = node.get(&["deliveries", id], &()).await?;
        let delivery = found.into_iter().next().ok_or_else(Error::stopping)?;
        match delivery.state {
            DeliveryState::Receiving => {
                bar.set_position((delivery.progress * delivery.size as f64) as u64)
            }
            DeliveryState::Received => break,
            DeliveryState::Offered => {
                return Err(Error::failed(delivery.reason.unwrap_or_default()));
            }
            state => {
                let why =
                    format!("the delivery is {}{}", state.as_str(), because(&delivery.reason));
                return Err(Error::failed(why));
            }
        }
        if timeout.is_some_and(|timeout| start.elapsed() >= timeout) {
            let percent = delivery.progress * 100.0;
            let why =
                format!("timed out at {percent:.0}%; the download continues in the background");
            return Err(Error::new(ErrorKind::Unavailable, why));
        }
        if delivery.progress == 0.0
            && start.elapsed() > STALL_NOTICE_DELAY
            && std::mem::take(&mut may_report_stall)
        {
            note(format!(
                "Still waiting for {}, or for a hub that holds the files.",
                delivery.from
            ));
        }
        tokio::time::sleep(POLL_INTERVAL).await;
    }
    drop(bar);
    // A delivery that was received before is only copied out again.
    let transfer = node.get(&["transfers", &transfer.id], &()).await?;
    super::get::wait_with_progress(node, transfer, start, timeout).await
}

pub async fn receipt(
    home: impl FnOnce() -> Result<PathBuf, Error>,
    args: ReceiptArgs,
    out: &mut Output,
) -> Outcome {
    if let Some((file, authority)) = args.verify.zip(args.authority) {
        return verify(&file, &authority, out);
    }
    let path = ["deliveries", args.id.as_deref().unwrap_or_default(), "receipt"];
    let signed: SignedReceipt =
        Client::connect(&home()?)?.get(&path, &[("member", args.member)]).await?;
    let written = args.out.map(|path| OutputFile::save(&path, &signed.text)).transpose()?;
    out.result(&signed, |out| match written {
        Some(path) => {
            describe(&signed.receipt, out)?;
            out.line(format!("Wrote the receipt to {}.", path.display()))
        }
        None => signed.text.lines().try_for_each(|line| out.line(line)),
    })
}

fn verify(file: &Path, authority: &Path, out: &mut Output) -> Outcome {
    let receipt = verify_receipt(&read_text(file)?, &read_text(authority)?)?;
    out.result(&receipt, |out| {
        out.line("The receipt is valid.")?;
        describe(&receipt, out)
    })
}

fn describe(receipt: &Receipt, out: &mut Output) -> Result<(), Failure> {
    let Receipt { member, publisher, axoid, version, name, received, manifest, .. } = receipt;
    out.line(format!(
        "{member} received {name} ({}) from {publisher} at {received}.",
        size(receipt.size)
    ))?;
    out.line(format!("That is version {version} of {axoid}, with the manifest {manifest}."))
}
