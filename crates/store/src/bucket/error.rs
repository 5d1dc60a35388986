//! The errors of buckets, sorted by what the caller does next.

use std::error::Error;
use std::io;
use std::sync::Arc;

use object_store::client::HttpError;

use super::BucketUrl;
use crate::FileError;

/// A server's message is cut off here.
const MAX_CAUSE_CHARS: usize = 300;

/// A bucket cannot be read or written.
#[derive(Debug, thiserror::Error)]
pub enum BucketError {
    /// The text is not a usable URL.
    #[error("{0:?} is not a usable bucket URL: {1}")]
    InvalidUrl(String, &'static str),
    /// There is no such object.
    #[error("there is nothing at {0}")]
    Missing(BucketUrl),
    /// The object has been replaced since it was listed.
    #[error("{0} changed while it was being read: try again when nothing is writing to it")]
    Changed(BucketUrl),
    /// The credentials or the settings have to be corrected.
    #[error(
        "cannot use {0} ({1}): check the bucket's name, and the AWS credentials, region and endpoint of the node"
    )]
    Refused(BucketUrl, String),
    /// The server is unreachable or overloaded, even after several tries.
    #[error("{0} is away ({1})")]
    Unavailable(BucketUrl, String),
    /// An object or a listing is beyond a limit.
    #[error("{0} has more than {1}")]
    TooLarge(BucketUrl, String),
    /// The local file of an upload cannot be read.
    #[error(transparent)]
    File(#[from] FileError),
    /// The work was cancelled.
    #[error("the work was stopped")]
    Stopped,
}

fn between<'a>(text: &'a str, start: &str, end: &str) -> Option<&'a str> {
    Some(text.split_once(start)?.1.split_once(end)?.0)
}

impl BucketError {
    pub(super) fn of(error: &object_store::Error, url: &BucketUrl) -> Self {
        let url = url.clone();
        let causes =
            Vec::from_iter(std::iter::successors(Some(error as &dyn Error), |it| (*it).source()));
        let root = causes[causes.len() - 1].to_string();
        // The library has no type for a failed listing, so its status is taken from the text.
        let status = between(&root, "status code: ", ":");
        let cause = between(&root, "<Message>", "</Message>").or(status).unwrap_or(&root);
        let cause = cause.trim_end_matches('.').chars().take(MAX_CAUSE_CHARS).collect();
        let is_busy =
            status.is_some_and(|it| ["5", "408", "429"].iter().any(|code| it.starts_with(code)));
        match error {
            _ if error.to_string().contains("/latest/api/token") => {
                Self::Refused(url, super::profile::NO_CREDENTIALS.to_owned())
            }
            object_store::Error::NotFound { .. } if !root.contains("NoSuchBucket") => {
                Self::Missing(url)
            }
            object_store::Error::Precondition { .. } => Self::Changed(url),
            _ if is_busy || causes.iter().any(|it| it.is::<HttpError>()) => {
                Self::Unavailable(url, cause)
            }
            _ => Self::Refused(url, cause),
        }
    }

    /// The same as an I/O error, from which [`Self::within`] gets it back.
    pub(super) fn into_io(this: Arc<Self>) -> io::Error {
        let is_missing = matches!(*this, Self::Missing(_));
        io::Error::new(
            if is_missing { io::ErrorKind::NotFound } else { io::ErrorKind::Other },
            this,
        )
    }

    /// The error of an [`ObjectReader`](super::ObjectReader).
    pub fn within(error: &io::Error) -> Option<&Self> {
        error.get_ref()?.downcast_ref::<Arc<Self>>().map(|it| &**it)
    }
}
