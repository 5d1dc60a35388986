//! Hashing operators' passwords, and rate-limiting attempts to sign in with one.

use std::num::NonZero;
use std::ops::RangeInclusive;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use aws_lc_rs::pbkdf2::{self, PBKDF2_HMAC_SHA256};
use axep_core::object::Digest;
use axep_core::tasks::{blocking, lock};
use hashlink::LruCache;
use serde::{Deserialize, Serialize};
use tokio::sync::Semaphore;

use crate::error::Error;

const LENGTH_RANGE: RangeInclusive<usize> = 10..=1000;

/// The number of iterations that OWASP recommends for PBKDF2 with SHA-256.
const ROUNDS: NonZero<u32> = NonZero::new(600_000).unwrap();

/// The limit on wrong passwords for one name within [`FAILURE_WINDOW`]. Flushing a name out of the
/// cache by trying other names takes longer than the window.
const MAX_FAILURES: u32 = 5;
const FAILURE_WINDOW: Duration = Duration::from_secs(60);
const MAX_TRACKED_NAMES: usize = 8192;

#[derive(Clone, Serialize, Deserialize)]
pub struct Password {
    salt: Digest,
    rounds: NonZero<u32>,
    pub hash: Digest,
}

impl Password {
    /// Hashes a password. An empty text means that there is none.
    pub async fn new(text: String) -> Result<Option<Self>, Error> {
        if text.is_empty() {
            return Ok(None);
        } else if !LENGTH_RANGE.contains(&text.chars().count()) {
            let (min, max) = LENGTH_RANGE.into_inner();
            return Err(Error::usage(format!("a password has {min} to {max} characters")));
        }
        let derive = move || {
            let salt = Digest(rand::random());
            let mut hash = Digest([0; 32]);
            pbkdf2::derive(PBKDF2_HMAC_SHA256, ROUNDS, &salt.0, text.as_bytes(), &mut hash.0);
            Self { salt, rounds: ROUNDS, hash }
        };
        Ok(Some(blocking(derive).await))
    }

    fn is(&self, text: &str) -> bool {
        let Self { salt, rounds, hash } = self;
        pbkdf2::verify(PBKDF2_HMAC_SHA256, *rounds, &salt.0, text.as_bytes(), &hash.0).is_ok()
    }
}

pub struct PasswordChecker {
    /// By the digest of a name: when its window began, and the attempts since then.
    failures: Mutex<LruCache<Digest, (Instant, u32)>>,
    /// One password is checked at a time, so that unauthenticated clients cannot occupy every core.
    permit: Arc<Semaphore>,
}

impl Default for PasswordChecker {
    fn default() -> Self {
        let failures = Mutex::new(LruCache::new(MAX_TRACKED_NAMES));
        Self { failures, permit: Arc::new(Semaphore::new(1)) }
    }
}

impl PasswordChecker {
    /// Whether `text` is the `known` password of `name`. It fails after too many wrong attempts.
    pub async fn check(
        &self,
        name: &str,
        known: Option<Password>,
        text: String,
    ) -> Result<bool, Error> {
        let permit = self.permit.clone().acquire_owned().await;
        let key = Digest::of(name.as_bytes());
        let start = Instant::now();
        let earlier = lock(&self.failures).get(&key).copied();
        let (since, attempts) =
            earlier.filter(|it| start < it.0 + FAILURE_WINDOW).unwrap_or((start, 0));
        if attempts >= MAX_FAILURES {
            return Err(Error::forbidden("that was too many wrong passwords: wait for a minute"));
        }
        lock(&self.failures).insert(key, (since, attempts + 1));
        // An unknown name is hashed too, so that timing does not reveal which names exist.
        let known = known.unwrap_or(Password { salt: key, rounds: ROUNDS, hash: Digest([0; 32]) });
        let (is_right, _permit) = blocking(move || (known.is(&text), permit)).await;
        if is_right {
            lock(&self.failures).remove(&key);
        }
        Ok(is_right)
    }
}
