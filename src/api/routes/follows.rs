//! Subscriptions and their news.

use axum::extract::Query;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{List, Reply};
use crate::api::Access;
use crate::api::auth::{Authorized, Publisher, Reader};
use crate::api::json::Json;
use crate::api::paging::{Page, Paging};
use crate::api::route_table::routes;
use crate::api::secret_urls::reader_url;
use crate::error::Error;
use crate::subscriptions::{Follow, Following, NewsItem};

routes! { "following" under "/api/v1":
    GET "/follows" list_follows "What is followed";
    POST "/follows" follow "Follow an object, a member, a query or a feed";
    DELETE "/follows" unfollow "Stop following";
    POST "/follows/poll" poll "Poll now, and say what went wrong";
    GET "/news" news "What the followed channels have announced, newest first";
}

const NEWS_LIMIT: u32 = 100;

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct News {
    pub items: Vec<NewsItem>,
}

/// Hides what this operator may not see. A reader URL stays valid after an operator is removed, so
/// only an administrator gets it.
fn redacted_for<const ACCESS: usize>(call: &Authorized<ACCESS>, mut one: Following) -> Following {
    one.reader = match &one.channel {
        Some(path) if call.operator.access == Access::Admin => reader_url(&call.api, path),
        _ => None,
    };
    if one.channel.is_none() {
        one.feed.iter_mut().chain([&mut one.title]).for_each(|url| call.redact_url(url));
    }
    one
}

async fn list_follows(node: Reader, page: Paging) -> List<Following> {
    let page = page.of(node.following().await?);
    Ok(page.map(|all| all.into_iter().map(|one| redacted_for(&node, one)).collect()))
}

async fn follow(node: Publisher, Json(request): Json<Follow>) -> Reply<Following> {
    if let Some(out) = &request.out {
        node.check_path(out).await?;
    }
    Ok(Json(redacted_for(&node, node.follow(request).await?)))
}

async fn unfollow(node: Publisher, Query(mut request): Query<Follow>) -> Reply<Following> {
    // This operator may know a feed only by its redacted URL.
    let external = node.following().await?.into_iter().filter(|one| one.channel.is_none());
    let meant = external.filter(|one| redacted_for(&node, one.clone()).feed == request.target);
    if let [one] = &Vec::from_iter(meant)[..] {
        request.target = one.feed.clone();
    }
    Ok(Json(redacted_for(&node, node.unfollow(request).await?)))
}

async fn poll(node: Reader) -> Json<Vec<String>> {
    Json(node.poll_feeds().await)
}

async fn news(node: Reader, page: Paging) -> Result<Page<News>, Error> {
    let page = page.of_log(NEWS_LIMIT, |count| node.news(count)).await?;
    Ok(page.map(|mut items| {
        // A guid is often the enclosure's URL.
        for NewsItem { feed, enclosure, guid, .. } in &mut items {
            feed.iter_mut().chain(enclosure).chain([guid]).for_each(|url| node.redact_url(url));
        }
        News { items }
    }))
}
