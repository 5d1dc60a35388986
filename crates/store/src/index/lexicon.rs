//! The different short values of one field in one segment, laid out to be searched for a substring.
//!
//! Outside titles, short values repeat: a catalogue has a few thousand names, media and subjects.
//! Searching each once is nearly as quick as grams, and spares half of the terms to be indexed.

/// Values are searched this many bytes at a time. `str::contains` is vectorised but does not say
/// where it found something, so a block with a match is searched again value by value.
const BLOCK_BYTES: usize = 1024;
/// No folded text holds it.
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

    /// The values that have `needle` in them.
    pub fn containing(&self, needle: &str) -> impl Iterator<Item = &str> {
        let blocks = self.blocks.iter().filter(move |block| block.contains(needle));
        blocks
            .flat_map(|block| block.split(END_OF_VALUE))
            .filter(move |value| value.contains(needle))
    }
}
