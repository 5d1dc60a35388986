//! `transfers`, `pause`, `resume`, `limit`, `cancel` and `swarms`.

use std::io::IsTerminal;
use std::time::Duration;

use super::outcome::{Failure, Outcome};
use super::output::{Output, counted, size};
use crate::api::Client;
use crate::error::Error;
use crate::public_tracker::Swarm;
use crate::transfers::{Adjustment, Transfer, TransferState};

const REFRESH_INTERVAL: Duration = Duration::from_secs(1);

/// Characters in a peer's piece map.
const MAP_WIDTH: u64 = 32;

/// What a transfer is doing, in a few words.
pub fn activity(transfer: &Transfer) -> String {
    let left = transfer
        .seconds_left
        .map(|left| format!(", {} left", humantime::format_duration(Duration::from_secs(left))));
    match (transfer.state, &transfer.error) {
        (TransferState::Downloading, _) if transfer.peers > 0 || transfer.download_rate > 0 => {
            format!(
                "downloading from {}{}",
                counted(transfer.peers, "peer"),
                left.unwrap_or_default()
            )
        }
        (TransferState::Downloading, Some(why)) => format!("waiting for a source: {why}"),
        (TransferState::Downloading, None) => "looking for a source".to_owned(),
        (state @ (TransferState::Failed | TransferState::Paused), Some(why)) => {
            format!("{}: {why}", word(state))
        }
        (state, _) => word(state),
    }
}

fn word(state: TransferState) -> String {
    format!("{state:?}").to_lowercase()
}

fn rate(bytes: u64) -> String {
    if bytes == 0 { "-".to_owned() } else { format!("{}/s", size(bytes)) }
}

fn shares<'a>(all: impl IntoIterator<Item = (&'a String, &'a u64)>) -> String {
    all.into_iter()
        .map(|(who, bytes)| format!("{who} {}", size(*bytes)))
        .collect::<Vec<_>>()
        .join(", ")
}

pub async fn show(node: &Client, id: Option<String>, watch: bool, out: &mut Output) -> Outcome {
    if watch && out.json {
        return Err(Error::usage("--json prints one value, so leave out --watch").into());
    }
    loop {
        // A terminal is cleared before each view. In a pipe or file, the views follow each other.
        let clear = if watch && std::io::stdout().is_terminal() { "\x1b[H\x1b[2J" } else { "" };
        let done = match &id {
            Some(id) => {
                let transfer: Transfer = node.get(&["transfers", id], &()).await?;
                out.result(&transfer, |out| out.raw(clear).and_then(|()| detail(&transfer, out)))?
            }
            None => {
                let all: Vec<Transfer> = node.get(&["transfers"], &()).await?;
                out.result(&all, |out| out.raw(clear).and_then(|()| list(&all, out)))?
            }
        };
        if !watch {
            return Ok(done);
        }
        tokio::time::sleep(REFRESH_INTERVAL).await;
    }
}

fn list(all: &[Transfer], out: &mut Output) -> Result<(), Failure> {
    let rows = all.iter().map(|transfer| {
        let taken = (!transfer.taken_by.is_empty())
            .then(|| format!("; sent to {}", shares(&transfer.taken_by)));
        [
            transfer.id.clone(),
            transfer.name.clone(),
            transfer.version.map_or_else(|| "-".to_owned(), |version| version.to_string()),
            size(transfer.size),
            format!("{:.0}%", (transfer.progress * 100.0).floor()),
            rate(transfer.download_rate),
            rate(transfer.upload_rate),
            activity(transfer) + &taken.unwrap_or_default(),
        ]
    });
    out.table(["ID", "NAME", "VER", "SIZE", "DONE", "DOWN", "UP", "STATE"], rows)
}

/// A row of `#`, `+` and `.` for ranges of which a peer holds all, some and no pieces.
fn piece_map(held: &[(u32, u32)], pieces: u32) -> String {
    let pieces = u64::from(pieces);
    let width = MAP_WIDTH.min(pieces);
    let cell = |at: u64| {
        let start = at * pieces / width;
        let end = (at + 1) * pieces / width;
        let overlap = |(from, to): &(u32, u32)| {
            u64::from(*to).min(end).saturating_sub(u64::from(*from).max(start))
        };
        match held.iter().map(overlap).sum() {
            0 => '.',
            some if end - start > some => '+',
            _ => '#',
        }
    };
    (0..width).map(cell).collect()
}

fn detail(transfer: &Transfer, out: &mut Output) -> Result<(), Failure> {
    list(std::slice::from_ref(transfer), out)?;
    let object = transfer
        .axoid
        .zip(transfer.publisher.as_ref())
        .map(|(axoid, by)| format!("{axoid} from {by}"));
    let facts = [
        ("object", object),
        ("info-hash", transfer.info_hash.map(|hash| hash.to_string())),
        ("url", transfer.url.clone()),
        ("sources", (!transfer.sources.is_empty()).then(|| shares(&transfer.sources))),
        ("path", transfer.path.as_ref().map(|path| path.display().to_string())),
    ];
    out.line("")?;
    out.table(
        ["", ""],
        facts.into_iter().filter_map(|(label, value)| Some([label.to_owned(), value?])),
    )?;
    if !transfer.peer_list.is_empty() {
        let peers = transfer.peer_list.iter().map(|peer| {
            let got = size(peer.downloaded_bytes);
            let sent = size(peer.uploaded_bytes);
            [
                peer.name.clone(),
                piece_map(&peer.pieces, transfer.pieces),
                got,
                sent,
                peer.client.clone(),
            ]
        });
        out.line("")?;
        out.table(["PEER", "PIECES", "RECEIVED", "SENT", "CLIENT"], peers)?;
    }
    out.line("")?;
    out.table(["", ""], transfer.log.iter().map(|line| [line.time.clone(), line.text.clone()]))
}

pub async fn adjust(node: &Client, id: &str, adjustment: Adjustment, out: &mut Output) -> Outcome {
    let transfer: Transfer = node.post(&["transfers", id], &adjustment).await?;
    out.result(&transfer, |out| out.line(format!("{}: {}", transfer.name, activity(&transfer))))
}

pub async fn cancel(node: &Client, id: &str, delete: bool, out: &mut Output) -> Outcome {
    let transfer: Transfer = node.delete(&["transfers", id], &[("delete", delete)]).await?;
    let files = if delete {
        "Its files were removed"
    } else {
        "Its files were kept, so `axep get` can resume it"
    };
    out.result(&transfer, |out| {
        out.line(format!("Stopped the transfer of {}. {files}.", transfer.name))
    })
}

pub async fn swarms(node: &Client, out: &mut Output) -> Outcome {
    let all: Vec<Swarm> = node.get(&["swarms"], &()).await?;
    let rows = all.iter().map(|swarm| {
        [
            swarm.axoid.uuid().to_string(),
            swarm.info_hash.to_string(),
            format!("{}/{}/{}", swarm.seeds, swarm.leeches, swarm.downloads),
            format!("{}/{}/{}", swarm.public_seeds, swarm.public_leeches, swarm.public_downloads),
            swarm.name.clone(),
        ]
    });
    out.result(&all, |out| {
        out.table(["AXOID", "INFO-HASH", "SEEDS/LEECHES/DONE", "PUBLIC", "NAME"], rows)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_piece_map_shows_whole_partial_and_missing_stretches() {
        assert_eq!(piece_map(&[(0, 1), (3, 4)], 4), "#..#");
        assert_eq!(piece_map(&[(0, 5)], 64), format!("##+{}", ".".repeat(29)));
        assert_eq!(piece_map(&[], 0), "");
    }
}
