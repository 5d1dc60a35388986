//! `publish` and `unpublish`.

use std::path::PathBuf;
use std::time::Duration;

use axep_core::object::{Grant, Metadata};
use clap::Args;

use super::input::{absolute, absolute_or_url};
use super::outcome::{Completion, Outcome};
use super::output::{Output, note, progress_bar, size};
use crate::api::Client;
use crate::error::Error;
use crate::overlay::Delivery;
use crate::publishing::{Draft, OPENED, Published, Withdrawn};
use crate::rules::Description;

#[derive(Args)]
#[command(mut_group("FileFlags", |flags| flags.requires("path")))]
pub struct PublishArgs {
    /// The file or folder, or the s3:// URL of an object or a prefix. Without one, only the metadata is published or changed
    path: Option<PathBuf>,
    /// Give a field a value. Repeat it for more fields or more values
    #[arg(long, value_name = "FIELD=VALUE")]
    set: Vec<String>,
    /// Read fields, grants, `to`, `open` and `licensed` from a TOML, JSON or XML file, or a one-row spreadsheet. The other flags override it
    #[arg(long, value_name = "FILE")]
    meta: Option<PathBuf>,
    /// Remove a field of the previous version
    #[arg(long, value_name = "FIELD", requires = "id")]
    unset: Vec<String>,
    /// Offer a right, such as play,price=0.99,currency=EUR,territory=IT|FR
    #[arg(long)]
    grant: Vec<Grant>,
    /// Remove the grants of the previous version
    #[arg(long, requires = "id", conflicts_with = "grant")]
    no_grants: bool,
    /// Make this the next version of that object
    #[arg(long, value_name = "AXOID")]
    id: Option<String>,
    #[command(flatten)]
    files: super::file_flags::FileFlags,
    /// Use this picture as its thumbnail
    #[arg(long, value_name = "FILE")]
    thumbnail: Option<PathBuf>,
    /// Use this picture, sound or film as its preview. Whoever may see the object gets it
    #[arg(long, value_name = "FILE")]
    preview: Option<PathBuf>,
    #[command(flatten)]
    media: super::media_flags::MediaFlags,
    /// Make it the next part of that collection, whose readers and terms a new object takes
    #[arg(long, value_name = "AXOID")]
    part_of: Option<String>,
    /// Let outsiders download it too, with standard BitTorrent clients
    #[arg(long)]
    open: bool,
    /// Let only this member find and download it. Can be repeated; replaces the previous version's list
    #[arg(long, value_name = "MEMBER", conflicts_with = "open")]
    to: Vec<String>,
    /// Let every member have this version, even if the previous one was restricted
    #[arg(long, requires = "id", conflicts_with = "to")]
    to_all: bool,
    /// Add a member to the previous version's readers. Can be repeated
    #[arg(long, value_name = "MEMBER", requires = "id", conflicts_with_all = ["to", "to_all", "open"])]
    add_reader: Vec<String>,
    /// Remove a member from the previous version's readers. Can be repeated
    #[arg(long, value_name = "MEMBER", requires = "id", conflicts_with_all = ["to", "to_all", "open"])]
    remove_reader: Vec<String>,
    /// Publish only if the object is still at this version. 0 means withdrawn or not published
    #[arg(long, value_name = "N", requires = "id")]
    if_version: Option<u32>,
    #[command(flatten)]
    terms: super::terms::TermsArgs,
}

/// The fields that `--set` gives.
pub fn metadata_of(pairs: &[String]) -> Result<Metadata, Error> {
    let mut metadata = Metadata::default();
    for pair in pairs {
        let malformed =
            || Error::usage(format!("write --set {pair:?} as FIELD=VALUE, such as title=Dawn"));
        let (field, value) = pair.split_once('=').ok_or_else(malformed)?;
        metadata.add(field, value).map_err(Error::usage)?;
    }
    Ok(metadata)
}

pub async fn publish(node: &Client, args: PublishArgs, out: &mut Output) -> Outcome {
    let metadata = metadata_of(&args.set)?;
    let mut description = Description { metadata, grants: args.grant, ..Description::default() };
    if let Some(file) = &args.meta {
        description = description.or(&Description::read(file).map_err(Error::usage)?);
    }
    let Description { metadata, mut grants, audience, .. } = description;
    let mut terms = args.terms.change();
    terms.licensed = terms.licensed.or(audience.licensed);
    let changes_readers = !(args.add_reader.is_empty() && args.remove_reader.is_empty());
    let mut to = (args.to_all || !args.to.is_empty()).then_some(args.to);
    let mut warnings = Vec::new();
    if args.open && (audience.open == Some(false) || !audience.to.is_empty()) {
        return Err(
            Error::usage("the file of --meta keeps it from outsiders: leave out --open").into()
        );
    }
    if !audience.to.is_empty() {
        if to.is_none() && !changes_readers {
            to = Some(audience.to);
        } else if to.as_ref() != Some(&audience.to) {
            warnings.push(
                "the flags set its readers, and `to` in the file of --meta is ignored".into(),
            );
        }
    }
    let is_restricted = changes_readers || to.as_ref().is_some_and(|to| !to.is_empty());
    let is_opened_by_file = audience.open == Some(true) && !is_restricted && !args.open;
    if args.no_grants {
        grants.clear();
    }
    let draft = Draft {
        id: args.id,
        path: args.path.as_deref().map(absolute_or_url).transpose()?,
        in_place: args.files.in_place,
        files: args.files.options(),
        open: args.open || is_opened_by_file,
        to,
        add_readers: args.add_reader,
        remove_readers: args.remove_reader,
        if_version: args.if_version,
        terms,
        metadata,
        unset: args.unset,
        thumbnail: args.thumbnail.as_deref().map(absolute).transpose()?,
        preview: args.preview.as_deref().map(absolute).transpose()?,
        media: args.media.options(),
        describe: false,
        part_of: args.part_of,
        grants: (args.no_grants || !grants.is_empty()).then_some(grants),
    };
    let spinner = progress_bar(0, "{spinner} publishing, {elapsed}");
    spinner.enable_steady_tick(Duration::from_millis(200));
    let mut published: Published = node.post(&["objects"], &draft).await?;
    drop(spinner);
    if is_opened_by_file && published.changed && published.version == 1 {
        warnings.push(OPENED.to_owned());
    }
    if audience.open == Some(false) && published.open {
        warnings.push("an open object stays open, whatever the file of --meta says".to_owned());
    }
    published.warnings.extend(warnings);
    out.result(&published, |out| {
        let Published { axoid, version, .. } = &published;
        out.line(if published.changed {
            format!("Published {axoid}, version {version}.")
        } else {
            format!("Nothing has changed: {axoid} stays at version {version}.")
        })?;
        let rows = [
            ("only for", Some(published.to.join(", ")).filter(|names| !names.is_empty())),
            ("files", published.licensed.then(|| "need a licence".to_owned())),
            ("not before", published.not_before.clone()),
            ("expires", published.expires.clone()),
            ("size", published.size.map(size)),
            ("info-hash", published.info_hash.map(|hash| hash.to_string())),
            ("feed", published.feed.clone()),
            ("torrent", published.torrent.clone()),
            ("magnet", published.torrent.as_ref().and(published.magnet.clone())),
        ];
        out.table(
            ["", ""],
            rows.into_iter().filter_map(|(label, value)| Some([format!("  {label}"), value?])),
        )
    })?;
    out.flush()?;
    published.warnings.iter().for_each(|warning| note(format!("Warning: {warning}.")));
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
pub fn report(delivery: &Delivery) -> Completion {
    match delivery {
        Delivery::Indexed { .. } => {}
        Delivery::Queued => note(
            "Queued: no hub is linked or answering. It will be sent as soon as a hub is available.",
        ),
        Delivery::Refused { reason } => {
            note(format!("Saved on this node, but not all of it is searchable yet: {reason}."))
        }
    }
    Completion::complete_if(!matches!(delivery, Delivery::Refused { .. }))
}
