//! Licences on a swarm's connections.
//!
//! A member that needs a licence presents it before the BitTorrent handshake, and gets the other
//! side's in return. Each checks the publisher's signature itself, so the publisher can be away.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use axep_bittorrent::swarm::{AccessEvent, PeerIdentity, PeerStream, Stream};
use axep_core::cbor;
use axep_core::document::{Licence, SealedDocument};
use axep_core::object::InfoHash;
use axep_store::{LedgerChange, LedgerEntry, LedgerKey, StoreError};
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::time::timeout;

use super::Transfers;
use super::evidence::audit_event;

/// A BitTorrent handshake starts with the byte 19. A presentation starts with its length in four
/// bytes, the first of which is 0.
const PRESENTATION_START: u8 = 0;
const MAX_PRESENTATION_BYTES: u32 = 16 << 10;
const TIMEOUT: Duration = Duration::from_secs(10);

/// A licence in the ledger of its holder (`IS_HELD`) or of its publisher.
#[derive(Clone, Serialize, Deserialize)]
pub struct StoredLicence<const IS_HELD: bool> {
    pub licence: Licence,
    pub sealed: SealedDocument,
    /// Whether its publisher knows it only because it was presented, as after a restore.
    #[serde(default)]
    pub is_recovered: bool,
}

pub type HeldLicence = StoredLicence<true>;
pub type GivenLicence = StoredLicence<false>;

impl<const IS_HELD: bool> LedgerEntry for StoredLicence<IS_HELD> {
    const KIND: &str = if IS_HELD { "held licence" } else { "given licence" };

    fn key(&self) -> LedgerKey {
        let Licence { publisher, member, axoid, issued_ms, .. } = &self.licence;
        LedgerKey {
            id: self.sealed.digest().to_string(),
            member: if IS_HELD { publisher } else { member }.clone(),
            axoid: Some(*axoid),
            is_pending: false,
            time: issued_ms / 1000,
        }
    }
}

#[derive(Serialize, Deserialize)]
struct Presentation {
    info_hash: InfoHash,
    licence: Option<SealedDocument>,
}

impl Presentation {
    async fn write(&self, stream: &mut impl Stream) -> io::Result<()> {
        let body = cbor::encode(self);
        stream.write_all(&[&(body.len() as u32).to_be_bytes(), &body[..]].concat()).await?;
        stream.flush().await
    }

    async fn read(stream: &mut impl Stream) -> io::Result<Self> {
        let length = stream.read_u32().await?;
        if length > MAX_PRESENTATION_BYTES {
            return Err(io::Error::other("its licence is too large"));
        }
        let mut body = vec![0; length as usize];
        stream.read_exact(&mut body).await?;
        cbor::decode(&body).map_err(io::Error::other)
    }
}

impl Transfers {
    /// Accepts an incoming swarm connection from a member.
    pub fn accept(self: &Arc<Self>, member: String, stream: impl Stream + 'static) {
        let Some(permit) = self.greetings.try_acquire(member.clone(), 1) else { return };
        let transfers = self.clone();
        self.tasks.spawn(async move {
            transfers.first_revalidation.wait().await;
            let mut stream = BufReader::with_capacity(1, stream);
            match timeout(TIMEOUT, transfers.answer_presentation(&member, &mut stream)).await {
                Ok(Ok(())) => {
                    let who = PeerIdentity::Authenticated(member);
                    transfers.engine.accept(PeerStream { who, stream: Box::new(stream) });
                }
                Ok(Err(reason)) => {
                    tracing::debug!(%member, %reason, "incoming connection rejected")
                }
                Err(_) => tracing::debug!(%member, "incoming connection timed out"),
            }
            drop(permit);
        });
    }

    async fn answer_presentation(
        &self,
        member: &str,
        stream: &mut BufReader<impl Stream>,
    ) -> io::Result<()> {
        if stream.fill_buf().await? != [PRESENTATION_START] {
            return Ok(());
        }
        let theirs = Presentation::read(stream).await?;
        let info_hash = theirs.info_hash;
        self.note_presentation(member, theirs).await;
        if self.engine.torrent(&info_hash).is_none() {
            return Err(io::Error::other("the torrent is unknown"));
        }
        if !self.access_list.admits(Some(member), &info_hash) {
            let who = PeerIdentity::Authenticated(member.to_owned());
            self.store.audit(audit_event(&who, info_hash, AccessEvent::Refused, false));
            return Err(io::Error::other("its licence does not count"));
        }
        let licence = self.access_list.licence_to_present(&info_hash).map(|held| held.sealed);
        Presentation { info_hash, licence }.write(stream).await
    }

    /// Presents this member's licence on a connection that it has opened, if the swarm calls for one.
    pub(super) async fn present_licence(
        &self,
        info_hash: InfoHash,
        member: &str,
        stream: &mut impl Stream,
    ) -> Result<(), String> {
        let Some(held) = self.access_list.licence_to_present(&info_hash) else { return Ok(()) };
        let exchange = async {
            Presentation { info_hash, licence: Some(held.sealed) }.write(stream).await?;
            Presentation::read(stream).await
        };
        let Ok(Ok(theirs)) = timeout(TIMEOUT, exchange).await else {
            return Err(format!(
                "{member} has not accepted the licence: it may be revoked, or one of the two clocks wrong"
            ));
        };
        self.note_presentation(member, Presentation { info_hash, ..theirs }).await;
        Ok(())
    }

    async fn note_presentation(&self, member: &str, presentation: Presentation) {
        let Presentation { info_hash, licence: Some(sealed) } = presentation else { return };
        let licence = match sealed.verify::<Licence>(self.overlay.verifier()) {
            Ok(licence) if licence.member == member => licence,
            Ok(_) => return tracing::warn!(%member, "a member has presented another's licence"),
            Err(error) => {
                return tracing::warn!(%member, %error, "a member has presented an invalid licence");
            }
        };
        self.overlay.bulletins().wait_until_synced().await;
        self.access_list.note_presented(&info_hash, licence.clone());
        if licence.publisher == self.member {
            let given = GivenLicence { licence, sealed, is_recovered: true };
            if let Err(error) = self.recover_licence(given).await {
                tracing::warn!(%member, %error, "cannot store a licence that this member has given");
            }
        }
    }

    /// Stores a licence that this member has given, if a restore has made it forget that.
    async fn recover_licence(&self, given: GivenLicence) -> Result<(), StoreError> {
        let LedgerKey { id, member, .. } = given.key();
        let mut change = LedgerChange::default();
        if self.store.ledger_entry::<GivenLicence>(&id, &member).await?.is_none() {
            change.put(&given);
        }
        self.store.change_ledger(&change).await
    }
}
