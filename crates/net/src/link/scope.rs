//! Classifies IP addresses that are not public, and so may lie behind a node's firewall.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

/// The kind of a non-public address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AddressScope {
    /// This machine.
    Loopback,
    /// A link-local address. The metadata service that gives cloud machines their credentials has
    /// one.
    LinkLocal,
    /// A site's own network, or a range that is not routed at all.
    Private,
}

impl AddressScope {
    /// The scope of `ip`, unless it is public.
    pub fn of(ip: IpAddr) -> Option<Self> {
        match ip.to_canonical() {
            IpAddr::V4(ip) => Self::of_v4(ip),
            IpAddr::V6(ip) => Self::of_v6(ip),
        }
    }

    /// Follows the IANA registry of special-purpose addresses (RFC 6890).
    fn of_v4(ip: Ipv4Addr) -> Option<Self> {
        match ip.octets() {
            // Most systems treat 0.0.0.0 as the local host.
            [0 | 127, ..] => Some(Self::Loopback),
            [169, 254, ..] => Some(Self::LinkLocal),
            [10 | 224.., ..] | [100, 64..128, ..] | [172, 16..32, ..] | [192, 168, ..] => {
                Some(Self::Private)
            }
            [192, 0, 0, _] | [198, 18 | 19, ..] => Some(Self::Private),
            _ => ip.is_documentation().then_some(Self::Private),
        }
    }

    fn of_v6(ip: Ipv6Addr) -> Option<Self> {
        let embedded =
            |high: u16, low: u16| Self::of_v4((u32::from(high) << 16 | u32::from(low)).into());
        match ip.segments() {
            [0, 0, 0, 0, 0, 0, 0, 0 | 1] => Some(Self::Loopback),
            // NAT64 and 6to4 lead to the IPv4 address inside.
            [0x64, 0xff9b, 0, 0, 0, 0, high, low] | [0x2002, high, low, ..] => embedded(high, low),
            [0xfe80..0xfec0, ..] => Some(Self::LinkLocal),
            // Teredo, which hides an IPv4 address, and the range for documentation.
            [0x2001, 0 | 0xdb8, ..] => Some(Self::Private),
            [0x2000..0x4000, ..] => None,
            _ => Some(Self::Private),
        }
    }
}

impl fmt::Display for AddressScope {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Loopback => "loopback",
            Self::LinkLocal => "link-local",
            Self::Private => "private",
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_has_its_scope_however_it_is_written() {
        for (scope, addresses) in [
            (Some(AddressScope::Loopback), "127.0.0.1 127.255.0.9 0.0.0.0 :: ::1 ::ffff:127.0.0.1"),
            (Some(AddressScope::Loopback), "64:ff9b::7f00:1 2002:7f00:1::"),
            (Some(AddressScope::LinkLocal), "169.254.0.1 ::ffff:169.254.7.7 fe80::1 febf::1"),
            (
                Some(AddressScope::Private),
                "10.0.0.1 172.16.0.1 172.31.255.255 192.168.1.1 100.64.0.1",
            ),
            (
                Some(AddressScope::Private),
                "100.127.0.1 192.0.0.8 198.19.0.1 224.0.0.1 255.255.255.255",
            ),
            (Some(AddressScope::Private), "fc00::1 fd12::1 fec0::1 ff02::1 ::10.0.0.1 2001::1"),
            (Some(AddressScope::Private), "64:ff9b::a00:1 64:ff9b:1::1 2002:c0a8:101:: 192.0.2.1"),
            (None, "11.0.0.1 172.15.255.255 172.32.0.1 100.63.0.1 100.128.0.1 223.255.255.1"),
            (None, "2a00::1 ::ffff:11.0.0.1 64:ff9b::b00:1 2002:b00:1::"),
        ] {
            for address in addresses.split(' ') {
                assert_eq!(AddressScope::of(address.parse().unwrap()), scope, "{address}");
            }
        }
    }
}
