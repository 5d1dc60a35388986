//! Limits the memory of pages that clients have requested and not read yet.

use std::hash::Hash;

use axep_core::quota::Quota;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};

/// The largest page is 4 MiB of records, which markup may inflate a few times over.
const MAX_TOTAL_BYTES: usize = 128 << 20;
const MAX_CLIENT_BYTES: usize = 32 << 20;

/// A page up to this size is never refused, because the limit on connections bounds such pages.
const SMALL_BYTES: usize = 64 << 10;

/// The bytes of the pages that are being sent, by client.
#[derive(Clone)]
pub struct PendingPages<K>(Quota<K>);

impl<K: Hash + Eq + Clone + Send + 'static> PendingPages<K> {
    pub fn new() -> Self {
        Self(Quota::new(MAX_TOTAL_BYTES, MAX_CLIENT_BYTES))
    }

    /// Returns `page`, or 429 if too much is pending for `client` or for all clients.
    pub async fn send(&self, client: K, page: Response) -> Response {
        let (head, body) = page.into_parts();
        let Ok(mut body) = axum::body::to_bytes(body, usize::MAX).await else {
            return StatusCode::INTERNAL_SERVER_ERROR.into_response();
        };
        if body.len() > SMALL_BYTES {
            match self.0.try_acquire(client, body.len().min(MAX_CLIENT_BYTES)) {
                Some(share) => body = share.attach_to(body),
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
    async fn a_client_that_does_not_read_is_refused_further_large_pages_and_others_are_not() {
        let pending = PendingPages::new();
        let send =
            async |client, bytes| pending.send(client, vec![0u8; bytes].into_response()).await;
        let waiting = send("deaf", MAX_CLIENT_BYTES).await;
        assert_eq!(send("deaf", SMALL_BYTES + 1).await.status(), StatusCode::TOO_MANY_REQUESTS);
        assert_eq!(send("deaf", SMALL_BYTES).await.status(), StatusCode::OK);
        assert_eq!(send("other", MAX_CLIENT_BYTES).await.status(), StatusCode::OK);
        drop(waiting);
        assert_eq!(send("deaf", MAX_CLIENT_BYTES).await.status(), StatusCode::OK);
    }
}
