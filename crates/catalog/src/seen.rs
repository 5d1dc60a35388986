//! The objects that have come by, in memory that does not grow with their number.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, BufReader, BufWriter, Read, Seek, SeekFrom, Write};

use uuid::Uuid;

/// As many as a hash table of 3 MiB holds.
const IN_MEMORY: usize = 114_000;

/// Entries that are read from the file at a time.
const BLOCK: usize = 128;

type Key = [u8; 16];

/// A key and its number.
type Pair = [u8; 24];

/// A number for each UUID. The latest are in memory, and the others in one sorted temporary file.
#[derive(Default)]
pub struct Seen {
    latest: HashMap<Key, u64>,
    earlier: Option<Sorted>,
}

struct Sorted {
    file: File,
    pairs: usize,
    /// The first key of each block.
    firsts: Vec<Key>,
}

impl Seen {
    /// Notes `uuid` with a number, unless it has one already, which is then given.
    pub fn insert(&mut self, uuid: Uuid, number: u64) -> io::Result<Option<u64>> {
        let known = self.get(uuid)?;
        if known.is_none() {
            if self.latest.len() >= IN_MEMORY {
                self.spill()?;
            }
            self.latest.insert(uuid.into_bytes(), number);
        }
        Ok(known)
    }

    pub fn get(&mut self, uuid: Uuid) -> io::Result<Option<u64>> {
        match (self.latest.get(uuid.as_bytes()), &mut self.earlier) {
            (None, Some(earlier)) => earlier.get(uuid.as_bytes()),
            (known, _) => Ok(known.copied()),
        }
    }

    /// Merges what is in memory with the file, into a new one.
    fn spill(&mut self) -> io::Result<()> {
        let mut latest: Vec<_> = self.latest.drain().collect();
        latest.sort_unstable();
        let pair = |(key, number): (Key, u64)| {
            let mut pair: Pair = [0; _];
            pair[..16].copy_from_slice(&key);
            pair[16..].copy_from_slice(&number.to_be_bytes());
            pair
        };
        let mut latest = latest.into_iter().map(pair).peekable();
        let (mut out, mut pairs, mut firsts) = (BufWriter::new(tempfile::tempfile()?), 0, vec![]);
        let mut write = |pair: Pair| {
            firsts.extend(pair.first_chunk::<16>().filter(|_| pairs % BLOCK == 0));
            pairs += 1;
            out.write_all(&pair)
        };
        if let Some(mut earlier) = self.earlier.take() {
            earlier.file.rewind()?;
            let (mut file, mut old): (_, Pair) = (BufReader::new(earlier.file), [0; _]);
            for _ in 0..earlier.pairs {
                file.read_exact(&mut old)?;
                while let Some(new) = latest.next_if(|new| *new < old) {
                    write(new)?;
                }
                write(old)?;
            }
        }
        latest.try_for_each(write)?;
        self.earlier = Some(Sorted { file: out.into_inner()?, pairs, firsts });
        Ok(())
    }
}

impl Sorted {
    fn get(&mut self, key: &Key) -> io::Result<Option<u64>> {
        let Some(block) = self.firsts.partition_point(|first| first <= key).checked_sub(1) else {
            return Ok(None);
        };
        let mut pairs: [Pair; BLOCK] = [[0; _]; _];
        let pairs = &mut pairs[..BLOCK.min(self.pairs - block * BLOCK)];
        self.file.seek(SeekFrom::Start((block * BLOCK * size_of::<Pair>()) as u64))?;
        self.file.read_exact(pairs.as_flattened_mut())?;
        let found = pairs.binary_search_by(|pair| pair[..16].cmp(key)).ok();
        Ok(found.and_then(|at| pairs[at].last_chunk()).map(|number| u64::from_be_bytes(*number)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_has_been_put_aside_is_still_found_with_its_first_number() {
        let uuid = |n: u64| Uuid::from_u64_pair(n.wrapping_mul(0x9e37_79b9_7f4a_7c15), 1);
        let mut seen = Seen::default();
        for n in 0..1000 {
            assert_eq!(seen.insert(uuid(n), n).unwrap(), None);
            if n % 300 == 299 {
                seen.spill().unwrap();
            }
        }
        assert_eq!(seen.latest.len(), 100);
        assert!((0..1000).all(|n| seen.insert(uuid(n), 0).unwrap() == Some(n)));
        assert_eq!([Uuid::nil(), uuid(1000)].map(|other| seen.get(other).unwrap()), [None; 2]);
    }
}
