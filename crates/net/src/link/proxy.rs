//! An HTTP proxy that TCP connections go through by CONNECT. Nothing here prints its login.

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

const MAX_ANSWER_BYTES: usize = 16 << 10;
const MAX_HEADERS: usize = 100;

/// Where a proxy is, and the login that it wants.
#[derive(Clone)]
pub struct ProxyUrl {
    address: String,
    login: Option<(String, String)>,
}

impl FromStr for ProxyUrl {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let read = || {
            let url = Url::parse(text).ok().filter(|url| url.scheme() == "http")?;
            // Such a rest is a password with a `/`, `?` or `#`, whose start was taken for a port.
            let bare = url.path() == "/" && url.query().is_none() && url.fragment().is_none();
            let decoded = |part| Some(percent_decode_str(part).decode_utf8().ok()?.into_owned());
            let login = (decoded(url.username())?, decoded(url.password().unwrap_or_default())?);
            let address = format!("{}:{}", url.host_str()?, url.port_or_known_default()?);
            bare.then(|| Self { address, login: (login != Default::default()).then_some(login) })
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
pub enum Bypass {
    /// Those written as an address in this range.
    Range(IpNet),
    /// This name and all under it.
    Domain(String),
}

impl FromStr for Bypass {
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

impl Bypass {
    /// This machine.
    pub fn loopback() -> Vec<Self> {
        ["localhost", "127.0.0.0/8", "::1"].iter().filter_map(|text| text.parse().ok()).collect()
    }

    fn covers(&self, host: &str) -> bool {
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

/// A proxy, and what it is not used for.
#[derive(Clone, Debug)]
pub struct Proxy {
    pub url: ProxyUrl,
    pub bypass: Vec<Bypass>,
    /// The node's own port, at which a hub reads its own WebCache and feeds.
    pub own: Option<String>,
}

impl Proxy {
    /// Its `HOST:PORT`.
    pub fn address(&self) -> &str {
        &self.url.address
    }

    /// Whether a connection to `HOST:PORT` goes through it.
    pub fn serves(&self, address: &str) -> bool {
        self.own.as_deref() != Some(address)
            && !self.bypass.iter().any(|bypass| bypass.covers(host_of(address)))
    }

    /// The same, for an HTTP client.
    pub fn for_http(&self) -> reqwest::Proxy {
        let this = self.clone();
        let proxy = reqwest::Proxy::custom(move |url| {
            let address = format!("{}:{}", url.host_str()?, url.port_or_known_default()?);
            this.serves(&address).then(|| format!("http://{}", this.address()))
        });
        match &self.url.login {
            Some((user, password)) => proxy.basic_auth(user, password),
            None => proxy,
        }
    }

    /// A tunnel to `address`, whose name the proxy resolves.
    pub(super) async fn tunnel(&self, address: &str) -> Result<TcpStream, LinkError> {
        // It may come from another member, and goes into a header.
        axep_webcache::check_address(address).map_err(|e| LinkError::Protocol(e.to_string()))?;
        let failed = |what: String| LinkError::Proxy(format!("{} {what}", self.address()));
        let login = self.url.login.as_ref().map(|(user, password)| {
            let login = BASE64.encode(format!("{user}:{password}").as_bytes());
            format!("Proxy-Authorization: Basic {login}\r\n")
        });
        let login = login.unwrap_or_default();
        let request = format!("CONNECT {address} HTTP/1.1\r\nHost: {address}\r\n{login}\r\n");
        let asked = async {
            let mut stream = connect(self.address()).await?;
            stream.write_all(request.as_bytes()).await?;
            Ok::<_, LinkError>((status(&mut stream).await?, stream))
        };
        match asked.await {
            Ok((200..=299, stream)) => Ok(stream),
            Ok((407, _)) => Err(failed("refuses the login: correct it in `proxy.url`".into())),
            Ok((status, _)) => Err(failed(format!("answers CONNECT with the status {status}"))),
            Err(error) => Err(failed(format!("fails: {error}"))),
        }
    }
}

/// Reads the proxy's answer. Nothing follows it, since in TLS the client speaks first.
async fn status(stream: &mut TcpStream) -> Result<u16, LinkError> {
    let mut answer = Vec::with_capacity(1024);
    while answer.len() < MAX_ANSWER_BYTES && stream.read_buf(&mut answer).await? > 0 {
        let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
        let mut response = httparse::Response::new(&mut headers);
        match (response.parse(&answer), response.code) {
            (Ok(httparse::Status::Partial), _) => {}
            (Ok(_), Some(status)) => return Ok(status),
            _ => break,
        }
    }
    Err(LinkError::Protocol("its answer is not HTTP".into()))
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
    fn the_login_is_decoded_and_never_shown() {
        let proxy = proxy(&[]);
        assert_eq!(proxy.url.login, Some(("ann".into(), "s/cret".into())));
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
            assert!(!proxy.serves(direct), "{direct}");
        }
        assert!(!proxy.serves("192.0.2.1:4444"));
        assert!(proxy.serves("192.0.2.1:1") && proxy.serves("notacme.example:1"));
    }

    #[tokio::test]
    async fn an_address_cannot_add_a_header() {
        let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}", silent.local_addr().unwrap()).parse().unwrap();
        let proxy = Proxy { url, ..proxy(&[]) };
        let refused = proxy.tunnel("hub:1 HTTP/1.1\r\nX: y:1").await.unwrap_err();
        assert!(matches!(refused, LinkError::Protocol(_)), "{refused}");
    }
}
