//! The times in certificates and revocation lists, as numbers and as text.

use std::time::SystemTime;

use axep_core::object::format_rfc3339;
use chrono::{DateTime, Utc};

pub fn unix_seconds(time: SystemTime) -> i64 {
    DateTime::<Utc>::from(time).timestamp()
}

pub fn rfc3339(time: SystemTime) -> String {
    format_rfc3339(unix_seconds(time))
}
