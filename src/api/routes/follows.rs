//! Following, and the news.

use axum::Json;
use axum::extract::Query;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{List, Reply};
use crate::api::Access;
use crate::api::gate::{Call, Publisher, Reader};
use crate::api::keyed::reader_url;
use crate::api::paging::{Page, Paging};
use crate::api::table::routes;
use crate::node::{Error, Follow, Following, NewsItem};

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
fn with_reader<const NEEDS: usize>(call: &Call<NEEDS>, following: Following) -> Following {
    let channel = following.channel.as_deref().filter(|_| call.operator.access == Access::Admin);
    Following { reader: channel.and_then(|path| reader_url(&call.api, path)), ..following }
}

async fn list_follows(node: Reader, page: Paging) -> List<Following> {
    let page = page.of(node.following().await?);
    Ok(page.map(|all| all.into_iter().map(|one| with_reader(&node, one)).collect()))
}

async fn follow(node: Publisher, Json(wish): Json<Follow>) -> Reply<Following> {
    Ok(Json(with_reader(&node, node.follow(wish).await?)))
}

async fn unfollow(node: Publisher, Query(wish): Query<Follow>) -> Reply<Following> {
    node.unfollow(wish).await.map(Json)
}

async fn poll(node: Reader) -> Json<Vec<String>> {
    Json(node.poll_feeds().await)
}

async fn news(node: Reader, page: Paging) -> Result<Page<News>, Error> {
    Ok(page.of_log(NEWS_LIMIT, |count| node.news(count)).await?.map(|items| News { items }))
}
