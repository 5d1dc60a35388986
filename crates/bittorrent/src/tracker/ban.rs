//! Addresses and torrents that an operator has banned.

use std::collections::HashSet;
use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use axep_core::object::InfoHash;
use ipnet::{IpNet, Ipv4Net};

/// An address, a CIDR range or an info-hash that a tracker refuses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ban(BanRule);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum BanRule {
    Range(IpNet),
    Torrent(InfoHash),
}

/// Text that is not a valid [`Ban`].
#[derive(Debug, thiserror::Error)]
#[error("{0:?} is not a ban: give an address, a range such as 192.0.2.0/24, or an info-hash")]
pub struct BanError(String);

impl FromStr for Ban {
    type Err = BanError;

    fn from_str(text: &str) -> Result<Self, BanError> {
        let rule = text.trim();
        let range = rule.parse().ok().or_else(|| rule.parse::<IpAddr>().ok().map(IpNet::from));
        let range = range.map(|range| BanRule::Range(unmapped(range).unwrap_or(range).trunc()));
        let rule = range.or_else(|| rule.parse().ok().map(BanRule::Torrent));
        rule.map(Self).ok_or_else(|| BanError(text.to_owned()))
    }
}

/// The IPv4 range that one within `::ffff:0:0/96` stands for.
fn unmapped(range: IpNet) -> Option<IpNet> {
    let IpNet::V6(range) = range else { return None };
    let ip = range.addr().to_ipv4_mapped()?;
    let prefix = range.prefix_len().checked_sub(96)?;
    Ipv4Net::new(ip, prefix).ok().map(IpNet::V4)
}

impl fmt::Display for Ban {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            BanRule::Range(range) => range.fmt(f),
            BanRule::Torrent(hash) => hash.fmt(f),
        }
    }
}

/// Bans, indexed for fast lookup.
#[derive(Default)]
pub struct Bans {
    /// In order, and none within another.
    ranges: Vec<IpNet>,
    torrents: HashSet<InfoHash>,
}

impl Bans {
    pub fn new(bans: Vec<Ban>) -> Self {
        let mut all = Self::default();
        for Ban(rule) in bans {
            match rule {
                BanRule::Range(range) => all.ranges.push(range),
                BanRule::Torrent(hash) => all.torrents.extend([hash]),
            }
        }
        all.ranges.sort_by_key(|range| (range.network(), range.prefix_len()));
        all.ranges.dedup_by(|next, stored| stored.contains(&*next));
        all
    }

    pub fn has_address(&self, ip: IpAddr) -> bool {
        let ip = ip.to_canonical();
        let begun = self.ranges.partition_point(|range| range.network() <= ip);
        self.ranges[..begun].last().is_some_and(|range| range.contains(&ip))
    }

    pub fn has_torrent(&self, hash: &InfoHash) -> bool {
        self.torrents.contains(hash)
    }
}
