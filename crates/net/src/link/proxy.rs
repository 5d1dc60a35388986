//! Tunnels TCP connections through an HTTP proxy with CONNECT. The credentials are never printed.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use data_encoding::BASE64;
use ipnet::IpNet;
use percent_encoding::percent_decode_str;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use url::Url;

use super::LinkError;
use super::address::{connect, host_of};

const MAX_RESPONSE_BYTES: usize = 16 << 10;
const MAX_HEADERS: usize = 100;

/// A proxy's address and credentials.
#[derive(Clone)]
pub struct ProxyUrl {
    address: String,
    credentials: Option<(String, String)>,
}

impl FromStr for ProxyUrl {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let read = || {
            let url = Url::parse(text).ok().filter(|url| url.scheme() == "http")?;
            // A path, query or fragment comes from a password with an unescaped `/`, `?` or `#`,
            // whose first part was parsed as a port.
            let bare = url.path() == "/" && url.query().is_none() && url.fragment().is_none();
            let decoded = |part| Some(percent_decode_str(part).decode_utf8().ok()?.into_owned());
            let credentials =
                (decoded(url.username())?, decoded(url.password().unwrap_or_default())?);
            let address = format!("{}:{}", url.host_str()?, url.port_or_known_default()?);
            bare.then(|| Self {
                address,
                credentials: (credentials != Default::default()).then_some(credentials),
            })
        };
        read().ok_or_else(|| {
            "write http://USER:PASSWORD@HOST:PORT, with %2F, %3F and %23 for /, ? and #".into()
        })
    }
}

impl fmt::Debug for ProxyUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.address)
    }
}

/// Hosts that are dialled without the proxy.
#[derive(Clone, Debug)]
pub enum ProxyBypass {
    /// Hosts that are given as an IP address in this range.
    Range(IpNet),
    /// This domain and its subdomains.
    Domain(String),
}

impl FromStr for ProxyBypass {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let address = text.trim_matches(['[', ']']).parse::<IpAddr>();
        if let Ok(range) = text.parse().or(address.map(IpNet::from)) {
            return Ok(Self::Range(range));
        }
        let domain = text.trim_start_matches("*.").trim_start_matches('.').to_ascii_lowercase();
        axep_webcache::check_address(&format!("{domain}:1"))
            .map(|()| Self::Domain(domain))
            .map_err(|_| "write names, addresses or ranges, such as 10.0.0.0/8".into())
    }
}

impl ProxyBypass {
    /// The rules that match this machine.
    pub fn loopback() -> Vec<Self> {
        ["localhost", "127.0.0.0/8", "::1"].iter().filter_map(|text| text.parse().ok()).collect()
    }

    fn matches(&self, host: &str) -> bool {
        match self {
            Self::Range(range) => {
                host.parse().is_ok_and(|ip: IpAddr| range.contains(&ip.to_canonical()))
            }
            Self::Domain(domain) => {
                let host = host.to_ascii_lowercase();
                host.strip_suffix(domain).is_some_and(|rest| rest.is_empty() || rest.ends_with('.'))
            }
        }
    }
}

/// A proxy, and the destinations that bypass it.
#[derive(Clone, Debug)]
pub struct Proxy {
    /// The proxy's address and credentials.
    pub url: ProxyUrl,
    /// The hosts that are reached directly.
    pub bypass: Vec<ProxyBypass>,
    /// The node's own `HOST:PORT`, which is reached directly. A hub reads its own WebCache and
    /// feeds there.
    pub own: Option<String>,
}

impl Proxy {
    /// The proxy's `HOST:PORT`.
    pub fn address(&self) -> &str {
        &self.url.address
    }

    /// Whether a connection to `HOST:PORT` goes through the proxy.
    pub fn applies_to(&self, address: &str) -> bool {
        self.own.as_deref() != Some(address)
            && !self.bypass.iter().any(|bypass| bypass.matches(host_of(address)))
    }

    /// The same settings, for an HTTP client.
    pub fn for_http(&self) -> reqwest::Proxy {
        let this = self.clone();
        let proxy = reqwest::Proxy::custom(move |url| {
            let address = format!("{}:{}", url.host_str()?, url.port_or_known_default()?);
            this.applies_to(&address).then(|| format!("http://{}", this.address()))
        });
        match &self.url.credentials {
            Some((user, password)) => proxy.basic_auth(user, password),
            None => proxy,
        }
    }

    /// Opens a tunnel to `address`. The proxy resolves the name.
    pub(super) async fn tunnel(&self, address: &str) -> Result<TcpStream, LinkError> {
        // The address may come from another member, and it goes into a header.
        axep_webcache::check_address(address).map_err(|e| LinkError::Protocol(e.to_string()))?;
        let failed = |what: String| LinkError::Proxy(format!("{} {what}", self.address()));
        let credentials = self.url.credentials.as_ref().map(|(user, password)| {
            let credentials = BASE64.encode(format!("{user}:{password}").as_bytes());
            format!("Proxy-Authorization: Basic {credentials}\r\n")
        });
        let credentials = credentials.unwrap_or_default();
        let request = format!("CONNECT {address} HTTP/1.1\r\nHost: {address}\r\n{credentials}\r\n");
        let exchange = async {
            let mut stream = connect(self.address()).await?;
            stream.write_all(request.as_bytes()).await?;
            Ok::<_, LinkError>((status(&mut stream).await?, stream))
        };
        match exchange.await {
            Ok((200..=299, stream)) => Ok(stream),
            Ok((407, _)) => {
                Err(failed("rejects the credentials: correct them in `proxy.url`".into()))
            }
            Ok((status, _)) => Err(failed(format!("answers CONNECT with the status {status}"))),
            Err(error) => Err(failed(format!("fails: {error}"))),
        }
    }
}

/// Reads the status of the proxy's response. No bytes follow the response, because in TLS the
/// client speaks first.
async fn status(stream: &mut TcpStream) -> Result<u16, LinkError> {
    let mut head = Vec::with_capacity(1024);
    while head.len() < MAX_RESPONSE_BYTES && stream.read_buf(&mut head).await? > 0 {
        let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
        let mut response = httparse::Response::new(&mut headers);
        match (response.parse(&head), response.code) {
            (Ok(httparse::Status::Partial), _) => {}
            (Ok(_), Some(status)) => return Ok(status),
            _ => break,
        }
    }
    Err(LinkError::Protocol("its response is not HTTP".into()))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn proxy(bypass: &[&str]) -> Proxy {
        let bypass = bypass.iter().map(|text| text.parse().unwrap()).collect();
        let url = "http://ann:s%2Fcret@[::1]:3128".parse().unwrap();
        Proxy { url, bypass, own: Some("192.0.2.1:4444".into()) }
    }

    #[test]
    fn the_credentials_are_decoded_and_never_printed() {
        let proxy = proxy(&[]);
        assert_eq!(proxy.url.credentials, Some(("ann".into(), "s/cret".into())));
        assert_eq!(proxy.address(), "[::1]:3128");
        assert!(!format!("{proxy:?}").contains("cret"));
        for text in ["http://ann:12/cret@proxy:1", "https://proxy:1", "proxy:3128", "http://"] {
            assert!(text.parse::<ProxyUrl>().is_err(), "{text}");
        }
    }

    #[test]
    fn names_ranges_and_the_own_port_bypass_it() {
        let proxy = proxy(&[".Acme.example", "10.0.0.0/8", "::1"]);
        for direct in ["acme.example:1", "a.ACME.example:1", "10.1.2.3:1", "[::1]:1"] {
            assert!(!proxy.applies_to(direct), "{direct}");
        }
        assert!(!proxy.applies_to("192.0.2.1:4444"));
        assert!(proxy.applies_to("192.0.2.1:1") && proxy.applies_to("notacme.example:1"));
    }

    #[tokio::test]
    async fn an_address_cannot_add_a_header() {
        let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}", silent.local_addr().unwrap()).parse().unwrap();
        let proxy = Proxy { url, ..proxy(&[]) };
        let error = proxy.tunnel("hub:1 HTTP/1.1\r\nX: y:1").await.unwrap_err();
        assert!(matches!(error, LinkError::Protocol(_)), "{error}");
    }
}
