//! The methods that every build of [`Node`] has. Each delegates to one part.

use std::fs::File;
use std::time::Duration;

use axep_certs::Role;
use axep_net::link::dialable;
use axep_store::{AuditEntry, AuditFilter};

use super::{Node, Parts};
use crate::downloads::{Downloads, Get, GetMany};
use crate::error::{Error, ErrorKind};
use crate::library::{Details, Mapping};
use crate::maintenance::{Verified, export_audit_log, read_audit_log};
use crate::membership::{Certified, Installed, Invite, OpenInvitation, Revoked};
use crate::public_tracker::Swarm;
use crate::search::{Export, Exported, Hit, Results, Search};
use crate::subscriptions::{Follow, Following, NewsItem};
use crate::transfers::{Adjustment, Transfer};

/// Membership.
impl Node {
    /// Makes an invitation that works once, within `lifetime`, and voids any earlier one for the
    /// name. Only the authority's node can.
    pub async fn invite(
        &self,
        name: &str,
        role: Role,
        lifetime: Duration,
    ) -> Result<Invite, Error> {
        let address = dialable(&self.0.overlay.address());
        self.0.membership.invite(name, role, lifetime, address).await
    }

    /// The invitations that can still be used. Only the authority's node knows.
    pub async fn invitations(&self) -> Result<Vec<OpenInvitation>, Error> {
        self.0.membership.invitations().await
    }

    /// Voids the invitations for a name, and returns them.
    pub async fn cancel_invitations(&self, name: &str) -> Result<Vec<OpenInvitation>, Error> {
        self.0.membership.cancel_invitations(name).await
    }

    /// Everyone whom the authority has certified. Only its node knows.
    pub async fn members(&self) -> Result<Vec<Certified>, Error> {
        self.0.membership.members().await
    }

    /// Withdraws a member from the whole network. Only the authority's node can.
    pub async fn revoke(&self, name: &str) -> Result<Revoked, Error> {
        match self.0.membership.revoke(name, false).await {
            // The register is from a backup, and the member joined later.
            Err(error)
                if error.kind() == ErrorKind::NotFound
                    && self.0.overlay.present_members().await.contains(name) =>
            {
                self.revoke_name(name).await
            }
            outcome => outcome,
        }
    }

    /// Revokes every certificate that has been issued for a name so far, even if the authority has
    /// been restored from a backup and does not know the member.
    pub async fn revoke_name(&self, name: &str) -> Result<Revoked, Error> {
        self.0.membership.revoke(name, true).await
    }

    /// Installs a later certificate or a revocation list from an offline authority. Both count at
    /// once, and the list spreads from here to the whole network.
    pub async fn install(&self, pem: String) -> Result<Installed, Error> {
        self.0.membership.install(pem).await
    }
}

/// Search.
impl Node {
    /// Searches. A hub that stays silent does not fail the search; it makes it incomplete.
    pub async fn search(&self, search: Search) -> Result<Results, Error> {
        self.0.search.search(search).await
    }

    /// An object's metadata and history, from the network and from this node's collections.
    pub async fn show(&self, id: &str, from: Option<&str>) -> Result<Details, Error> {
        self.0.library.details(id, from).await
    }

    /// Writes an export to a file without a name, and returns that file, ready to be read. Memory
    /// does not grow with the number of records, and a failure leaves nothing half done.
    pub async fn export(&self, export: Export) -> Result<(File, Exported), Error> {
        self.0.search.export(export).await
    }
}

/// Downloads.
impl Node {
    /// Starts a download into the inbox, and follows the object. [`Node::transfer`] waits for it.
    pub async fn get(&self, get: Get) -> Result<Transfer, Error> {
        self.0.downloads.get(get).await
    }

    /// Starts the downloads of several objects, of collections with their parts, or of a query's hits.
    pub async fn get_many(&self, get: GetMany) -> Result<Downloads, Error> {
        self.0.downloads.get_many(get).await
    }

    /// A transfer with its peers and its log, by its ID or a prefix of its AXOID or info-hash. A
    /// download is returned as soon as it has ended, or else after `timeout`.
    pub async fn transfer(&self, id: &str, timeout: Duration) -> Result<Transfer, Error> {
        self.0.downloads.transfer(id, timeout).await
    }

    /// The downloads of this run, oldest first, and then all else that is seeded.
    pub async fn transfers(&self) -> Result<Vec<Transfer>, Error> {
        self.0.downloads.transfers().await
    }

    /// Pauses, resumes or limits a transfer.
    pub async fn adjust(&self, id: &str, adjustment: Adjustment) -> Result<Transfer, Error> {
        self.0.downloads.adjust(id, adjustment).await
    }

    /// Stops a download, or the seeding of one that is complete, which also takes it out of the
    /// inbox. The files stay for a later [`Node::get`] unless `delete` is set.
    pub async fn cancel(&self, id: &str, delete: bool) -> Result<Transfer, Error> {
        self.0.downloads.cancel(id, delete).await
    }

    /// The swarms of the objects in AXDBOUT: this member's own and, on a hub, its leaves'.
    pub async fn swarms(&self) -> Result<Vec<Swarm>, Error> {
        self.0.public_tracker.swarms().await
    }
}

/// The library.
impl Node {
    /// Loads the newest version of an object in the inbox into the library, through the table for
    /// its publisher. It replaces an older version there, or the work of an older table.
    pub async fn load(&self, id: &str, from: Option<&str>) -> Result<Hit, Error> {
        self.0.library.load(id, from).await
    }

    /// Whether the library has a hit's object, at that version or a later one and as the present
    /// table maps it. This is one read of the database.
    pub async fn is_loaded(&self, hit: &Hit) -> Result<bool, Error> {
        self.0.library.is_loaded(hit).await
    }

    /// Takes an object out of the library. The inbox and the files stay as they are.
    pub async fn unload(&self, id: &str, from: Option<&str>) -> Result<Hit, Error> {
        self.0.library.unload(id, from).await
    }

    /// Sets the table, in TOML or AXMEDIS XML, for a publisher or else the default one. Objects in
    /// the library stay as they are until they are loaded again.
    pub async fn add_mapping(
        &self,
        publisher: Option<&str>,
        table: &str,
    ) -> Result<Mapping, Error> {
        self.0.library.add_mapping(publisher, table).await
    }

    /// The mapping tables, the default first.
    pub async fn mappings(&self) -> Result<Vec<Mapping>, Error> {
        self.0.library.mappings().await
    }

    /// Removes the table for a publisher, or else the default one.
    pub async fn remove_mapping(&self, publisher: Option<&str>) -> Result<Mapping, Error> {
        self.0.library.remove_mapping(publisher).await
    }
}

/// Subscriptions.
impl Node {
    /// Follows a channel or an external feed. What it announces from now on becomes news, and with
    /// `download` is fetched as well.
    pub async fn follow(&self, follow: Follow) -> Result<Following, Error> {
        self.0.subscriptions.follow(follow).await
    }

    /// Stops following what [`Node::follow`] was given.
    pub async fn unfollow(&self, follow: Follow) -> Result<Following, Error> {
        self.0.subscriptions.unfollow(follow).await
    }

    /// Everything that is followed, oldest first.
    pub async fn following(&self) -> Result<Vec<Following>, Error> {
        self.0.subscriptions.following().await
    }

    /// Polls everything that is followed now, and returns what went wrong.
    pub async fn poll_feeds(&self) -> Vec<String> {
        self.0.subscriptions.poll_feeds().await
    }

    /// The latest news, newest first.
    pub async fn news(&self, limit: u32) -> Result<Vec<NewsItem>, Error> {
        self.0.subscriptions.news(limit).await
    }
}

/// Maintenance.
impl Node {
    /// Checks the database, every record's signature, the search indexes and the hash of every file
    /// that is held. Damaged content is downloaded again. The call waits for that until there has
    /// been no progress for `timeout`, and the download then continues in the background.
    pub async fn verify(&self, timeout: Duration) -> Result<Verified, Error> {
        self.0.integrity.verify(timeout).await
    }

    /// Who has published, fetched, joined and been refused, as far as this node has seen it. The
    /// oldest entry comes first.
    pub async fn audit(&self, filter: AuditFilter) -> Result<Vec<AuditEntry>, Error> {
        read_audit_log(&self.0.store, &self.0.tasks, &filter).await
    }

    /// Writes the audit log from the entry after `after` on to a file without a name, and signs it.
    /// [`verify_audit_export`](crate::verify_audit_export) checks such a file.
    pub async fn export_audit(&self, after: u64) -> Result<File, Error> {
        let Parts { store, tasks, home, transfers, .. } = &*self.0;
        export_audit_log(store, tasks, &home.identity, &transfers.folders().staging_root(), after)
            .await
    }
}
