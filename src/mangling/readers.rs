//! The readers of text and files, on damaged input: none panics, and what one takes it can write
//! and read again. The peer wire, the trackers and the overlay have such tests beside them.

use std::fmt::Display;
use std::str::FromStr;
use std::time::Duration;

use axep_certs::{Invitation, Role};

use crate::feed::{Feed, opml};
use crate::fixture::Network;
use crate::mangling::Mangler;
use crate::object::{Axoid, Grant};
use crate::swarm::{Magnet, TorrentFile};

/// Has `read` judge damaged copies of `valid`. It says whether it took one.
fn damage(valid: &[u8], read: impl Fn(&[u8]) -> bool) {
    assert!(read(valid));
    let (mut mangler, rounds) = Mangler::new(3000);
    assert!(rounds.filter(|_| !read(&mangler.bytes(valid))).count() > 100);
}

fn damage_text<T: FromStr + Display>(valid: &str) {
    damage(valid.as_bytes(), |bytes| {
        let written = |text: &str| text.parse::<T>().ok().map(|read| read.to_string());
        let once = written(&String::from_utf8_lossy(bytes));
        assert_eq!(once.as_deref().and_then(written), once);
        once.is_some()
    });
}

#[test]
fn an_invitation() {
    let (hub, day) = (Network::new().member("hub", Role::Hub), Duration::from_secs(86_400));
    let invitation = Invitation::new(&hub, "studio", Role::Leaf, "[::1]:4444", day).unwrap();
    damage_text::<Invitation>(&invitation.to_string());
}

#[test]
fn an_axoid_a_grant_and_a_magnet_link() {
    damage_text::<Axoid>(&Axoid::derived("studio", "film").to_string());
    damage_text::<Grant>("play,price=0.99,currency=EUR,territory=IT|FR,until=2027-12-31");
    let rest = "dn=a%20b&xl=9&tr=udp%3A%2F%2F127.0.0.1%3A1&ws=http://[::1]/a&x.pe=127.0.0.1:1";
    damage_text::<Magnet>(&format!("magnet:?xt=urn:btih:{}&{rest}", "ab".repeat(20)));
}

#[test]
fn a_torrent_file() {
    let valid = format!(
        "d13:announce-listll18:http://127.0.0.1/aee4:infod13:axep manifestd6:sha25664:{}4:sums8:\
         01234567e5:filesld6:lengthi2e4:pathl1:a1:xeed4:attr1:p6:lengthi3e4:pathl1:beee4:name1:t\
         12:piece lengthi9e6:pieces20:01234567890123456789e8:url-listl13:http://[::1]/ee",
        "d".repeat(64)
    );
    damage(valid.as_bytes(), |bytes| {
        let Ok(read) = TorrentFile::parse(bytes) else { return false };
        let again = TorrentFile::parse(&read.to_bytes()).unwrap();
        assert_eq!(again.magnet().to_string(), read.magnet().to_string());
        true
    });
}

#[test]
fn a_list_of_feeds_and_a_channels_path() {
    let xml = "<?xml version='1.0'?><opml><body>\n<outline text='a &amp; b' \
               xmlUrl='http://127.0.0.1/' axepChannel='/feeds/a'/></body></opml>";
    damage(xml.as_bytes(), |bytes| opml::read(&String::from_utf8_lossy(bytes)).is_ok());
    damage(b"/feeds?q=title%3A%22a+b%22+OR+date%3C2000", |bytes| {
        let target = |text: &str| Feed::from_target(text).map(|feed| feed.target());
        let once = target(&String::from_utf8_lossy(bytes));
        assert_eq!(once.as_deref().and_then(target), once);
        once.is_some()
    });
}
