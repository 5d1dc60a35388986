//! The AXEPTool message: a 42-byte big-endian header and a payload.

use std::fmt;

use bytes::{Buf, BufMut, Bytes};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use super::LinkError;

const HEADER_BYTES: usize = 42;

/// The largest payload: a summary at its limit, with room to spare.
pub const MAX_PAYLOAD_BYTES: u64 = 16 << 20;

/// Memory is taken as bytes arrive, beyond this much, and not on the header's word.
const FIRST_ALLOCATION: u64 = 64 << 10;

/// What a message asks for or tells.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Function(pub u64);

macro_rules! functions {
    ($($(#[$doc:meta])* $name:ident = $number:literal;)*) => {
        impl Function {
            $($(#[$doc])* pub const $name: Self = Self($number);)*

            /// Every function, with its name.
            #[cfg(test)]
            pub const ALL: &[(&str, Self)] = &[$((stringify!($name), Self::$name)),*];
        }
    };
}

functions! {
    /// Who takes part in the network.
    WHO = 0x0;
    /// Text that comes back as it went.
    ECHO = 0x2;
    /// Nothing, answered by nothing.
    TEST = 0x8;
    /// A search.
    AX_QUERY = 0xFFFF_0000;
    /// A leaf's records, for its hub to hold under a lease.
    AX_INDEX = 0xFFFF_0001;
    /// A leaf's withdrawals.
    AX_UNPUBLISH = 0xFFFF_0002;
    /// A further term for a lease.
    AX_RENEWLEASE = 0xFFFF_0003;
    /// The first message on a link.
    HELLO = 0xFFFF_0100;
    /// Hubs that a leaf may link to.
    HUBS = 0xFFFF_0101;
    /// A hub's links and the revision of its summary.
    ADVERT = 0xFFFF_0102;
    /// A hub's whole summary.
    SUMMARY = 0xFFFF_0103;
    /// The swarms that a member is in.
    ANNOUNCE = 0xFFFF_0104;
    /// The members in a swarm.
    PEERS = 0xFFFF_0105;
    /// The latest records of an object or a publisher.
    HISTORY = 0xFFFF_0106;
    /// The part of an absent leaf's log that a hub has missed.
    CATCH_UP = 0xFFFF_0107;
    /// A hub's own record of some content.
    BORROW = 0xFFFF_0108;
    /// What a member follows.
    WATCH = 0xFFFF_0109;
    /// Which of that may have news.
    HINT = 0xFFFF_010A;
    /// A sign of life on a link over TCP.
    KEEP_ALIVE = 0xFFFF_0230;
    /// Why a link over TCP ends.
    CLOSE = 0xFFFF_0231;
    /// A member is to connect back to the caller.
    CALL = 0xFFFF_0232;
    /// A stream to a member, through its hub.
    RELAY = 0xFFFF_0233;
    /// Whether a hub can dial the caller.
    PROBE = 0xFFFF_0234;
    /// A hub passes a CALL or a RELAY on to the member that is wanted.
    CALL_BACK = 0xFFFF_0235;
    /// The CALL_BACK for which a member has dialled.
    ANSWER = 0xFFFF_0236;
    /// A member's next certificate.
    RECERTIFY = 0xFFFF_0110;
    /// The authority's revocation list.
    REVOCATIONS = 0xFFFF_0210;
}

impl fmt::Debug for Function {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:#x}", self.0)
    }
}

/// Whether a message expects or gives an answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// It stands alone.
    Generic = 0,
    /// It expects a response.
    Request = 1,
    /// It answers the request in `request_id`.
    Response = 2,
}

/// One message.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Frame {
    /// Random, and kept when hubs pass the message on.
    pub id: u64,
    /// The id of the request that a response answers, else 0.
    pub request_id: u64,
    /// What the message is about.
    pub function: Function,
    /// Whether it expects or gives an answer.
    pub kind: Kind,
    /// Its content, which the function defines.
    pub payload: Bytes,
}

impl Frame {
    /// A message that stands alone.
    pub fn generic(id: u64, function: Function, payload: Bytes) -> Self {
        Self { id, request_id: 0, function, kind: Kind::Generic, payload }
    }

    /// A message that expects a response.
    pub fn request(id: u64, function: Function, payload: Bytes) -> Self {
        Self { kind: Kind::Request, ..Self::generic(id, function, payload) }
    }

    /// The response to the request `request_id`.
    pub fn response(id: u64, request_id: u64, function: Function, payload: Bytes) -> Self {
        Self { id, request_id, function, kind: Kind::Response, payload }
    }

    /// The response to this request.
    pub fn reply(&self, payload: Bytes) -> Self {
        Self::response(rand::random(), self.id, self.function, payload)
    }

    /// Bytes on the wire.
    pub fn wire_len(&self) -> usize {
        HEADER_BYTES + self.payload.len()
    }

    pub(super) async fn write(&self, to: &mut (impl AsyncWrite + Unpin)) -> Result<(), LinkError> {
        let mut header = [0; HEADER_BYTES];
        let mut fields = &mut header[..];
        fields.put_u64(self.id);
        fields.put_u64(self.request_id);
        fields.put_u64(self.function.0);
        fields.put_u64(0);
        fields.put_u16(self.kind as u16);
        fields.put_u64(self.payload.len() as u64);
        to.write_all(&header).await?;
        Ok(to.write_all(&self.payload).await?)
    }

    /// Reads a frame whose payload has at most `most` bytes.
    pub(super) async fn read(
        from: &mut (impl AsyncRead + Unpin),
        most: u64,
    ) -> Result<Self, LinkError> {
        let mut header = [0; HEADER_BYTES];
        from.read_exact(&mut header).await?;
        let mut fields = &header[..];
        let (id, request_id) = (fields.get_u64(), fields.get_u64());
        let (function, _reserved) = (Function(fields.get_u64()), fields.get_u64());
        let kind = match fields.get_u16() {
            0 => Kind::Generic,
            1 => Kind::Request,
            2 => Kind::Response,
            other => return Err(LinkError::Protocol(format!("unknown message type {other}"))),
        };
        let length = fields.get_u64();
        if length > most {
            let cause = format!("a payload of {length} bytes is over {most}");
            return Err(LinkError::Protocol(cause));
        }
        let mut payload = Vec::with_capacity(length.min(FIRST_ALLOCATION) as usize);
        if from.take(length).read_to_end(&mut payload).await? as u64 != length {
            return Err(LinkError::Closed("in the middle of a message".into()));
        }
        Ok(Self { id, request_id, function, kind, payload: payload.into() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn written() -> (Frame, Vec<u8>) {
        let frame = Frame::response(0x0102_0304_0506_0708, 9, Function::AX_INDEX, "hi".into());
        let mut bytes = Vec::new();
        frame.write(&mut bytes).await.unwrap();
        (frame, bytes)
    }

    #[tokio::test]
    async fn the_header_is_42_bytes_big_endian() {
        let (frame, bytes) = written().await;
        let fields = [
            "0102030405060708",
            "0000000000000009",
            "00000000ffff0001",
            "0000000000000000",
            "0002",
            "0000000000000002",
        ];
        assert_eq!(data_encoding::HEXLOWER.encode(&bytes[..42]), fields.concat());
        assert_eq!(&bytes[42..], b"hi");
        assert_eq!(Frame::read(&mut &bytes[..], 9).await.unwrap(), frame);
    }

    #[tokio::test]
    async fn a_bad_type_a_huge_length_and_a_cut_payload_are_refused() {
        for (at, byte, cause) in [(33, 7, "type 7"), (34, 1, "is over"), (41, 3, "middle")] {
            let (_, mut bytes) = written().await;
            bytes[at] = byte;
            let error = Frame::read(&mut &bytes[..], 9).await.unwrap_err().to_string();
            assert!(error.contains(cause), "{error}");
        }
    }
}
