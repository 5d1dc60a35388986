//! Query strings and bencoded replies of HTTP trackers: BEP 3, 7, 23 and 48.
//!
//! Values in a query are bytes, not text, so the usual form decoders do not fit.

use std::io::Write;
use std::net::SocketAddr;
use std::time::Duration;

use axep_core::object::InfoHash;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};

use super::announce::{
    Announce, AnnounceEvent, AnnounceResponse, Family, PeerContact, SwarmCounts, TrackerRefusal,
};
use crate::bencode::Value;

/// All but RFC 3986's unreserved characters. Trackers disagree on what a bare `+` means.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

/// Taken if a reply names no interval. It is what most trackers ask for.
const DEFAULT_INTERVAL: u64 = 30 * 60;

const EVENTS: [(AnnounceEvent, &str); 3] = [
    (AnnounceEvent::Started, "started"),
    (AnnounceEvent::Completed, "completed"),
    (AnnounceEvent::Stopped, "stopped"),
];

/// How a reply lists peers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PeerListFormat {
    Compact,
    Dictionaries { ids: bool },
}

/// An announce as a tracker reads it.
#[derive(Debug, PartialEq, Eq)]
pub struct HttpAnnounce {
    pub announce: Announce,
    pub wanted: Option<usize>,
    pub form: PeerListFormat,
}

fn pairs(query: &str) -> impl Iterator<Item = (&str, &str)> {
    query.split('&').filter_map(|pair| pair.split_once('='))
}

/// Exactly 20 bytes, of which a bare `+` is `plus`.
fn twenty_bytes(value: &str, plus: u8) -> Option<[u8; 20]> {
    let mut bytes = [0; 20];
    let mut length = 0;
    for (index, part) in value.split('+').enumerate() {
        for byte in (index > 0).then_some(plus).into_iter().chain(percent_decode_str(part)) {
            *bytes.get_mut(length)? = byte;
            length += 1;
        }
    }
    (length == bytes.len()).then_some(bytes)
}

/// A form encoder writes the byte 0x20 as `+`, while other clients leave 0x2B as it is. The second
/// is meant if the value has a `%20` too, or if only that reading names a swarm that is `tracked`.
fn info_hash(value: &str, tracked: impl Fn(&InfoHash) -> bool) -> Option<InfoHash> {
    let as_form = InfoHash(twenty_bytes(value, b' ')?);
    if !value.contains('+') {
        return Some(as_form);
    }
    let literal = InfoHash(twenty_bytes(value, b'+')?);
    let is_literal = value.contains("%20") || (tracked(&literal) && !tracked(&as_form));
    Some(if is_literal { literal } else { as_form })
}

impl HttpAnnounce {
    /// Reads a query. Whatever address it claims is ignored.
    pub fn parse(query: &str, tracked: impl Fn(&InfoHash) -> bool) -> Result<Self, TrackerRefusal> {
        let mut hash = None;
        let mut peer_id = None;
        let mut port = None;
        let mut wanted = None;
        // A client that does not know the size yet leaves `left` out, or says -1. It is no seed.
        let mut uploaded = 0;
        let mut downloaded = 0;
        let mut left = u64::MAX;
        let mut event = AnnounceEvent::None;
        let mut key = 0;
        let mut compact = true;
        let mut ids = true;
        for (name, value) in pairs(query) {
            match name {
                "info_hash" => hash = info_hash(value, &tracked),
                "peer_id" => peer_id = twenty_bytes(value, b' '),
                "port" => port = value.parse().ok(),
                "uploaded" => uploaded = value.parse().unwrap_or(uploaded),
                "downloaded" => downloaded = value.parse().unwrap_or(downloaded),
                "left" => left = value.parse().unwrap_or(left),
                "event" => event = EVENTS.iter().find(|e| e.1 == value).map_or(event, |e| e.0),
                "key" => key = u32::from_str_radix(value, 16).unwrap_or(key),
                "numwant" => wanted = value.parse().ok(),
                "compact" => compact = value != "0",
                "no_peer_id" => ids = value == "0",
                _ => {}
            }
        }
        let info_hash = hash.ok_or(TrackerRefusal::Malformed("info_hash"))?;
        let peer_id = peer_id.ok_or(TrackerRefusal::Malformed("peer_id"))?;
        let port = port.ok_or(TrackerRefusal::Malformed("port"))?;
        let announce =
            Announce { info_hash, peer_id, key, port, uploaded, downloaded, left, event };
        let form =
            if compact { PeerListFormat::Compact } else { PeerListFormat::Dictionaries { ids } };
        Ok(Self { announce, wanted, form })
    }
}

/// The info-hashes that a scrape asks about.
pub fn scraped_hashes(
    query: &str,
    tracked: impl Fn(&InfoHash) -> bool,
) -> impl Iterator<Item = Result<InfoHash, TrackerRefusal>> {
    let values = pairs(query).filter(|(name, _)| *name == "info_hash");
    values.map(move |(_, value)| {
        info_hash(value, &tracked).ok_or(TrackerRefusal::Malformed("info_hash"))
    })
}

/// The query of an announce that asks for `wanted` peers in compact form.
pub fn announce_query(announce: &Announce, wanted: usize) -> String {
    let Announce { key, port, .. } = announce;
    let [hash, id] = [&announce.info_hash.0, &announce.peer_id].map(|b| percent_encode(b, ESCAPED));
    // Trackers read these as signed numbers.
    let [uploaded, downloaded, left] = [announce.uploaded, announce.downloaded, announce.left]
        .map(|amount| i64::try_from(amount).unwrap_or(i64::MAX));
    let event = EVENTS.iter().find(|(event, _)| *event == announce.event);
    let event = event.map(|(_, name)| format!("&event={name}")).unwrap_or_default();
    format!(
        "info_hash={hash}&peer_id={id}&port={port}&uploaded={uploaded}&downloaded={downloaded}\
         &left={left}&key={key:08X}&numwant={wanted}&compact=1{event}"
    )
}

/// Appends formatted text, which cannot fail on a vector.
macro_rules! put {
    ($out:expr, $($format:tt)+) => {{
        let _ = write!($out, $($format)+);
    }};
}

pub fn put_announced(
    out: &mut Vec<u8>,
    interval: u32,
    SwarmCounts { seeds, leeches, .. }: SwarmCounts,
    peers: &[PeerContact],
    form: PeerListFormat,
) {
    put!(out, "d8:completei{seeds}e10:incompletei{leeches}e8:intervali{interval}e");
    match form {
        PeerListFormat::Compact => {
            for (key, family) in [("5:peers", Family::V4), ("6:peers6", Family::V6)] {
                let listed = peers.iter().filter(|peer| Family::of(peer.ip) == family);
                let length = listed.clone().count() * family.compact_size();
                if length > 0 || family == Family::V4 {
                    put!(out, "{key}{length}:");
                    for peer in listed {
                        peer.put_compact(out);
                    }
                }
            }
        }
        PeerListFormat::Dictionaries { ids } => {
            put!(out, "5:peersl");
            for PeerContact { ip, port, id } in peers {
                let ip = ip.to_string();
                put!(out, "d2:ip{}:{ip}", ip.len());
                if ids {
                    put!(out, "7:peer id20:");
                    out.extend_from_slice(id);
                }
                put!(out, "4:porti{port}ee");
            }
            out.push(b'e');
        }
    }
    out.push(b'e');
}

/// Appends the reply to a scrape. Bencode wants `swarms` in the order of their info-hashes.
pub fn put_scraped(out: &mut Vec<u8>, swarms: impl Iterator<Item = (InfoHash, SwarmCounts)>) {
    put!(out, "d5:filesd");
    for (hash, SwarmCounts { seeds, leeches, downloads }) in swarms {
        put!(out, "20:");
        out.extend_from_slice(&hash.0);
        put!(out, "d8:completei{seeds}e10:downloadedi{downloads}e10:incompletei{leeches}ee");
    }
    put!(out, "ee");
}

pub fn put_refusal(out: &mut Vec<u8>, refusal: TrackerRefusal) {
    let reason = refusal.to_string();
    put!(out, "d14:failure reason{}:{reason}e", reason.len());
}

/// A tracker's answer to an announce, or its reason for refusing, if `body` is either.
pub fn parse_reply(body: &[u8]) -> Option<Result<AnnounceResponse, &[u8]>> {
    let (reply, _) = Value::split(body.trim_ascii_start())?;
    if let Some(reason) = reply.get("failure reason") {
        return reason.bytes().map(Err);
    }
    let seconds = |key| reply.get(key).and_then(Value::int::<u64>);
    let interval = seconds("interval");
    let v4 = reply.get("peers");
    let v6 = reply.get("peers6");
    if interval.is_none() && v4.is_none() && v6.is_none() {
        return None;
    }
    let interval = interval.unwrap_or(DEFAULT_INTERVAL).max(seconds("min interval").unwrap_or(0));
    let mut peers = Vec::new();
    for (list, family) in [(v4, Family::V4), (v6, Family::V6)] {
        peers.extend(family.read_compact(list.and_then(Value::bytes).unwrap_or_default()));
        peers.extend(list.and_then(Value::list).into_iter().flatten().filter_map(dictionary_peer));
    }
    Some(Ok(AnnounceResponse { interval: Duration::from_secs(interval), peers }))
}

/// A peer that is given by a host name is left out: an untrusted tracker must not choose what we
/// look up.
fn dictionary_peer(peer: Value<'_>) -> Option<SocketAddr> {
    let ip = str::from_utf8(peer.get("ip")?.bytes()?).ok()?.trim_matches(['[', ']']);
    Some(SocketAddr::new(ip.parse().ok()?, peer.get("port")?.int()?))
}
