//! `storage`: what takes the space, and moving the content.

use std::path::{Path, PathBuf};

use clap::Subcommand;

use super::input::absolute;
use super::outcome::Outcome;
use super::output::{Output, counted, progress_bar, short_id, size};
use crate::api::Client;
use crate::error::Error;
use crate::home::Home;
use crate::maintenance::{MovedStorage, StorageUse, StoredContent};

#[derive(Subcommand)]
pub enum Command {
    /// Move all content to another folder, and set storage.path. Stop the node first
    #[command(after_help = "Example: axep storage move /mnt/nas/axep")]
    Move {
        /// A new or empty folder, or the home itself
        place: PathBuf,
    },
}

pub async fn run(home: &Path, command: Option<Command>, out: &mut Output) -> Outcome {
    match command {
        None => show(&Client::connect(home)?, out).await,
        Some(Command::Move { place }) => move_to(home, &place, out),
    }
}

async fn show(node: &Client, out: &mut Output) -> Outcome {
    let storage: StorageUse = node.get(&["storage"], &()).await?;
    out.result(&storage, |out| {
        let rows = [
            ["path".to_owned(), storage.path.display().to_string()],
            ["published".to_owned(), size(storage.published)],
            ["inbox".to_owned(), size(storage.inbox)],
            ["parcels".to_owned(), size(storage.parcels)],
            ["unfinished".to_owned(), size(storage.unfinished)],
            ["free".to_owned(), size(storage.free)],
        ];
        out.table(["", ""], rows)?;
        if storage.largest.is_empty() {
            return Ok(());
        }
        let row = |StoredContent { name, axoid, version, size: bytes, path }: &StoredContent| {
            let area = path.parent().and_then(Path::file_name).unwrap_or_default();
            [
                size(*bytes),
                area.to_string_lossy().into_owned(),
                axoid.map_or_else(|| "-".into(), short_id),
                version.map_or_else(|| "-".into(), |version| version.to_string()),
                name.clone(),
            ]
        };
        out.line("")?;
        out.table(["SIZE", "IN", "AXOID", "VER", "NAME"], storage.largest.iter().map(row))
    })
}

fn move_to(home: &Path, place: &Path, out: &mut Output) -> Outcome {
    if place.to_string_lossy().contains("://") {
        return Err(Error::usage("the storage has to be a folder: mount the share first").into());
    }
    let bar = progress_bar(0, "{spinner} {bytes}");
    let moved = Home::move_storage(home, &absolute(place)?, |bytes| bar.set_position(bytes));
    bar.finish_and_clear();
    let moved = moved?;
    let MovedStorage { to, files, bytes, .. } = &moved;
    out.result(&moved, |out| {
        out.line(format!(
            "Moved {} ({}) to {}.",
            counted(*files, "file"),
            size(*bytes),
            to.display()
        ))
    })
}
