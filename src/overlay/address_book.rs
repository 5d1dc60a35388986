//! What a node remembers in order to follow a hub that moves, and what a hub remembers in order to
//! be followed.
//!
//! The configuration names hubs and WebCaches by address. The book adds the name of the hub at each
//! of those, because a name survives a move. Every address here is only a hint: whoever answers
//! there still has to present a certificate.

use std::collections::BTreeMap;
use std::path::Path;

use serde::{Deserialize, Serialize};
use url::Url;

/// A hub forgets the address of a member that has not been linked for this many days.
const MEMBER_MEMORY_DAYS: i64 = 90;

/// The contents of `address-book.json`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct AddressBook {
    /// By each `HOST:PORT` in `hubs` and `webcaches`. It is `None` until the hub there is known.
    configured: BTreeMap<String, Option<ConfiguredHub>>,
    /// The address that a hub has said it moves to, by its name, until it is linked there.
    announced: BTreeMap<String, String>,
    /// On a hub: its leaves and consumers, by name.
    members: BTreeMap<String, KnownMember>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct ConfiguredHub {
    name: String,
    /// Where it was last seen, unless that is the configured address.
    seen_at: Option<String>,
    /// Whether its WebCache last answered there, and not at the configured address.
    has_moved: bool,
}

/// A member that has been linked to this hub.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct KnownMember {
    /// Where it listens.
    pub address: String,
    /// Where this hub was when the member last heard from it.
    pub hub_address: String,
    /// When it was last linked, in days since 1970.
    pub day: i64,
}

/// The `HOST:PORT` of a WebCache.
pub fn webcache_address(url: &str) -> Option<String> {
    let url = Url::parse(url).ok()?;
    Some(format!("{}:{}", url.host_str()?, url.port_or_known_default()?))
}

impl AddressBook {
    /// Reads the file. One that is missing or damaged counts as empty, and is filled again.
    pub fn read(path: &Path) -> Self {
        serde_json::from_slice(&std::fs::read(path).unwrap_or_default()).unwrap_or_default()
    }

    /// Sets the addresses that the configuration names.
    pub fn configure(&mut self, addresses: impl IntoIterator<Item = String>) {
        let before = std::mem::take(&mut self.configured);
        let known = |address: String| (address.clone(), before.get(&address).cloned().flatten());
        self.configured.extend(addresses.into_iter().map(known));
    }

    /// Notes that another member lists the hub `name` at `address`. Returns whether that is news.
    pub fn handle_listing(&mut self, name: &str, address: &str) -> bool {
        let Some(unknown @ None) = self.configured.get_mut(address) else { return false };
        *unknown = Some(ConfiguredHub { name: name.to_owned(), seen_at: None, has_moved: false });
        true
    }

    /// Notes that the hub `name` is at `address`, as a link or its own advert shows. Returns
    /// whether that is news.
    pub fn locate(&mut self, name: &str, address: &str) -> bool {
        let before = self.configured.clone();
        if let Some(hub) = self.configured.get_mut(address) {
            *hub = Some(ConfiguredHub { name: name.to_owned(), seen_at: None, has_moved: false });
        }
        for (configured, hub) in &mut self.configured {
            if let Some(hub) = hub.as_mut().filter(|hub| hub.name == name && configured != address)
            {
                hub.seen_at = Some(address.to_owned());
            }
        }
        self.configured != before
    }

    /// Notes where a hub says that it moves to, or that it stays. Returns whether that is news.
    pub fn announce(&mut self, name: &str, address: Option<&str>) -> bool {
        let before = match address {
            Some(address) => self.announced.insert(name.to_owned(), address.to_owned()),
            None => self.announced.remove(name),
        };
        before.as_deref() != address
    }

    /// The addresses that hubs have announced, each with the hub's name.
    pub fn announced(&self) -> impl Iterator<Item = (&str, &str)> {
        self.announced.iter().map(|(name, address)| (&**name, &**address))
    }

    /// The name of the hub that has been found at a configured address.
    pub fn hub_at(&self, configured: &str) -> Option<&str> {
        Some(&self.configured.get(configured)?.as_ref()?.name)
    }

    /// Where the hub of a configured address was last seen, if that is elsewhere.
    pub fn other_address(&self, configured: &str) -> Option<&str> {
        self.configured.get(configured)?.as_ref()?.seen_at.as_deref()
    }

    /// The URL of a configured WebCache at its hub's [other address](Self::other_address).
    pub fn moved_webcache(&self, url: &str) -> Option<String> {
        let address = self.other_address(&webcache_address(url)?)?;
        Some(format!("https://{address}{}", Url::parse(url).ok()?.path()))
    }

    /// The URL at which a configured WebCache last answered, and another to try if that fails.
    pub fn webcache_urls(&self, url: &str) -> (String, Option<String>) {
        let hub = webcache_address(url).and_then(|at| self.configured.get(&at)?.as_ref());
        match self.moved_webcache(url) {
            Some(moved) if hub.is_some_and(|hub| hub.has_moved) => (moved, Some(url.to_owned())),
            moved => (url.to_owned(), moved),
        }
    }

    /// Notes the URL at which a configured WebCache has answered.
    pub fn handle_webcache_answer(&mut self, url: &str, answered_at: &str) {
        if let Some(hub) =
            webcache_address(url).and_then(|at| self.configured.get_mut(&at)?.as_mut())
        {
            hub.has_moved = answered_at != url;
        }
    }

    /// The members that have been linked to this hub, by name.
    pub fn members(&self) -> &BTreeMap<String, KnownMember> {
        &self.members
    }

    /// Stores what is known of a member. Returns whether that is news.
    pub fn set_member(&mut self, name: &str, member: KnownMember) -> bool {
        self.members.insert(name.to_owned(), member.clone()) != Some(member)
    }

    /// Forgets the members that have been away for too long. Returns whether there were any.
    pub fn expire_members(&mut self, today: i64) -> bool {
        let before = self.members.len();
        self.members.retain(|_, member| today.saturating_sub(member.day) <= MEMBER_MEMORY_DAYS);
        self.members.len() < before
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const OLD: &str = "https://old.example/gwc";
    const NEW: &str = "https://[2001:db8::1]:4444/gwc";

    fn book() -> AddressBook {
        let mut book = AddressBook::default();
        book.configure(webcache_address(OLD));
        assert!(book.handle_listing("acme", "old.example:443"));
        book
    }

    #[test]
    fn a_webcache_follows_its_own_hub_and_is_asked_first_where_it_last_answered() {
        let mut book = book();
        assert!(!book.handle_listing("other", "old.example:443") && !book.locate("other", "a:1"));
        assert_eq!(book.webcache_urls(OLD), (OLD.into(), None));
        assert!(book.locate("acme", "[2001:db8::1]:4444"));
        assert_eq!(book.webcache_urls(OLD), (OLD.into(), Some(NEW.into())));
        book.handle_webcache_answer(OLD, NEW);
        book.configure(["old.example:443", "old.example:443"].map(String::from));
        assert_eq!(book.webcache_urls(OLD), (NEW.into(), Some(OLD.into())));
        assert!(book.locate("acme", "old.example:443"));
        assert_eq!(book.webcache_urls(OLD), (OLD.into(), None));
    }

    #[test]
    fn a_hub_that_takes_over_a_configured_address_replaces_the_one_that_left() {
        let mut book = book();
        book.locate("acme", "new.example:1");
        book.locate("other", "old.example:443");
        assert!(!book.locate("acme", "newer.example:1"));
        assert_eq!(
            (book.hub_at("old.example:443"), book.moved_webcache(OLD)),
            (Some("other"), None)
        );
    }

    #[test]
    fn a_member_is_forgotten_after_90_days() {
        let mut book = book();
        book.set_member(
            "studio",
            KnownMember { address: "a:1".into(), hub_address: "b:1".into(), day: 10 },
        );
        assert!(!book.expire_members(100) && book.expire_members(101));
    }
}
