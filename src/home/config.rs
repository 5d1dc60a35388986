//! The keys of `config.toml`, their defaults, and the parser of each.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::num::NonZero;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use axep_bittorrent::swarm::NameRules;
use axep_bittorrent::tracker::Ban;
use axep_core::query::nearest_field;
use axep_net::http::AllowRule;
use axep_net::link::has_port;
use axep_proto::messages::MAX_DEADLINE;
use axep_proto::topology::MAX_HUB_LINKS;
use axep_store::{BucketUrl, DatabaseLocation};

use super::connectivity::Connectivity;
use super::files::{ARCHIVE, DATABASE};
use super::values::{
    PROXY_URL, SECOND, THIRTY_YEARS, YEAR, address, archive_folder, ban, duration, email, flag,
    folder, for_message, host, host_name, is_off, list, number, optional_socket, parse_rate,
    retention, socket, tcp_only, versions, volume, webcache,
};
use crate::error::Error;

/// How a key's value is written in TOML.
#[derive(Clone, Copy)]
pub enum ValueType {
    Text,
    /// A number, or a word such as `all` where the key takes one.
    Number,
    Flag,
    List,
}

/// The space that a hub offers for deliveries whose recipients are away.
#[derive(Clone, Copy, Debug)]
pub struct MailboxLimits {
    /// Bytes in all.
    pub size: u64,
    /// Bytes of one sender.
    pub per_member: Option<u64>,
    /// How long a delivery is held.
    pub time: Duration,
}

type Setter = fn(&mut Config, &str) -> Result<(), String>;

/// Every key. docs/reference/configuration.md describes them.
const KEYS: &[(&str, ValueType, Setter)] = &[
    ("listen", ValueType::Text, |c, v| socket(v).map(|v| c.listen = v)),
    ("advertise", ValueType::Text, |c, v| host(v).map(|v| c.advertise = v)),
    ("moving_to", ValueType::Text, |c, v| host(v).map(|v| c.moving_to = v)),
    ("links.transport", ValueType::Text, |c, v| tcp_only(v).map(|v| c.connectivity.tcp_only = v)),
    ("transfers.quic_from", ValueType::Text, |c, v| {
        let from = (!is_off(v)).then(|| duration(v, Duration::ZERO..=SECOND * 5));
        from.transpose().map(|v| c.connectivity.quic_from = v)
    }),
    (PROXY_URL, ValueType::Text, |c, v| {
        (!is_off(v)).then(|| v.parse()).transpose().map(|v| c.connectivity.proxy = v)
    }),
    ("proxy.bypass", ValueType::List, |c, v| {
        list(v, str::parse).map(|v| c.connectivity.bypass = v)
    }),
    ("relay.streams", ValueType::Number, |c, v| {
        number(v, 0..=10_000).map(|v| c.connectivity.relay_streams = v)
    }),
    ("relay.rate", ValueType::Text, |c, v| parse_rate(v).map(|v| c.connectivity.relay_rate = v)),
    ("relay.per_day", ValueType::Text, |c, v| volume(v).map(|v| c.connectivity.relay_per_day = v)),
    ("api.listen", ValueType::Text, |c, v| socket(v).map(|v| c.api_listen = v)),
    ("api.hosts", ValueType::List, |c, v| list(v, host_name).map(|v| c.api_hosts = v)),
    ("api.folders", ValueType::List, |c, v| list(v, folder).map(|v| c.api_folders = v)),
    ("public.listen", ValueType::Text, |c, v| optional_socket(v).map(|v| c.public_listen = v)),
    ("public.peer_listen", ValueType::Text, |c, v| optional_socket(v).map(|v| c.peer_listen = v)),
    ("oai.name", ValueType::Text, |c, v| {
        c.oai_name = Some(v.to_owned()).filter(|name| !name.is_empty());
        Ok(())
    }),
    ("oai.email", ValueType::Text, |c, v| email(v).map(|v| c.oai_email = v)),
    ("tracker.open", ValueType::Flag, |c, v| flag(v).map(|v| c.open_tracker = v)),
    ("tracker.bans", ValueType::List, |c, v| list(v, ban).map(|v| c.bans = v)),
    ("tracker.seed", ValueType::Text, |c, v| v.parse().map(|v| c.mirror = v)),
    ("dht.listen", ValueType::Text, |c, v| socket(v).map(|v| c.dht_listen = v)),
    ("dht.bootstrap", ValueType::List, |c, v| list(v, address).map(|v| c.dht_bootstrap = v)),
    ("outside.allow", ValueType::List, |c, v| list(v, str::parse).map(|v| c.allowed = v)),
    ("lease", ValueType::Text, |c, v| duration(v, SECOND..=YEAR).map(|v| c.lease = v)),
    ("feeds.poll", ValueType::Text, |c, v| {
        duration(v, SECOND / 10..=YEAR).map(|v| c.feeds_poll = v)
    }),
    ("storage.path", ValueType::Text, |c, v| {
        let place = (!is_off(v)).then(|| folder(v)).transpose()?;
        c.bucket = place.as_deref().and_then(|place| BucketUrl::of(place).ok()?);
        c.storage = place.filter(|_| c.bucket.is_none());
        Ok(())
    }),
    ("storage.quota", ValueType::Text, |c, v| volume(v).map(|v| c.quota = v)),
    ("storage.cache", ValueType::Text, |c, v| {
        let size = if v == "0" { Ok(None) } else { volume(v) };
        size.map(|v| c.cache = v.unwrap_or_default())
    }),
    ("storage.names", ValueType::Text, |c, v| {
        (!v.is_empty()).then(|| v.parse()).transpose().map(|v| c.names = v.unwrap_or_default())
    }),
    ("keep.inbox", ValueType::Number, |c, v| versions(v).map(|v| c.keep_inbox = v)),
    ("keep.published", ValueType::Number, |c, v| versions(v).map(|v| c.keep_published = v)),
    ("keep.withdrawn", ValueType::Flag, |c, v| flag(v).map(|v| c.keep_withdrawn = v)),
    ("publish.licensed", ValueType::Flag, |c, v| flag(v).map(|v| c.publish_licensed = v)),
    ("publish.previews", ValueType::Flag, |c, v| flag(v).map(|v| c.publish_previews = v)),
    ("previews.cache", ValueType::Text, |c, v| {
        let size = if v == "0" { Ok(None) } else { volume(v) };
        size.map(|v| c.preview_cache = v.unwrap_or_default())
    }),
    ("mailbox.size", ValueType::Text, |c, v| {
        let size = if v == "0" { Ok(None) } else { volume(v) };
        size.map(|v| c.mailbox.size = v.unwrap_or_default())
    }),
    ("mailbox.per_member", ValueType::Text, |c, v| volume(v).map(|v| c.mailbox.per_member = v)),
    ("mailbox.time", ValueType::Text, |c, v| {
        duration(v, SECOND..=YEAR).map(|v| c.mailbox.time = v)
    }),
    ("keep.audit", ValueType::Text, |c, v| retention(v).map(|v| c.keep_audit = v)),
    ("keep.news", ValueType::Text, |c, v| retention(v).map(|v| c.keep_news = v)),
    ("keep.archive", ValueType::Text, |c, v| archive_folder(v).map(|v| c.archive = v)),
    ("limits.upload", ValueType::Text, |c, v| parse_rate(v).map(|v| c.upload = v)),
    ("limits.download", ValueType::Text, |c, v| parse_rate(v).map(|v| c.download = v)),
    ("limits.leaves", ValueType::Number, |c, v| number(v, 0..=90_000).map(|v| c.max_leaves = v)),
    ("limits.records_per_leaf", ValueType::Number, |c, v| {
        number(v, 1..=1_000_000_000).map(|v| c.records_per_leaf = v)
    }),
    ("limits.queries_per_second", ValueType::Number, |c, v| {
        number(v, 1..=1_000_000).map(|v| c.queries_per_second = v)
    }),
    ("links.require_signed_adverts", ValueType::Flag, |c, v| {
        flag(v).map(|v| c.require_signed_adverts = v)
    }),
    ("database", ValueType::Text, |c, v| v.parse().map(|v| c.database = v)),
    ("webcaches", ValueType::List, |c, v| list(v, webcache).map(|v| c.webcaches = v)),
    ("webcache.serve", ValueType::Flag, |c, v| flag(v).map(|v| c.serve_webcache = v)),
    ("webcache.max_age", ValueType::Text, |c, v| {
        duration(v, SECOND * 3..=YEAR).map(|v| c.max_age = v)
    }),
    ("certificates.validity", ValueType::Text, |c, v| {
        duration(v, SECOND * 4..=THIRTY_YEARS).map(|v| c.certificate_validity = v)
    }),
    ("revocations.validity", ValueType::Text, |c, v| {
        duration(v, SECOND * 4..=THIRTY_YEARS).map(|v| c.list_validity = v)
    }),
    ("revocations.wait", ValueType::Text, |c, v| {
        duration(v, Duration::ZERO..=YEAR).map(|v| c.revocations_wait = v)
    }),
    ("hubs", ValueType::List, |c, v| list(v, address).map(|v| c.hubs = v)),
    ("links.replicas", ValueType::Number, |c, v| {
        number(v, 0..=MAX_HUB_LINKS).map(|v| c.replicas = v)
    }),
    ("links.hubs", ValueType::Number, |c, v| {
        number(v, 1..=MAX_HUB_LINKS).map(|v| c.hub_links = Some(v))
    }),
    ("search.timeout", ValueType::Text, |c, v| {
        duration(v, SECOND / 10..=MAX_DEADLINE).map(|v| c.search_timeout = v)
    }),
];

/// Which of its leaves' objects a hub downloads and seeds automatically.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mirror {
    Nothing,
    Open,
    All,
}

impl FromStr for Mirror {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text {
            "open" => Ok(Self::Open),
            "all" | "true" => Ok(Self::All),
            off if is_off(off) => Ok(Self::Nothing),
            _ => Err("write none, open or all".into()),
        }
    }
}

/// A node's configuration.
#[derive(Clone, Debug)]
pub struct Config {
    pub listen: SocketAddr,
    /// A host, with or without a port.
    pub advertise: Option<String>,
    /// On a hub: the next value of `advertise`, which it announces ahead of a move.
    pub moving_to: Option<String>,
    pub connectivity: Connectivity,
    pub api_listen: SocketAddr,
    /// The names by which the API may be called, besides `localhost` and addresses.
    pub api_hosts: Vec<String>,
    /// The folders in which operators other than administrators may read and write.
    pub api_folders: Vec<PathBuf>,
    pub public_listen: Option<SocketAddr>,
    pub peer_listen: Option<SocketAddr>,
    /// The default is the member's name.
    pub oai_name: Option<String>,
    pub oai_email: String,
    pub open_tracker: bool,
    pub bans: Vec<Ban>,
    pub mirror: Mirror,
    pub dht_listen: SocketAddr,
    /// The DHT is off if this is empty.
    pub dht_bootstrap: Vec<String>,
    /// Private addresses that members and feeds may name.
    pub allowed: Vec<AllowRule>,
    pub lease: Duration,
    pub feeds_poll: Duration,
    /// The folder that holds the content, unless that is the home or a bucket.
    pub storage: Option<PathBuf>,
    /// The prefix that holds the content.
    pub bucket: Option<BucketUrl>,
    /// The bytes of that content that are also kept on the local disk.
    pub cache: u64,
    /// The bytes beyond which downloads are evicted.
    pub quota: Option<u64>,
    /// The rules for the names of downloaded files.
    pub names: NameRules,
    /// How many versions of each object keep their content. By default all do.
    pub keep_inbox: Option<NonZero<u32>>,
    pub keep_published: Option<NonZero<u32>>,
    /// How long entries of the audit log and the news stay in the database. By default, for ever.
    pub keep_audit: Option<Duration>,
    pub keep_news: Option<Duration>,
    /// Whether downloads stay when their object is withdrawn or taken down.
    pub keep_withdrawn: bool,
    /// Whether new objects for all members need a licence, unless they say otherwise.
    pub publish_licensed: bool,
    /// Whether new objects get automatic previews, unless they say otherwise.
    pub publish_previews: bool,
    /// The bytes of other members' thumbnails and previews that are kept.
    pub preview_cache: u64,
    pub mailbox: MailboxLimits,
    /// Where older entries are exported to. The path is absolute, or relative to the home.
    pub archive: PathBuf,
    pub upload: Option<u64>,
    pub download: Option<u64>,
    pub max_leaves: usize,
    pub records_per_leaf: u64,
    pub queries_per_second: u32,
    pub require_signed_adverts: bool,
    /// Where the database is. A file's path is relative to the home.
    pub database: DatabaseLocation,
    pub webcaches: Vec<String>,
    pub serve_webcache: bool,
    pub max_age: Duration,
    pub certificate_validity: Duration,
    pub list_validity: Duration,
    pub revocations_wait: Duration,
    pub hubs: Vec<String>,
    /// The default depends on the role.
    pub hub_links: Option<usize>,
    pub replicas: usize,
    pub search_timeout: Duration,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            listen: (Ipv6Addr::UNSPECIFIED, 4444).into(),
            advertise: None,
            moving_to: None,
            connectivity: Connectivity::default(),
            api_listen: (Ipv4Addr::LOCALHOST, 7780).into(),
            api_hosts: Vec::new(),
            api_folders: Vec::new(),
            public_listen: None,
            peer_listen: None,
            oai_name: None,
            // OAI-PMH requires an address, and `.invalid` is reserved never to resolve.
            oai_email: "nobody@oai.invalid".into(),
            open_tracker: false,
            bans: Vec::new(),
            mirror: Mirror::Nothing,
            dht_listen: (Ipv4Addr::UNSPECIFIED, 0).into(),
            dht_bootstrap: Vec::new(),
            allowed: Vec::new(),
            lease: SECOND * 600,
            feeds_poll: SECOND * 300,
            storage: None,
            bucket: None,
            cache: 10 << 30,
            quota: None,
            names: NameRules::default(),
            keep_inbox: None,
            keep_published: None,
            keep_audit: None,
            keep_news: None,
            keep_withdrawn: true,
            publish_licensed: false,
            publish_previews: true,
            preview_cache: 1 << 30,
            mailbox: MailboxLimits { size: 0, per_member: None, time: SECOND * 14 * 86_400 },
            archive: ARCHIVE.into(),
            upload: None,
            download: None,
            max_leaves: 10_000,
            records_per_leaf: 2_000_000,
            queries_per_second: 200,
            require_signed_adverts: false,
            database: DatabaseLocation::File(DATABASE.into()),
            webcaches: Vec::new(),
            serve_webcache: false,
            max_age: SECOND * 600,
            certificate_validity: YEAR,
            list_validity: SECOND * 30 * 86_400,
            // This is below a client's request timeout, so that no client has to retry.
            revocations_wait: SECOND * 4,
            hubs: Vec::new(),
            hub_links: None,
            replicas: 2,
            search_timeout: SECOND * 5,
        }
    }
}

impl Config {
    /// The `HOST:PORT` for others to dial, of a node that listens on `listen`.
    pub fn advertised(&self, listen: SocketAddr) -> String {
        self.advertise.as_ref().map_or_else(|| listen.to_string(), |host| with_port(host, listen))
    }

    /// The `HOST:PORT` that the node is going to move to.
    pub fn next_address(&self, listen: SocketAddr) -> Option<String> {
        self.moving_to.as_ref().map(|host| with_port(host, listen))
    }

    /// Sets one key, and returns the type in which its value is written.
    pub fn set(&mut self, key: &str, value: &str) -> Result<ValueType, String> {
        let Some((_, form, read)) = KEYS.iter().find(|(name, ..)| *name == key) else {
            return Err(match nearest_field(key, KEYS.iter().map(|(name, ..)| *name)) {
                Some(nearest) => format!("there is no config key {key:?}: did you mean {nearest}?"),
                None => {
                    let all = Vec::from_iter(KEYS.iter().map(|(name, ..)| *name)).join(", ");
                    format!("there is no config key {key:?}: use one of {all}")
                }
            });
        };
        read(self, value.trim())
            .map(|()| *form)
            .map_err(|why| format!("{key} cannot be {}: {why}", for_message(key, value)))
    }
}

/// Adds the port of `listen` to a host that has none.
fn with_port(host: &str, listen: SocketAddr) -> String {
    if has_port(host) { host.to_owned() } else { format!("{host}:{}", listen.port()) }
}

/// One config key with a value, as in `-c lease=5m`. A list is separated by commas.
#[derive(Clone, PartialEq, Eq)]
pub struct Setting {
    pub(crate) key: String,
    pub(crate) value: String,
}

impl Setting {
    /// Checks that the key exists and can have that value.
    pub fn new(key: &str, value: impl ToString) -> Result<Self, Error> {
        let key = key.trim().to_owned();
        let value = value.to_string();
        Config::default().set(&key, &value).map_err(Error::usage)?;
        Ok(Self { key, value })
    }
}

impl std::fmt::Debug for Setting {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Setting({} = {})", self.key, for_message(&self.key, &self.value))
    }
}

impl FromStr for Setting {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let shown = for_message(text, text);
        let malformed = || Error::usage(format!("write {shown} as KEY=VALUE, such as lease=5m"));
        let (key, value) = text.split_once('=').ok_or_else(malformed)?;
        Self::new(key, value)
    }
}
