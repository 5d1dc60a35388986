//! The names of channels and of their items.

use std::fmt;

use crate::object::{Axoid, Record};

/// The versions of one object, or all that one member publishes. Every hub serves every channel.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Channel {
    pub member: String,
    pub axoid: Option<Axoid>,
}

impl Channel {
    /// Its URL on the hub at `address`.
    pub fn url(&self, address: &str) -> String {
        let object = self.axoid.map(|axoid| format!("/{axoid}")).unwrap_or_default();
        format!("https://{address}/feeds/{}{object}", self.member)
    }

    /// The channel at a URL that [`Channel::url`] gave, for whichever hub.
    pub fn from_url(url: &str) -> Option<Self> {
        let url = url::Url::parse(url).ok().filter(|url| url.scheme() == "https")?;
        let rest = url.path().strip_prefix("/feeds/")?;
        let (member, axoid) = match rest.split_once('/') {
            Some((member, axoid)) => (member, Some(axoid.parse().ok()?)),
            None => (rest, None),
        };
        axep_certs::check_name(member).ok().map(|()| Self { member: member.to_owned(), axoid })
    }
}

impl fmt::Display for Channel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.axoid {
            Some(axoid) => write!(f, "{axoid} from {}", self.member),
            None => write!(f, "everything from {}", self.member),
        }
    }
}

/// An item's guid. It carries all that a follower needs, since readers drop foreign elements.
pub fn guid(record: &Record) -> String {
    let state = if record.withdrawn { "/withdrawn" } else { "" };
    format!("{}/{}/{}{state}", record.axoid, record.member, record.version)
}

/// The object and the precedence that a guid names.
pub fn parse_guid(guid: &str) -> Option<(Axoid, u64)> {
    let mut parts = guid.split('/');
    let (axoid, member, version) = (parts.next()?.parse().ok()?, parts.next()?, parts.next()?);
    let withdrawn = parts.next() == Some("withdrawn");
    let record =
        Record { version: version.parse().ok()?, withdrawn, ..Record::new(member, axoid, 0) };
    Some((axoid, record.precedence()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_channel_is_read_back_from_its_url() {
        for axoid in [None, Some(Axoid::random())] {
            let channel = Channel { member: "studio".into(), axoid };
            assert_eq!(Channel::from_url(&channel.url("[::1]:4444")), Some(channel));
        }
        assert_eq!(Channel::from_url("https://blog.example/index.rss"), None);
    }
}
