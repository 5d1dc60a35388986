//! The state that all publishing shares, and the checks that come before signing.

use std::collections::BTreeSet;
use std::sync::Arc;

use axep_certs::Identity;
use axep_core::object::{InfoHash, SignedRecord};
use axep_core::tasks::Tasks;
use axep_store::Store;
use tokio::sync::Semaphore;

use crate::error::{Error, ErrorKind};
use crate::overlay::Overlay;
use crate::public_tracker::PublicTracker;
use crate::search::SearchService;
use crate::transfers::{TransferError, Transfers};

/// Signs and stores this member's records, and hands them to the overlay.
#[derive(Clone)]
pub struct PublishService {
    pub identity: Identity,
    pub store: Store,
    pub overlay: Arc<Overlay>,
    pub transfers: Arc<Transfers>,
    pub search: SearchService,
    pub public_tracker: PublicTracker,
    /// The setting `publish.licensed`.
    pub is_licensed_by_default: bool,
    /// The setting `publish.previews`.
    pub has_previews_by_default: bool,
    /// Whoever numbers versions holds its one permit.
    pub version_lock: Arc<Semaphore>,
    pub tasks: Tasks,
}

impl PublishService {
    /// This member's name.
    pub(super) fn member(&self) -> &str {
        &self.identity.member().name
    }

    /// Fails unless this member has a role that may publish, and is not revoked.
    pub fn check_role(&self) -> Result<(), Error> {
        self.overlay.check_membership()?;
        let role = self.identity.member().role;
        if role.may_publish() {
            return Ok(());
        }
        let name = self.member();
        let why =
            format!("{name} is a {role} and may not publish: ask for an invitation as a leaf");
        Err(Error::new(ErrorKind::Forbidden, why))
    }

    /// Fails unless the node may sign. It waits briefly while the node checks or recovers its log.
    pub async fn check_signing(&self) -> Result<(), Error> {
        self.check_role()?;
        if self.overlay.await_usable_log().await {
            return Ok(());
        }
        let why = "this home is restored or rolled back, and has yet to take back its later records \
                   from the hubs: see `axep status`, and try again";
        Err(Error::new(ErrorKind::Unavailable, why))
    }

    /// Stops seeding the versions of a withdrawn object, and returns the swarm of the last.
    pub async fn leave_swarms(
        &self,
        history: &[SignedRecord],
        delete: bool,
    ) -> Result<Option<InfoHash>, Error> {
        let swarms =
            history.iter().filter_map(|signed| Some(signed.record.content.as_ref()?.info_hash));
        for hash in swarms.clone().collect::<BTreeSet<_>>() {
            // The withdrawal is committed, so this is retried until the content is no longer
            // seeded.
            while let Err(error) = self.transfers.withdraw(hash, delete).await {
                let TransferError::Store(error) = error else { return Err(error.into()) };
                self.store.wait_for_database(error).await?;
            }
        }
        Ok(swarms.clone().next_back())
    }
}
