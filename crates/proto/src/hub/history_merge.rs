//! Merges the hubs' responses to HISTORY into one page of a publisher's log.

use std::collections::{BTreeMap, HashSet};

use axep_core::object::{Bundle, SealedRecord};

use crate::Name;
use crate::messages::{
    Coverage, HistoryRequest, HistoryResponse, LogCopy, LogExtent, MAX_HISTORY, PAGE_BYTES,
};

/// The responses to one request so far.
pub struct HistoryMerge {
    request: HistoryRequest,
    reach: LogExtent,
    more: bool,
    numbered: BTreeMap<u64, SealedRecord>,
    /// The records of an ended lease or of a log with another id, by their marks.
    unnumbered: BTreeMap<u64, SealedRecord>,
    copies: Vec<LogCopy>,
}

fn overflows<'a>(records: impl Iterator<Item = &'a SealedRecord>) -> bool {
    let (count, bytes) =
        records.fold((0, 0), |(count, bytes), sealed| (count + 1, bytes + sealed.body.len()));
    count > MAX_HISTORY || bytes > PAGE_BYTES
}

impl HistoryMerge {
    /// Starts a merge for `request`.
    pub fn new(request: HistoryRequest) -> Self {
        Self {
            request,
            reach: LogExtent::default(),
            more: false,
            numbered: BTreeMap::new(),
            unnumbered: BTreeMap::new(),
            copies: Vec::new(),
        }
    }

    /// Adds one hub's response. Of two logs with different ids, the one that is held further wins.
    pub fn add(&mut self, hub: &Name, response: HistoryResponse) {
        let HistoryResponse { records, reach, more, mut copies, .. } = response;
        if self.request.copies {
            let copy = copies.pop().unwrap_or(reach.into());
            self.copies.push(LogCopy { hub: Some(hub.clone()), ..copy });
        }
        let rank = |reach: &LogExtent| (reach.whole, reach.last, reach.log);
        if reach.log != self.reach.log && rank(&reach) > rank(&self.reach) {
            let outdated = std::mem::take(&mut self.numbered).into_values();
            self.unnumbered.extend(outdated.map(|sealed| (sealed.fingerprint(), sealed)));
            self.reach = reach;
            self.more = false;
        }
        let is_current_log = reach.log == self.reach.log;
        if is_current_log {
            self.reach.whole = self.reach.whole.max(reach.whole);
            self.reach.last = self.reach.last.max(reach.last);
            self.more |= more;
        }
        for (seq, sealed) in records.0.into_iter().take(MAX_HISTORY) {
            if seq > 0 && is_current_log {
                self.numbered.insert(seq, sealed);
            } else {
                self.unnumbered.insert(sealed.fingerprint(), sealed);
            }
        }
        while overflows(self.numbered.values()) {
            self.more = true;
            match self.request.after {
                Some(_) => self.numbered.pop_last(),
                None => self.numbered.pop_first(),
            };
        }
        while overflows(self.unnumbered.values()) {
            self.unnumbered.pop_last();
        }
    }

    /// Returns the page. Entries without a sequence number go on the last page, as far as there is
    /// room.
    pub fn finish(self, coverage: Coverage) -> HistoryResponse {
        let marks: HashSet<_> = self.numbered.values().map(SealedRecord::fingerprint).collect();
        let mut records: Vec<_> = self.numbered.into_iter().rev().collect();
        // A follower gets them with their numbers from a hub that has the log.
        if !self.more && (self.request.after.is_none() || self.reach.whole == 0) {
            let rest = self.unnumbered.into_iter().filter(|(mark, _)| !marks.contains(mark));
            records.extend(rest.map(|(_, sealed)| (0, sealed)).take(MAX_HISTORY - records.len()));
        }
        let Self { reach, more, copies, .. } = self;
        HistoryResponse { records: Bundle(records), reach, more, copies, coverage }
    }
}

#[cfg(test)]
mod tests {
    use axep_certs::Certificate;

    use super::*;
    use crate::messages::Cursor;

    /// The answer of a hub that holds log `log` whole up to `whole`.
    fn answer(log: u64, whole: u64, entries: impl Iterator<Item = u64>) -> HistoryResponse {
        let entry = |seq: u64| {
            let signature = (log * 10_000 + seq).to_be_bytes().to_vec().into();
            let signer = Certificate::from_der(Vec::new());
            (if whole > 0 { seq } else { 0 }, SealedRecord { body: "x".into(), signature, signer })
        };
        let records = Bundle(entries.map(entry).collect());
        let reach = LogExtent { log, whole, last: 9 };
        HistoryResponse { records, reach, ..HistoryResponse::default() }
    }

    fn merged(after: Option<Cursor>, answers: Vec<HistoryResponse>) -> (Vec<u64>, LogExtent, bool) {
        let mut pages =
            HistoryMerge::new(HistoryRequest { after, ..HistoryRequest::of("studio", None) });
        answers.into_iter().for_each(|answer| pages.add(&"north".into(), answer));
        let page = pages.finish(Coverage::default());
        (page.records.0.iter().map(|(seq, _)| *seq).collect(), page.reach, page.more)
    }

    #[test]
    fn a_full_page_leaves_no_gap_at_the_end_that_it_starts_from() {
        let hubs = || vec![answer(1, 300, 1..=300), answer(1, 700, 201..=700)];
        let (latest, reach, more) = merged(None, hubs());
        assert_eq!((latest, reach.whole, more), ((201..=700).rev().collect(), 700, true));
        let (earliest, _, more) = merged(Some(Cursor::default()), hubs());
        assert_eq!((earliest, more), ((1..=500).rev().collect(), true));
    }

    #[test]
    fn only_the_log_that_is_held_further_keeps_its_numbers() {
        for flip in [false, true] {
            let mut hubs = vec![answer(1, 1, 1..=1), answer(2, 2, 1..=2), answer(2, 0, 2..=2)];
            if flip {
                hubs.reverse();
            }
            let (entries, reach, _) = merged(None, hubs);
            assert_eq!((entries, reach.log), (vec![2, 1, 0], 2));
        }
    }
}
