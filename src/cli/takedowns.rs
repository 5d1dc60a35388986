//! `takedown` and `takedowns`.

use super::outcome::Outcome;
use super::output::Output;
use crate::api::Client;
use crate::licensing::TakenDown;

#[cfg(feature = "full")]
#[derive(clap::Args)]
pub struct TakedownArgs {
    /// An AXOID. A prefix will do if this member can find the object
    #[arg(required_unless_present = "signed", conflicts_with = "signed")]
    axoid: Option<String>,
    /// The object's publisher
    #[arg(long, value_name = "PUBLISHER", conflicts_with = "signed")]
    from: Option<String>,
    /// Why, for every member to read
    #[arg(long, value_name = "TEXT", conflicts_with = "signed")]
    reason: Option<String>,
    /// On any node: spread the takedown that `axep ca takedown` has written to this file
    #[arg(long, value_name = "FILE")]
    signed: Option<std::path::PathBuf>,
}

#[cfg(feature = "full")]
pub async fn take_down(node: &Client, args: TakedownArgs, out: &mut Output) -> Outcome {
    let new = crate::licensing::NewTakedown {
        id: args.axoid.unwrap_or_default(),
        from: args.from,
        reason: args.reason.unwrap_or_default(),
        signed: args.signed.as_deref().map(crate::home::read_text).transpose()?,
    };
    let taken: TakenDown = node.post(&["takedowns"], &new).await?;
    out.result(&taken, |out| {
        out.line(format!("{} of {} is taken down.", taken.axoid, taken.publisher))
    })
}

pub async fn list(node: &Client, out: &mut Output) -> Outcome {
    let all: Vec<TakenDown> = node.get(&["takedowns"], &()).await?;
    let row = |it: &TakenDown| {
        [it.time.clone(), it.publisher.clone(), it.axoid.to_string(), it.reason.clone()]
    };
    out.result(&all, |out| {
        if all.is_empty() {
            return out.line("No object has been taken down.");
        }
        out.table(["TIME", "PUBLISHER", "OBJECT", "REASON"], all.iter().map(row))
    })
}
