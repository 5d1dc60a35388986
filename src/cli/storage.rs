//! `storage`: what takes the space, and moving the content. `pin` and `unpin`: sparing objects from eviction.

use std::path::{Path, PathBuf};

use axep_store::is_bucket_url;
use clap::{Args, Subcommand};

use super::flags::ObjectArgs;
use super::input::absolute_or_url;
use super::outcome::Outcome;
use super::output::{Output, counted, note, progress_bar, short_id, size};
use crate::api::Client;
use crate::error::Error;
use crate::home::Home;
use crate::maintenance::{MovedStorage, StorageUse, StoredContent};
use crate::transfers::Pin;

#[derive(Subcommand)]
pub enum Command {
    /// Move all content to another folder or to a bucket, and set storage.path. Stop the node first
    #[command(after_help = "Example: axep storage move /mnt/nas/axep")]
    Move {
        /// A new or empty folder, the home itself, or an s3:// prefix
        place: PathBuf,
    },
}

#[derive(Args)]
pub struct PinArgs {
    /// The object. Without one, the pinned objects are listed
    axoid: Option<String>,
    /// The publisher, if several claim the AXOID
    #[arg(long, value_name = "PUBLISHER", requires = "axoid")]
    from: Option<String>,
}

pub async fn pin(node: &Client, PinArgs { axoid, from }: PinArgs, out: &mut Output) -> Outcome {
    let Some(id) = axoid else {
        let pins: Vec<Pin> = node.get(&["pins"], &()).await?;
        let row = |pin: &Pin| [pin.axoid.to_string(), pin.publisher.clone()];
        return out.result(&pins, |out| out.table(["AXOID", "PUBLISHER"], pins.iter().map(row)));
    };
    let pin: Pin = node.post(&["pins"], &serde_json::json!({ "id": id, "from": from })).await?;
    out.result(&pin, |out| out.line(format!("Pinned {}: its files are never evicted.", pin.axoid)))
}

pub async fn unpin(
    node: &Client,
    ObjectArgs { axoid, from }: ObjectArgs,
    out: &mut Output,
) -> Outcome {
    let pin: Pin = node.delete(&["pins", &axoid], &[("from", from)]).await?;
    out.result(&pin, |out| out.line(format!("Unpinned {}.", pin.axoid)))
}

pub async fn run(home: &Path, command: Option<Command>, out: &mut Output) -> Outcome {
    match command {
        None => show(&Client::connect(home)?, out).await,
        Some(Command::Move { place }) => move_to(home, &place, out).await,
    }
}

async fn show(node: &Client, out: &mut Output) -> Outcome {
    let storage: StorageUse = node.get(&["storage"], &()).await?;
    out.result(&storage, |out| {
        let sizes = [
            ("published", Some(storage.published)),
            ("inbox", Some(storage.inbox)),
            ("deliveries", Some(storage.deliveries)),
            ("unfinished", Some(storage.unfinished)),
            ("used", Some(storage.used)),
            ("quota", storage.quota),
            ("not uploaded", storage.not_uploaded),
            ("cached", storage.cached),
            ("free", Some(storage.free)),
        ];
        let sizes =
            sizes.into_iter().filter_map(|(label, bytes)| Some([label.to_owned(), size(bytes?)]));
        out.table(
            ["", ""],
            [["path".to_owned(), storage.path.display().to_string()]].into_iter().chain(sizes),
        )?;
        if storage.largest.is_empty() {
            return Ok(());
        }
        let row =
            |StoredContent { name, axoid, version, size: bytes, pinned, path }: &StoredContent| {
                let area = path.parent().and_then(Path::file_name).unwrap_or_default();
                [
                    size(*bytes),
                    format!("{}{}", area.to_string_lossy(), if *pinned { ", pinned" } else { "" }),
                    axoid.map_or_else(|| "-".into(), short_id),
                    version.map_or_else(|| "-".into(), |version| version.to_string()),
                    name.clone(),
                ]
            };
        out.line("")?;
        out.table(["SIZE", "IN", "AXOID", "VER", "NAME"], storage.largest.iter().map(row))
    })
}

async fn move_to(home: &Path, place: &Path, out: &mut Output) -> Outcome {
    if place.to_string_lossy().contains("://") && !is_bucket_url(place) {
        return Err(Error::usage(
            "the storage has to be a folder or an s3:// prefix: mount the share first",
        )
        .into());
    }
    let bar = progress_bar(0, "{spinner} {bytes}");
    let shown = bar.clone();
    let moved =
        Home::move_storage(home, &absolute_or_url(place)?, move |bytes| shown.set_position(bytes))
            .await;
    bar.finish_and_clear();
    let moved = moved?;
    let MovedStorage { from, to, files, bytes, .. } = &moved;
    if is_bucket_url(from) {
        note(format!("The objects in {} are no longer used, and can be deleted.", from.display()));
    }
    out.result(&moved, |out| {
        out.line(format!(
            "Moved {} ({}) to {}.",
            counted(*files, "file"),
            size(*bytes),
            to.display()
        ))
    })
}
