//! `follow`, `unfollow` and `news`.

use std::path::{Path, PathBuf};
use std::time::Duration;

use axep_store::FileError;
use clap::Args;
use serde_json::json;

use super::outcome::{Completion, Outcome};
use super::output::{Output, counted, note};
use crate::api::Client;
use crate::api::routes::follows::News;
use crate::error::{Error, ErrorKind};
use crate::home::read_text;
use crate::subscriptions::feed::opml;
use crate::subscriptions::feed::opml::OpmlEntry;
use crate::subscriptions::{Fetch, FetchState, Follow, Following, NewsItem};

/// `news` shows the cached items if polling takes longer than this.
const POLL_TIMEOUT: Duration = Duration::from_secs(15);

#[derive(Args)]
pub struct TargetArgs {
    /// An AXOID, a member's name, or the URL of a channel or of an RSS or Atom feed
    #[arg(group = "what")]
    target: Option<String>,
    /// The publisher, if several claim the AXOID
    #[arg(long, value_name = "PUBLISHER", requires = "target")]
    from: Option<String>,
    /// Every object that matches a query
    #[arg(long, group = "what")]
    query: Option<String>,
}

#[derive(Args)]
pub struct FollowArgs {
    #[command(flatten)]
    what: TargetArgs,
    /// Follow every feed of an OPML file
    #[arg(long, value_name = "FILE", group = "what")]
    import: Option<PathBuf>,
    /// Write what is followed as OPML, to a file or with - to standard output
    #[arg(long, value_name = "FILE", conflicts_with = "what")]
    export: Option<PathBuf>,
    /// Also download what is announced
    #[arg(long, requires = "what")]
    download: bool,
    /// Also copy the downloads to DIR/NAME, where each new version replaces the last. DIR may be an s3:// prefix
    #[arg(long, value_name = "DIR", requires = "download")]
    out: Option<PathBuf>,
    /// Replace other files in DIR that have the same name
    #[arg(long, requires = "out")]
    force: bool,
    /// Treat existing items as news [default for the URL of an external feed]
    #[arg(long, requires = "what")]
    backlog: bool,
    /// Skip existing items [default for everything else]
    #[arg(long, requires = "what", conflicts_with = "backlog")]
    new_only: bool,
}

impl From<TargetArgs> for Follow {
    fn from(TargetArgs { target, from, query }: TargetArgs) -> Self {
        Self { target, from, query, ..Self::default() }
    }
}

pub async fn follow(node: &Client, args: FollowArgs, out: &mut Output) -> Outcome {
    let backlog = (args.backlog || args.new_only).then_some(args.backlog);
    let folder = args.out.as_deref().map(super::input::absolute_or_url).transpose()?;
    let request = Follow {
        download: args.download,
        backlog,
        out: folder,
        force: args.force,
        ..args.what.into()
    };
    match (args.import, args.export) {
        (Some(file), _) => return import(node, &file, request, out).await,
        (_, Some(file)) => return export(node, &file, out).await,
        _ if request.target.is_none() && request.query.is_none() => return list(node, out).await,
        _ => {}
    }
    let following: Following = node.post(&["follows"], &request).await?;
    if let Some(error) = &following.error {
        note(error);
    }
    let also = if following.download { ", and new items are downloaded" } else { "" };
    out.result(&following, |out| {
        out.line(format!("Following {}. `axep news` shows what is new{also}.", following.title))?;
        following.reader.iter().try_for_each(|url| out.line(format!("For a feed reader: {url}")))
    })
}

pub async fn unfollow(node: &Client, target: TargetArgs, out: &mut Output) -> Outcome {
    let following: Following = node.delete(&["follows"], &Follow::from(target)).await?;
    out.result(&following, |out| out.line(format!("No longer following {}.", following.title)))
}

async fn list(node: &Client, out: &mut Output) -> Outcome {
    let all: Vec<Following> = node.get(&["follows"], &()).await?;
    let rows = all.iter().map(|following| {
        let what = match (&following.channel, &following.feed) {
            (None, Some(url)) => url.clone(),
            _ => following.title.clone(),
        };
        let state = following.error.clone().or(following.polled.clone()).unwrap_or_default();
        let download = following.out.as_ref().map(|out| format!("to {}", out.display()));
        [what, download.unwrap_or(if following.download { "yes" } else { "no" }.to_owned()), state]
    });
    out.result(&all, |out| {
        if all.is_empty() {
            out.line("Nothing is followed. Name an AXOID, a member, a URL or a --query.")
        } else {
            out.table(["FOLLOWING", "DOWNLOAD", "LAST POLL"], rows)
        }
    })
}

async fn import(node: &Client, file: &Path, defaults: Follow, out: &mut Output) -> Outcome {
    let unreadable = |why| Error::failed(format!("{}, {why}", file.display()));
    let mut followed = 0u64;
    let mut refused = Vec::new();
    for (line, outline) in opml::read(&read_text(file)?).map_err(unreadable)? {
        let request = Follow {
            download: defaults.download || outline.download,
            backlog: defaults.backlog.or(Some(false)),
            unchecked: true,
            out: defaults.out.clone(),
            force: defaults.force,
            ..Follow::new(outline.channel.unwrap_or(outline.url))
        };
        match node.post::<Following>(&["follows"], &request).await {
            Ok(_) => followed += 1,
            Err(error) if [ErrorKind::Usage, ErrorKind::NotFound].contains(&error.kind()) => {
                note(format!("{}, line {line}: {error}", file.display()));
                refused.push(json!({ "line": line, "reason": error.to_string() }));
            }
            Err(error) => return Err(error.into()),
        }
    }
    out.result(&json!({ "followed": followed, "refused": refused }), |out| {
        out.line(format!(
            "Following {}. `axep follow` shows their status.",
            counted(followed, "feed")
        ))
    })?;
    Ok(Completion::complete_if(refused.is_empty()))
}

async fn export(node: &Client, file: &Path, out: &mut Output) -> Outcome {
    let outline = |following: Following| OpmlEntry {
        text: following.title,
        url: following.reader.or(following.feed).unwrap_or_default(),
        channel: following.channel,
        download: following.download,
    };
    let all: Vec<Following> = node.get(&["follows"], &()).await?;
    let count = all.len();
    let xml = opml::write(&Vec::from_iter(all.into_iter().map(outline)));
    if file == Path::new("-") {
        return out.result(&json!({ "exported": count, "opml": xml }), |out| out.raw(&xml));
    }
    // The file is private, because the reader URLs contain secrets.
    axep_certs::write_atomically(file, xml.as_bytes(), true)
        .map_err(FileError::on("write", file))?;
    out.result(&json!({ "exported": count }), |out| {
        out.line(format!("Wrote {} to {}.", counted(count, "feed"), file.display()))
    })
}

fn row(item: &NewsItem) -> [String; 6] {
    let site = |url: &String| Some(url::Url::parse(url).ok()?.host_str()?.to_owned());
    let fetch = |fetch: &Fetch| match fetch.state {
        FetchState::Pending => "pending",
        FetchState::Failed => "failed",
        FetchState::Done => "done",
        FetchState::Cancelled => "cancelled",
    };
    [
        item.published.clone(),
        item.axoid.map(|axoid| axoid.uuid().to_string()),
        item.version.map(|version| version.to_string()),
        item.publisher.clone().or_else(|| item.feed.as_ref().and_then(site)),
        item.fetch.as_ref().map(fetch).map(str::to_owned),
        if item.withdrawn { Some("(withdrawn)".to_owned()) } else { item.title.clone() },
    ]
    .map(|cell| cell.unwrap_or_else(|| "-".to_owned()))
}

pub async fn news(node: &Client, cached: bool, limit: u32, out: &mut Output) -> Outcome {
    if !cached {
        let poll = node.post::<Vec<String>>(&["follows", "poll"], &());
        let polled = tokio::time::timeout(POLL_TIMEOUT, poll).await;
        let failures = polled.unwrap_or_else(|_| Ok(vec!["polling timed out".to_owned()]))?;
        for failure in failures.iter().take(3) {
            note(format!("The news may be out of date: {failure}"));
        }
    }
    let News { items } = node.get(&["news"], &[("limit", limit)]).await?;
    for item in &items {
        if let Some(Fetch { error: Some(why), retry_at: Some(at), .. }) = &item.fetch {
            let name = item.title.as_ref().unwrap_or(&item.guid);
            note(format!("{name:?} was not downloaded; retrying at {at}: {why}"));
        }
    }
    let head = ["PUBLISHED", "AXOID", "VER", "FROM", "FETCH", "TITLE"];
    out.result(&items, |out| {
        if items.is_empty() {
            out.line("No news. `axep follow` lists what is followed.")
        } else {
            out.table(head, items.iter().map(row))
        }
    })
}
