//! Who a certificate says its holder is: name, role and network.

use std::fmt;
use std::str::FromStr;
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use crate::certificate::CLOCK_SKEW;
use crate::{DateMismatch, Error};

/// What a member may do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[cfg_attr(feature = "schemars", derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
pub enum Role {
    /// Accepts links, holds its leaves' records, answers queries and publishes.
    Hub,
    /// Connects to hubs, publishes and searches.
    Leaf,
    /// A leaf that may not publish.
    Consumer,
}

impl Role {
    /// Whether records signed in this role are accepted.
    pub fn may_publish(self) -> bool {
        matches!(self, Self::Hub | Self::Leaf)
    }

    pub(crate) fn as_str(self) -> &'static str {
        match self {
            Self::Hub => "hub",
            Self::Leaf => "leaf",
            Self::Consumer => "consumer",
        }
    }
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

impl FromStr for Role {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        [Self::Hub, Self::Leaf, Self::Consumer]
            .into_iter()
            .find(|role| role.as_str() == text)
            .ok_or_else(|| Error::Role(text.to_owned()))
    }
}

/// A member, as its certificate describes it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Member {
    /// The certified name, which outlives any one key.
    pub name: String,
    /// What it may do.
    pub role: Role,
    /// The network that it belongs to.
    pub network: String,
    /// When the certificate was issued.
    pub issued: SystemTime,
    /// When the certificate expires.
    pub expires: SystemTime,
    /// The certificate's serial number, by which a revocation list names it.
    pub serial: Vec<u8>,
}

impl Member {
    /// The certificate's total validity period.
    pub fn validity(&self) -> Duration {
        self.expires.duration_since(self.issued).unwrap_or_default()
    }

    /// The time from which the certificate is renewed, which is halfway through its validity.
    pub fn renewal_due(&self) -> SystemTime {
        self.expires - self.validity() / 2
    }

    /// Why peers with this machine's clock would refuse the certificate, if they would.
    pub fn date_mismatch(&self) -> Option<DateMismatch> {
        let now = SystemTime::now();
        let valid_from = self.issued - CLOCK_SKEW;
        if now < valid_from {
            return Some(DateMismatch::NotYetValid(valid_from));
        }
        (now > self.expires).then_some(DateMismatch::Expired(self.expires))
    }

    /// Whether the certificate is dated in the future, as one is that a wrong clock has issued.
    pub fn is_not_yet_valid(&self) -> bool {
        matches!(self.date_mismatch(), Some(DateMismatch::NotYetValid(_)))
    }

    /// Whether the certificate is due for renewal, or not yet valid.
    pub fn needs_renewal(&self) -> bool {
        SystemTime::now() >= self.renewal_due() || self.is_not_yet_valid()
    }

    /// Whether this certificate should replace `held`. The later one wins, except that a valid
    /// certificate wins over one that is not yet valid.
    pub fn succeeds(&self, held: &Self) -> bool {
        match (self.is_not_yet_valid(), held.is_not_yet_valid()) {
            (true, false) => false,
            (false, true) => self.date_mismatch().is_none(),
            _ => (self.issued, self.expires) > (held.issued, held.expires),
        }
    }

    /// The delay after a failed renewal: a hundredth of the validity, between 250 ms and an hour.
    pub fn renewal_pause(&self) -> Duration {
        (self.validity() / 100).clamp(Duration::from_millis(250), Duration::from_secs(3600))
    }
}
