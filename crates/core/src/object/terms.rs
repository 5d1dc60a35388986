//! The terms on which the members that can see an object may have its files.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::Axoid;

/// By default, whoever can see a record may have its files at any time.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Terms {
    /// Whether the files need a [licence](crate::document::Licence).
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub licensed: bool,
    /// The end of the embargo, in seconds since 1970.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub not_before: Option<i64>,
    /// When downloads end, in seconds since 1970.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub expires: Option<i64>,
    /// The members that seed for the publisher. They need no licence, and no embargo holds them.
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    pub distributors: BTreeSet<String>,
    /// Whether licensees seed to each other, and so learn of each other.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub shared: bool,
    /// The publisher's collections whose licences cover it too.
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    pub collections: BTreeSet<Axoid>,
}

impl Terms {
    /// Whether these are the default terms.
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// The terms that allow only what both of these allow.
    pub fn intersection(&self, other: &Self) -> Self {
        Self {
            licensed: self.licensed || other.licensed,
            not_before: self.not_before.max(other.not_before),
            expires: self.expires.into_iter().chain(other.expires).min(),
            distributors: &self.distributors & &other.distributors,
            shared: self.shared && other.shared,
            collections: &self.collections & &other.collections,
        }
    }
}
