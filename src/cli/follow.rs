//! `follow`, `unfollow` and `news`.

use std::time::Duration;

use super::Outcome;
use super::output::{Output, note};
use crate::api::{Client, Follow, News};
use crate::feed::Channel;
use crate::node::Following;

/// `news` shows what there is if polling takes longer than this.
const POLL_PATIENCE: Duration = Duration::from_secs(15);

fn channel(following: &Following) -> Channel {
    Channel { member: following.publisher.clone(), axoid: following.axoid }
}

pub async fn follow(
    node: &Client,
    target: String,
    from: Option<String>,
    download: bool,
    out: &mut Output,
) -> Outcome {
    let following: Following = node.post(&["follows"], &Follow { target, from, download }).await?;
    let also = if following.download { ", and they are downloaded" } else { "" };
    out.result(&following, |out| {
        out.line(format!(
            "Following {}. `axep news` shows new versions{also}.",
            channel(&following)
        ))
    })
}

pub async fn unfollow(
    node: &Client,
    target: String,
    from: Option<String>,
    out: &mut Output,
) -> Outcome {
    let following: Following =
        node.delete(&["follows"], &Follow { target, from, download: false }).await?;
    out.result(&following, |out| out.line(format!("No longer following {}.", channel(&following))))
}

pub async fn list(node: &Client, out: &mut Output) -> Outcome {
    let all: Vec<Following> = node.get(&["follows"], &()).await?;
    let rows = all.iter().map(|following| {
        let object = following.axoid.map_or_else(|| "everything".to_owned(), String::from);
        [
            following.publisher.clone(),
            object,
            if following.download { "yes" } else { "no" }.to_owned(),
        ]
    });
    out.result(&all, |out| out.table(["MEMBER", "OBJECT", "DOWNLOAD"], rows))
}

pub async fn news(node: &Client, cached: bool, limit: u32, out: &mut Output) -> Outcome {
    if !cached {
        let polled = tokio::time::timeout(
            POLL_PATIENCE,
            node.post::<Vec<String>>(&["follows", "poll"], &()),
        )
        .await;
        let failures = polled.unwrap_or_else(|_| Ok(vec!["polling takes too long".to_owned()]))?;
        failures
            .iter()
            .take(3)
            .for_each(|failure| note(format!("The news may be out of date: {failure}")));
    }
    let News { items } = node.get(&["news"], &[("limit", limit)]).await?;
    let rows = items.iter().map(|item| {
        let what = if item.withdrawn {
            "(withdrawn)".to_owned()
        } else {
            item.title.clone().unwrap_or_default()
        };
        [
            item.published.clone(),
            item.axoid.uuid().to_string(),
            item.version.to_string(),
            item.publisher.clone(),
            what,
        ]
    });
    out.result(&items, |out| match items.is_empty() {
        true => out.line("No news. `axep follow` lists what is followed."),
        false => out.table(["PUBLISHED", "AXOID", "VER", "MEMBER", "TITLE"], rows),
    })
}
