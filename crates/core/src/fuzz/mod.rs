//! Seeded damage to valid input, for the tests that no parser or handler panics on what a peer sends.
//!
//! `cargo test` puts a few thousand such inputs to each of [`TARGETS`], and `fuzz/run` has libFuzzer
//! look for more. A target lives beside its parser, in a module named `fuzzing`.

mod targets;

use ciborium::Value;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
pub use targets::{Target, damage};

use crate::cbor;

const NUMBERS: [i128; 10] =
    [0, 1, 2, -1, 1 << 31, (1 << 32) - 1, 1 << 62, (1 << 63) - 1, -(1 << 63), (1 << 64) - 1];

const TEXTS: [&str; 12] =
    ["", "a", "b", "\0", "é潮\u{301}", "%", "<", "\"", "-1e999", "9999-99-99", "*", "[::1]:0"];

/// Damages input, in the same way for the same seed.
pub struct Mutator(StdRng);

impl Mutator {
    /// A mangler, and `rounds` times the factor in `AXEP_TEST_EFFORT`.
    pub fn new(rounds: usize) -> (Self, std::ops::Range<usize>) {
        let effort: usize = std::env::var("AXEP_TEST_EFFORT").map_or(1, |n| n.parse().unwrap());
        (Self::seeded(effort as u64), 0..rounds * effort)
    }

    /// A mangler that depends on nothing but `seed`.
    pub fn seeded(seed: u64) -> Self {
        Self(StdRng::seed_from_u64(seed))
    }

    /// One of `all`.
    pub fn pick<'a, T>(&mut self, all: &'a [T]) -> &'a T {
        all.choose(&mut self.0).unwrap()
    }

    /// `valid` with a few bytes changed, added or taken out.
    pub fn bytes(&mut self, valid: &[u8]) -> Vec<u8> {
        let mut bytes = valid.to_vec();
        for _ in 0..self.0.random_range(1..4) {
            let at = self.0.random_range(0..=bytes.len());
            let end = (at + self.pick(&[0, 1, 1, 2, 8, 100])).min(bytes.len());
            let new = match self.0.random_range(0..5) {
                0 => Vec::new(),
                1 => vec![*self.pick(&[0, 0x7f, 0xff]); end - at],
                2 => self.pick(&NUMBERS).to_string().into_bytes(),
                3 => self.pick(&TEXTS).as_bytes().to_vec(),
                _ => (at..end).map(|_| self.0.random()).collect(),
            };
            bytes.splice(at..end, new);
        }
        bytes
    }

    fn text(&mut self, valid: &str) -> String {
        String::from_utf8_lossy(&self.bytes(valid.as_bytes())).into_owned()
    }

    /// `valid` with one value changed, as a rule to another of its type, so that it gets past the
    /// decoder. CBOR inside a byte string is reached too.
    pub fn cbor(&mut self, valid: &[u8]) -> Vec<u8> {
        match cbor::decode::<Value>(valid) {
            Ok(mut value @ Value::Map(_)) if self.0.random_ratio(19, 20) => {
                self.change(&mut value);
                cbor::encode(&value).into()
            }
            _ => self.bytes(valid),
        }
    }

    fn change(&mut self, value: &mut Value) {
        let rare = self.0.random_ratio(1, 10);
        match value {
            Value::Map(entries) if !entries.is_empty() => {
                let at = self.0.random_range(0..entries.len());
                if rare { drop(entries.remove(at)) } else { self.change(&mut entries[at].1) }
            }
            Value::Array(items) if !items.is_empty() => {
                let at = self.0.random_range(0..items.len());
                match rare {
                    true => *items = vec![items[at].clone(); *self.pick(&[0, 2, 50])],
                    false => self.change(&mut items[at]),
                }
            }
            Value::Bytes(bytes) => *bytes = self.cbor(bytes),
            Value::Text(text) if self.0.random() => *text = self.text(text),
            Value::Text(text) => *text = (*self.pick(&TEXTS)).to_owned(),
            Value::Bool(flag) => *flag = !*flag,
            _ => *value = Value::Integer((*self.pick(&NUMBERS)).try_into().unwrap()),
        }
    }
}
