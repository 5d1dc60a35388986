//! Helpers for HTTP clients: reading a response's body, and describing a failed request.

use std::error::Error;

use reqwest::Response;

/// Reads the body of a response. Returns `None` if it is longer than `max` bytes.
pub async fn read_body(response: &mut Response, max: usize) -> reqwest::Result<Option<Vec<u8>>> {
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await? {
        if body.len() + chunk.len() > max {
            return Ok(None);
        }
        body.extend_from_slice(&chunk);
    }
    Ok(Some(body))
}

/// The innermost cause of an error. The layers around it only say that a request failed.
pub fn root_cause(error: &(dyn Error + 'static)) -> String {
    let causes = std::iter::successors(Some(error), |&error| error.source());
    causes.last().unwrap_or(error).to_string()
}
