//! The current revocation list of a [`Trust`], and waiting for a certificate to become invalid.
//!
//! A list is replaced only by one that has a higher number and revokes at least the same
//! certificates. So neither a replayed list nor an authority that was restored from a backup can
//! readmit a revoked member.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::PoisonError;
use std::time::{Duration, SystemTime};

use crate::{Error, Member, Revocations, Trust, files};

/// The name of the file in which a home, or an authority's folder, keeps its revocation list.
pub const REVOCATIONS_FILE: &str = "revocations.pem";

/// How often a wait for a date checks the clock. Timers stand still while a machine sleeps.
const CLOCK_CHECK_INTERVAL: Duration = Duration::from_secs(600);

/// The most certificates that wait to be added to the next list.
const MAX_UNLISTED: usize = 1000;

#[derive(Debug, Default)]
pub(crate) struct Lists {
    pub(crate) current: Option<Revocations>,
    /// A genuine list that was rejected, although it has a higher number or revokes a certificate
    /// that the current one does not. The authority merges it into its next list.
    pub(crate) diverged: Option<Revocations>,
}

/// Reports each change to the revocation list of a [`Trust`].
#[derive(Debug)]
pub struct Changes {
    lists: tokio::sync::watch::Receiver<Lists>,
    /// The number of the list that was returned last.
    last_number: Option<u64>,
}

impl Changes {
    /// Returns the current list, as soon as it differs from the one returned last. It is cancel
    /// safe.
    pub async fn next(&mut self) -> Revocations {
        loop {
            let current = self.lists.borrow_and_update().current.clone();
            if let Some(list) = current.filter(|list| Some(list.number()) != self.last_number) {
                self.last_number = Some(list.number());
                return list;
            }
            if self.lists.changed().await.is_err() {
                return std::future::pending().await;
            }
        }
    }
}

impl Trust {
    /// The current revocation list, unless none has arrived yet.
    pub fn revocations(&self) -> Option<Revocations> {
        self.0.lists.borrow().current.clone()
    }

    /// Subscribes to the revocation list, starting with the current one.
    pub fn changes(&self) -> Changes {
        Changes { lists: self.0.lists.subscribe(), last_number: None }
    }

    /// Whether a member's certificate is revoked.
    pub fn is_revoked(&self, member: &Member) -> bool {
        let lists = self.0.lists.borrow();
        let Some(list) = &lists.current else { return false };
        let Some(at) = list.revoked_at(member) else { return false };
        if !list.names(&member.serial) {
            let mut unlisted = self.0.unlisted.lock().unwrap_or_else(PoisonError::into_inner);
            if unlisted.len() < MAX_UNLISTED {
                unlisted.insert(member.serial.clone(), at);
            }
        }
        true
    }

    /// Whether a certificate has been seen here that is revoked only by its name. The authority's
    /// next list adds its serial number, which is all that an older release understands.
    pub fn has_unlisted(&self) -> bool {
        !self.unlisted().is_empty()
    }

    /// The serial numbers of those certificates, each with the time of its revocation.
    pub(crate) fn unlisted(&self) -> BTreeMap<Vec<u8>, SystemTime> {
        let Some(list) = self.revocations() else { return BTreeMap::new() };
        let mut unlisted = self.0.unlisted.lock().unwrap_or_else(PoisonError::into_inner);
        unlisted.retain(|serial, _| !list.names(serial));
        unlisted.clone()
    }

    /// Makes a list the current one, for every clone and every TLS configuration of this trust.
    /// Returns whether the list is new. An expired list is accepted like any other.
    pub fn adopt(&self, der: &[u8]) -> Result<bool, Error> {
        if self.revocations().is_some_and(|current| current.der() == der) {
            return Ok(false);
        }
        let offered = Revocations::read(der, &self.0.public_key)?;
        let mut outcome = Ok(true);
        self.0.lists.send_if_modified(|lists| {
            let Some(current) = &lists.current else {
                lists.current = Some(offered);
                return true;
            };
            if offered.number() <= current.number() {
                outcome =
                    Err(Error::OlderList { offered: offered.number(), held: current.number() });
            } else if !offered.covers(current) {
                outcome = Err(Error::ShorterList);
            } else {
                lists.diverged.take_if(|diverged| offered.supersedes(diverged));
                lists.current = Some(offered);
                return true;
            }
            if !current.supersedes(&offered) {
                lists.diverged = Some(offered);
            }
            false
        });
        outcome
    }

    /// Whether a list was rejected here whose holder would reject the current one in turn. The
    /// authority's next list resolves that.
    pub fn has_diverged(&self) -> bool {
        self.0.lists.borrow().diverged.is_some()
    }

    /// Waits until a member's certificate is revoked or expires.
    pub fn lapse(&self, member: &Member) -> impl Future<Output = ()> + Send + use<> {
        let mut changes = self.changes();
        let member = member.clone();
        async move {
            while let Ok(left) = member.expires.duration_since(SystemTime::now()) {
                let list =
                    tokio::time::timeout(left.min(CLOCK_CHECK_INTERVAL), changes.next()).await;
                if list.is_ok_and(|list| list.revoked_at(&member).is_some()) {
                    return;
                }
            }
        }
    }

    /// Adopts the `revocations.pem` in `dir`, if there is one.
    pub fn load_revocations(&self, dir: impl AsRef<Path>) -> Result<(), Error> {
        let path = dir.as_ref().join(REVOCATIONS_FILE);
        if path.exists() {
            let der = files::load(&path, Revocations::der_in)?;
            self.adopt(&der).map_err(|error| error.in_file(path))?;
        }
        Ok(())
    }

    /// Writes the current list to `revocations.pem` in `dir`.
    pub fn save_revocations(&self, dir: impl AsRef<Path>) -> Result<(), Error> {
        // The list is read under the lock, so that the later of two writers has the newer list.
        let _guard = self.0.saving.lock().unwrap_or_else(PoisonError::into_inner);
        self.revocations().map_or(Ok(()), |list| {
            files::save(dir.as_ref(), REVOCATIONS_FILE, &list.to_pem(), false)
        })
    }
}
