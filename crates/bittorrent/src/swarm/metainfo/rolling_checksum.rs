//! A rolling checksum of a piece, which slides along a file at a constant cost per byte.
//!
//! It is a polynomial over 64-bit words, so that summing a piece takes one multiplication for eight
//! bytes. Moving by a byte shifts every word, so a window keeps eight sums, one for each alignment.
//! It only suggests where a piece may be: anyone can make two pieces with one sum.

/// Bytes in a word.
pub const WORD: usize = 8;

/// Odd, so that no word ever drops out of a sum: 2^64 divided by the golden ratio.
const BASE: u64 = 0x9e37_79b9_7f4a_7c15;

/// A product carries only upwards, so the upper half is folded into the lower.
fn term(word: [u8; WORD]) -> u64 {
    let word = u64::from_le_bytes(word);
    word ^ (word >> 32)
}

/// The checksum of the whole words in `bytes`. docs/guides/versions.md gives the formula.
pub fn sum(bytes: &[u8]) -> u64 {
    let mut sum = 0u64;
    for word in bytes.as_chunks().0 {
        sum = sum.wrapping_add(term(*word)).wrapping_mul(BASE);
    }
    sum
}

/// The sums of a range of fixed length at eight offsets in a row.
pub struct RollingWindow {
    sums: [u64; WORD],
    /// What the first word of a range has been multiplied by.
    weight: u64,
}

impl RollingWindow {
    /// `bytes` is a range of whole words, and the word that follows it.
    pub fn new(bytes: &[u8]) -> Self {
        let length = bytes.len() - WORD;
        let sums = std::array::from_fn(|shift| sum(&bytes[shift..shift + length]));
        Self { sums, weight: BASE.wrapping_pow((length / WORD) as u32) }
    }

    /// Moves on until `is_sought` accepts a sum, and returns how far that was, with the sum.
    ///
    /// `first` holds the bytes from the window's start on, and `after` those from its end on. If
    /// nothing matches, the window has advanced over all but their last word, and the search can
    /// continue.
    pub fn seek(
        &mut self,
        first: &[u8],
        after: &[u8],
        mut is_sought: impl FnMut(u64) -> bool,
    ) -> Option<(usize, u64)> {
        let words = first.array_windows().zip(after.array_windows());
        for (moved, (leaves, enters)) in words.take(first.len() - WORD).enumerate() {
            let sum = &mut self.sums[moved % WORD];
            if is_sought(*sum) {
                return Some((moved, *sum));
            }
            let rest = sum.wrapping_sub(term(*leaves).wrapping_mul(self.weight));
            *sum = rest.wrapping_add(term(*enters)).wrapping_mul(BASE);
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_sum_is_pinned() {
        assert_eq!(sum(b"the quick brown fox jumps"), 0x8995_bd9b_9cb0_2ac1);
    }

    #[test]
    fn a_moving_window_has_the_sum_of_every_offset() {
        let bytes: Vec<u8> = (0..400u32).map(|at| (at * at / 7) as u8).collect();
        let mut window = RollingWindow::new(&bytes[..64 + WORD]);
        let mut seen = Vec::new();
        for at in [0, 96, 192] {
            let first = &bytes[at..at + 104];
            let after = &bytes[at + 64..at + 168];
            let note = |sum| {
                seen.push(sum);
                false
            };
            assert_eq!(window.seek(first, after, note), None);
        }
        assert_eq!(seen, Vec::from_iter(bytes.windows(64).take(288).map(sum)));
    }
}
