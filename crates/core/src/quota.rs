//! Places or bytes that many parties draw on, bounded in all and for each, so that none can take
//! them all.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::{Arc, Mutex};

use bytes::Bytes;

use crate::tasks::lock;

/// Cheap to clone.
#[derive(Clone)]
pub struct Quota<K> {
    all: usize,
    each: usize,
    taken: Arc<Mutex<Taken<K>>>,
}

struct Taken<K> {
    sum: usize,
    by: HashMap<K, usize>,
}

/// A part of a quota, which is given back when this is dropped.
pub struct Share<K: Hash + Eq> {
    taken: Arc<Mutex<Taken<K>>>,
    party: K,
    amount: usize,
}

impl<K: Hash + Eq + Clone> Quota<K> {
    pub fn new(all: usize, each: usize) -> Self {
        Self { all, each, taken: Arc::new(Mutex::new(Taken { sum: 0, by: HashMap::new() })) }
    }

    /// A share for `party`, if there is room for it.
    pub fn take(&self, party: K, amount: usize) -> Option<Share<K>> {
        let mut taken = lock(&self.taken);
        let own = taken.by.get(&party).unwrap_or(&0) + amount;
        (taken.sum + amount <= self.all && own <= self.each).then(|| {
            taken.sum += amount;
            taken.by.insert(party.clone(), own);
            Share { taken: self.taken.clone(), party, amount }
        })
    }

    /// What all parties hold together.
    pub fn taken(&self) -> usize {
        lock(&self.taken).sum
    }
}

impl<K: Hash + Eq + Send + 'static> Share<K> {
    /// `bytes`, which keep this share for as long as any part of them is in use.
    pub fn holding(self, bytes: Bytes) -> Bytes {
        Bytes::from_owner(Held { bytes, _share: self })
    }
}

struct Held<K: Hash + Eq> {
    bytes: Bytes,
    _share: Share<K>,
}

impl<K: Hash + Eq> AsRef<[u8]> for Held<K> {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl<K: Hash + Eq> Drop for Share<K> {
    fn drop(&mut self) {
        let mut taken = lock(&self.taken);
        taken.sum -= self.amount;
        match taken.by.get_mut(&self.party) {
            Some(own) if *own > self.amount => *own -= self.amount,
            _ => drop(taken.by.remove(&self.party)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_party_takes_all_and_a_share_returns_with_the_last_of_its_bytes() {
        let quota = Quota::new(10, 6);
        let part = quota.take("a", 5).unwrap().holding("bytes".into()).slice(1..2);
        assert!(quota.take("a", 2).is_none());
        let other = quota.take("b", 5).unwrap();
        assert!(quota.take("c", 1).is_none());
        drop(part);
        assert!(quota.take("a", 5).is_some());
        drop(other);
        assert!(quota.taken() == 0 && lock(&quota.taken).by.is_empty());
    }
}
