//! Parsers for the values of config keys. Each error says how to write a valid value.

use std::net::{Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::num::NonZero;
use std::ops::RangeInclusive;
use std::path::{Component, Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use axep_bittorrent::tracker::Ban;
use axep_net::link::has_port;

pub const PROXY_URL: &str = "proxy.url";

/// The folders of a home whose contents the node decides.
const MANAGED_FOLDERS: [&str; 6] = ["index", "published", "inbox", "partial", "staging", "doubts"];

pub const SECOND: Duration = Duration::from_secs(1);

pub const YEAR: Duration = Duration::from_secs(365 * 86_400);

/// Thirty years as `humantime` counts them.
pub const THIRTY_YEARS: Duration = Duration::from_secs(30 * 31_557_600);

/// The items of a list, which may be written in TOML's brackets and quotes or without.
pub fn items(text: &str) -> impl Iterator<Item = &str> {
    let bracketed = text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']'));
    let items = bracketed.unwrap_or(text).split(',');
    items.map(|item| item.trim().trim_matches(['"', '\''])).filter(|item| !item.is_empty())
}

pub fn list<T>(text: &str, read: fn(&str) -> Result<T, String>) -> Result<Vec<T>, String> {
    items(text).map(read).collect()
}

pub fn socket(text: &str) -> Result<SocketAddr, String> {
    let text = if text.starts_with(':') && !text.starts_with("::") {
        format!("[::]{text}")
    } else {
        text.to_owned()
    };
    let found = text.to_socket_addrs().ok().and_then(|all| all.min_by_key(SocketAddr::is_ipv6));
    found.ok_or_else(|| "write an address and a port, such as 0.0.0.0:4444 or 127.0.0.1:0".into())
}

pub fn address(text: &str) -> Result<String, String> {
    axep_webcache::check_address(text).map(|()| text.to_owned()).map_err(|error| error.to_string())
}

pub fn host(text: &str) -> Result<Option<String>, String> {
    let text = if text.parse::<Ipv6Addr>().is_ok() { format!("[{text}]") } else { text.to_owned() };
    if text.is_empty() {
        return Ok(None);
    }
    let whole = if has_port(&text) { text.clone() } else { format!("{text}:1") };
    address(&whole)
        .map(|_| Some(text))
        .map_err(|_| "write HOST or HOST:PORT, such as hub.example".into())
}

pub fn host_name(text: &str) -> Result<String, String> {
    let name = url::Host::parse(text).map(|host| host.to_string());
    name.map_err(|_| "write names without a port, such as axep.acme.example".into())
}

/// The absolute path of a folder, or the URL of a prefix in a bucket.
pub fn folder(text: &str) -> Result<PathBuf, String> {
    if let Some(url) =
        axep_store::BucketUrl::of(text.as_ref()).map_err(|error| error.to_string())?
    {
        return Ok(url.to_path());
    }
    Some(PathBuf::from(text))
        .filter(|path| path.is_absolute())
        .ok_or_else(|| "write absolute paths, or s3:// URLs".into())
}

pub fn webcache(text: &str) -> Result<String, String> {
    let url = url::Url::parse(text).ok().filter(|url| url.scheme() == "https" && url.has_host());
    url.map(|_| text.to_owned())
        .ok_or_else(|| "write a URL such as https://hub.example:4444/gwc".into())
}

pub fn email(text: &str) -> Result<String, String> {
    let (user, domain) = text.split_once('@').unwrap_or_default();
    if user.is_empty()
        || !domain.trim_matches('.').contains('.')
        || text.contains(char::is_whitespace)
    {
        return Err("write an address such as archive@acme.example".into());
    }
    Ok(text.to_owned())
}

pub fn is_off(text: &str) -> bool {
    ["", "off", "none", "false"].contains(&text.to_ascii_lowercase().as_str())
}

pub fn optional_socket(text: &str) -> Result<Option<SocketAddr>, String> {
    (!is_off(text)).then(|| socket(text)).transpose()
}

pub fn ban(text: &str) -> Result<Ban, String> {
    text.parse::<Ban>().map_err(|error| error.to_string())
}

pub fn flag(text: &str) -> Result<bool, String> {
    text.parse().map_err(|_| "write true or false".into())
}

pub fn duration(text: &str, allowed: RangeInclusive<Duration>) -> Result<Duration, String> {
    humantime::parse_duration(text).ok().filter(|duration| allowed.contains(duration)).ok_or_else(
        || {
            let min = humantime::format_duration(*allowed.start());
            match allowed.end() {
                &YEAR => format!("write a time with its unit, such as 10m, from {min} to a year"),
                max => format!(
                    "write a time with its unit, from {min} to {}",
                    humantime::format_duration(*max)
                ),
            }
        },
    )
}

pub fn number<T>(text: &str, allowed: RangeInclusive<T>) -> Result<T, String>
where
    T: FromStr + PartialOrd + std::fmt::Display,
{
    let number = text.parse().ok().filter(|number| allowed.contains(number));
    number.ok_or_else(|| {
        format!("write a whole number from {} to {}", allowed.start(), allowed.end())
    })
}

pub fn versions(text: &str) -> Result<Option<NonZero<u32>>, String> {
    let count = (text != "all").then(|| text.parse()).transpose();
    count.map_err(|_| "write a number of versions, 1 or more, or all".into())
}

/// Parses how long something is kept. `None` means for ever.
pub fn retention(text: &str) -> Result<Option<Duration>, String> {
    let time = (text != "all").then(|| duration(text, SECOND..=THIRTY_YEARS)).transpose();
    time.map_err(|_| "write a time with its unit, such as 90d, from 1s to 30years, or all".into())
}

pub fn archive_folder(text: &str) -> Result<PathBuf, String> {
    if is_off(text) {
        return Err("entries are always exported before they are pruned, so write a folder".into());
    }
    let mut names = Path::new(text).components().filter(|name| *name != Component::CurDir);
    if names.next().is_some_and(|first| MANAGED_FOLDERS.iter().any(|it| first.as_os_str() == *it)) {
        return Err("the node deletes files in that folder, so write another".into());
    }
    Ok(text.into())
}

/// Parses a rate in bytes a second. `None` means no limit.
pub fn parse_rate(text: &str) -> Result<Option<u64>, String> {
    if is_off(text) || text == "0" {
        return Ok(None);
    }
    let bytes = text
        .trim_end_matches("/s")
        .parse::<bytesize::ByteSize>()
        .ok()
        .filter(|size| size.0 >= 1024);
    bytes
        .map(|size| Some(size.0))
        .ok_or_else(|| "write bytes a second, 1KiB or more, such as 8MiB, or none".into())
}

pub fn tcp_only(text: &str) -> Result<bool, String> {
    match text {
        "auto" => Ok(false),
        "tcp" => Ok(true),
        _ => Err("write auto or tcp".into()),
    }
}

/// Parses a number of bytes. `None` means no limit, and 0 is rejected because it is ambiguous.
pub fn volume(text: &str) -> Result<Option<u64>, String> {
    match parse_rate(text) {
        Ok(bytes) if text != "0" && !text.ends_with("/s") => Ok(bytes),
        _ => Err("write a size, 1KiB or more, such as 50GiB, or none".into()),
    }
}

/// A key's value as an error message shows it. One that may hold a password is hidden.
pub fn for_message(key: &str, value: &str) -> String {
    if is_secret(key, value) { "that URL".to_owned() } else { format!("{value:?}") }
}

/// Whether a value may hold a password.
pub fn is_secret(key: &str, value: &str) -> bool {
    key.starts_with(PROXY_URL)
        || value.contains("://") && value.contains('@')
        || ["postgres", "password="].iter().any(|sign| value.contains(sign))
}
