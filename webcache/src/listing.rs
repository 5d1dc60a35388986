//! The reply to `get`, as a client reads it.

use std::time::Duration;

use axep_certs::check_name;

use crate::address::{cache_url, is_dialable};

/// A node needs two hubs; fifty leave ample choice when many are down.
pub(crate) const MAX_HUBS: usize = 50;

/// Other WebCaches are only a fallback, so a few suffice.
pub(crate) const MAX_CACHES: usize = 10;

/// What a WebCache knows of the network.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Listing {
    /// Up to 50 hubs, in random order.
    pub hubs: Vec<ListedHub>,
    /// The URLs of up to 10 other WebCaches.
    pub caches: Vec<String>,
}

/// A hub that has registered. Only a handshake proves that this member is at this address.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ListedHub {
    /// Its certified name.
    pub name: String,
    /// Its address, as `HOST:PORT`.
    pub address: String,
    /// How long ago it last registered.
    pub age: Duration,
}

impl Listing {
    /// Parses a reply. Unknown or invalid lines and fields are skipped, so that releases can be
    /// mixed.
    pub(crate) fn parse(reply: &str) -> Self {
        let mut listing = Self::default();
        for line in reply.lines() {
            match line.splitn(5, '|').collect::<Vec<_>>()[..] {
                ["H", address, age, name, ..] => listing.add_hub(name, address, age),
                ["U", url, ..] => listing.add_cache(url),
                _ => {}
            }
        }
        listing
    }

    fn add_hub(&mut self, name: &str, address: &str, age: &str) {
        if self.hubs.len() < MAX_HUBS
            && check_name(name).is_ok()
            && is_dialable(address)
            && self.hubs.iter().all(|hub| hub.name != name)
            && let Ok(age) = age.parse::<u32>()
        {
            let age = Duration::from_secs(age.into());
            self.hubs.push(ListedHub { name: name.to_owned(), address: address.to_owned(), age });
        }
    }

    fn add_cache(&mut self, url: &str) {
        if self.caches.len() < MAX_CACHES
            && let Ok(url) = cache_url(url).map(String::from)
            && !self.caches.contains(&url)
        {
            self.caches.push(url);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn unknown_bad_and_repeated_lines_are_skipped() {
        let listing = Listing::parse(
            "I|pong\nX|new\n\nH|a:1|5\nH|a|5|no-port\nH|a:1|-5|bad-age\nH|a:1|5|\u{1b}[2J\n\
             H|0.0.0.0:1|5|nowhere\nH|hub.example:4444|7|acme|later|fields\r\nH|b:1|5|acme\n\
             U|http://a/gwc|1\nU|https://b/gwc|1\nU|https://b/gwc|2\n",
        );
        let name = "acme".to_owned();
        let address = "hub.example:4444".to_owned();
        assert_eq!(listing.hubs, [ListedHub { name, address, age: Duration::from_secs(7) }]);
        assert_eq!(listing.caches, ["https://b/gwc"]);
    }

    #[test]
    fn a_listing_is_limited_whatever_was_sent() {
        let reply: String = (0..99).map(|n| format!("H|a:1|0|h{n}\nU|https://c{n}/|0\n")).collect();
        let listing = Listing::parse(&reply);
        assert_eq!((listing.hubs.len(), listing.caches.len()), (MAX_HUBS, MAX_CACHES));
    }
}
