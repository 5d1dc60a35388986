//! A publisher's log, and the rules for accepting its entries.
//!
//! A publisher numbers everything that it signs. Whoever holds a copy needs only a position to say
//! how much of it they have, whatever the size of the catalogue. The numbers only rise. They may
//! have gaps, because they jump ahead after a [recovery](crate::recovery).

use serde::{Deserialize, Serialize};

use crate::retractions::RetractionDigest;

/// Withdrawn objects are remembered permanently, so they need a limit too. All objects together may
/// be this many times the quota of live ones.
const OBJECTS_PER_LIVE: u64 = 4;

/// A position in a log.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Position {
    /// The number of an entry, from 1. At 0 the log has not begun.
    pub seq: u64,
    /// That entry's [mark](axep_core::object::SealedRecord::fingerprint), which reveals a log that has forked.
    pub mark: u64,
}

/// What a node holds of one publisher's log.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Log {
    /// A random id. A publisher chooses a new one when it signs its records with a new key.
    pub id: u64,
    /// Every entry up to this one has been accepted. Once the lease has ended, its number is 0 and
    /// its mark is that of the entry `ended_at`, or 0 if that is not known.
    pub position: Position,
    /// The number of objects, including withdrawn ones.
    pub objects: u64,
    /// The number of objects that can be found.
    pub live: u64,
    /// Once the lease has ended, the number of the last entry that was held.
    pub ended_at: u64,
    /// The publisher's retractions, from this log or any other.
    pub retractions: RetractionDigest,
}

impl Log {
    /// How many more objects fit under `quota`.
    pub fn room(&self, quota: u64) -> u64 {
        let all = quota.saturating_mul(OBJECTS_PER_LIVE).saturating_sub(self.objects);
        quota.saturating_sub(self.live).min(all)
    }

    /// What is left when the lease ends: so many `objects`, of which the `spared` ones are live.
    pub fn ended(self, objects: u64, spared: u64) -> Self {
        let ended_at = self.position.seq.max(self.ended_at);
        let position = Position { seq: 0, ..self.position };
        Self { position, objects, live: spared, ended_at, ..self }
    }

    /// Whether there is room for the retraction of one more object.
    pub fn has_room_for_retraction(&self, quota: u64) -> bool {
        self.objects < quota.saturating_mul(OBJECTS_PER_LIVE)
    }
}

/// A record as far as a log cares. Of two records of one object, the greater wins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct RecordState {
    /// Its [precedence](axep_core::object::Record::precedence).
    pub precedence: u64,
    /// Whether it can be found. A withdrawal cannot, nor can a version that is kept only as a
    /// retraction.
    pub is_live: bool,
}

/// What becomes of one entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EntryVerdict {
    /// It is now the object's newest record.
    Newest,
    /// The same or a later record is held already. It counts as history.
    Older,
    /// It would exceed the quota.
    Refused,
}

/// Applies the entries of one batch to a [`Log`], within a quota.
#[derive(Clone, Copy, Debug)]
pub struct BatchAppender {
    /// The log so far.
    pub log: Log,
    /// Entries of this batch that were refused.
    pub refused: u64,
    quota: u64,
    /// Whether nothing is missing before the next entry.
    is_contiguous: bool,
}

impl BatchAppender {
    /// Starts on a batch whose entries follow number `after`.
    pub fn new(log: Log, after: u64, quota: u64) -> Self {
        let position = if log.position.seq == 0 { Position::default() } else { log.position };
        Self {
            log: Log { position, ended_at: 0, ..log },
            refused: 0,
            quota,
            is_contiguous: after <= log.position.seq,
        }
    }

    /// Decides on the entry at `position`, by comparing it with the newest record `held` of the
    /// same object.
    ///
    /// Updates and withdrawals are accepted even after a refused entry, so that a publisher at its
    /// quota can make room. The position stays before the refused entry, which is therefore offered
    /// again.
    pub fn accept(
        &mut self,
        position: Position,
        entry: RecordState,
        held: Option<RecordState>,
    ) -> EntryVerdict {
        let was_live = held.is_some_and(|held| held.is_live);
        let mut after = self.log;
        let verdict = if held.is_some_and(|held| held >= entry) {
            EntryVerdict::Older
        } else {
            after.live = after.live + u64::from(entry.is_live) - u64::from(was_live);
            after.objects += u64::from(held.is_none());
            let too_many_live = after.live > self.quota && after.live > self.log.live;
            let all = self.quota.saturating_mul(OBJECTS_PER_LIVE);
            if too_many_live || (held.is_none() && after.objects > all) {
                self.refused += 1;
                self.is_contiguous = false;
                return EntryVerdict::Refused;
            }
            EntryVerdict::Newest
        };
        if self.is_contiguous && position.seq > after.position.seq {
            after.position = position;
        }
        self.log = after;
        verdict
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(seq: u64) -> Position {
        Position { seq, mark: seq }
    }

    fn record(precedence: u64) -> RecordState {
        RecordState { precedence, is_live: precedence.is_multiple_of(2) }
    }

    #[test]
    fn a_version_that_was_kept_as_a_retraction_is_live_again_when_it_is_sent() {
        let mut intake = BatchAppender::new(Log { objects: 1, ..Log::default() }, 0, 1);
        let kept = Some(RecordState { precedence: 4, is_live: false });
        assert_eq!(intake.accept(at(1), record(2), kept), EntryVerdict::Older);
        assert_eq!(intake.accept(at(2), record(4), kept), EntryVerdict::Newest);
        assert_eq!((intake.log.objects, intake.log.live), (1, 1));
    }

    #[test]
    fn a_withdrawal_passes_a_refused_record_and_makes_room_for_it() {
        let mut intake = BatchAppender::new(Log::default(), 0, 1);
        assert_eq!(intake.accept(at(1), record(2), None), EntryVerdict::Newest);
        assert_eq!(intake.accept(at(2), record(2), None), EntryVerdict::Refused);
        assert_eq!(intake.accept(at(3), record(3), Some(record(2))), EntryVerdict::Newest);
        assert_eq!((intake.log.position, intake.log.room(1)), (at(1), 1));

        let mut again = BatchAppender::new(intake.log, 1, 1);
        assert_eq!(again.accept(at(2), record(2), None), EntryVerdict::Newest);
        assert_eq!(again.accept(at(3), record(3), Some(record(3))), EntryVerdict::Older);
        assert_eq!((again.log.position, again.log.live, again.log.objects), (at(3), 1, 2));
    }

    #[test]
    fn a_batch_after_a_gap_does_not_move_the_position() {
        let mut intake = BatchAppender::new(Log::default(), 5, 10);
        assert_eq!(intake.accept(at(6), record(2), None), EntryVerdict::Newest);
        assert_eq!(intake.log.position, Position::default());
    }
}
