//! The AXEPTool message: a 42-byte big-endian header and a payload.

use std::fmt;

use bytes::Bytes;

/// The length of the header.
pub const HEADER_BYTES: usize = 42;

/// The largest payload. It leaves room for a summary of the maximum size.
pub const MAX_PAYLOAD_BYTES: u64 = 16 << 20;

/// The function code of a message, which defines its payload.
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
    /// Lists the members that are online.
    WHO = 0x0;
    /// Returns its payload unchanged.
    ECHO = 0x2;
    /// An empty request with an empty response.
    TEST = 0x8;
    /// A search.
    AX_QUERY = 0xFFFF_0000;
    /// A leaf's records, for its hub to hold under a lease.
    AX_INDEX = 0xFFFF_0001;
    /// A leaf's withdrawals.
    AX_UNPUBLISH = 0xFFFF_0002;
    /// Renews a lease.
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
    /// Subscribes a member to hints about the channels that it follows.
    WATCH = 0xFFFF_0109;
    /// Tells a member which of its channels may have new items.
    HINT = 0xFFFF_010A;
    /// Posts or collects signed messages, which hubs hold for their recipients.
    MAIL = 0xFFFF_010B;
    /// A part of an object's thumbnail or preview.
    PREVIEW = 0xFFFF_010C;
    /// Takedowns and revoked licences, which every node keeps.
    BULLETINS = 0xFFFF_0211;
    /// A keep-alive on a link over TCP.
    KEEP_ALIVE = 0xFFFF_0230;
    /// Gives the reason for closing a link over TCP.
    CLOSE = 0xFFFF_0231;
    /// Asks a hub to have a member open a reverse connection to the requester.
    CALL = 0xFFFF_0232;
    /// Asks a hub to relay a stream to a member.
    RELAY = 0xFFFF_0233;
    /// Asks a hub to test whether it can connect to the requester.
    PROBE = 0xFFFF_0234;
    /// Forwards a CALL or a RELAY from a hub to the member that it names.
    CALL_BACK = 0xFFFF_0235;
    /// Names the CALL_BACK that a member's new connection answers.
    ANSWER = 0xFFFF_0236;
    /// Renews a member's certificate.
    RECERTIFY = 0xFFFF_0110;
    /// The authority's revocation list.
    REVOCATIONS = 0xFFFF_0210;
    /// Tells a member that it has mail, that the network is ahead of its log, or that its home is
    /// running twice.
    NOTICE = 0xFFFF_0220;
}

impl fmt::Debug for Function {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:#x}", self.0)
    }
}

/// Whether a frame is a request, a response or neither.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FrameKind {
    /// It expects no response.
    Generic = 0,
    /// It expects a response.
    Request = 1,
    /// It answers the request in `request_id`.
    Response = 2,
}

/// One message.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Frame {
    /// A random id, which hubs keep when they forward the message.
    pub id: u64,
    /// The id of the request that a response answers, else 0.
    pub request_id: u64,
    /// What the message is about.
    pub function: Function,
    /// Whether it is a request or a response.
    pub kind: FrameKind,
    /// Its content, which the function defines.
    pub payload: Bytes,
}

impl Frame {
    /// A message that expects no response.
    pub fn generic(id: u64, function: Function, payload: Bytes) -> Self {
        Self { id, request_id: 0, function, kind: FrameKind::Generic, payload }
    }

    /// A message that expects a response.
    pub fn request(id: u64, function: Function, payload: Bytes) -> Self {
        Self { kind: FrameKind::Request, ..Self::generic(id, function, payload) }
    }

    /// The response to the request `request_id`.
    pub fn response(id: u64, request_id: u64, function: Function, payload: Bytes) -> Self {
        Self { id, request_id, function, kind: FrameKind::Response, payload }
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
