//! The methods of [`Node`] that report on it and on the network.

use axep_certs::Role;
use axep_core::object::format_rfc3339;
use axep_net::link::dialable;

use super::Node;
use crate::error::Error;
use crate::membership::RevocationList;
use crate::membership::time::unix_seconds;
use crate::overlay::Connection;
use crate::status::{Counters, Pong, Status, Topology, Who};

impl Node {
    /// The node's state at a glance.
    pub fn status(&self) -> Status {
        let overlay = &self.0.overlay;
        let member = self.0.home.identity.member();
        let (hubs, leaves): (Vec<_>, Vec<_>) =
            self.connections().into_iter().partition(|link| link.role == Role::Hub);
        let (published, pending) = overlay.published();
        let (payload_uploaded, payload_downloaded) = self.0.transfers.totals();
        let (reachable_hubs, current_summaries) = overlay.mesh_size().unzip();
        let revocations = self.0.home.identity.trust().revocations();
        let faults = self.faults();
        Status {
            name: member.name.clone(),
            role: member.role,
            network: member.network.clone(),
            release: env!("CARGO_PKG_VERSION").to_owned(),
            authority: self.0.membership.register.is_some(),
            listen: self.0.listen,
            address: dialable(&overlay.address()),
            api: None,
            public: self.0.public,
            public_peers: self.0.public_peers,
            hubs: hubs.into_iter().map(|link| link.name).collect(),
            leaves: leaves.len(),
            reachable_hubs,
            current_summaries,
            published,
            pending,
            unsent_messages: self.0.licensing.mail.unsent(),
            unanswered_requests: self.0.licensing.unanswered(),
            unanswered_deliveries: self.0.deliveries.unanswered(),
            certificate_expires: format_rfc3339(unix_seconds(member.expires)),
            revoked: overlay.check_membership().is_err(),
            revocations: revocations.as_ref().map(RevocationList::of),
            warnings: self.warnings(&faults),
            faults: faults.into_iter().map(|(fault, _)| fault).collect(),
            counters: Counters {
                queries_received: overlay.queries_received(),
                payload_uploaded,
                payload_downloaded,
                relayed: overlay.relayed(),
            },
        }
    }

    /// Asks every hub who is linked to it.
    pub async fn who(&self) -> Result<Who, Error> {
        let (members, coverage) = self.0.overlay.who().await?;
        Ok(Who { members, silent_hubs: coverage.silent.into_iter().collect() })
    }

    /// Asks every hub for its links and its leases.
    pub(crate) async fn topology(&self) -> Result<Topology, Error> {
        let (members, coverage) = self.0.overlay.member_details().await?;
        Ok(Topology { members, silent_hubs: coverage.silent.into_iter().collect() })
    }

    /// This node's own links, hubs first.
    pub fn connections(&self) -> Vec<Connection> {
        self.0.overlay.connections()
    }

    /// Links to the hub at `HOST:PORT`, and keeps that link for as long as the node runs.
    pub async fn connect(&self, address: &str) -> Result<Connection, Error> {
        axep_webcache::check_address(address).map_err(Error::usage)?;
        let name = self.0.overlay.connect(address).await?;
        let link = self.connections().into_iter().find(|link| link.name == name);
        link.ok_or_else(|| Error::failed(format!("the link to {name} ended at once: try again")))
    }

    /// Has a member echo a few bytes.
    pub async fn ping(&self, name: &str) -> Result<Pong, Error> {
        let round_trip =
            self.0.overlay.echo(name, &format!("ping from {}", self.0.overlay.name())).await?;
        Ok(Pong { name: name.to_owned(), round_trip_ms: round_trip.as_micros() as f64 / 1000.0 })
    }
}
