//! The payloads that members exchange with their hubs. docs/internals/protocol.md describes each.

mod bulletins;
#[cfg(all(feature = "hub", any(test, feature = "fuzz")))]
pub(crate) mod fuzzing;
mod hints;
mod lease;
mod link;
mod mail;
mod membership;
mod nat;
mod preview;
mod query;
mod reply;
mod search;

use std::time::Duration;

pub use bulletins::{BulletinPage, BulletinRequest};
pub use hints::{Interests, MAX_WATCHED_PUBLISHERS, MAX_WATCHED_QUERIES};
pub use lease::{CatchUpRequest, LeaseTerms, LogBatch, RenewRequest};
pub use link::{Hello, Notice, Participant, is_valid_member};
pub use mail::{MAIL_PAGE_BYTES, MAX_MAIL_BATCH, MailRequest, MailResponse, MailboxOffer};
pub use membership::{RecertifyRequest, RecertifyResponse, RevocationNotice};
pub use nat::{CallAnswer, CallBackRequest, CallRequest, ProbeRequest, RelayRequest};
pub use preview::{PREVIEW_CHUNK_BYTES, PreviewChunk, PreviewRequest, PreviewResponse};
pub use query::{
    Coverage, Cursor, HasCoverage, HistoryRequest, HistoryResponse, LogCopy, LogExtent, MemberList,
    PeersRequest,
};
pub use reply::{Refusal, read_reply, read_request, refuse, reply};
pub use search::{
    FACET_CANDIDATES, FacetCount, FacetCounts, FacetRequest, HitInfo, MAX_FACET_VALUES, MAX_FACETS,
    MAX_SPELLED_WORDS, SEARCH_REVISION, SearchRequest, SearchResponse, SearchTask, Spelling,
    Tallies,
};

/// A page stops growing at this size, which is well below the largest payload.
pub const PAGE_BYTES: usize = 4 << 20;

/// The most hits in one page, which bounds what a query costs each hub in memory.
pub const MAX_PAGE_HITS: usize = 1000;

/// The most records in the answer to one HISTORY request.
pub const MAX_HISTORY: usize = 500;

/// The most log entries in one batch.
pub const MAX_BATCH_ENTRIES: usize = 2000;
/// A batch stops growing at this size.
pub const BATCH_BYTES: usize = 1 << 20;

/// The largest batch on the wire. It allows for one more record, and for every entry's signature
/// and signer.
pub const MAX_BATCH_BYTES: usize = 3 * BATCH_BYTES;

/// The longest host name with a port, and room to spare.
pub const MAX_ADDRESS_BYTES: usize = 300;

/// A peer's error messages are truncated to this length.
pub const MAX_REASON_CHARS: usize = 2000;

/// The largest request that is routed: the largest query in XML, and what goes with it.
pub const MAX_REQUEST_BYTES: usize = (1 << 20) + (16 << 10);

/// The longest that a hub works on one request, whatever deadline the requester sets.
pub const MAX_DEADLINE: Duration = Duration::from_secs(60);
