//! The arguments and value types that several commands share.

use clap::{Args, ValueEnum};

#[derive(Args)]
pub struct ObjectArgs {
    /// An AXOID, its UUID, or a prefix of the UUID
    pub axoid: String,
    /// The publisher, if several claim the AXOID
    #[arg(long, value_name = "PUBLISHER")]
    pub from: Option<String>,
}

#[derive(Args)]
pub struct RateLimits {
    /// The download limit in bytes per second, such as 8MiB, or none
    #[arg(long, value_name = "RATE", value_parser = rate_or_zero)]
    pub download_limit: Option<u64>,
    /// The upload limit in bytes per second, such as 8MiB, or none
    #[arg(long, value_name = "RATE", value_parser = rate_or_zero)]
    pub upload_limit: Option<u64>,
}

/// Parses a rate in bytes per second. `none` gives zero.
pub fn rate_or_zero(text: &str) -> Result<u64, String> {
    crate::home::parse_rate(text).map(Option::unwrap_or_default)
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum SourceArg {
    Network,
    Published,
    Inbox,
    Library,
    All,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Format {
    Table,
    Csv,
    Json,
    Xml,
}
