//! Certificates whose dates do not fit this machine's clock.

use std::io;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rustls::CertificateError;
use rustls::pki_types::UnixTime;

/// Why a certificate is not valid at present.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DateMismatch {
    /// It is valid from this time, so the clock of its issuer or of this machine is wrong.
    NotYetValid(SystemTime),
    /// It was valid until this time.
    Expired(SystemTime),
}

impl DateMismatch {
    /// Finds out whether a connection failed because of the dates in the peer's certificate.
    pub fn cause_of(error: &(dyn std::error::Error + 'static)) -> Option<Self> {
        let time = |at: &UnixTime| UNIX_EPOCH + Duration::from_secs(at.as_secs());
        if let Some(rustls::Error::InvalidCertificate(refusal)) = error.downcast_ref() {
            return match refusal {
                CertificateError::NotValidYetContext { not_before, .. } => {
                    Some(Self::NotYetValid(time(not_before)))
                }
                CertificateError::ExpiredContext { not_after, .. } => {
                    Some(Self::Expired(time(not_after)))
                }
                _ => None,
            };
        }
        // The `source` of an I/O error skips the error that it wraps.
        match error.downcast_ref::<io::Error>().and_then(io::Error::get_ref) {
            Some(wrapped) => Self::cause_of(wrapped),
            None => Self::cause_of(error.source()?),
        }
    }
}
