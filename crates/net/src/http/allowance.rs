//! The addresses behind its firewall that a node's operator has allowed others to name.

use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;

use ipnet::IpNet;

/// An entry of `outside.allow`: a range of addresses, or one port of one address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Allowance {
    range: IpNet,
    port: Option<u16>,
}

impl Allowance {
    /// Whether `address` is among those allowed.
    pub fn covers(&self, address: SocketAddr) -> bool {
        self.range.contains(&address.ip().to_canonical())
            && self.port.is_none_or(|port| port == address.port())
    }
}

impl FromStr for Allowance {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let one = |ip: IpAddr, port| Self { range: ip.to_canonical().into(), port };
        (text.parse().map(|range| Self { range, port: None }).ok())
            .or_else(|| text.parse().ok().map(|ip| one(ip, None)))
            .or_else(|| text.parse().ok().map(|at: SocketAddr| one(at.ip(), Some(at.port()))))
            .ok_or_else(|| {
                "write addresses and no names, such as 10.0.0.0/8, 10.1.2.3 or 10.1.2.3:80".into()
            })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_allowance_is_a_range_an_address_or_one_port() {
        for (allowance, address, covered) in [
            ("10.0.0.0/8", "10.9.9.9:80", true),
            ("10.0.0.0/8", "[::ffff:10.9.9.9]:80", true),
            ("10.0.0.0/24", "10.0.1.1:80", false),
            ("fd00::1", "[fd00::1]:1", true),
            ("10.0.0.1:80", "10.0.0.1:80", true),
            ("10.0.0.1:80", "10.0.0.1:81", false),
        ] {
            let allowance: Allowance = allowance.parse().unwrap();
            assert_eq!(allowance.covers(address.parse().unwrap()), covered, "{allowance:?}");
        }
        assert!("archive.example".parse::<Allowance>().unwrap_err().contains("no names"));
    }
}
