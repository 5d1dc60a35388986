//! `get` for several objects, a collection or a query.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use super::get::wait_with_progress;
use super::licences::{RequestTerms, obtain};
use super::outcome::{Completion, Outcome};
use super::output::{Output, counted, note, size};
use crate::api::Client;
use crate::downloads::{Downloads, GetMany, Skipped};
use crate::error::Error;
use crate::transfers::TransferError;

/// How the command waits for its downloads.
pub struct Waiting {
    pub start: Instant,
    pub timeout: Option<Duration>,
    pub detach: bool,
}

fn is_unlicensed(skipped: &Skipped) -> bool {
    TransferError::says_unlicensed(&skipped.reason)
}

/// With `terms`, it asks for the licences that are missing: one for each collection, or other object.
pub async fn get_many(
    node: &Client,
    get: GetMany,
    terms: Option<RequestTerms>,
    Waiting { start, timeout, detach }: Waiting,
    out: &mut Output,
) -> Outcome {
    let mut started: Downloads = node.post(&["downloads"], &get).await?;
    let unlicensed = BTreeSet::from_iter(
        started
            .skipped
            .iter()
            .filter(|it| is_unlicensed(it))
            .map(|it| it.collection.map_or(it.id.clone(), |it| it.to_string())),
    );
    if let Some(RequestTerms { grant, note: text }) = terms.filter(|_| !unlicensed.is_empty()) {
        for id in unlicensed {
            let request =
                RequestTerms { grant, note: text.clone() }.for_object(id, get.each.from.clone());
            if let Err(error) = obtain(node, request, timeout.map(|timeout| start + timeout)).await
            {
                note(error);
            }
        }
        started = node.post(&["downloads"], &get).await?;
    }
    let Downloads { transfers, skipped } = &mut started;
    let mut told = BTreeSet::new();
    for one in skipped.iter() {
        let reason = match one.collection.filter(|_| is_unlicensed(one)) {
            Some(axoid) => format!(
                "parts that need a licence: `axep request {axoid}` asks for one that covers them all"
            ),
            None => one.reason.clone(),
        };
        if told.insert(reason.clone()) {
            note(format!("Skipped: {reason}"));
        }
    }
    if transfers.is_empty() {
        let why = if skipped.is_empty() {
            "no object with files matches: try the query with `axep search`"
        } else {
            "nothing could be downloaded: see above"
        };
        return Err(Error::failed(why).into());
    }
    let (mut failed, mut bytes) = (0, 0);
    for transfer in transfers.iter_mut().filter(|_| !detach) {
        *transfer = wait_with_progress(node, transfer.clone(), start, timeout).await?;
        transfer.held_pieces.clear();
        transfer.peer_list.clear();
        transfer.log.clear();
        transfer.remarks.iter().for_each(|remark| note(format!("Warning: {remark}.")));
        if transfer.path.is_some() {
            bytes += transfer.size;
        } else {
            failed += 1;
            note(format!(
                "{} has failed: {}",
                transfer.name,
                transfer.error.as_deref().unwrap_or_default()
            ));
        }
    }
    let (count, is_whole) = (transfers.len() - failed, failed == 0 && skipped.is_empty());
    if count == 0 {
        return Err(Error::failed("every download has failed: see above").into());
    }
    out.result(&started, |out| {
        if detach {
            return out.line(format!(
                "Started {}: `axep transfers` shows them.",
                counted(count, "download")
            ));
        }
        out.line(format!("Verified {} ({}):", counted(count, "download"), size(bytes)))?;
        started
            .transfers
            .iter()
            .filter_map(|it| it.path.as_ref())
            .try_for_each(|path| out.line(path.display()))
    })?;
    Ok(Completion::complete_if(is_whole))
}
