//! Invitations: one line with the address to join at, the authority to trust, and a secret.
//!
//! The line is `axep1-` and then, in lower-case base32 without padding:
//!
//! | bytes | field |
//! | --- | --- |
//! | 32 | the authority's fingerprint |
//! | 32 | the secret |
//! | 8 | the expiry in seconds since 1970, big-endian |
//! | any | network, name, role, address and issuer, separated by spaces; further words are ignored |
//! | 4 | the start of the SHA-256 of all the above |

use std::fmt;
use std::num::NonZeroU16;
use std::str::FromStr;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use data_encoding::BASE32_NOPAD;
use rustls::ClientConfig;
use sha2::{Digest, Sha256};

use crate::key::random;
use crate::{Error, Identity, Role, check_name, tls};

const PREFIX: &str = "axep1-";
const CHECKSUM: usize = 4;

/// The last second of the year 9999, beyond which dates cannot be printed.
const LATEST_EXPIRY: u64 = 253_402_300_799;

/// The longest DNS name, a colon and a port.
const MAX_ADDRESS: usize = 253 + 6;

/// The characters that shells, chat and mail programs put around a pasted line or before its parts.
/// The last three are invisible: a byte-order mark, a zero-width space and a soft hyphen.
const WRAPPING: &[char] =
    &['\'', '"', '`', '‘', '’', '“', '”', '<', '>', '\u{feff}', '\u{200b}', '\u{ad}'];

/// Permission to join a network under one name and role. Whoever holds it can use it, so send it
/// privately. The issuer enforces its expiry and that it is used only once.
#[derive(Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Invitation {
    /// The network to join.
    pub network: String,
    /// The name that the newcomer will have.
    pub name: String,
    /// The role that the newcomer will have.
    pub role: Role,
    /// `HOST:PORT` of the node that holds the authority.
    pub address: String,
    /// The member name of that node.
    pub issuer: String,
    /// The fingerprint of the authority's certificate.
    pub authority: [u8; 32],
    /// The secret that proves to the issuer that the holder is invited.
    pub secret: [u8; 32],
    /// When it expires, in whole seconds.
    pub expires: SystemTime,
}

impl Invitation {
    /// Invites `name` to join through `identity`, which listens at `address`.
    pub fn new(
        identity: &Identity,
        name: &str,
        role: Role,
        address: &str,
        lifetime: Duration,
    ) -> Result<Self, Error> {
        check_name(name)?;
        if !is_address(address) {
            return Err(Error::Address(address.to_owned()));
        }
        let end = SystemTime::now().checked_add(lifetime).map(unix_seconds);
        Ok(Self {
            network: identity.member().network.clone(),
            name: name.to_owned(),
            role,
            address: address.to_owned(),
            issuer: identity.member().name.clone(),
            authority: identity.authority().fingerprint(),
            secret: random()?,
            expires: end.and_then(expiry).ok_or(Error::Lifetime)?,
        })
    }

    /// SHA-256 of the secret. The issuer stores only this, so that a stolen database admits nobody.
    pub fn secret_digest(&self) -> [u8; 32] {
        Sha256::digest(self.secret).into()
    }

    /// The TLS configuration for joining, under [`JOIN_ALPN`](crate::JOIN_ALPN) and without a
    /// client certificate.
    ///
    /// It accepts only the issuer, certified by the pinned authority, so that not even another
    /// member can obtain the secret.
    pub fn client_config(&self) -> Result<ClientConfig, Error> {
        tls::joining_client(self.authority, &self.issuer)
    }

    fn decode(base32: &str) -> Option<Self> {
        if base32.bytes().any(|byte| byte.is_ascii_uppercase()) {
            return None;
        }
        let bytes = BASE32_NOPAD.decode(base32.to_ascii_uppercase().as_bytes()).ok()?;
        let (body, checksum) = bytes.split_last_chunk::<CHECKSUM>()?;
        if !Sha256::digest(body).starts_with(checksum) {
            return None;
        }
        let (authority, rest) = body.split_first_chunk()?;
        let (secret, rest) = rest.split_first_chunk()?;
        let (seconds, rest) = rest.split_first_chunk()?;
        let mut words = str::from_utf8(rest).ok()?.split(' ');
        // Anyone can compute the checksum, so the words are checked before they are shown.
        let name = |word: &str| check_name(word).is_ok().then(|| word.to_owned());
        Some(Self {
            network: name(words.next()?)?,
            name: name(words.next()?)?,
            role: words.next()?.parse().ok()?,
            address: words.next().filter(|word| is_address(word))?.to_owned(),
            issuer: name(words.next()?)?,
            authority: *authority,
            secret: *secret,
            expires: expiry(u64::from_be_bytes(*seconds))?,
        })
    }
}

impl fmt::Display for Invitation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { network, name, role, address, issuer, authority, secret, expires } = self;
        let words = format!("{network} {name} {role} {address} {issuer}");
        let seconds = unix_seconds(*expires).to_be_bytes();
        let mut bytes = [&authority[..], &secret[..], &seconds[..], words.as_bytes()].concat();
        let digest = Sha256::digest(&bytes);
        bytes.extend_from_slice(&digest[..CHECKSUM]);
        write!(f, "{PREFIX}{}", BASE32_NOPAD.encode(&bytes).to_ascii_lowercase())
    }
}

impl FromStr for Invitation {
    type Err = Error;

    /// Reads the line, ignoring quotes and white space anywhere in it.
    fn from_str(text: &str) -> Result<Self, Error> {
        let line = text.replace(|c: char| c.is_whitespace() || WRAPPING.contains(&c), "");
        let base32 = line.strip_prefix(PREFIX).ok_or(Error::NotInvitation)?;
        Self::decode(base32).ok_or(Error::DamagedInvitation)
    }
}

impl fmt::Debug for Invitation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Invitation")
            .field("network", &self.network)
            .field("name", &self.name)
            .field("role", &self.role)
            .field("address", &self.address)
            .field("issuer", &self.issuer)
            .field("expires", &self.expires)
            .finish_non_exhaustive()
    }
}

fn unix_seconds(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs()
}

fn expiry(seconds: u64) -> Option<SystemTime> {
    if seconds > LATEST_EXPIRY {
        return None;
    }
    UNIX_EPOCH.checked_add(Duration::from_secs(seconds))
}

/// Whether the text is shaped like `HOST:PORT`, and so is safe to print and to put in a URL.
fn is_address(text: &str) -> bool {
    let in_host = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.:[]".contains(&byte);
    text.len() <= MAX_ADDRESS
        && text.bytes().all(in_host)
        && text
            .rsplit_once(':')
            .is_some_and(|(host, port)| !host.is_empty() && port.parse::<NonZeroU16>().is_ok())
}
