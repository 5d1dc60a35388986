//! The SUMMARY exchange, in which a hub fetches a whole summary from a neighbour.
//!
//! A summary can have 12 MiB. The router therefore hands its encoding and decoding out as a
//! [`SummaryJob`], which borrows nothing and can run on another thread.

use std::time::Instant;

use axep_core::cbor;
use axep_core::frame::{Frame, Function};
use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::Router;
use super::summary::{Malformed, Summary, WireSummary};
use crate::Name;

/// SUMMARY: a hub asks a neighbour for the whole summary of `hub`.
#[derive(Serialize, Deserialize)]
pub(super) struct SummaryRequest {
    pub hub: Name,
    /// An older revision is of no use.
    pub at_least: u64,
}

/// The response to SUMMARY.
#[derive(Serialize, Deserialize)]
struct SummaryResponse {
    summary: Option<WireSummary>,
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
    Decoded { request_id: u64, summary: Result<Option<Summary>, Malformed> },
}

impl SummaryJob {
    /// Does the work, which takes time in proportion to the summary's size.
    pub fn run(self) -> FinishedSummaryJob {
        FinishedSummaryJob(match self.0 {
            JobInput::Encode { to, request_id, summary } => {
                let response = SummaryResponse { summary: summary.as_ref().map(Summary::to_wire) };
                JobOutput::Encoded { to, request_id, payload: cbor::encode(&response) }
            }
            JobInput::Decode { request_id, payload } => {
                JobOutput::Decoded { request_id, summary: decode(&payload) }
            }
        })
    }
}

fn decode(payload: &[u8]) -> Result<Option<Summary>, Malformed> {
    let SummaryResponse { summary } = cbor::decode(payload)?;
    summary.map(Summary::from_wire).transpose()
}

impl Router {
    pub(super) fn handle_summary_request(
        &self,
        from: &Name,
        frame: Frame,
    ) -> Result<SummaryJob, Malformed> {
        let SummaryRequest { hub, at_least } = cbor::decode(&frame.payload)?;
        let held = if hub == self.me {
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
                    Ok(Some(summary)) => self.store_summary(now, fetch.hub, summary),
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

    fn store_summary(&mut self, now: Instant, name: Name, summary: Summary) {
        let Some(hub) = self.map.hubs.get_mut(&name) else { return };
        tracing::debug!(member = %name, bytes = summary.byte_len(), "fetched a summary");
        if let Some(replaced) = hub.summary.handle_fetched(now, summary) {
            self.replaced_filters.entry(name).or_insert(replaced.filter);
        }
        let theirs = hub.summary.held().into_iter().flat_map(|held| held.holdings.keys());
        let ours = &self.own.summary().holdings;
        self.outdated_logs
            .extend(theirs.filter(|log| crate::holding::own_state(ours, **log).is_some()));
    }
}
