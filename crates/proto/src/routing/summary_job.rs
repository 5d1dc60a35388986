//! The SUMMARY exchange, in which a hub fetches a whole summary from a neighbour.
//!
//! A summary can have 12 MiB. The router therefore hands its encoding and decoding out as a
//! [`SummaryJob`], which borrows nothing and can run on another thread.

use std::time::Instant;

use axep_core::cbor;
use axep_core::frame::{Frame, Function};
use axep_core::object::Digest;
use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::Router;
use super::gossip::SummaryFetch;
use super::raw_map::{RawEntry, RawMap};
use super::summary::{Malformed, Summary};
use crate::Name;
use crate::holding::own_state;

/// SUMMARY: a hub asks a neighbour for the whole summary of `hub`.
#[derive(Serialize, Deserialize)]
pub(super) struct SummaryRequest {
    pub hub: Name,
    /// An older revision is of no use.
    pub at_least: u64,
}

/// The work of encoding or decoding one summary.
pub struct SummaryJob(JobInput);

enum JobInput {
    Encode { to: Name, request_id: u64, summary: Option<Summary> },
    Decode { request_id: u64, payload: Bytes },
}

/// The result of a [`SummaryJob`], for [`Router::handle_summary_job`].
pub struct FinishedSummaryJob(JobOutput);

enum JobOutput {
    Encoded { to: Name, request_id: u64, payload: Bytes },
    Decoded { request_id: u64, summary: Result<Option<(Summary, Digest)>, Malformed> },
}

impl SummaryJob {
    /// Does the work, which takes time in proportion to the summary's size.
    pub fn run(self) -> FinishedSummaryJob {
        FinishedSummaryJob(match self.0 {
            JobInput::Encode { to, request_id, summary } => {
                let summary = summary.map_or_else(|| cbor::encode(&()), |it| it.encode());
                let payload = RawMap(vec![RawEntry::encoded("summary", &summary)]).encode();
                JobOutput::Encoded { to, request_id, payload }
            }
            JobInput::Decode { request_id, payload } => {
                JobOutput::Decoded { request_id, summary: decode(&payload) }
            }
        })
    }
}

/// Reads the response to SUMMARY, whose `summary` is null if the neighbour has none.
fn decode(payload: &Bytes) -> Result<Option<(Summary, Digest)>, Malformed> {
    let response = RawMap::parse(payload).ok_or_else(Malformed::not_a_plain_map)?;
    let value = response.find("summary").map(RawEntry::value);
    let Some(value) = value.filter(|value| *value != cbor::encode(&())) else { return Ok(None) };
    let summary = Summary::decode(&value)?;
    let digest = summary.digest();
    Ok(Some((summary, digest)))
}

impl Router {
    pub(super) fn handle_summary_request(
        &mut self,
        now: Instant,
        from: &Name,
        frame: Frame,
    ) -> Result<SummaryJob, Malformed> {
        let SummaryRequest { hub, at_least } = cbor::decode(&frame.payload)?;
        let held = if hub == self.me {
            // Only a revision that has been advertised has a signed digest.
            if self.own.has_changed() {
                self.advertise(now);
            }
            Some(self.own.summary())
        } else {
            self.map.hubs.get(&hub).and_then(|hub| hub.summary.held())
        };
        // The clone shares its filter and holdings with the original.
        let summary = held.filter(|held| held.revision >= at_least).cloned();
        Ok(SummaryJob(JobInput::Encode { to: from.clone(), request_id: frame.id, summary }))
    }

    /// The fetch stays in progress until its job has finished, so that it is not repeated
    /// meanwhile.
    pub(super) fn handle_summary_response(&self, frame: Frame) -> Option<SummaryJob> {
        let Frame { request_id, payload, .. } = frame;
        self.fetches
            .contains_key(&request_id)
            .then(|| SummaryJob(JobInput::Decode { request_id, payload }))
    }

    /// Sends or stores the summary of a finished job. After an error, the link whose frame started
    /// the job has to be closed.
    pub fn handle_summary_job(
        &mut self,
        now: Instant,
        job: FinishedSummaryJob,
    ) -> Result<(), Malformed> {
        match job.0 {
            JobOutput::Encoded { to, request_id, payload } => {
                let frame = Frame::response(self.new_id(), request_id, Function::SUMMARY, payload);
                self.send(&to, frame);
            }
            JobOutput::Decoded { request_id, summary } => {
                let Some(fetch) = self.fetches.remove(&request_id) else { return Ok(()) };
                match summary {
                    Ok(Some((summary, digest))) => self.store_summary(now, fetch, summary, digest),
                    Ok(None) => self.fetch_failed(now, &fetch.hub),
                    Err(malformed) => {
                        self.fetch_failed(now, &fetch.hub);
                        return Err(malformed);
                    }
                }
            }
        }
        Ok(())
    }

    fn store_summary(
        &mut self,
        now: Instant,
        fetch: SummaryFetch,
        summary: Summary,
        digest: Digest,
    ) {
        let name = fetch.hub;
        let Some(hub) = self.map.hubs.get_mut(&name) else { return };
        // The link stays, since a neighbour that checks no signatures may have been deceived itself.
        if !hub.summary.is_authentic(summary.revision, digest) {
            let peer = fetch.from;
            tracing::debug!(member = %name, %peer, "a fetched summary matches no signed advert");
            hub.bad_source = Some(peer);
            hub.summary.fetch_rejected(now, &summary, &mut self.rng);
            return;
        }
        tracing::debug!(member = %name, bytes = summary.byte_len(), "fetched a summary");
        if let Some(replaced) = hub.summary.handle_fetched(now, summary) {
            self.replaced_filters.entry(name).or_insert(replaced.filter);
        }
        let theirs = hub.summary.held().into_iter().flat_map(|held| held.holdings.keys());
        let ours = &self.own.summary().holdings;
        self.outdated_logs.extend(theirs.filter(|log| own_state(ours, **log).is_some()));
    }
}
