//! The datagrams of BEP 15. Numbers are big-endian, and bytes after a known message are ignored.

use axep_core::object::InfoHash;

use super::announce::{Announce, AnnounceEvent, PeerContact, SwarmCounts, TrackerRefusal};

/// The magic number that a connect request has in place of a connection id.
const PROTOCOL: u64 = 0x0417_2710_1980;

const CONNECT: u32 = 0;
const ANNOUNCE: u32 = 1;
const SCRAPE: u32 = 2;
const ERROR: u32 = 3;

/// The events, indexed by their number on the wire.
const EVENTS: [AnnounceEvent; 4] =
    [AnnounceEvent::None, AnnounceEvent::Completed, AnnounceEvent::Started, AnnounceEvent::Stopped];

/// Room for more than an Ethernet frame holds.
pub const MAX_DATAGRAM: usize = 2048;

/// The bytes of a datagram that have not been read.
struct FieldReader<'a>(&'a [u8]);

impl FieldReader<'_> {
    fn take<const N: usize>(&mut self) -> Option<[u8; N]> {
        let field;
        (field, self.0) = self.0.split_first_chunk()?;
        Some(*field)
    }

    fn u32(&mut self) -> Option<u32> {
        self.take().map(u32::from_be_bytes)
    }

    fn u64(&mut self) -> Option<u64> {
        self.take().map(u64::from_be_bytes)
    }
}

fn put_numbers<const N: usize>(out: &mut Vec<u8>, numbers: [u32; N]) {
    out.extend_from_slice(numbers.map(u32::to_be_bytes).as_flattened());
}

/// A datagram to a tracker.
#[derive(Debug, PartialEq, Eq)]
pub struct UdpRequest<'a> {
    pub connection: u64,
    pub transaction: u32,
    pub action: UdpAction<'a>,
}

/// What a [`UdpRequest`] asks for.
#[derive(Debug, PartialEq, Eq)]
pub enum UdpAction<'a> {
    Connect,
    /// With the number of peers that are wanted, if one is named.
    Announce(Announce, Option<usize>),
    Scrape(&'a [[u8; 20]]),
}

impl<'a> UdpRequest<'a> {
    pub fn connect(transaction: u32) -> Self {
        Self { connection: PROTOCOL, transaction, action: UdpAction::Connect }
    }

    pub fn parse(datagram: &'a [u8]) -> Option<Self> {
        let mut fields = FieldReader(datagram);
        let connection = fields.u64()?;
        let action = fields.u32()?;
        let transaction = fields.u32()?;
        let action = match action {
            CONNECT if connection == PROTOCOL => UdpAction::Connect,
            ANNOUNCE => {
                let info_hash = InfoHash(fields.take()?);
                let peer_id = fields.take()?;
                let downloaded = fields.u64()?;
                let left = fields.u64()?;
                let uploaded = fields.u64()?;
                // An event of a later extension, such as BEP 21's "paused", is a plain announce.
                let event = EVENTS.get(fields.u32()? as usize).copied().unwrap_or_default();
                let _claimed_address = fields.u32()?;
                let key = fields.u32()?;
                let wanted = usize::try_from(fields.u32()?.cast_signed()).ok();
                let port = u16::from_be_bytes(fields.take()?);
                let announce =
                    Announce { info_hash, peer_id, key, port, uploaded, downloaded, left, event };
                UdpAction::Announce(announce, wanted)
            }
            SCRAPE => UdpAction::Scrape(fields.0.as_chunks().0),
            _ => return None,
        };
        Some(Self { connection, transaction, action })
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let mut out = self.connection.to_be_bytes().to_vec();
        match self.action {
            UdpAction::Connect => put_numbers(&mut out, [CONNECT, self.transaction]),
            UdpAction::Announce(announce, wanted) => {
                put_numbers(&mut out, [ANNOUNCE, self.transaction]);
                out.extend(announce.info_hash.0.iter().chain(&announce.peer_id));
                for amount in [announce.downloaded, announce.left, announce.uploaded] {
                    out.extend(i64::try_from(amount).unwrap_or(i64::MAX).to_be_bytes());
                }
                let event = EVENTS.iter().position(|event| *event == announce.event).unwrap_or(0);
                let wanted = wanted.and_then(|count| count.try_into().ok()).unwrap_or(u32::MAX);
                put_numbers(&mut out, [event as u32, 0, announce.key, wanted]);
                out.extend(announce.port.to_be_bytes());
            }
            UdpAction::Scrape(hashes) => {
                put_numbers(&mut out, [SCRAPE, self.transaction]);
                out.extend_from_slice(hashes.as_flattened());
            }
        }
        out
    }
}

/// A datagram from a tracker, as far as an announcer needs it.
#[derive(Debug, PartialEq, Eq)]
pub enum UdpReply<'a> {
    Connected(u64),
    /// The peers are in compact form, and of the datagram's own family.
    Announced {
        interval: u32,
        peers: &'a [u8],
    },
    Refused(&'a [u8]),
    /// Cut short, or of another kind.
    Unreadable,
}

impl<'a> UdpReply<'a> {
    /// The reply in `datagram`, if it belongs to `transaction`.
    pub fn parse(datagram: &'a [u8], transaction: u32) -> Option<Self> {
        let mut fields = FieldReader(datagram);
        let action = fields.u32()?;
        fields.u32().filter(|answered| *answered == transaction)?;
        let reply = match action {
            CONNECT => fields.u64().map(Self::Connected),
            ANNOUNCE => (fields.u32().zip(fields.take::<8>()))
                .map(|(interval, _counts)| Self::Announced { interval, peers: fields.0 }),
            ERROR => Some(Self::Refused(fields.0)),
            _ => None,
        };
        Some(reply.unwrap_or(Self::Unreadable))
    }
}

pub fn put_connected(out: &mut Vec<u8>, transaction: u32, connection: u64) {
    put_numbers(out, [CONNECT, transaction]);
    out.extend_from_slice(&connection.to_be_bytes());
}

pub fn put_announced(
    out: &mut Vec<u8>,
    transaction: u32,
    interval: u32,
    counts: SwarmCounts,
    peers: &[PeerContact],
) {
    put_numbers(out, [ANNOUNCE, transaction, interval, counts.leeches, counts.seeds]);
    for peer in peers.iter() {
        peer.put_compact(out);
    }
}

pub fn put_scraped(out: &mut Vec<u8>, transaction: u32, swarms: impl Iterator<Item = SwarmCounts>) {
    put_numbers(out, [SCRAPE, transaction]);
    for SwarmCounts { seeds, leeches, downloads } in swarms {
        let downloads = i32::try_from(downloads).unwrap_or(i32::MAX).cast_unsigned();
        put_numbers(out, [seeds, downloads, leeches]);
    }
}

pub fn put_refusal(out: &mut Vec<u8>, transaction: u32, refusal: TrackerRefusal) {
    put_numbers(out, [ERROR, transaction]);
    out.extend_from_slice(refusal.to_string().as_bytes());
}
