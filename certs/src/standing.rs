//! The revocation list that a [`Trust`] holds, and the wait for the end of a membership.
//!
//! A list gives way only to one with a higher number that names all that it names. So neither a
//! replayed list nor an authority that was put back to a backup lets a revoked member in again.

use std::path::Path;
use std::sync::PoisonError;
use std::time::{Duration, SystemTime};

use crate::{Error, Member, Revocations, Trust, files};

/// Where a home, or an authority's folder, keeps its list.
pub const REVOCATIONS_FILE: &str = "revocations.pem";

/// Timers stand still while a machine sleeps, so a wait for a date looks at the clock this often.
const CLOCK_CHECK: Duration = Duration::from_secs(600);

#[derive(Debug, Default)]
pub(crate) struct Lists {
    pub(crate) held: Option<Revocations>,
    /// A genuine list that was refused, though it has a higher number or names a certificate that
    /// the held one does not.
    pub(crate) stray: Option<Revocations>,
}

/// Tells of each change to the list that a [`Trust`] holds.
#[derive(Debug)]
pub struct Changes(tokio::sync::watch::Receiver<Lists>, Option<u64>);

impl Changes {
    /// The list, as soon as it is another than this gave last. Cancel safe.
    pub async fn next(&mut self) -> Revocations {
        loop {
            let held = self.0.borrow_and_update().held.clone();
            if let Some(list) = held.filter(|list| Some(list.number()) != self.1) {
                self.1 = Some(list.number());
                return list;
            }
            if self.0.changed().await.is_err() {
                return std::future::pending().await;
            }
        }
    }
}

impl Trust {
    /// The list in force, unless none has come yet.
    pub fn revocations(&self) -> Option<Revocations> {
        self.0.lists.borrow().held.clone()
    }

    /// Follows the list, starting with the one that is held.
    pub fn changes(&self) -> Changes {
        Changes(self.0.lists.subscribe(), None)
    }

    /// Whether a member's certificate is on the list.
    pub fn is_revoked(&self, member: &Member) -> bool {
        self.0.lists.borrow().held.as_ref().is_some_and(|list| list.names(&member.serial))
    }

    /// Puts a list in force, for every clone and every TLS configuration of this trust. Says
    /// whether it is news. A list past its date is taken like any other.
    pub fn adopt(&self, der: &[u8]) -> Result<bool, Error> {
        if self.revocations().is_some_and(|held| held.der() == der) {
            return Ok(false);
        }
        let offered = Revocations::read(der, &self.0.public_key)?;
        let mut outcome = Ok(true);
        self.0.lists.send_if_modified(|lists| {
            let Some(held) = &lists.held else {
                lists.held = Some(offered);
                return true;
            };
            if offered.number() <= held.number() {
                outcome = Err(Error::OlderList { offered: offered.number(), held: held.number() });
            } else if !offered.covers(held) {
                outcome = Err(Error::ShorterList);
            } else {
                lists.stray.take_if(|stray| offered.outdoes(stray));
                lists.held = Some(offered);
                return true;
            }
            if !held.outdoes(&offered) {
                lists.stray = Some(offered);
            }
            false
        });
        outcome
    }

    /// Whether whoever holds a list that was refused here would refuse the held one in turn. The
    /// authority's next list mends that.
    pub fn has_diverged(&self) -> bool {
        self.0.lists.borrow().stray.is_some()
    }

    /// Ends when a member's certificate is revoked or runs out.
    pub fn lapse(&self, member: &Member) -> impl Future<Output = ()> + Send + use<> {
        let (mut changes, serial, expires) =
            (self.changes(), member.serial.clone(), member.expires);
        async move {
            while let Ok(left) = expires.duration_since(SystemTime::now()) {
                let list = tokio::time::timeout(left.min(CLOCK_CHECK), changes.next()).await;
                if list.is_ok_and(|list| list.names(&serial)) {
                    return;
                }
            }
        }
    }

    /// Puts the `revocations.pem` of `dir` in force, if there is one.
    pub fn load_revocations(&self, dir: impl AsRef<Path>) -> Result<(), Error> {
        let path = dir.as_ref().join(REVOCATIONS_FILE);
        if path.exists() {
            let der = files::load(&path, Revocations::der_in)?;
            self.adopt(&der).map_err(|error| error.in_file(path))?;
        }
        Ok(())
    }

    /// Writes the list in force to `revocations.pem` in `dir`.
    pub fn save_revocations(&self, dir: impl AsRef<Path>) -> Result<(), Error> {
        // Read under the lock, so that of two writers the later has the newer list.
        let _turn = self.0.saving.lock().unwrap_or_else(PoisonError::into_inner);
        self.revocations().map_or(Ok(()), |list| {
            files::save(dir.as_ref(), REVOCATIONS_FILE, &list.to_pem(), false)
        })
    }
}
