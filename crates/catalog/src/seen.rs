//! A map from UUIDs to numbers that spills to disk, to find duplicates in a catalogue of any size.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, BufReader, BufWriter, Read, Seek, SeekFrom, Write};

use uuid::Uuid;

/// The number of entries that fit in a hash table of 3 MiB.
const MAX_IN_MEMORY: usize = 114_000;

/// The number of entries that a lookup reads from the file.
const BLOCK_PAIRS: usize = 128;

type SeenKey = [u8; 16];

/// A key and its number.
type Pair = [u8; 24];

/// A number for each UUID. The latest are in memory, and the others in one sorted temporary file.
#[derive(Default)]
pub struct SeenSet {
    in_memory: HashMap<SeenKey, u64>,
    spilled: Option<SpillFile>,
}

struct SpillFile {
    file: File,
    pairs: usize,
    /// The first key of each block.
    first_keys: Vec<SeenKey>,
}

impl SeenSet {
    /// Stores `number` for `uuid`. If `uuid` has a number already, it keeps and returns that one.
    pub fn insert(&mut self, uuid: Uuid, number: u64) -> io::Result<Option<u64>> {
        let known = self.get(uuid)?;
        if known.is_none() {
            if self.in_memory.len() >= MAX_IN_MEMORY {
                self.spill()?;
            }
            self.in_memory.insert(uuid.into_bytes(), number);
        }
        Ok(known)
    }

    /// The number of `uuid`, if it has been inserted.
    pub fn get(&mut self, uuid: Uuid) -> io::Result<Option<u64>> {
        match (self.in_memory.get(uuid.as_bytes()), &mut self.spilled) {
            (None, Some(spilled)) => spilled.get(uuid.as_bytes()),
            (known, _) => Ok(known.copied()),
        }
    }

    /// Merges what is in memory with the file, into a new one.
    fn spill(&mut self) -> io::Result<()> {
        let mut in_memory: Vec<_> = self.in_memory.drain().collect();
        in_memory.sort_unstable();
        let pair = |(key, number): (SeenKey, u64)| {
            let mut pair: Pair = [0; _];
            pair[..16].copy_from_slice(&key);
            pair[16..].copy_from_slice(&number.to_be_bytes());
            pair
        };
        let mut in_memory = in_memory.into_iter().map(pair).peekable();
        let mut out = BufWriter::new(tempfile::tempfile()?);
        let mut pairs = 0;
        let mut first_keys = Vec::new();
        let mut write = |pair: Pair| {
            if pairs % BLOCK_PAIRS == 0 {
                first_keys.extend(pair.first_chunk::<16>());
            }
            pairs += 1;
            out.write_all(&pair)
        };
        if let Some(mut spilled) = self.spilled.take() {
            spilled.file.rewind()?;
            let mut file = BufReader::new(spilled.file);
            let mut old: Pair = [0; _];
            for _ in 0..spilled.pairs {
                file.read_exact(&mut old)?;
                while let Some(new) = in_memory.next_if(|new| *new < old) {
                    write(new)?;
                }
                write(old)?;
            }
        }
        in_memory.try_for_each(write)?;
        self.spilled = Some(SpillFile { file: out.into_inner()?, pairs, first_keys });
        Ok(())
    }
}

impl SpillFile {
    fn get(&mut self, key: &SeenKey) -> io::Result<Option<u64>> {
        let Some(block) = self.first_keys.partition_point(|first| first <= key).checked_sub(1)
        else {
            return Ok(None);
        };
        let mut pairs: [Pair; BLOCK_PAIRS] = [[0; _]; _];
        let pairs = &mut pairs[..BLOCK_PAIRS.min(self.pairs - block * BLOCK_PAIRS)];
        self.file.seek(SeekFrom::Start((block * BLOCK_PAIRS * size_of::<Pair>()) as u64))?;
        self.file.read_exact(pairs.as_flattened_mut())?;
        let found = pairs.binary_search_by(|pair| pair[..16].cmp(key)).ok();
        Ok(found.and_then(|at| pairs[at].last_chunk()).map(|number| u64::from_be_bytes(*number)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_spilled_key_is_still_found_with_its_first_number() {
        let uuid = |n: u64| Uuid::from_u64_pair(n.wrapping_mul(0x9e37_79b9_7f4a_7c15), 1);
        let mut seen = SeenSet::default();
        for n in 0..1000 {
            assert_eq!(seen.insert(uuid(n), n).unwrap(), None);
            if n % 300 == 299 {
                seen.spill().unwrap();
            }
        }
        assert_eq!(seen.in_memory.len(), 100);
        assert!((0..1000).all(|n| seen.insert(uuid(n), 0).unwrap() == Some(n)));
        assert_eq!([Uuid::nil(), uuid(1000)].map(|other| seen.get(other).unwrap()), [None; 2]);
    }
}
