//! The distinct short values of one field in one segment, laid out for substring search.
//!
//! Except in titles, short values repeat: a catalogue has a few thousand names, media and subjects.
//! Scanning each value once is nearly as fast as an n-gram lookup, and halves the number of terms
//! to index.

/// Values are searched this many bytes at a time. `str::contains` is vectorised but does not say
/// where it found something, so a block with a match is searched again value by value.
const BLOCK_BYTES: usize = 1024;
/// The separator between values. No normalised text contains it.
const END_OF_VALUE: char = '\n';

#[derive(Default)]
pub struct Lexicon {
    blocks: Vec<String>,
}

impl Lexicon {
    pub fn add(&mut self, value: &str) {
        match self.blocks.last_mut() {
            Some(block) if block.len() + value.len() < BLOCK_BYTES => {
                block.push(END_OF_VALUE);
                block.push_str(value);
            }
            _ => self.blocks.push(String::with_capacity(BLOCK_BYTES) + value),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.blocks.is_empty()
    }

    /// The values that contain `needle`.
    pub fn containing(&self, needle: &str) -> impl Iterator<Item = &str> {
        let blocks = self.blocks.iter().filter(move |block| block.contains(needle));
        blocks
            .flat_map(|block| block.split(END_OF_VALUE))
            .filter(move |value| value.contains(needle))
    }
}
