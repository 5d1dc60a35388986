//! The times in certificates and revocation lists, as numbers and as text.

use std::time::SystemTime;

use axep_certs::DateMismatch;
use axep_core::object::format_rfc3339;
use chrono::{DateTime, Utc};

pub fn unix_seconds(time: SystemTime) -> i64 {
    DateTime::<Utc>::from(time).timestamp()
}

pub fn rfc3339(time: SystemTime) -> String {
    format_rfc3339(unix_seconds(time))
}

/// Says how a certificate's dates and this machine's clock disagree, after "the certificate".
pub fn describe_mismatch(mismatch: DateMismatch) -> String {
    let dates = match mismatch {
        DateMismatch::NotYetValid(from) => format!("is not valid before {}", rfc3339(from)),
        DateMismatch::Expired(at) => format!("expired at {}", rfc3339(at)),
    };
    format!("{dates}, and this machine's clock says {}", rfc3339(SystemTime::now()))
}
