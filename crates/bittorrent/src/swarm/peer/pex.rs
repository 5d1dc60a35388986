//! The payload of a peer exchange message (BEP 11).

use std::net::{IpAddr, SocketAddr};

use crate::bencode::{Value, put_bytes};

/// Addresses added, or dropped, in one message, as BEP 11 asks.
pub const MAX_CHANGES: usize = 50;

/// Encodes a message with these changes.
pub fn encode(added: &[SocketAddr], dropped: &[SocketAddr]) -> Vec<u8> {
    let flags = |v6| vec![0; added.iter().filter(|address| address.is_ipv6() == v6).count()];
    let mut out = b"d".to_vec();
    for (key, value) in [
        ("added", compact(added, false)),
        ("added.f", flags(false)),
        ("added6", compact(added, true)),
        ("added6.f", flags(true)),
        ("dropped", compact(dropped, false)),
        ("dropped6", compact(dropped, true)),
    ] {
        put_bytes(&mut out, key.as_bytes());
        put_bytes(&mut out, &value);
    }
    out.push(b'e');
    out
}

fn compact(addresses: &[SocketAddr], v6: bool) -> Vec<u8> {
    let mut out = Vec::new();
    for address in addresses.iter().filter(|address| address.is_ipv6() == v6) {
        match address.ip() {
            IpAddr::V4(ip) => out.extend(ip.octets()),
            IpAddr::V6(ip) => out.extend(ip.octets()),
        }
        out.extend(address.port().to_be_bytes());
    }
    out
}

/// The addresses that a message adds. Malformed entries are skipped, because they are only hints.
pub fn added(payload: &[u8]) -> Vec<SocketAddr> {
    let list =
        |key| Value::split(payload).and_then(|(all, _)| all.get(key)?.bytes()).unwrap_or_default();
    expand::<4>(list("added")).chain(expand::<16>(list("added6"))).collect()
}

fn expand<const N: usize>(list: &[u8]) -> impl Iterator<Item = SocketAddr>
where
    IpAddr: From<[u8; N]>,
{
    list.chunks_exact(N + 2).take(MAX_CHANGES).filter_map(|entry| {
        let (ip, port) = entry.split_first_chunk::<N>()?;
        let port = u16::from_be_bytes(port.try_into().ok()?);
        Some(SocketAddr::new(IpAddr::from(*ip).to_canonical(), port))
    })
}

/// Whether `address` may be sent to, or accepted from, a peer at `peer`. A peer on the internet
/// must neither learn our private addresses nor direct us to them.
pub fn is_shareable_with(peer: IpAddr, address: SocketAddr) -> bool {
    address.port() != 0 && scope(address.ip()).is_some_and(|far| Some(far) >= scope(peer))
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum PexScope {
    Host,
    Site,
    World,
}

/// The scope in which an address is valid, or `None` if no peer can have it.
fn scope(ip: IpAddr) -> Option<PexScope> {
    match ip {
        _ if ip.is_unspecified() || ip.is_multicast() => None,
        _ if ip.is_loopback() => Some(PexScope::Host),
        IpAddr::V4(ip) if ip.is_broadcast() || ip.is_link_local() => None,
        IpAddr::V6(ip) if ip.is_unicast_link_local() => None,
        IpAddr::V4(ip) if ip.is_private() => Some(PexScope::Site),
        IpAddr::V6(ip) if ip.is_unique_local() => Some(PexScope::Site),
        _ => Some(PexScope::World),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(text: &str) -> SocketAddr {
        text.parse().unwrap()
    }

    #[test]
    fn both_families_are_carried_and_a_mapped_address_is_read_as_ipv4() {
        let payload = encode(&[at("[::1]:2"), at("127.0.0.1:1"), at("[::ffff:127.0.0.3]:3")], &[]);
        assert!(payload.starts_with(b"d5:added6:\x7f\0\0\x01\0\x017:added.f1:\x006:added636:"));
        assert_eq!(added(&payload), ["127.0.0.1:1", "[::1]:2", "127.0.0.3:3"].map(at));
        assert_eq!(added(b"d5:added3:abce"), []);
    }

    #[test]
    fn private_addresses_are_not_shared_with_a_public_peer() {
        let far = at("192.0.2.1:1");
        let near = at("10.0.0.1:1");
        for address in ["127.0.0.1:1", "10.0.0.2:1", "[fd00::1]:1", "224.0.0.1:1", "192.0.2.2:0"] {
            assert!(!is_shareable_with(far.ip(), at(address)), "{address}");
        }
        assert!(
            is_shareable_with(near.ip(), far)
                && is_shareable_with(near.ip(), near)
                && is_shareable_with(far.ip(), far)
        );
    }
}
