//! The tables and bans, on virtual time.

use std::collections::HashSet;
use std::net::{Ipv4Addr, Ipv6Addr};

use super::*;
use crate::tracker::announce::{Family, SwarmCounts, TrackerRefusal};
use crate::tracker::ban::{Ban, Bans};
use crate::tracker::table::*;

const ANY: PeerSelection = PeerSelection { count: 50, family: None, random: 0 };

fn announce(
    table: &mut SwarmTable,
    now: Seconds,
    ip: IpAddr,
    said: Announce,
    selection: PeerSelection,
) -> Vec<SocketAddr> {
    let mut chosen = Vec::new();
    table.announce(now, ip, &said, selection, &mut chosen).unwrap();
    chosen.iter().map(|peer| SocketAddr::new(peer.ip, peer.port)).collect()
}

fn tell(table: &mut SwarmTable, from: &str, said: Announce) -> Vec<SocketAddr> {
    announce(table, 0, ip(from), said, ANY)
}

fn counts(seeds: usize, leeches: usize, downloads: u64) -> Option<SwarmCounts> {
    Some(SwarmCounts { seeds: seeds as u32, leeches: leeches as u32, downloads })
}

fn host(number: usize) -> IpAddr {
    Ipv4Addr::from_bits((10 << 24) + number as u32).into()
}

fn numbered(number: usize) -> InfoHash {
    InfoHash::of(&number.to_be_bytes())
}

#[test]
fn an_announce_returns_the_peers_that_are_useful_to_the_requester() {
    let table = &mut SwarmTable::new(true, INTERVAL);
    tell(table, "10.0.0.1", seed(FILM, 1));
    tell(table, "10.0.0.2", leech(BOOK, 2));
    tell(table, "10.0.0.3", leech(FILM, 0));
    assert_eq!(tell(table, "10.0.0.4", leech(FILM, 4)), [at("10.0.0.1:1")]);
    assert_eq!(tell(table, "10.0.0.5", seed(FILM, 5)), [at("10.0.0.4:4")]);
    assert_eq!(table.scrape(0, &FILM), counts(2, 2, 0));

    tell(table, "10.0.0.9", Announce { event: AnnounceEvent::Stopped, ..seed(FILM, 5) });
    tell(table, "10.0.0.1", Announce { event: AnnounceEvent::Stopped, ..seed(FILM, 1) });
    assert_eq!(tell(table, "10.0.0.4", leech(FILM, 4)), [at("10.0.0.5:5")]);
}

#[test]
fn a_peer_that_starts_with_nothing_left_is_given_seeds() {
    let table = &mut SwarmTable::new(true, INTERVAL);
    tell(table, "10.0.0.1", seed(FILM, 1));
    let starts = Announce { event: AnnounceEvent::Started, ..seed(FILM, 2) };
    assert_eq!(tell(table, "10.0.0.2", starts), [at("10.0.0.1:1")]);
}

#[test]
fn replies_are_full_and_between_them_reach_the_whole_swarm() {
    for (seeds, leeches) in [(1, 300), (300, 1), (300, 300), (30, 21)] {
        let table = &mut SwarmTable::new(true, INTERVAL);
        for number in 0..seeds + leeches {
            let said = if number < leeches { leech(FILM, 1) } else { seed(FILM, 1) };
            announce(table, 0, host(number), said, ANY);
        }
        let mut all = HashSet::new();
        for random in 0..300 {
            let peers =
                announce(table, 0, host(0), leech(FILM, 1), PeerSelection { random, ..ANY });
            assert_eq!(peers.iter().collect::<HashSet<_>>().len(), 50);
            all.extend(peers);
        }
        assert_eq!(all.len(), seeds + leeches - 1);
    }
}

#[test]
fn a_mapped_address_is_ipv4_in_the_tables() {
    let table = &mut SwarmTable::new(true, INTERVAL);
    for from in ["::ffff:10.0.0.1", "10.0.0.1", "2001:db8::1"] {
        tell(table, from, seed(FILM, 1));
    }
    let mut of =
        |family| announce(table, 0, host(9), leech(FILM, 9), PeerSelection { family, ..ANY });
    assert_eq!(of(Some(Family::V4)), [at("10.0.0.1:1")]);
    assert_eq!(of(Some(Family::V6)), [at("[2001:db8::1]:1")]);
    assert_eq!(of(None).len(), 2);
}

#[test]
fn a_silent_peer_expires_and_only_a_listed_swarm_survives_without_peers() {
    let table = &mut SwarmTable::new(true, INTERVAL);
    table.list(FILM);
    tell(table, "10.0.0.1", Announce { event: AnnounceEvent::Completed, ..seed(FILM, 1) });
    tell(table, "10.0.0.1", seed(BOOK, 1));
    assert_eq!(announce(table, 2 * INTERVAL, host(2), leech(FILM, 2), ANY).len(), 1);
    assert_eq!(table.scrape(3 * INTERVAL, &FILM), counts(0, 1, 1));
    assert_eq!(table.scrape(3 * INTERVAL, &BOOK), None);
    assert_eq!(table.scrape(5 * INTERVAL, &FILM), counts(0, 0, 1));
}

#[test]
fn a_download_counts_once() {
    let table = &mut SwarmTable::new(true, INTERVAL);
    let says = |event| Announce { event, ..seed(FILM, 1) };
    tell(table, "10.0.0.1", says(AnnounceEvent::Started));
    tell(table, "10.0.0.2", leech(FILM, 1));
    for event in [
        AnnounceEvent::Completed,
        AnnounceEvent::Completed,
        AnnounceEvent::None,
        AnnounceEvent::Stopped,
    ] {
        tell(table, "10.0.0.2", says(event));
    }
    assert_eq!(table.scrape(0, &FILM), counts(1, 0, 1));

    tell(table, "10.0.0.3", leech(FILM, 1));
    tell(table, "10.0.0.3", says(AnnounceEvent::Stopped));
    tell(table, "10.0.0.4", leech(FILM, 1));
    tell(table, "10.0.0.4", Announce { left: 1, ..says(AnnounceEvent::Stopped) });
    assert_eq!(table.scrape(0, &FILM), counts(1, 0, 2));
}

#[test]
fn one_host_cannot_fill_a_swarm() {
    let table = &mut SwarmTable::new(true, INTERVAL);
    for number in 1..=2 * MAX_HOST_PEERS as u16 {
        tell(table, "10.0.0.1", seed(FILM, number));
        let within_one_64 = Ipv6Addr::new(0x2001, 0xdb8, 0, 1, number, 0, 0, 1);
        announce(table, 0, within_one_64.into(), leech(FILM, 1), ANY);
    }
    tell(table, "10.0.0.2", seed(FILM, 1));
    tell(table, "2001:db8:0:2::1", leech(FILM, 1));
    assert_eq!(table.scrape(0, &FILM), counts(MAX_HOST_PEERS + 1, MAX_HOST_PEERS + 1, 0));
}

#[test]
fn peers_beyond_the_bounds_are_answered_but_not_kept() {
    let table = &mut SwarmTable::new(false, INTERVAL);
    let swarms = MAX_PEERS / MAX_SWARM_PEERS;
    for hash in (0..swarms).map(numbered) {
        table.list(hash);
        for number in 0..=MAX_SWARM_PEERS {
            announce(table, 0, host(number), seed(hash, 1), ANY);
        }
        assert_eq!(tell(table, "192.0.2.1", leech(hash, 1)).len(), 50);
        assert_eq!(table.scrape(0, &hash), counts(MAX_SWARM_PEERS, 0, 0));
    }
    table.list(FILM);
    tell(table, "192.0.2.1", seed(FILM, 1));
    assert_eq!(table.scrape(0, &FILM), counts(0, 0, 0));
    table.unlist(&numbered(0));
    tell(table, "192.0.2.1", seed(FILM, 1));
    assert_eq!(table.scrape(0, &FILM), counts(1, 0, 0));
}

#[test]
fn a_full_table_takes_new_swarms_again_once_old_ones_expire() {
    let table = &mut SwarmTable::new(true, INTERVAL);
    for number in 0..MAX_SWARMS {
        tell(table, "10.0.0.1", seed(numbered(number), 1));
    }
    let mut join = |now| table.announce(now, host(1), &seed(FILM, 1), ANY, &mut Vec::new());
    assert_eq!(join(0), Err(TrackerRefusal::Full));
    assert!(join(3 * INTERVAL).is_ok());
}

#[test]
fn a_ban_is_an_address_a_range_or_an_info_hash() {
    let film = FILM.to_string();
    let rules = [
        "10.1.0.0/16",
        "10.9.9.9/8",
        "192.0.2.7",
        "::ffff:198.51.100.0/120",
        "2001:db8::/32",
        &film,
    ];
    let bans = Bans::new(rules.iter().map(|rule| rule.parse().unwrap()).collect());
    for banned in ["10.200.0.1", "192.0.2.7", "::ffff:192.0.2.7", "198.51.100.9", "2001:db8::5"] {
        assert!(bans.has_address(ip(banned)), "{banned}");
    }
    for free in ["9.255.255.255", "11.0.0.0", "192.0.2.8", "2001:db9::", "::1"] {
        assert!(!bans.has_address(ip(free)), "{free}");
    }
    assert!(bans.has_torrent(&FILM) && !bans.has_torrent(&BOOK));
    assert!(!Bans::new(vec!["::/0".parse().unwrap()]).has_address(ip("::ffff:10.0.0.1")));
    for wrong in ["", "example.org", "10.0.0.0/33", &film[1..]] {
        assert!(wrong.parse::<Ban>().is_err(), "{wrong}");
    }
}
