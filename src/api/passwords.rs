//! Operators' passwords: keeping them as hashes, and checking them no faster than people type.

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

const CHARS: RangeInclusive<usize> = 10..=1000;

/// What OWASP asks of PBKDF2 with SHA-256.
const ROUNDS: NonZero<u32> = NonZero::new(600_000).unwrap();

/// Wrong passwords for one name in a minute. The names that are remembered take longer to try.
const GUESSES: u32 = 5;
const GUESSING: Duration = Duration::from_secs(60);
const NAMES_REMEMBERED: usize = 8192;

#[derive(Clone, Serialize, Deserialize)]
pub struct Password {
    salt: Digest,
    rounds: NonZero<u32>,
    pub hash: Digest,
}

impl Password {
    /// An empty text is no password.
    pub async fn new(text: String) -> Result<Option<Self>, Error> {
        if text.is_empty() {
            return Ok(None);
        } else if !CHARS.contains(&text.chars().count()) {
            let (least, most) = CHARS.into_inner();
            return Err(Error::usage(format!("a password has {least} to {most} characters")));
        }
        let derive = move || {
            let (salt, mut hash) = (Digest(rand::random()), Digest([0; 32]));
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

pub struct Checker {
    /// By the digest of a name: since when it has been tried, and how often.
    guesses: Mutex<LruCache<Digest, (Instant, u32)>>,
    /// One password is checked at a time, so that strangers cannot have every core.
    turn: Arc<Semaphore>,
}

impl Default for Checker {
    fn default() -> Self {
        let guesses = Mutex::new(LruCache::new(NAMES_REMEMBERED));
        Self { guesses, turn: Arc::new(Semaphore::new(1)) }
    }
}

impl Checker {
    /// Whether `text` is the `known` password of `name`. It fails after too many wrong ones.
    pub async fn check(
        &self,
        name: &str,
        known: Option<Password>,
        text: String,
    ) -> Result<bool, Error> {
        let turn = self.turn.clone().acquire_owned().await;
        let (key, start) = (Digest::of(name.as_bytes()), Instant::now());
        let earlier = lock(&self.guesses).get(&key).copied();
        let (since, tries) = earlier.filter(|it| start < it.0 + GUESSING).unwrap_or((start, 0));
        if tries >= GUESSES {
            return Err(Error::forbidden("that was too many wrong passwords: wait for a minute"));
        }
        lock(&self.guesses).insert(key, (since, tries + 1));
        // An unknown name takes as long as a known one.
        let known = known.unwrap_or(Password { salt: key, rounds: ROUNDS, hash: Digest([0; 32]) });
        let (is_right, _turn) = blocking(move || (known.is(&text), turn)).await;
        if is_right {
            lock(&self.guesses).remove(&key);
        }
        Ok(is_right)
    }
}
