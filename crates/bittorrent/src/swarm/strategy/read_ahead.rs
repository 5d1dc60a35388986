//! Which pieces come first while files are being read as they arrive.
//!
//! Each reader wants the missing pieces after its position, in order. The reader that has the least
//! in hand is served first, so a seek is answered at once and two players share the rate.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::swarm::metainfo::bitfield::Bitfield;

/// How far past the first missing piece a reader's window reaches. It is more than one peer's pipeline.
const WINDOW_BYTES: u32 = 28 << 20;

/// How many readers steer the download at a time. Further ones wait for their turn.
const MAX_WINDOWS: usize = 4;

struct Reader {
    /// The piece that it reads or waits for.
    position: u32,
    /// The rest of its range, from the first piece that may be missing.
    rest: Range<u32>,
}

/// The readers of one download.
#[derive(Default)]
pub struct ReadAhead {
    readers: BTreeMap<u64, Reader>,
    next_id: u64,
}

impl ReadAhead {
    pub fn is_empty(&self) -> bool {
        self.readers.is_empty()
    }

    /// Adds a reader of these pieces, and returns its id.
    pub fn add(&mut self, pieces: Range<u32>) -> u64 {
        self.next_id += 1;
        self.readers.insert(self.next_id, Reader { position: pieces.start, rest: pieces });
        self.next_id
    }

    pub fn advance(&mut self, id: u64, position: u32) {
        if let Some(reader) = self.readers.get_mut(&id) {
            reader.position = position;
        }
    }

    pub fn remove(&mut self, id: u64) {
        self.readers.remove(&id);
    }

    /// The pieces to fetch first, the most urgent window first, and whether a reader waits for its start.
    pub fn windows(&mut self, done: &Bitfield, piece_length: u32) -> Vec<(Range<u32>, bool)> {
        let length = (WINDOW_BYTES / piece_length).max(1);
        let mut windows = Vec::new();
        for Reader { position, rest } in self.readers.values_mut().rev() {
            rest.start = rest.clone().find(|piece| !done.contains(*piece)).unwrap_or(rest.end);
            if rest.start < rest.end {
                let in_hand = rest.start.saturating_sub(*position);
                windows
                    .push((in_hand, rest.start..rest.end.min(rest.start.saturating_add(length))));
            }
        }
        windows.sort_by_key(|(in_hand, _)| *in_hand);
        windows
            .into_iter()
            .take(MAX_WINDOWS)
            .map(|(in_hand, window)| (window, in_hand == 0))
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_reader_with_the_least_in_hand_comes_first() {
        let piece_length = WINDOW_BYTES / 4;
        let done = Bitfield::from_iter([0, 1, 2, 50]);
        let mut ahead = ReadAhead::default();
        let first = ahead.add(0..100);
        let second = ahead.add(50..53);
        assert_eq!(ahead.windows(&done, piece_length), [(51..53, false), (3..7, false)]);
        ahead.advance(first, 3);
        assert_eq!(ahead.windows(&done, piece_length), [(3..7, true), (51..53, false)]);
        ahead.remove(first);
        ahead.remove(second);
        assert!(ahead.is_empty());
    }
}
