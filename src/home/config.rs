//! The keys of `config.toml`: their defaults, and reading each from text.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::num::NonZero;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use axep_bittorrent::tracker::Ban;
use axep_core::query::nearest_field;
use axep_net::http::Allowance;
use axep_net::link::has_port;
use axep_proto::messages::MAX_DEADLINE;
use axep_proto::topology::MAX_HUB_LINKS;
use axep_store::DatabaseLocation;

use super::connectivity::Reach;
use super::files::DATABASE;
use super::values::{
    DECADES, PROXY_URL, SECOND, YEAR, address, ban, email, flag, folder, host, host_name, is_off,
    list, number, optional_socket, rate, shown, socket, span, tcp_only, versions, volume, webcache,
};
use crate::error::Error;

/// How a key's value is written in TOML.
#[derive(Clone, Copy)]
pub enum Form {
    Text,
    /// Or a word, where the key takes one.
    Number,
    Flag,
    List,
}

type Reader = fn(&mut Config, &str) -> Result<(), String>;

/// Every key. docs/configuration.md describes them.
const KEYS: &[(&str, Form, Reader)] = &[
    ("listen", Form::Text, |c, v| socket(v).map(|v| c.listen = v)),
    ("advertise", Form::Text, |c, v| host(v).map(|v| c.advertise = v)),
    ("links.transport", Form::Text, |c, v| tcp_only(v).map(|v| c.reach.tcp_only = v)),
    ("transfers.quic_from", Form::Text, |c, v| {
        let from = (!is_off(v)).then(|| span(v, Duration::ZERO..=SECOND * 5));
        from.transpose().map(|v| c.reach.quic_from = v)
    }),
    (PROXY_URL, Form::Text, |c, v| {
        (!is_off(v)).then(|| v.parse()).transpose().map(|v| c.reach.proxy = v)
    }),
    ("proxy.bypass", Form::List, |c, v| list(v, str::parse).map(|v| c.reach.bypass = v)),
    ("relay.streams", Form::Number, |c, v| {
        number(v, 0..=10_000).map(|v| c.reach.relay_streams = v)
    }),
    ("relay.rate", Form::Text, |c, v| rate(v).map(|v| c.reach.relay_rate = v)),
    ("relay.per_day", Form::Text, |c, v| volume(v).map(|v| c.reach.relay_per_day = v)),
    ("api.listen", Form::Text, |c, v| socket(v).map(|v| c.api_listen = v)),
    ("api.hosts", Form::List, |c, v| list(v, host_name).map(|v| c.api_hosts = v)),
    ("api.folders", Form::List, |c, v| list(v, folder).map(|v| c.api_folders = v)),
    ("public.listen", Form::Text, |c, v| optional_socket(v).map(|v| c.public_listen = v)),
    ("public.peer_listen", Form::Text, |c, v| optional_socket(v).map(|v| c.peer_listen = v)),
    ("oai.name", Form::Text, |c, v| {
        c.oai_name = Some(v.to_owned()).filter(|name| !name.is_empty());
        Ok(())
    }),
    ("oai.email", Form::Text, |c, v| email(v).map(|v| c.oai_email = v)),
    ("tracker.open", Form::Flag, |c, v| flag(v).map(|v| c.open_tracker = v)),
    ("tracker.bans", Form::List, |c, v| list(v, ban).map(|v| c.bans = v)),
    ("tracker.seed", Form::Text, |c, v| v.parse().map(|v| c.mirror = v)),
    ("dht.listen", Form::Text, |c, v| socket(v).map(|v| c.dht_listen = v)),
    ("dht.bootstrap", Form::List, |c, v| list(v, address).map(|v| c.dht_bootstrap = v)),
    ("outside.allow", Form::List, |c, v| list(v, str::parse).map(|v| c.allowed = v)),
    ("lease", Form::Text, |c, v| span(v, SECOND..=YEAR).map(|v| c.lease = v)),
    ("feeds.poll", Form::Text, |c, v| span(v, SECOND / 10..=YEAR).map(|v| c.feeds_poll = v)),
    ("keep.inbox", Form::Number, |c, v| versions(v).map(|v| c.keep_inbox = v)),
    ("keep.published", Form::Number, |c, v| versions(v).map(|v| c.keep_published = v)),
    ("limits.upload", Form::Text, |c, v| rate(v).map(|v| c.upload = v)),
    ("limits.download", Form::Text, |c, v| rate(v).map(|v| c.download = v)),
    ("limits.leaves", Form::Number, |c, v| number(v, 0..=90_000).map(|v| c.max_leaves = v)),
    ("limits.records_per_leaf", Form::Number, |c, v| {
        number(v, 1..=1_000_000_000).map(|v| c.records_per_leaf = v)
    }),
    ("limits.queries_per_second", Form::Number, |c, v| {
        number(v, 1..=1_000_000).map(|v| c.queries_per_second = v)
    }),
    ("database", Form::Text, |c, v| v.parse().map(|v| c.database = v)),
    ("webcaches", Form::List, |c, v| list(v, webcache).map(|v| c.webcaches = v)),
    ("webcache.serve", Form::Flag, |c, v| flag(v).map(|v| c.serve_webcache = v)),
    ("webcache.max_age", Form::Text, |c, v| span(v, SECOND * 3..=YEAR).map(|v| c.max_age = v)),
    ("certificates.validity", Form::Text, |c, v| {
        span(v, SECOND * 4..=DECADES).map(|v| c.certificate_validity = v)
    }),
    ("revocations.validity", Form::Text, |c, v| {
        span(v, SECOND * 4..=DECADES).map(|v| c.list_validity = v)
    }),
    ("revocations.wait", Form::Text, |c, v| {
        span(v, Duration::ZERO..=YEAR).map(|v| c.revocations_wait = v)
    }),
    ("hubs", Form::List, |c, v| list(v, address).map(|v| c.hubs = v)),
    ("links.hubs", Form::Number, |c, v| {
        number(v, 1..=MAX_HUB_LINKS).map(|v| c.hub_links = Some(v))
    }),
    ("search.timeout", Form::Text, |c, v| {
        span(v, SECOND / 10..=MAX_DEADLINE).map(|v| c.patience = v)
    }),
];

/// Which of its leaves' objects a hub fetches and seeds by itself.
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
    pub reach: Reach,
    pub api_listen: SocketAddr,
    /// The names by which the API may be called, besides `localhost` and addresses.
    pub api_hosts: Vec<String>,
    /// Where operators who do not administer may read and write.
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
    /// The DHT is off without any.
    pub dht_bootstrap: Vec<String>,
    /// Private addresses that members and feeds may name.
    pub allowed: Vec<Allowance>,
    pub lease: Duration,
    pub feeds_poll: Duration,
    /// How many versions of each object keep their content. By default all do.
    pub keep_inbox: Option<NonZero<u32>>,
    pub keep_published: Option<NonZero<u32>>,
    pub upload: Option<u64>,
    pub download: Option<u64>,
    pub max_leaves: usize,
    pub records_per_leaf: u64,
    pub queries_per_second: u32,
    /// A file is relative to the home.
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
    pub patience: Duration,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            listen: (Ipv6Addr::UNSPECIFIED, 4444).into(),
            advertise: None,
            reach: Reach::default(),
            api_listen: (Ipv4Addr::LOCALHOST, 7780).into(),
            api_hosts: Vec::new(),
            api_folders: Vec::new(),
            public_listen: None,
            peer_listen: None,
            oai_name: None,
            // The protocol needs one, and this domain is reserved to lead nowhere.
            oai_email: "nobody@oai.invalid".into(),
            open_tracker: false,
            bans: Vec::new(),
            mirror: Mirror::Nothing,
            dht_listen: (Ipv4Addr::UNSPECIFIED, 0).into(),
            dht_bootstrap: Vec::new(),
            allowed: Vec::new(),
            lease: SECOND * 600,
            feeds_poll: SECOND * 300,
            keep_inbox: None,
            keep_published: None,
            upload: None,
            download: None,
            max_leaves: 10_000,
            records_per_leaf: 2_000_000,
            queries_per_second: 200,
            database: DatabaseLocation::File(DATABASE.into()),
            webcaches: Vec::new(),
            serve_webcache: false,
            max_age: SECOND * 600,
            certificate_validity: YEAR,
            list_validity: SECOND * 30 * 86_400,
            // Less than a caller waits for an answer, so that none has to call twice.
            revocations_wait: SECOND * 4,
            hubs: Vec::new(),
            hub_links: None,
            patience: SECOND * 5,
        }
    }
}

impl Config {
    /// The `HOST:PORT` for others to dial, of a node that listens on `listen`.
    pub fn advertised(&self, listen: SocketAddr) -> String {
        match &self.advertise {
            Some(address) if has_port(address) => address.clone(),
            Some(host) => format!("{host}:{}", listen.port()),
            None => listen.to_string(),
        }
    }

    /// Sets one key, and says in which form it is written.
    pub fn set(&mut self, key: &str, value: &str) -> Result<Form, String> {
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
            .map_err(|why| format!("{key} cannot be {}: {why}", shown(key, value)))
    }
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
        let (key, value) = (key.trim().to_owned(), value.to_string());
        Config::default().set(&key, &value).map_err(Error::usage)?;
        Ok(Self { key, value })
    }
}

impl std::fmt::Debug for Setting {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Setting({} = {})", self.key, shown(&self.key, &self.value))
    }
}

impl FromStr for Setting {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let shown = shown(text, text);
        let malformed = || Error::usage(format!("write {shown} as KEY=VALUE, such as lease=5m"));
        let (key, value) = text.split_once('=').ok_or_else(malformed)?;
        Self::new(key, value)
    }
}
