//! Exceptions to the address filter, which the operator lists in `outside.allow`.

use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;

use ipnet::IpNet;

/// An entry of `outside.allow`: a range of addresses, or one port of one address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AllowRule {
    range: IpNet,
    port: Option<u16>,
}

impl AllowRule {
    /// Whether the rule allows `address`.
    pub fn allows(&self, address: SocketAddr) -> bool {
        self.range.contains(&address.ip().to_canonical())
            && self.port.is_none_or(|port| port == address.port())
    }
}

impl FromStr for AllowRule {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let single = |ip: IpAddr, port| Self { range: ip.to_canonical().into(), port };
        if let Ok(range) = text.parse() {
            Ok(Self { range, port: None })
        } else if let Ok(ip) = text.parse() {
            Ok(single(ip, None))
        } else if let Ok(address) = text.parse::<SocketAddr>() {
            Ok(single(address.ip(), Some(address.port())))
        } else {
            Err("write IP addresses, not names, such as 10.0.0.0/8, 10.1.2.3 or 10.1.2.3:80".into())
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rule_is_a_range_an_address_or_one_port() {
        for (rule, address, allowed) in [
            ("10.0.0.0/8", "10.9.9.9:80", true),
            ("10.0.0.0/8", "[::ffff:10.9.9.9]:80", true),
            ("10.0.0.0/24", "10.0.1.1:80", false),
            ("fd00::1", "[fd00::1]:1", true),
            ("10.0.0.1:80", "10.0.0.1:80", true),
            ("10.0.0.1:80", "10.0.0.1:81", false),
        ] {
            let rule: AllowRule = rule.parse().unwrap();
            assert_eq!(rule.allows(address.parse().unwrap()), allowed, "{rule:?}");
        }
        assert!("archive.example".parse::<AllowRule>().unwrap_err().contains("not names"));
    }
}
