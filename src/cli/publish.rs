//! `publish` and `unpublish`.

use std::time::Duration;

use axep_core::object::Metadata;

use super::args::Publish;
use super::output::{Output, note, progress_bar, size};
use super::{Done, Outcome, absolute};
use crate::api::Client;
use crate::node::{Draft, Error, Published, Withdrawn};
use crate::overlay::Delivery;
use crate::rules::Description;

pub async fn publish(node: &Client, args: Publish, out: &mut Output) -> Outcome {
    let mut metadata = Metadata::default();
    for pair in &args.set {
        let malformed =
            || Error::usage(format!("write --set {pair:?} as FIELD=VALUE, such as title=Dawn"));
        let (field, value) = pair.split_once('=').ok_or_else(malformed)?;
        metadata.add(field, value).map_err(Error::usage)?;
    }
    let mut said = Description { metadata, grants: args.grant };
    if let Some(file) = &args.meta {
        said = said.or(&Description::read(file).map_err(Error::usage)?);
    }
    let Description { metadata, mut grants } = said;
    grants.retain(|_| !args.no_grants);
    let draft = Draft {
        id: args.id,
        path: args.path.as_deref().map(absolute).transpose()?,
        in_place: args.in_place,
        open: args.open,
        to: (args.to_all || !args.to.is_empty()).then_some(args.to),
        metadata,
        unset: args.unset,
        grants: (args.no_grants || !grants.is_empty()).then_some(grants),
    };
    let spinner = progress_bar(0, "{spinner} publishing, {elapsed}");
    spinner.enable_steady_tick(Duration::from_millis(200));
    let published: Published = node.post(&["objects"], &draft).await?;
    drop(spinner);
    out.result(&published, |out| {
        let Published { axoid, version, .. } = &published;
        out.line(match published.changed {
            true => format!("Published {axoid}, version {version}."),
            false => format!("Nothing has changed: {axoid} stays at version {version}."),
        })?;
        let rows = [
            ("only for", Some(published.to.join(", ")).filter(|names| !names.is_empty())),
            ("size", published.size.map(size)),
            ("info-hash", published.info_hash.map(|hash| hash.to_string())),
            ("feed", published.feed.clone()),
            ("torrent", published.torrent.clone()),
            ("magnet", published.magnet.clone().filter(|_| published.torrent.is_some())),
        ];
        out.table(
            ["", ""],
            rows.into_iter().filter_map(|(label, value)| Some([format!("  {label}"), value?])),
        )
    })?;
    Ok(report(&published.delivery))
}

pub async fn unpublish(node: &Client, id: &str, delete: bool, out: &mut Output) -> Outcome {
    let withdrawn: Withdrawn = node.delete(&["objects", id], &[("delete", delete)]).await?;
    out.result(&withdrawn, |out| {
        out.line(format!("Withdrew {} at version {}.", withdrawn.axoid, withdrawn.version))?;
        withdrawn
            .path
            .iter()
            .try_for_each(|path| out.line(format!("Its files are still at {}.", path.display())))
    })?;
    Ok(report(&withdrawn.delivery))
}

/// Tells the operator if the network does not have a record yet.
pub fn report(delivery: &Delivery) -> Done {
    match delivery {
        Delivery::Indexed { .. } => {}
        Delivery::Queued => {
            note("Queued: no hub is linked or answering. It is sent as soon as one is.")
        }
        Delivery::Refused { reason } => {
            note(format!("Saved here, but not all of it can be found yet: {reason}."))
        }
    }
    Done::fully_if(!matches!(delivery, Delivery::Refused { .. }))
}
