//! The AXEPTool message: a 42-byte big-endian header and a payload.

use std::fmt;

use bytes::Bytes;

/// The length of the header.
pub const HEADER_BYTES: usize = 42;

/// The largest payload: a summary at its limit, with room to spare.
pub const MAX_PAYLOAD_BYTES: u64 = 16 << 20;

/// What a message asks for or tells.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Function(pub u64);

macro_rules! functions {
    ($($(#[$doc:meta])* $name:ident = $number:literal;)*) => {
        impl Function {
            $($(#[$doc])* pub const $name: Self = Self($number);)*

            /// Every function, with its name.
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
}
