//! What is wrong with a node: the faults that fail its health checks, and all its warnings.

use std::time::SystemTime;

use axep_core::tasks::Tasks;
use axep_store::{DatabaseHealth, StoreError};
use futures_util::future::select_all;

use super::adapters::own_webcache;
use super::{Node, Parts};
use crate::error::Error;
use crate::home::disk::{DiskSpace, MAKE_ROOM};
use crate::status::Fault;

/// A fault with its warning. There is none if the membership service warns of that fault.
type FoundFault = (Fault, Option<String>);

impl Node {
    /// Waits until a task that the node cannot work without has panicked or ended, and returns the
    /// cause. Then call [`Node::stop`], and start a new node or exit. A node that is working, or
    /// that has been stopped without such a failure, never gets there.
    pub async fn failed(&self) -> Error {
        let failures = self.task_groups().into_iter().map(|tasks| Box::pin(tasks.failed()));
        select_all(failures).await.0.into()
    }

    /// Every group that has critical tasks.
    pub(crate) fn task_groups(&self) -> Vec<&Tasks> {
        let Parts { tasks, overlay, transfers, store, .. } = &*self.0;
        let groups = [tasks, &overlay.tasks].into_iter().chain(transfers.task_groups());
        groups.chain(store.tasks()).collect()
    }

    /// What the operator should act on, each in one sentence. A warning that fails no health check
    /// needs only a line here.
    pub(super) fn warnings(&self, faults: &[FoundFault]) -> Vec<String> {
        let Parts { membership, overlay, archiver, .. } = &*self.0;
        let mut warnings = membership.warnings(&**overlay);
        warnings.extend(faults.iter().filter_map(|(_, warning)| warning.clone()));
        warnings.extend(overlay.log_warnings());
        warnings.extend(archiver.warning());
        warnings.extend(self.0.transfers.seeding_warning());
        warnings.extend(self.0.transfers.upload_warning());
        warnings.extend(self.0.transfers.quota_warning());
        warnings
    }

    /// What keeps the node from doing its job, worst first.
    pub(crate) fn faults(&self) -> Vec<FoundFault> {
        let Parts { home, store, overlay, .. } = &*self.0;
        let DatabaseHealth { damage, out_of_space } = store.health();
        let failure = self.task_groups().into_iter().find_map(Tasks::failure);
        let mut faults = Vec::new();
        let mut add = |fault, warning: Option<String>| {
            faults.extend(warning.map(|warning| (fault, Some(warning))));
        };
        add(Fault::TaskFailed, failure.map(|failure| Error::from(failure).to_string()));
        add(Fault::DatabaseUnreachable, store.outage());
        add(Fault::DatabaseDamaged, damage.map(|cause| StoreError::Damaged(cause).to_string()));
        add(Fault::DiskFull, self.full_disk(out_of_space));
        add(Fault::StorageAway, self.0.transfers.storage_outage());
        // Without a valid certificate there can be no link, so that is not reported as well.
        if overlay.check_membership().is_err() {
            faults.push((Fault::Revoked, None));
        } else if SystemTime::now() > home.identity.member().expires {
            faults.push((Fault::CertificateExpired, None));
        } else {
            add(Fault::NoHub, overlay.isolation(&own_webcache(self.0.listen)).map(no_hub));
        }
        faults
    }

    /// A warning if the disk of the home or of the database is full, or if the database has failed
    /// to grow for `write_failure`.
    fn full_disk(&self, write_failure: Option<String>) -> Option<String> {
        let home = &self.0.home;
        let database = home.config.database.within(&home.dir);
        let mut places = [&*home.dir].into_iter().chain(database.path());
        let measured = places.find_map(|path| {
            let space = DiskSpace::at(path).ok().filter(DiskSpace::is_full)?;
            Some(space.describe(path))
        });
        let failed = write_failure.map(|cause| format!("the database cannot be written; {cause}"));
        Some(format!("{} ({}): {MAKE_ROOM}", Fault::DiskFull.summary(), measured.or(failed)?))
    }
}

fn no_hub(cause: String) -> String {
    format!("{} ({cause}): run `axep doctor` to find out why", Fault::NoHub.summary())
}
