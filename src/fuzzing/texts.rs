//! Fuzz targets of the short texts that people paste: what is read can be written and read again.

use std::fmt::{Debug, Display};
use std::str::FromStr;
use std::time::Duration;

use axep_bittorrent::swarm::Magnet;
use axep_certs::{Invitation, Role};
use axep_core::fixture::TestNetwork;
use axep_core::object::{Axoid, Digest, Grant};
use data_encoding::BASE32_NOPAD;

use crate::subscriptions::feed::{Feed, opml};

const INVITATION_PREFIX: &str = "axep1-";
const CHECKSUM_BYTES: usize = 4;

/// Parses `text`, and asserts that the value survives printing and parsing again.
fn round_trip<T: FromStr + Display + PartialEq + Debug>(text: &str) -> Option<T> {
    let read: T = text.parse().ok()?;
    assert_eq!(read.to_string().parse().ok().as_ref(), Some(&read));
    Some(read)
}

pub fn magnets() -> Vec<Vec<u8>> {
    let rest = "dn=a%20b&xl=9&tr.1=udp%3A%2F%2F127.0.0.1%3A1&ws=http://[::1]/a&x.pe=127.0.0.1:1";
    let link = |hash: String| format!("magnet:?xt=urn:btih:{hash}&{rest}").into_bytes();
    vec![link("ab".repeat(20)), link("A7".repeat(16))]
}

pub fn magnet(bytes: &[u8]) -> bool {
    round_trip::<Magnet>(&String::from_utf8_lossy(bytes)).is_some()
}

/// Seeds: an invitation line, and the bytes that it encodes.
pub fn invitations() -> Vec<Vec<u8>> {
    let hub = TestNetwork::new().member("hub", Role::Hub);
    let day = Duration::from_secs(86_400);
    let line = Invitation::new(&hub, "studio", Role::Leaf, "[::1]:4444", day).unwrap().to_string();
    let base32 = line[INVITATION_PREFIX.len()..].to_ascii_uppercase();
    let inside = BASE32_NOPAD.decode(base32.as_bytes()).unwrap();
    vec![line.into_bytes(), inside[..inside.len() - CHECKSUM_BYTES].to_vec()]
}

/// Anybody can compute the checksum, so the input is also tried inside a line that has a valid one.
pub fn invitation(bytes: &[u8]) -> bool {
    let summed = [bytes, &Digest::of(bytes).0[..CHECKSUM_BYTES]].concat();
    let forged = INVITATION_PREFIX.to_owned() + &BASE32_NOPAD.encode(&summed).to_ascii_lowercase();
    let read =
        round_trip::<Invitation>(&String::from_utf8_lossy(bytes)).or_else(|| round_trip(&forged));
    let Some(Invitation { network, name, address, issuer, .. }) = read else { return false };
    assert!([network, name, address, issuer].concat().bytes().all(|byte| byte.is_ascii_graphic()));
    true
}

pub fn names() -> Vec<Vec<u8>> {
    [
        &Axoid::derived("studio", "film").to_string(),
        "play,price=0.99,currency=EUR,territory=IT|FR,until=2027-12-31",
        "/feeds?q=title%3A%22a+b%22+OR+date%3C2000",
        "<?xml version='1.0'?><opml><body>\n<outline text='a &amp; b' \
         xmlUrl='http://127.0.0.1/' axepChannel='/feeds/a'/></body></opml>",
    ]
    .map(Vec::from)
    .into()
}

/// An AXOID, a grant, a channel's path or a list of feeds.
pub fn name(bytes: &[u8]) -> bool {
    let text = String::from_utf8_lossy(bytes);
    let target = |text: &str| Feed::from_target(text).map(|feed| feed.target());
    let channel = target(&text);
    assert_eq!(channel.as_deref().and_then(target), channel);
    channel.is_some()
        | round_trip::<Axoid>(&text).is_some()
        | round_trip::<Grant>(&text).is_some()
        | opml::read(&text).is_ok()
}
