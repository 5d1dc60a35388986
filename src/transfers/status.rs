//! The description of a transfer that the library, the API and the command line return.

use std::collections::BTreeMap;
use std::path::PathBuf;

use axep_core::object::{Axoid, InfoHash};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// The state of a transfer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum TransferState {
    /// It waits for other downloads to end.
    Queued,
    /// What an earlier attempt left on disk is being hashed, or an earlier version searched.
    Checking,
    /// Pieces are arriving, or a source is being looked for.
    Downloading,
    /// The operator has paused it, or a disk is full or away, in which case `error` says so.
    Paused,
    /// The files are being compared with the signed record, or copied out.
    Verifying,
    /// It is complete and offered to others.
    Seeding,
    /// An HTTP download is complete, or the selected files have been copied out. Nothing is seeded.
    Done,
    /// It has stopped. `error` says why.
    Failed,
    /// It is complete and no longer offered, because its object is withdrawn or taken down.
    Withdrawn,
}

impl TransferState {
    /// Whether the transfer has completed or failed, so that there is nothing more to wait for.
    pub fn has_ended(self) -> bool {
        matches!(self, Self::Seeding | Self::Done | Self::Failed | Self::Withdrawn)
    }
}

/// A download, or content that is offered to others. Byte counts run from the node's start.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Transfer {
    /// Names it among this node's transfers.
    pub id: String,
    /// Its swarm. An HTTP download has none.
    pub info_hash: Option<InfoHash>,
    /// The URL of an HTTP download, without credentials or query.
    pub url: Option<String>,
    /// The object, unless it comes from outside.
    pub axoid: Option<Axoid>,
    /// The object's version.
    pub version: Option<u32>,
    /// The object's publisher.
    pub publisher: Option<String>,
    /// The name of its file or folder, as far as that is known.
    pub name: String,
    /// Its state.
    pub state: TransferState,
    /// The share that has been verified, from 0 to 1.
    pub progress: f64,
    /// Bytes in all, or in the chosen files.
    pub size: u64,
    /// Bytes that came from others.
    pub downloaded_bytes: u64,
    /// Bytes that were on disk already, from an earlier attempt or another version.
    pub reused_bytes: u64,
    /// Bytes that went to others.
    pub uploaded_bytes: u64,
    /// The current download rate, in bytes per second.
    pub download_rate: u64,
    /// The current upload rate, in bytes per second.
    pub upload_rate: u64,
    /// The estimated time to completion at the current rate.
    pub seconds_left: Option<u64>,
    /// Peers connected now.
    pub peers: usize,
    /// The connected peers that have all pieces.
    #[serde(default)]
    pub seeds: usize,
    /// For how long a download has run, or ran, since the node started.
    #[serde(default)]
    pub elapsed_s: Option<u64>,
    /// Verified bytes by the member, outsider or web seed that sent them.
    pub sources: BTreeMap<String, u64>,
    /// Bytes by the member or outsider that took them.
    pub taken_by: BTreeMap<String, u64>,
    /// Where the file or folder is, once it is complete.
    pub path: Option<PathBuf>,
    /// Why it has failed or paused, or has no source.
    pub error: Option<String>,
    /// The transfer of the later version that replaced it, if it was superseded.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub replaced_by: Option<String>,
    /// Why this may not be the newest version.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub warning: Option<String>,
    /// How the copy in `out` differs from what was published, such as files that were there before.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub remarks: Vec<String>,
    /// How many pieces it has.
    pub pieces: u32,
    /// The pieces on this node, as half-open ranges. A list of transfers leaves them out.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub held_pieces: Vec<(u32, u32)>,
    /// Its peers. A list of transfers leaves them out.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub peer_list: Vec<TransferPeer>,
    /// Its recent events. A list of transfers leaves them out.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub log: Vec<LogLine>,
}

/// A peer of a transfer.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct TransferPeer {
    /// A member's name, or an outsider's address.
    pub name: String,
    /// The client software that it reports.
    pub client: String,
    /// The pieces that it holds, as half-open ranges.
    pub pieces: Vec<(u32, u32)>,
    /// Bytes sent to it.
    pub uploaded_bytes: u64,
    /// Bytes received from it.
    pub downloaded_bytes: u64,
}

/// An event of a transfer.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct LogLine {
    /// The time of the event, in RFC 3339.
    pub time: String,
    /// What happened.
    pub text: String,
}

impl Transfer {
    pub(super) fn new(
        id: String,
        info_hash: Option<InfoHash>,
        name: String,
        state: TransferState,
    ) -> Self {
        Self {
            id,
            info_hash,
            url: None,
            axoid: None,
            version: None,
            publisher: None,
            name,
            state,
            progress: 0.0,
            size: 0,
            downloaded_bytes: 0,
            reused_bytes: 0,
            uploaded_bytes: 0,
            download_rate: 0,
            upload_rate: 0,
            seconds_left: None,
            peers: 0,
            seeds: 0,
            elapsed_s: None,
            sources: BTreeMap::new(),
            taken_by: BTreeMap::new(),
            path: None,
            error: None,
            replaced_by: None,
            warning: None,
            remarks: Vec::new(),
            pieces: 0,
            held_pieces: Vec::new(),
            peer_list: Vec::new(),
            log: Vec::new(),
        }
    }
}

/// The ID of a swarm's transfer.
pub(super) fn transfer_id(hash: &InfoHash) -> String {
    hash.to_string().chars().take(10).collect()
}
