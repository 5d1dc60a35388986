//! `stream`: starts a download, and prints the URL at which a player reads it meanwhile.

use clap::Args;
use serde::Deserialize;
use serde_json::json;

use super::flags::ObjectArgs;
use super::outcome::Outcome;
use super::output::Output;
use crate::api::Client;
use crate::downloads::Get;
use crate::error::Error;
use crate::transfers::Transfer;

#[derive(Args)]
pub struct StreamArgs {
    #[command(flatten)]
    object: ObjectArgs,
    /// One of its files, by its number or the end of its path [default: the largest]
    file: Option<String>,
}

#[derive(Deserialize)]
struct FileList {
    files: Vec<File>,
}

#[derive(Deserialize)]
struct File {
    path: String,
    size: u64,
    url: Option<String>,
}

pub async fn stream(node: &Client, args: StreamArgs, out: &mut Output) -> Outcome {
    let ObjectArgs { axoid, from } = args.object;
    let query = [("from", from.clone()), ("limit", Some(u32::MAX.to_string()))];
    let choose = async || {
        let FileList { files } = node.get(&["objects", &axoid, "files"], &query).await?;
        let is_meant = |(number, file): &(usize, File)| {
            args.file.as_ref().is_none_or(|it| {
                *it == number.to_string() || std::path::Path::new(&file.path).ends_with(it)
            })
        };
        let file =
            (1..).zip(files).filter(is_meant).map(|(_, file)| file).max_by_key(|file| file.size);
        file.ok_or_else(|| Error::not_found("it has no such file: `axep files` lists them"))
    };
    // A mistyped name starts no download.
    if args.file.is_some() {
        choose().await?;
    }
    let transfer: Transfer = node.post(&["transfers"], &Get { from, ..Get::new(&axoid) }).await?;
    let File { path, url, .. } = choose().await?;
    let ended =
        || Error::failed(format!("its download has failed: see `axep transfers {}`", transfer.id));
    let url = node.url_of(&url.ok_or_else(ended)?);
    out.result(&json!({ "url": url, "path": path, "transfer": transfer.id }), |out| out.line(&url))
}
