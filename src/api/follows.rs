//! The routes for following and news, and the secret URLs at which feed readers get channels.

use std::net::SocketAddr;
use std::sync::Arc;

use axum::extract::{Query, State};
use axum::http::StatusCode;
use axum::response::IntoResponse;
use axum::routing::{get, post};
use axum::{Extension, Json, Router};
use serde::{Deserialize, Serialize};

use super::routes::Reply;
use crate::feed::{Feed, Params, Request};
use crate::link::dialable;
use crate::node::{Follow, Following, NewsItem, Node};
use crate::object::Digest;

const NEWS_LIMIT: u32 = 100;

#[derive(Serialize, Deserialize)]
pub struct News {
    pub items: Vec<NewsItem>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Limit {
    limit: Option<u32>,
}

/// Gives out and checks readers' URLs. Each opens one channel and nothing else, for as long as the
/// API's token stays the same.
#[derive(Clone)]
pub struct Readers {
    token: Arc<str>,
    api: SocketAddr,
}

impl Readers {
    pub fn new(token: &str, api: SocketAddr) -> Self {
        Self { token: token.into(), api }
    }

    pub fn key(&self, channel: &str) -> String {
        let digest = Digest::of(format!("axep reader 1\0{}\0{channel}", self.token).as_bytes());
        data_encoding::HEXLOWER.encode(&digest.0[..16])
    }

    /// Whether `key` is that of `channel`. Digests are compared, so that the time taken says nothing.
    pub fn opens(&self, channel: &str, key: Option<&str>) -> bool {
        let digest = |key: &str| Digest::of(key.as_bytes());
        key.map(digest) == Some(digest(&self.key(channel)))
    }

    pub fn origin(&self) -> String {
        format!("http://{}", dialable(&self.api.to_string()))
    }

    fn fill_in(&self, following: Following) -> Following {
        let url = |path: &str| {
            let Feed::Channel(channel) = Feed::from_target(path)? else { return None };
            let page = Params { key: Some(self.key(path)), ..Params::default() };
            Some(self.origin() + &channel.path(&page))
        };
        Following { reader: following.channel.as_deref().and_then(url), ..following }
    }

    /// The channels under `/feeds`, which need no token.
    pub fn router(self, node: Node) -> Router {
        let serve = async move |State(node): State<Node>, request: Request| {
            let channel = request.channel.path(&Params::default());
            if !self.opens(&channel, request.params.key.as_deref()) {
                let why = "this URL's key is wrong: `axep follow` gives the right one";
                return (StatusCode::FORBIDDEN, why).into_response();
            }
            node.serve_reader(&request).await.into_response()
        };
        Request::routes(get(serve)).with_state(node)
    }
}

type Here = State<Node>;
type Keys = Extension<Readers>;

pub fn router(readers: Readers) -> Router<Node> {
    Router::new()
        .route("/follows", get(following).post(follow).delete(unfollow))
        .route("/follows/poll", post(async |State(node): Here| Json(node.poll_feeds().await)))
        .route("/news", get(news))
        .layer(Extension(readers))
}

async fn following(State(node): Here, Extension(readers): Keys) -> impl Reply {
    let fill_in = |all: Vec<_>| Vec::from_iter(all.into_iter().map(|one| readers.fill_in(one)));
    node.following().await.map(fill_in).map(Json)
}

async fn follow(
    State(node): Here,
    Extension(readers): Keys,
    Json(wish): Json<Follow>,
) -> impl Reply {
    node.follow(wish).await.map(|following| Json(readers.fill_in(following)))
}

async fn unfollow(State(node): Here, Query(wish): Query<Follow>) -> impl Reply {
    node.unfollow(wish).await.map(Json)
}

async fn news(State(node): Here, Query(Limit { limit }): Query<Limit>) -> impl Reply {
    node.news(limit.unwrap_or(NEWS_LIMIT)).await.map(|items| Json(News { items }))
}
