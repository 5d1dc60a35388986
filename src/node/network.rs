//! Looking at the node and at who else is there.

use std::net::SocketAddr;

use axep_certs::Role;
use axep_core::object::time_text;
use axep_net::link::dialable;
use axep_proto::messages::Participant;
use axep_proto::survey::Attendee;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::register::seconds;
use super::{Error, Node, RevocationList};
use crate::overlay::Connection;

/// A node's state at a glance.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Status {
    /// The member's certified name.
    pub name: String,
    /// Its certified role.
    pub role: Role,
    /// The network that it belongs to.
    pub network: String,
    /// The release of axep that it runs.
    #[serde(default)]
    pub release: String,
    /// Whether it holds the network's authority.
    #[serde(default)]
    pub authority: bool,
    /// The members' port, as it is bound.
    pub listen: SocketAddr,
    /// Where others reach that port, as far as the node knows.
    pub address: String,
    /// The HTTP API, if it is being served.
    pub api: Option<SocketAddr>,
    /// The HTTP port for outsiders, if there is one.
    pub public: Option<SocketAddr>,
    /// The plain BitTorrent port for outsiders, if there is one.
    pub public_peers: Option<SocketAddr>,
    /// The hubs that are linked.
    pub hubs: Vec<String>,
    /// The leaves and consumers that are linked.
    pub leaves: usize,
    /// On a hub: the other hubs that it can reach.
    pub reachable_hubs: Option<usize>,
    /// On a hub: those of them whose summary it has up to date.
    pub current_summaries: Option<usize>,
    /// Objects that this member has published and not withdrawn.
    pub published: u64,
    /// Records that no hub has acknowledged yet.
    pub pending: u64,
    /// When the certificate runs out, in RFC 3339.
    pub certificate_expires: String,
    /// Whether this member has been revoked.
    pub revoked: bool,
    /// The revocation list in force.
    pub revocations: Option<RevocationList>,
    /// What the operator should act on, each in one sentence.
    pub warnings: Vec<String>,
    /// Totals since the node started.
    pub counters: Counters,
}

/// Totals since a node started.
#[derive(Clone, Copy, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Counters {
    /// Queries that came over a link, to be answered or passed on.
    pub queries_received: u64,
    /// Bytes of content sent.
    pub payload_uploaded: u64,
    /// Bytes of content received.
    pub payload_downloaded: u64,
    /// Bytes that this hub has passed on between members who cannot dial each other.
    #[serde(default)]
    pub relayed: u64,
}

/// The members that are online.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Who {
    /// Hubs first, then leaves, then consumers.
    pub members: Vec<Participant>,
    /// Hubs that did not answer. Members that are linked only to those are missing.
    pub silent_hubs: Vec<String>,
}

/// The whole network at one moment.
#[derive(Debug, Serialize, JsonSchema)]
pub struct Picture {
    /// Hubs first, then leaves, then consumers.
    pub members: Vec<Attendee>,
    /// Hubs that did not answer. Members that are linked only to those are missing.
    pub silent_hubs: Vec<String>,
}

/// The outcome of an ECHO.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Pong {
    /// Who answered.
    pub name: String,
    /// How long that took.
    pub round_trip_ms: f64,
}

impl Node {
    /// The node's state at a glance.
    pub fn status(&self) -> Status {
        let (overlay, member) = (&self.0.overlay, self.0.home.identity.member());
        let (hubs, leaves): (Vec<_>, Vec<_>) =
            self.connections().into_iter().partition(|link| link.role == Role::Hub);
        let (published, pending) = overlay.published();
        let (payload_uploaded, payload_downloaded) = self.0.transfers.totals();
        let (reachable_hubs, current_summaries) = overlay.web_size().unzip();
        Status {
            name: member.name.clone(),
            role: member.role,
            network: member.network.clone(),
            release: env!("CARGO_PKG_VERSION").to_owned(),
            authority: self.0.standing.register.is_some(),
            listen: self.0.listen,
            address: dialable(&overlay.address()),
            api: None,
            public: self.0.public.as_ref().map(|(address, _)| *address),
            public_peers: self.0.public_peers,
            hubs: hubs.into_iter().map(|link| link.name).collect(),
            leaves: leaves.len(),
            reachable_hubs,
            current_summaries,
            published,
            pending,
            certificate_expires: time_text(seconds(member.expires)),
            revoked: overlay.check_standing().is_err(),
            revocations: self
                .0
                .home
                .identity
                .trust()
                .revocations()
                .as_ref()
                .map(RevocationList::of),
            warnings: self.0.store.outage().into_iter().chain(self.warnings()).collect(),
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
    pub(crate) async fn picture(&self) -> Result<Picture, Error> {
        let (members, coverage) = self.0.overlay.survey().await?;
        Ok(Picture { members, silent_hubs: coverage.silent.into_iter().collect() })
    }

    /// Why the node cannot do its job now, in words that anybody may read.
    pub(crate) fn ailment(&self) -> Option<&'static str> {
        let outage = self.0.store.outage().map(|_| "the database cannot be reached");
        outage.or(self.0.overlay.check_standing().err().map(|_| "the certificate is revoked"))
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
        let round_trip = self.0.overlay.echo(name, &format!("ping from {}", self.name())).await?;
        Ok(Pong { name: name.to_owned(), round_trip_ms: round_trip.as_micros() as f64 / 1000.0 })
    }
}
