//! Signed messages from one member to another: requests, decisions, offers and receipts.
//!
//! The sender keeps a message until its recipient has acknowledged it, so a message may arrive twice
//! or out of order. Each one therefore states facts, and handling it again changes nothing.

use axep_core::document::{Document, SealedDocument};
use axep_core::object::{Axoid, Bundle, Digest, Grant, InfoHash, MAX_RECORD_BYTES};
use bytes::Bytes;
use serde::{Deserialize, Serialize};

/// The longest note or reason.
pub const MAX_NOTE_BYTES: usize = 2000;

/// A message with its addresses, which is all that a hub needs to read.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Envelope {
    /// The sender.
    pub from: String,
    /// The recipient.
    pub to: String,
    /// When it was written, in milliseconds since 1970.
    pub sent_ms: i64,
    /// A [`Message`] in CBOR, or one that a later release has added.
    pub message: Bytes,
}

impl Document for Envelope {
    const KIND: &str = "message";
    /// An offer has a record in it.
    const MAX_BYTES: usize = MAX_RECORD_BYTES + (32 << 10);

    fn author(&self) -> Option<&str> {
        Some(&self.from)
    }
}

/// What one member tells another.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Message {
    /// The messages with these digests have been handled.
    Ack(Vec<Digest>),
    /// The sender has completed these downloads of the recipient's objects.
    Fetched(Vec<Fetch>),
    /// About licences.
    Licensing(LicensingMessage),
    /// About a delivery.
    Delivery(DeliveryMessage),
}

impl Message {
    /// Whether its sender keeps it until it is acknowledged.
    pub fn needs_ack(&self) -> bool {
        !matches!(self, Self::Ack(_) | Self::Delivery(DeliveryMessage::Progress { .. }))
    }
}

/// A completed download.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Fetch {
    /// The object.
    pub axoid: Axoid,
    /// Its version.
    pub version: u32,
    /// When it ended, in milliseconds since 1970.
    pub time_ms: i64,
}

/// A message about licences.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LicensingMessage {
    /// A buyer asks for a licence.
    Request {
        /// With the buyer's name, it gives the request's [ID](exchange_id).
        nonce: u64,
        /// The object.
        axoid: Axoid,
        /// The offer that is meant.
        grant: Option<Grant>,
        /// Text for the publisher.
        note: String,
    },
    /// The publisher gives a licence.
    Granted {
        /// The ID of the request that this approves, if there was one.
        request: Option<String>,
        /// The [licence](axep_core::document::Licence).
        licence: SealedDocument,
    },
    /// The publisher declines a request.
    Declined {
        /// The request's ID.
        request: String,
        /// Text for the buyer.
        reason: String,
    },
}

/// A message about a delivery. `id` is the delivery's.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum DeliveryMessage {
    /// The sender offers a delivery, or repeats the offer with news.
    Offer(Box<Offer>),
    /// The recipient has accepted, and has got this far.
    Progress {
        /// The delivery.
        id: String,
        /// From 0 to 100.
        percent: u8,
    },
    /// The recipient's [receipt](axep_core::document::Receipt).
    Received(SealedDocument),
    /// The recipient declines.
    Declined {
        /// The delivery.
        id: String,
        /// Text for the sender.
        reason: String,
    },
    /// The sender asks a hub to download a parcel, and to hold it for the recipient.
    Hold {
        /// The delivery.
        id: String,
        /// Its recipient.
        recipient: String,
        /// What to hold.
        parcel: Parcel,
        /// When the offer ends, in seconds since 1970.
        expires: i64,
    },
    /// The hub has the whole parcel.
    Held {
        /// The delivery.
        id: String,
        /// The parcel.
        info_hash: InfoHash,
        /// When the hub will drop it, in seconds since 1970.
        until: i64,
    },
    /// The hub does not hold the parcel, or no longer does.
    Dropped {
        /// The delivery.
        id: String,
        /// The parcel.
        info_hash: InfoHash,
        /// Why not.
        reason: String,
    },
    /// The sender or the recipient tells the hub that the parcel is no longer needed.
    Release(InfoHash),
}

/// The offer of one version of an object.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Offer {
    /// With the sender's name, it gives the delivery's [ID](exchange_id).
    pub nonce: u64,
    /// The signed record, so that the recipient needs no hub to have it.
    pub record: Bundle<()>,
    /// Text for the recipient.
    pub note: String,
    /// When the offer ends unless it has been accepted, in seconds since 1970.
    pub expires: i64,
    /// A licence, if the record's terms call for one.
    pub licence: Option<SealedDocument>,
    /// The parcel that a hub has been asked to hold.
    pub parcel: Option<Parcel>,
    /// Why the sender has ended the delivery, if it has.
    pub cancelled: Option<String>,
    /// Its place, if it is one of the offers by which a collection is sent. Those share their nonce.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub part: Option<OfferedPart>,
}

/// An offer's place in the delivery of a collection.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct OfferedPart {
    /// From 1. It follows the delivery's ID after a dot.
    pub number: u8,
    /// The titles of the collections around it, the outermost first.
    pub folders: Vec<String>,
}

/// The files of a delivery, encrypted to its recipient, as a torrent of one file.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Parcel {
    /// The hub that holds it.
    pub hub: String,
    /// Its torrent.
    pub info_hash: InfoHash,
    /// The SHA-256 of the torrent's info dictionary.
    pub info_digest: Digest,
    /// Bytes.
    pub size: u64,
}

/// The public key to which parcels for a member are encrypted.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct EncryptionKey {
    /// The member.
    pub member: String,
    /// An X25519 key.
    pub x25519: Bytes,
}

impl Document for EncryptionKey {
    const KIND: &str = "encryption key";
    const MAX_BYTES: usize = 256;

    fn author(&self) -> Option<&str> {
        Some(&self.member)
    }
}

/// The ID of a request or a delivery. It depends on the member that starts it, so nobody can take
/// another's.
pub fn exchange_id(member: &str, nonce: u64) -> String {
    let digest = Digest::of(&[&nonce.to_be_bytes(), member.as_bytes()].concat());
    format!("{:016x}", digest.short())
}
