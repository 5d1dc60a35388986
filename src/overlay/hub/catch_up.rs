//! The logs of leaves that are away: keeping them up to date, and ending their leases.

use std::sync::Arc;
use std::time::{Duration, Instant};

use axep_core::cbor;
use axep_core::frame::Function;
use axep_core::object::InfoHash;
use axep_core::tasks::lock;
use axep_proto::Name;
use axep_proto::lease::Lease;
use axep_proto::messages::{CatchUpRequest, Refusal};
use axep_proto::routing::{Recipients, Holding, LeaseState};
use axep_proto::summary::Probe;
use bytes::Bytes;
use futures_util::{StreamExt, stream};

use super::leasing::Order;
use super::{Hub, swarm_key};
use crate::overlay::web::Gathered;

/// How often leases are looked at.
const PERIOD: Duration = Duration::from_millis(200);

/// Swarms that are asked for at once when a lease ends.
const LOOKUPS_AT_ONCE: usize = 16;

impl Hub {
    /// Drops the records whose lease has run out, but for those that some member still seeds.
    pub(super) async fn end_leases(self: Arc<Self>) {
        loop {
            let due = lock(&self.leases).due(Instant::now());
            for member in due {
                let ended = match self.still_seeded(&member).await {
                    Ok(spared) => self.order(&member, Order::Expire { spared }).await.map(drop),
                    Err(refusal) => Err(refusal),
                };
                if let Err(refusal) = ended {
                    tracing::warn!("the lease of {member} cannot be ended: {refusal}");
                    tokio::time::sleep(PERIOD * 25).await;
                }
            }
            tokio::time::sleep(PERIOD).await;
        }
    }

    /// The ids of a member's current records whose content can still be had.
    async fn still_seeded(&self, member: &str) -> Result<Vec<u64>, Refusal> {
        let offered = self.parts.store.current_swarms(member).await.map_err(Refusal::failed)?;
        let check = async |(id, hash)| self.has_seed(hash).await.then_some(id);
        let checked = stream::iter(offered).map(check).buffer_unordered(LOOKUPS_AT_ONCE);
        Ok(checked.filter_map(std::future::ready).collect().await)
    }

    async fn has_seed(&self, hash: InfoHash) -> bool {
        let probe = Probe::key(swarm_key(&hash));
        self.parts.web.route(|router, _| router.count_matching(&probe)) > Some(0)
            && self.swarm_members(hash).await.is_ok_and(|all| all.iter().any(|peer| peer.seed))
    }

    /// Follows what a leaf has told other hubs since it was last linked to this one. Without that,
    /// a record that it has withdrawn could be found here until the lease runs out.
    pub(super) async fn follow_absent_leaves(self: Arc<Self>) {
        loop {
            let mut pause = PERIOD;
            for (member, ours, hub, theirs) in self.lagging() {
                let mended = match (ours.id, theirs.lease_state()) {
                    (Some(_), LeaseState::Leased) => self.catch_up(&member, &hub).await,
                    (None, _) if hub == member && theirs.seq() == ours.log.ended_at => Ok(()),
                    (None, _) if hub == member => self.follow_lender(&hub, ours).await,
                    _ => self.order(&member, Order::Discard(ours.holding())).await.map(drop),
                };
                if let Err(refusal) = mended {
                    tracing::debug!("the log of {member} stays behind that on {hub}: {refusal}");
                    pause = PERIOD * 10;
                }
            }
            tokio::time::sleep(pause).await;
        }
    }

    /// The absent leaves of whose log another hub has a later state, with that hub and that state.
    fn lagging(&self) -> Vec<(Name, Lease, Name, Holding)> {
        let web = &self.parts.web;
        let mut outdated_logs = web.route(|router, _| router.outdated_logs()).unwrap_or_default();
        let lags = |(member, lease): (&Name, &Lease)| {
            let (hub, theirs) =
                outdated_logs.remove(&lease.key).filter(|later| later.1 > lease.holding())?;
            Some((member.clone(), *lease, hub, theirs))
        };
        let mut lagging: Vec<_> = lock(&self.leases).iter().filter_map(lags).collect();
        lagging.retain(|(member, lease, ..)| lease.id.is_none() || web.link_to(member).is_none());
        lagging
    }

    async fn catch_up(&self, member: &Name, from: &Name) -> Result<(), Refusal> {
        let held = || lock(&self.leases).get(member).map(|lease| lease.log);
        let mut before = None;
        while let Some(log) = held().filter(|log| before.replace(*log) != Some(*log)) {
            let body = self.ask_for_log(member, from, log.id, log.position.seq).await?;
            self.take_in(member, body, false).await?;
        }
        Ok(())
    }

    /// Asks the hub `from` for the entries of a member's log that follow number `after`.
    pub(super) async fn ask_for_log(
        &self,
        member: &Name,
        from: &Name,
        log: u64,
        after: u64,
    ) -> Result<Bytes, Refusal> {
        let request = CatchUpRequest { member: member.to_string(), log, after };
        let question = (Function::CATCH_UP, self.parts.web.me.clone(), cbor::encode(&request));
        let recipients = Recipients::One(from.clone());
        match self
            .parts
            .web
            .ask(question, &recipients, self.parts.settings.request_timeout)
            .recv()
            .await
        {
            Some(Gathered::Answer(_, body)) => Ok(body),
            _ => Err(Refusal::failed("it did not answer")),
        }
    }
}
