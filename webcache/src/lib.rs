//! The WebCache of an axep network: where a node that knows nobody finds the live hubs.
//!
//! It speaks GWebCache 2 at the path `/gwc`, over HTTPS with mutual TLS, so only members get an
//! answer. A [`WebCache`] stands alone or is mounted in a hub, and a [`Client`] talks to either.
//!
//! | request | who | reply |
//! | --- | --- | --- |
//! | `?get=1` | any member | `H\|HOST:PORT\|age\|name` for up to 50 hubs, `U\|url\|age` for up to 10 other WebCaches |
//! | `?update=1&ip=HOST:PORT&url=URL` | a hub, about itself; `ip`, `url` or both | `I\|update\|OK` and `I\|access\|period\|SECONDS` |
//! | `?ping=1` | any member | `I\|pong\|PROGRAM VERSION` |
//! | `POST`, with the caller's revocation list in DER or nothing | any member | the newer of that and the WebCache's own |
//!
//! One request may combine the first three. Ages are in seconds. A refused update has a status of 400 or 403
//! and the line `I|update|WARNING|reason`.

mod address;
mod client;
mod crowd;
mod error;
mod listing;
mod replies;
mod roster;
mod server;
mod service;
mod signals;
mod upkeep;

pub use address::check_address;
pub use client::Client;
pub use crowd::{Crowd, first_of_largest, source};
pub use error::Error;
pub use listing::{ListedHub, Listing};
pub use replies::{read_body, root_cause};
pub use server::{HTTP_ALPN, serve_http};
pub use service::{Caller, WebCache};
pub use signals::interruption;
