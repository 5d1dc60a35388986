//! Bounds the memory of pages that wait for a caller to read them.

use std::hash::Hash;

use axep_core::quota::Quota;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};

/// The largest page is 4 MiB of records, which markup may inflate a few times over.
const BYTES_IN_ALL: usize = 128 << 20;
const BYTES_OF_ONE: usize = 32 << 20;

/// A page of this size is never held back: the number of connections bounds such pages well enough.
const SMALL_BYTES: usize = 64 << 10;

/// The pages that are on their way, by who has asked for them.
#[derive(Clone)]
pub struct Unread<K>(Quota<K>);

impl<K: Hash + Eq + Clone + Send + 'static> Unread<K> {
    pub fn new() -> Self {
        Self(Quota::new(BYTES_IN_ALL, BYTES_OF_ONE))
    }

    /// `page`, unless too much is waiting for `caller` or for all.
    pub async fn send(&self, caller: K, page: Response) -> Response {
        let (head, body) = page.into_parts();
        let Ok(mut body) = axum::body::to_bytes(body, usize::MAX).await else {
            return StatusCode::INTERNAL_SERVER_ERROR.into_response();
        };
        if body.len() > SMALL_BYTES {
            match self.0.take(caller, body.len().min(BYTES_OF_ONE)) {
                Some(share) => body = share.holding(body),
                None => return busy("too many pages wait to be read: ask again shortly"),
            }
        }
        Response::from_parts(head, body.into())
    }
}

pub fn busy(why: &str) -> Response {
    (StatusCode::TOO_MANY_REQUESTS, [(header::RETRY_AFTER, "1")], why.to_owned()).into_response()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_caller_that_does_not_read_gets_no_further_large_page_and_another_does() {
        let unread = Unread::new();
        let send =
            async |caller, bytes| unread.send(caller, vec![0u8; bytes].into_response()).await;
        let waiting = send("deaf", BYTES_OF_ONE).await;
        assert_eq!(send("deaf", SMALL_BYTES + 1).await.status(), StatusCode::TOO_MANY_REQUESTS);
        assert_eq!(send("deaf", SMALL_BYTES).await.status(), StatusCode::OK);
        assert_eq!(send("other", BYTES_OF_ONE).await.status(), StatusCode::OK);
        drop(waiting);
        assert_eq!(send("deaf", BYTES_OF_ONE).await.status(), StatusCode::OK);
    }
}
