//! A semaphore with a limit in total and a limit for each key, so that no single source can use up
//! all connection slots or all buffer space.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::{Arc, Mutex};

use bytes::Bytes;

use crate::tasks::lock;

/// A budget of slots or bytes that is shared among keys. Clones share the same budget.
#[derive(Clone)]
pub struct Quota<K> {
    total_limit: usize,
    key_limit: usize,
    usage: Arc<Mutex<Usage<K>>>,
}

struct Usage<K> {
    total: usize,
    by_key: HashMap<K, usize>,
}

/// An acquired amount of a quota, which is released when this is dropped.
// RENAME: QuotaPermit
pub struct Share<K: Hash + Eq> {
    usage: Arc<Mutex<Usage<K>>>,
    key: K,
    amount: usize,
}

impl<K: Hash + Eq + Clone> Quota<K> {
    /// Creates a quota of `total_limit` units, of which one key may hold `key_limit`.
    pub fn new(total_limit: usize, key_limit: usize) -> Self {
        Self {
            total_limit,
            key_limit,
            usage: Arc::new(Mutex::new(Usage { total: 0, by_key: HashMap::new() })),
        }
    }

    /// Acquires `amount` for `key`, unless that would exceed either limit.
    // RENAME: try_acquire
    pub fn take(&self, key: K, amount: usize) -> Option<Share<K>> {
        let mut usage = lock(&self.usage);
        let of_key = usage.by_key.get(&key).unwrap_or(&0) + amount;
        if usage.total + amount > self.total_limit || of_key > self.key_limit {
            return None;
        }
        usage.total += amount;
        usage.by_key.insert(key.clone(), of_key);
        Some(Share { usage: self.usage.clone(), key, amount })
    }

    /// The amount that all keys hold together.
    // RENAME: in_use
    pub fn taken(&self) -> usize {
        lock(&self.usage).total
    }
}

impl<K: Hash + Eq + Send + 'static> Share<K> {
    /// Ties this permit to `bytes`, so that it is released when the last slice of them is dropped.
    // RENAME: attach_to
    pub fn holding(self, bytes: Bytes) -> Bytes {
        Bytes::from_owner(BytesWithPermit { bytes, _permit: self })
    }
}

struct BytesWithPermit<K: Hash + Eq> {
    bytes: Bytes,
    _permit: Share<K>,
}

impl<K: Hash + Eq> AsRef<[u8]> for BytesWithPermit<K> {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl<K: Hash + Eq> Drop for Share<K> {
    fn drop(&mut self) {
        let mut usage = lock(&self.usage);
        usage.total -= self.amount;
        match usage.by_key.get_mut(&self.key) {
            Some(of_key) if *of_key > self.amount => *of_key -= self.amount,
            _ => drop(usage.by_key.remove(&self.key)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_limits_hold_and_a_permit_is_released_with_the_last_slice_of_its_bytes() {
        let quota = Quota::new(10, 6);
        let part = quota.take("a", 5).unwrap().holding("bytes".into()).slice(1..2);
        assert!(quota.take("a", 2).is_none());
        let other = quota.take("b", 5).unwrap();
        assert!(quota.take("c", 1).is_none());
        drop(part);
        assert!(quota.take("a", 5).is_some());
        drop(other);
        assert!(quota.taken() == 0 && lock(&quota.usage).by_key.is_empty());
    }
}
