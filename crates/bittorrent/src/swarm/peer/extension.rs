//! The payloads of extended messages: the handshake of BEP 10 and the metadata exchange of BEP 9.

use crate::bencode::{Value, put_bytes, put_entry};
use crate::swarm::peer::wire::ProtocolViolation;

/// The extended message that carries a [`ExtensionHandshake`].
pub const HANDSHAKE_ID: u8 = 0;
/// The extended message under which we receive an [`MetadataMessage`].
pub const METADATA_ID: u8 = 1;
/// The extended message under which we receive a peer exchange (BEP 11).
pub const PEX_ID: u8 = 2;
/// The most characters that are kept of a peer's client name.
const MAX_CLIENT: usize = 40;
/// BEP 9 moves the info dictionary in parts of this size.
pub const METADATA_PART_BYTES: usize = 16 * 1024;

const MALFORMED: ProtocolViolation = ProtocolViolation("sent a malformed extended message");

/// An extension handshake. It may be repeated, and then names only what changes.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct ExtensionHandshake {
    /// The id under which the sender receives an [`MetadataMessage`]; zero turns that off.
    pub metadata_id: Option<u8>,
    /// The length of the info dictionary, if the sender has it.
    pub metadata_size: Option<usize>,
    /// How many requests the sender queues.
    pub request_queue: Option<usize>,
    /// The id under which the sender receives a peer exchange; zero turns that off.
    pub pex_id: Option<u8>,
    /// The port at which the sender listens.
    pub port: Option<u16>,
    /// The sender's client name and version.
    pub client: Option<String>,
    /// Whether the sender asks a super-seed to show it all pieces. Only axep knows this key.
    pub no_super_seeding: bool,
}

impl ExtensionHandshake {
    /// The payload to send.
    pub fn encode(&self) -> Vec<u8> {
        let mut out = b"d1:md".to_vec();
        for (key, id) in [("ut_metadata", self.metadata_id), ("ut_pex", self.pex_id)] {
            if let Some(id) = id {
                put_entry(&mut out, key, id.into());
            }
        }
        let port = self.port.map(usize::from);
        out.push(b'e');
        for (key, value) in [
            ("metadata_size", self.metadata_size),
            ("no_super_seeding", self.no_super_seeding.then_some(1)),
            ("p", port),
            ("reqq", self.request_queue),
        ] {
            if let Some(value) = value {
                put_entry(&mut out, key, value as u64);
            }
        }
        if let Some(client) = &self.client {
            out.extend(b"1:v");
            put_bytes(&mut out, client.as_bytes());
        }
        out.push(b'e');
        out
    }

    /// Reads a payload.
    pub fn decode(payload: &[u8]) -> Result<Self, ProtocolViolation> {
        let (handshake, _) = Value::split(payload).ok_or(MALFORMED)?;
        Ok(Self {
            metadata_id: handshake.get("m").and_then(|ids| ids.get("ut_metadata")?.int()),
            metadata_size: handshake.get("metadata_size").and_then(Value::int),
            request_queue: handshake.get("reqq").and_then(Value::int),
            pex_id: handshake.get("m").and_then(|ids| ids.get("ut_pex")?.int()),
            port: handshake.get("p").and_then(Value::int).filter(|&port| port != 0),
            client: handshake.get("v").and_then(Value::bytes).map(sanitize_client_name),
            no_super_seeding: handshake.get("no_super_seeding").and_then(Value::int) == Some(1u8),
        })
    }
}

/// Truncates a client name and removes anything that could inject terminal escape sequences.
pub fn sanitize_client_name(name: &[u8]) -> String {
    let is_plain = |c: &char| c.is_alphanumeric() || c.is_ascii_graphic() || *c == ' ';
    String::from_utf8_lossy(name).chars().filter(is_plain).take(MAX_CLIENT).collect()
}

/// A message about one part of the info dictionary.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MetadataMessage<'a> {
    Request(u32),
    Data { part: u32, total: usize, bytes: &'a [u8] },
    Reject(u32),
}

impl<'a> MetadataMessage<'a> {
    /// The payload to send.
    pub fn encode(self) -> Vec<u8> {
        let (kind, part, data) = match self {
            Self::Request(part) => (0, part, None),
            Self::Data { part, total, bytes } => (1, part, Some((total, bytes))),
            Self::Reject(part) => (2, part, None),
        };
        let mut out = b"d".to_vec();
        put_entry(&mut out, "msg_type", kind);
        put_entry(&mut out, "piece", part.into());
        if let Some((total, _)) = data {
            put_entry(&mut out, "total_size", total as u64);
        }
        out.push(b'e');
        out.extend_from_slice(data.map_or(&[], |(_, bytes)| bytes));
        out
    }

    /// Decodes a payload. An unknown message type gives `None`, because BEP 9 says to ignore it.
    pub fn decode(payload: &'a [u8]) -> Result<Option<Self>, ProtocolViolation> {
        let (head, bytes) = Value::split(payload).ok_or(MALFORMED)?;
        let number = |key| head.get(key).and_then(Value::int::<u32>).ok_or(MALFORMED);
        Ok(match number("msg_type")? {
            0 => Some(Self::Request(number("piece")?)),
            1 => {
                let part = number("piece")?;
                let total = number("total_size")? as usize;
                Some(Self::Data { part, total, bytes })
            }
            2 => Some(Self::Reject(number("piece")?)),
            _ => None,
        })
    }
}
