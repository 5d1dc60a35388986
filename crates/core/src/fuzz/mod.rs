//! Seeded mutation of valid input, to test that no parser or handler panics on what a peer sends.
//!
//! `cargo test` gives each fuzz target a few thousand mutated inputs, and `fuzz/run` has libFuzzer
//! search for more. A target lives beside its parser in a module named `fuzzing`, and each crate
//! lists its targets with `fuzz_targets!`.

mod targets;

use ciborium::Value;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
pub use targets::{FuzzTarget, run_seeded};

use crate::cbor;

const EDGE_NUMBERS: [i128; 10] =
    [0, 1, 2, -1, 1 << 31, (1 << 32) - 1, 1 << 62, (1 << 63) - 1, -(1 << 63), (1 << 64) - 1];

const EDGE_TEXTS: [&str; 12] =
    ["", "a", "b", "\0", "é潮\u{301}", "%", "<", "\"", "-1e999", "9999-99-99", "*", "[::1]:0"];

/// Mutates input. The same seed gives the same mutations.
pub struct Mutator(StdRng);

impl Mutator {
    /// Returns a mutator and the rounds to run: `rounds` times the factor in `AXEP_TEST_EFFORT`.
    pub fn new(rounds: usize) -> (Self, std::ops::Range<usize>) {
        let effort: usize = std::env::var("AXEP_TEST_EFFORT").map_or(1, |n| n.parse().unwrap());
        (Self::seeded(effort as u64), 0..rounds * effort)
    }

    /// Returns a mutator that depends only on `seed`.
    pub fn seeded(seed: u64) -> Self {
        Self(StdRng::seed_from_u64(seed))
    }

    /// Picks one of `choices` at random.
    pub fn pick<'a, T>(&mut self, choices: &'a [T]) -> &'a T {
        choices.choose(&mut self.0).unwrap()
    }

    /// Returns `valid` with a few bytes changed, inserted or removed.
    pub fn bytes(&mut self, valid: &[u8]) -> Vec<u8> {
        let mut bytes = valid.to_vec();
        for _ in 0..self.0.random_range(1..4) {
            let at = self.0.random_range(0..=bytes.len());
            let end = (at + self.pick(&[0, 1, 1, 2, 8, 100])).min(bytes.len());
            let new = match self.0.random_range(0..5) {
                0 => Vec::new(),
                1 => vec![*self.pick(&[0, 0x7f, 0xff]); end - at],
                2 => self.pick(&EDGE_NUMBERS).to_string().into_bytes(),
                3 => self.pick(&EDGE_TEXTS).as_bytes().to_vec(),
                _ => (at..end).map(|_| self.0.random()).collect(),
            };
            bytes.splice(at..end, new);
        }
        bytes
    }

    fn text(&mut self, valid: &str) -> String {
        String::from_utf8_lossy(&self.bytes(valid.as_bytes())).into_owned()
    }

    /// Returns `valid` with one CBOR value changed, usually to another of the same type, so that it
    /// gets past the decoder. CBOR inside a byte string is mutated too.
    pub fn cbor(&mut self, valid: &[u8]) -> Vec<u8> {
        match cbor::decode::<Value>(valid) {
            Ok(mut value @ Value::Map(_)) if self.0.random_ratio(19, 20) => {
                self.mutate(&mut value);
                cbor::encode(&value).into()
            }
            _ => self.bytes(valid),
        }
    }

    fn mutate(&mut self, value: &mut Value) {
        let rare = self.0.random_ratio(1, 10);
        match value {
            Value::Map(entries) if !entries.is_empty() => {
                let at = self.0.random_range(0..entries.len());
                if rare { drop(entries.remove(at)) } else { self.mutate(&mut entries[at].1) }
            }
            Value::Array(items) if !items.is_empty() => {
                let at = self.0.random_range(0..items.len());
                if rare {
                    *items = vec![items[at].clone(); *self.pick(&[0, 2, 50])];
                } else {
                    self.mutate(&mut items[at]);
                }
            }
            Value::Bytes(bytes) => *bytes = self.cbor(bytes),
            Value::Text(text) if self.0.random() => *text = self.text(text),
            Value::Text(text) => *text = (*self.pick(&EDGE_TEXTS)).to_owned(),
            Value::Bool(flag) => *flag = !*flag,
            _ => *value = Value::Integer((*self.pick(&EDGE_NUMBERS)).try_into().unwrap()),
        }
    }
}
