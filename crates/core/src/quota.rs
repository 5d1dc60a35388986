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
pub struct QuotaPermit<K: Hash + Eq> {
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
    pub fn try_acquire(&self, key: K, amount: usize) -> Option<QuotaPermit<K>> {
        let mut usage = lock(&self.usage);
        let of_key = usage.by_key.get(&key).unwrap_or(&0) + amount;
        if usage.total + amount > self.total_limit || of_key > self.key_limit {
            return None;
        }
        usage.total += amount;
        usage.by_key.insert(key.clone(), of_key);
        Some(QuotaPermit { usage: self.usage.clone(), key, amount })
    }

    /// The amount that all keys hold together.
    pub fn in_use(&self) -> usize {
        lock(&self.usage).total
    }
}

impl<K: Hash + Eq + Send + 'static> QuotaPermit<K> {
    /// Ties this permit to `bytes`, so that it is released when the last slice of them is dropped.
    pub fn attach_to(self, bytes: Bytes) -> Bytes {
        Bytes::from_owner(BytesWithPermit { bytes, _permit: self })
    }
}

struct BytesWithPermit<K: Hash + Eq> {
    bytes: Bytes,
    _permit: QuotaPermit<K>,
}

impl<K: Hash + Eq> AsRef<[u8]> for BytesWithPermit<K> {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl<K: Hash + Eq> Drop for QuotaPermit<K> {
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
        let part = quota.try_acquire("a", 5).unwrap().attach_to("bytes".into()).slice(1..2);
        assert!(quota.try_acquire("a", 2).is_none());
        let other = quota.try_acquire("b", 5).unwrap();
        assert!(quota.try_acquire("c", 1).is_none());
        drop(part);
        assert!(quota.try_acquire("a", 5).is_some());
        drop(other);
        assert!(quota.in_use() == 0 && lock(&quota.usage).by_key.is_empty());
    }
}
