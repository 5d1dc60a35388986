//! `preview`: saves an object's thumbnail and preview.

use std::path::PathBuf;

use clap::Args;
use serde_json::json;

use super::flags::ObjectArgs;
use super::input::absolute;
use super::outcome::{Completion, Outcome};
use super::output::{Output, note};
use crate::api::Client;
use crate::downloads::SavedPreviews;

#[derive(Args)]
pub struct PreviewArgs {
    #[command(flatten)]
    object: ObjectArgs,
    /// The folder to save them in
    #[arg(long, value_name = "DIR", default_value = ".")]
    out: PathBuf,
}

pub async fn preview(node: &Client, args: PreviewArgs, out: &mut Output) -> Outcome {
    let folder = absolute(&args.out)?.display().to_string();
    let request = json!({ "id": args.object.axoid, "from": args.object.from, "out": folder });
    let saved: SavedPreviews = node.post(&["previews"], &request).await?;
    saved.warning.iter().for_each(|warning| note(format!("Incomplete: {warning}.")));
    out.result(&saved, |out| {
        saved
            .thumbnail
            .iter()
            .chain(&saved.preview)
            .try_for_each(|path| out.line(path.display()))?;
        saved
            .no_preview
            .iter()
            .try_for_each(|why| out.line(format!("It has no preview: {}.", why.describe())))
    })?;
    Ok(Completion::complete_if(saved.warning.is_none()))
}
