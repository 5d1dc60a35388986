//! Following, and the news.

use axum::extract::Query;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{List, Reply};
use crate::api::Access;
use crate::api::gate::{Call, Publisher, Reader};
use crate::api::json::Json;
use crate::api::keyed::reader_url;
use crate::api::paging::{Page, Paging};
use crate::api::table::routes;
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

/// A reader's URL outlives any operator, so only an administrator gets it.
fn as_seen_by<const NEEDS: usize>(call: &Call<NEEDS>, mut one: Following) -> Following {
    let channel = one.channel.as_deref().filter(|_| call.operator.access == Access::Admin);
    one.reader = channel.and_then(|path| reader_url(&call.api, path));
    if one.channel.is_none() {
        one.feed.iter_mut().chain([&mut one.title]).for_each(|url| call.veil(url));
    }
    one
}

async fn list_follows(node: Reader, page: Paging) -> List<Following> {
    let page = page.of(node.following().await?);
    Ok(page.map(|all| all.into_iter().map(|one| as_seen_by(&node, one)).collect()))
}

async fn follow(node: Publisher, Json(wish): Json<Follow>) -> Reply<Following> {
    Ok(Json(as_seen_by(&node, node.follow(wish).await?)))
}

async fn unfollow(node: Publisher, Query(mut wish): Query<Follow>) -> Reply<Following> {
    // This operator may know a feed only by the URL that it was shown.
    let outside = node.following().await?.into_iter().filter(|one| one.channel.is_none());
    let meant = outside.filter(|one| as_seen_by(&node, one.clone()).feed == wish.target);
    if let [one] = &Vec::from_iter(meant)[..] {
        wish.target = one.feed.clone();
    }
    Ok(Json(as_seen_by(&node, node.unfollow(wish).await?)))
}

async fn poll(node: Reader) -> Json<Vec<String>> {
    Json(node.poll_feeds().await)
}

async fn news(node: Reader, page: Paging) -> Result<Page<News>, Error> {
    let page = page.of_log(NEWS_LIMIT, |count| node.news(count)).await?;
    Ok(page.map(|mut items| {
        // A guid is often the enclosure's URL.
        for NewsItem { feed, enclosure, guid, .. } in &mut items {
            feed.iter_mut().chain(enclosure).chain([guid]).for_each(|url| node.veil(url));
        }
        News { items }
    }))
}
