//! Validates the addresses and URLs that a WebCache lists, so that none can break a line of the
//! protocol.

use std::net::{IpAddr, SocketAddr};

use url::{Host, Url};

use crate::Error;

/// The limits of DNS on a name and on each of its labels.
const MAX_HOST: usize = 253;
const MAX_LABEL: usize = 63;

/// Room for the longest host name, a port and a path.
const MAX_URL: usize = 512;

/// Checks `HOST:PORT`, where the host is a name, an IPv4 address or an IPv6 address in brackets.
///
/// An unspecified address such as `0.0.0.0:4444` is valid, because a WebCache replaces it with the
/// client's own.
pub fn check_address(address: &str) -> Result<(), Error> {
    let valid = address.rsplit_once(':').is_some_and(|(host, port)| {
        is_port(port) && (is_host_name(host) || address.parse().is_ok_and(is_unicast))
    });
    if valid { Ok(()) } else { Err(Error::Address(address.to_owned())) }
}

/// The address to list for a hub that connects from `client`.
pub(crate) fn dialable(address: &str, client: IpAddr) -> Result<String, Error> {
    check_address(address)?;
    Ok(match unspecified_port(address) {
        Some(port) => SocketAddr::new(client.to_canonical(), port).to_string(),
        None => address.to_owned(),
    })
}

/// Whether an address names one host.
pub(crate) fn is_dialable(address: &str) -> bool {
    check_address(address).is_ok() && unspecified_port(address).is_none()
}

/// Parses the URL of a WebCache: HTTPS, without credentials, query or fragment.
pub(crate) fn cache_url(text: &str) -> Result<Url, Error> {
    let is_plain = |url: &Url| {
        url.scheme() == "https"
            && url.username().is_empty()
            && url.password().is_none()
            && url.as_str().len() <= MAX_URL
            && url.as_str().bytes().all(|byte| byte.is_ascii_graphic() && !b"|?#".contains(&byte))
    };
    Url::parse(text).ok().filter(is_plain).ok_or_else(|| Error::Url(text.to_owned()))
}

fn unspecified_port(address: &str) -> Option<u16> {
    let socket: SocketAddr = address.parse().ok()?;
    socket.ip().to_canonical().is_unspecified().then_some(socket.port())
}

/// Whether this is a port without a sign or leading zeros, which would let it be of any length.
fn is_port(port: &str) -> bool {
    !port.starts_with(['0', '+']) && port.parse::<u16>().is_ok()
}

fn is_host_name(host: &str) -> bool {
    // DNS has no underscore in host names, but container networks do.
    let is_label = |label: &str| {
        (1..=MAX_LABEL).contains(&label.len())
            && !label.starts_with('-')
            && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
    };
    // Resolvers read `0` and `0x7f.1` as addresses, so these are not names.
    host.len() <= MAX_HOST
        && host.split('.').all(is_label)
        && matches!(Host::parse(host), Ok(Host::Domain(_)))
}

fn is_unicast(address: SocketAddr) -> bool {
    // An IPv6 zone means something only on the machine that wrote it.
    let has_zone = matches!(address, SocketAddr::V6(v6) if v6.scope_id() != 0);
    match address.ip().to_canonical() {
        IpAddr::V4(ip) => !ip.is_multicast() && !ip.is_broadcast(),
        IpAddr::V6(ip) => !ip.is_multicast() && !has_zone,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_and_both_kinds_of_ip_address_are_accepted() {
        for address in ["hub.acme.example:4444", "Hub_1:1", "192.0.2.1:65535", "[2001:db8::1]:80"] {
            assert!(is_dialable(address), "{address}");
        }
    }

    #[test]
    fn what_is_not_one_host_and_one_port_is_refused() {
        let long = format!("{}a:1", "a.".repeat(127));
        let ports = ["", "hub", "hub:", "hub:0", "hub:+1", "hub:01", "hub:65536", "hub:1\nH|x:1"];
        let names = [":1", "a|b:1", "a..b:1", "-a:1", "a/b:1", "é:1", "0:1", "0x7f.1:1", &long];
        let ips = ["::1:1", "256.0.0.1:1", "224.0.0.1:1", "[ff02::1]:1", "[fe80::1%2]:1"];
        for address in ports.iter().chain(&names).chain(&ips) {
            assert!(check_address(address).is_err(), "{address}");
        }
    }

    #[test]
    fn an_unspecified_address_becomes_the_clients() {
        let listed = |address, client: &str| dialable(address, client.parse().unwrap()).unwrap();
        assert_eq!(listed("0.0.0.0:4444", "2001:db8::1"), "[2001:db8::1]:4444");
        assert_eq!(listed("[::]:4444", "::ffff:192.0.2.1"), "192.0.2.1:4444");
        assert_eq!(listed("hub.example:4444", "192.0.2.1"), "hub.example:4444");
    }

    #[test]
    fn a_cache_url_is_plain_https() {
        cache_url("https://[2001:db8::1]:4444/gwc").unwrap();
        let long = format!("https://a/{}", "x".repeat(MAX_URL));
        for url in ["a:1", "http://a/gwc", "https://u@a/", "https://a/?x", "https://a/|", &long] {
            assert!(cache_url(url).is_err(), "{url}");
        }
    }
}
