//! The WebCache of an axep network, from which a node learns the hubs that are online.
//!
//! It speaks GWebCache 2 at the path `/gwc`, over HTTPS with mutual TLS, so only members get an
//! answer. A [`WebCache`] stands alone or is mounted in a hub, and a [`Client`] talks to either.
//!
//! | request | who | reply |
//! | --- | --- | --- |
//! | `?get=1` | any member | `H\|HOST:PORT\|age\|name` for up to 50 hubs, `U\|url\|age` for up to 10 other WebCaches |
//! | `?update=1&ip=HOST:PORT&url=URL` | a hub, about itself; `ip`, `url` or both | `I\|update\|OK` and `I\|access\|period\|SECONDS` |
//! | `?ping=1` | any member | `I\|pong\|PROGRAM VERSION` |
//! | `POST`, with the client's revocation list in DER or nothing | any member | the newer of that and the WebCache's own |
//!
//! One request may combine the first three. Ages are in seconds. A refused update has a status of 400 or 403
//! and the line `I|update|WARNING|reason`.
//!
//! The crate also has the helpers that a WebCache shares with a node: [`ConnectionLimiter`],
//! [`serve_http`], [`read_body`] and [`shutdown_signal`].

mod address;
mod client;
mod error;
mod limiter;
mod listing;
mod maintenance;
mod registry;
mod response;
mod server;
mod service;
mod signals;

pub use address::check_address;
pub use client::Client;
pub use error::Error;
/// `Crowd` is an alias of [`ConnectionLimiter`].
pub use limiter::ConnectionLimiter as Crowd;
/// `first_of_largest` is an alias of [`busiest_source`].
pub use limiter::busiest_source as first_of_largest;
pub use limiter::{ConnectionLimiter, busiest_source, source};
pub use listing::{ListedHub, Listing};
pub use response::{read_body, root_cause};
pub use server::{Caller, HTTP_ALPN, serve_http};
pub use service::WebCache;
pub use signals::shutdown_signal;
/// `interruption` is an alias of [`shutdown_signal`].
pub use signals::shutdown_signal as interruption;
