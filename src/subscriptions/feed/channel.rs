//! The names of channels, of their pages and of their items.

use std::fmt;

use axep_core::object::{Axoid, ObjectKey, Record};
use axep_core::query::Query;
use serde::{Deserialize, Serialize};
use url::{Url, form_urlencoded};

/// A channel of the network. Every hub serves every channel.
#[derive(Clone, Debug)]
pub enum Channel {
    /// All that one member publishes, or the versions of one of its objects.
    Log { member: String, axoid: Option<Axoid> },
    /// The newest version of every object that matches.
    Query(Query),
}

/// What can be followed.
#[derive(Clone, Debug)]
pub enum Feed {
    Channel(Channel),
    /// RSS or Atom at this URL.
    External(String),
}

/// The query string of a channel's URL.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct PageParams {
    /// The query of a query's channel.
    pub q: Option<String>,
    /// The secret of a reader's URL.
    pub key: Option<String>,
    /// Whether each item is to carry its signed record.
    pub signed: bool,
    /// In a log: the latest entries before this one.
    pub before: Option<u64>,
    /// In a log: the first entries after this one of the log `log`.
    pub after: Option<u64>,
    pub log: Option<u64>,
    /// In a query's channel: the hits after this rank.
    pub from: Option<String>,
    /// On a public port: the number of items to skip.
    pub skip: Option<u64>,
}

impl Channel {
    /// The channel of one object.
    pub fn of(ObjectKey { member, axoid }: ObjectKey) -> Self {
        Self::Log { member, axoid: Some(axoid) }
    }

    /// The path and query of one of its pages.
    pub fn path(&self, page: &PageParams) -> String {
        let mut pairs = form_urlencoded::Serializer::new(String::new());
        let path = match self {
            Self::Log { member, axoid: None } => format!("/feeds/{member}"),
            Self::Log { member, axoid: Some(axoid) } => format!("/feeds/{member}/{axoid}"),
            Self::Query(query) => {
                pairs.append_pair("q", &query.to_string());
                "/feeds".to_owned()
            }
        };
        let number = |number: Option<u64>| number.map(|number| number.to_string());
        let given = [
            ("key", page.key.clone()),
            ("signed", page.signed.then(|| "true".to_owned())),
            ("before", number(page.before)),
            ("after", number(page.after)),
            ("log", number(page.log)),
            ("from", page.from.clone()),
            ("skip", number(page.skip)),
        ];
        pairs.extend_pairs(given.into_iter().filter_map(|(name, value)| Some((name, value?))));
        match pairs.finish() {
            none if none.is_empty() => path,
            query => format!("{path}?{query}"),
        }
    }

    /// The channel that a URL of this form stands for, whichever node serves it.
    pub fn from_url(url: &Url) -> Option<Self> {
        let path = percent_encoding::percent_decode_str(url.path()).decode_utf8().ok()?;
        if path == "/feeds" {
            let (_, query) = url.query_pairs().find(|(name, _)| name == "q")?;
            return query.parse().ok().map(Self::Query);
        }
        let rest = path.strip_prefix("/feeds/")?;
        let (member, axoid) = match rest.split_once('/') {
            Some((member, axoid)) => (member, Some(axoid.parse().ok()?)),
            None => (rest, None),
        };
        axep_certs::check_name(member).ok().map(|()| Self::Log { member: member.to_owned(), axoid })
    }

    /// Whether a record belongs in it. A query's channel has withdrawals too.
    pub fn admits(&self, record: &Record) -> bool {
        match self {
            Self::Log { member, axoid } => {
                *member == record.member && axoid.is_none_or(|axoid| axoid == record.axoid)
            }
            Self::Query(query) => record.withdrawn || query.matches(record),
        }
    }
}

impl Feed {
    /// The channel of a collection's parts. It is followed together with the collection's own.
    pub fn parts_of(collection: &ObjectKey) -> Self {
        Self::Channel(Channel::Query(crate::search::parts_query(collection)))
    }

    /// The object, if this is the channel of one.
    pub fn object(&self) -> Option<ObjectKey> {
        let Self::Channel(Channel::Log { member, axoid: Some(axoid) }) = self else { return None };
        Some(ObjectKey { member: member.clone(), axoid: *axoid })
    }

    /// The text by which it is stored: a channel's path, or a URL.
    pub fn target(&self) -> String {
        match self {
            Self::Channel(channel) => channel.path(&PageParams::default()),
            Self::External(url) => url.clone(),
        }
    }

    /// Reads what [`Feed::target`] gave.
    pub fn from_target(target: &str) -> Option<Self> {
        if !target.starts_with('/') {
            return Some(Self::External(target.to_owned()));
        }
        Channel::from_url(&format!("https://hub{target}").parse().ok()?).map(Self::Channel)
    }
}

impl fmt::Display for Channel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Log { member, axoid: Some(axoid) } => write!(f, "{axoid} from {member}"),
            Self::Log { member, axoid: None } => write!(f, "everything from {member}"),
            Self::Query(query) => write!(f, "the query {query}"),
        }
    }
}

/// An item's guid, which is the same on every node and in every channel.
pub fn guid(record: &Record) -> String {
    let state = if record.withdrawn { "/withdrawn" } else { "" };
    format!("{}/{}/{}{state}", record.axoid, record.member, record.version)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_channel_is_read_back_from_its_target_and_from_any_of_its_pages() {
        let log = |axoid| Channel::Log { member: "studio".into(), axoid };
        let query = Channel::Query(r#"title:"a&b #1" AND price<=5"#.parse().unwrap());
        for channel in [log(None), log(Some(Axoid::random())), query] {
            let target = Feed::Channel(channel.clone()).target();
            assert_eq!(Feed::from_target(&target).unwrap().target(), target);
            let page =
                PageParams { key: Some("k".into()), before: Some(7), ..PageParams::default() };
            let url = format!("http://[::1]:4444{}", channel.path(&page)).parse().unwrap();
            assert_eq!(Feed::Channel(Channel::from_url(&url).unwrap()).target(), target);
        }
        assert!(Channel::from_url(&"https://blog.example/index.rss".parse().unwrap()).is_none());
    }
}
