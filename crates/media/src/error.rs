//! Why a file could not be read.

use axep_core::object::PreviewFailure;

#[derive(Debug, thiserror::Error)]
pub enum MediaError {
    #[error("this needs ffmpeg and ffprobe on the node's path")]
    NeedsFfmpeg,
    #[error("it took too long")]
    TimedOut,
    #[error("{0}")]
    Unreadable(String),
}

/// The most characters that are kept of a decoder's message, which may quote the file.
const MAX_MESSAGE_CHARS: usize = 200;

impl MediaError {
    pub fn unreadable(cause: impl ToString) -> Self {
        let cause = cause.to_string();
        let plain = cause.trim().chars().filter(|c| !axep_core::sanitize::is_unsafe_char(*c));
        Self::Unreadable(plain.take(MAX_MESSAGE_CHARS).collect())
    }

    pub fn failure(&self) -> PreviewFailure {
        match self {
            Self::NeedsFfmpeg => PreviewFailure::NeedsFfmpeg,
            _ => PreviewFailure::Unreadable,
        }
    }
}

macro_rules! unreadable_from {
    ($($cause:ty),+) => {$(
        impl From<$cause> for MediaError {
            fn from(cause: $cause) -> Self {
                Self::unreadable(cause)
            }
        }
    )+};
}

unreadable_from!(
    std::io::Error,
    image::ImageError,
    symphonia::core::errors::Error,
    hound::Error,
    serde_json::Error
);

pub type Result<T> = std::result::Result<T, MediaError>;
