//! The command line's grammar and help.

use std::path::PathBuf;
use std::time::Duration;

use axep_certs::Role;
use axep_core::object::Grant;
use clap::{Args, Parser, Subcommand, ValueEnum};

/// A private content network: publish, search every member's catalogue, fetch from the swarm.
#[derive(Parser)]
#[command(
    name = "axep",
    version,
    after_help = "Start with `axep demo`, or found a network with `axep init`."
)]
pub struct Cli {
    #[command(flatten)]
    pub shared: Shared,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Args)]
#[command(next_help_heading = "For every command")]
pub struct Shared {
    /// The node's folder [default: the platform's data folder]
    #[arg(long, global = true, env = "AXEP_HOME", value_name = "DIR")]
    pub home: Option<PathBuf>,
    /// Print one JSON value on standard output
    #[arg(long, global = true)]
    pub json: bool,
    /// Override a config key for this run; a command that makes a home writes it to config.toml
    #[arg(short = 'c', long = "config", global = true, value_name = "KEY=VALUE")]
    pub settings: Vec<String>,
}

#[derive(Subcommand)]
pub enum Command {
    #[cfg(feature = "full")]
    /// Run a whole network on loopback and show what it does
    #[command(after_help = "Example: axep demo --keep")]
    Demo {
        /// Leave the network running until Ctrl-C
        #[arg(long)]
        keep: bool,
    },
    #[cfg(feature = "full")]
    /// Found a network: its authority, first hub and WebCache
    #[command(after_help = "Example: axep init acme --network films --host hub.acme.example")]
    Init {
        /// This member's name
        name: String,
        /// The network's name [default: NAME]
        #[arg(long)]
        network: Option<String>,
        /// The host, or HOST:PORT, at which other machines reach this one
        #[arg(long)]
        host: Option<String>,
    },
    /// Become a member: make a key here and have the authority certify it
    #[command(after_help = "Example: axep join 'axep1-…'")]
    Join {
        /// The line that `axep invite` printed, or - to read it from standard input
        invitation: String,
    },
    /// Keep the authority's key on an offline machine: its commands, and a member's side of them
    #[command(subcommand)]
    Ca(super::ca::Command),
    /// Run the node until SIGINT or SIGTERM
    #[command(after_help = "Example: axep run -c limits.upload=8MiB")]
    Run {
        /// The form of the log on standard error
        #[arg(long, value_enum, default_value = "text", env = "AXEP_LOG_FORMAT")]
        log_format: super::log::LogFormat,
    },
    /// Type the same commands at a prompt, with history and completion
    #[command(after_help = "Example: axep --home studio console")]
    Console,
    /// Check certificate, clock, ports, WebCaches, hubs and disk, and say what to mend
    #[command(after_help = "Example: axep doctor")]
    Doctor,
    #[cfg(feature = "full")]
    /// Run a stand-alone BitTorrent tracker, HTTP and UDP, until SIGINT or SIGTERM
    #[command(after_help = "Example: axep tracker --listen '[::]:6969' --dir tracker")]
    Tracker(super::tracker::Tracker),
    #[command(flatten)]
    OnNode(NodeCommand),
    #[cfg(feature = "full")]
    /// Publish a catalogue: a sheet, a workbook or JSON, with a record to a row
    #[command(after_help = "Example: axep import catalogue.xlsx --map Titel=title --dry-run")]
    Import(super::import::Import),
    /// Search every member's catalogue
    #[command(
        after_help = "Example: axep search 'creator:bach AND date:1990..2004 AND NOT language=de'"
    )]
    Search(Search),
    /// Copy the home into a new folder, also while its node runs
    #[command(after_help = "Example: axep backup /mnt/backups/monday")]
    Backup {
        /// A folder that is new or empty
        dir: PathBuf,
        /// Leave out the snapshots and the inbox
        #[arg(long)]
        no_content: bool,
    },
    /// Make a home from a backup, in a folder that is new or empty
    #[command(after_help = "Example: axep --home studio restore /mnt/backups/monday")]
    Restore {
        /// The folder that `axep backup` has made
        dir: PathBuf,
    },
    /// Move the node's data between SQLite and PostgreSQL
    #[command(subcommand)]
    Database(super::database::Command),
    /// Make, inspect, download or seed an ordinary torrent, without a node
    #[command(subcommand)]
    Torrent(super::torrent::Command),
    /// Print the script that completes commands in a shell
    #[command(after_help = "Example: axep completions bash > /etc/bash_completion.d/axep")]
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
    /// Print the man page, or write one for each command
    #[command(after_help = "Example: axep man --out /usr/local/share/man/man1")]
    Man {
        /// The folder to write all pages to
        #[arg(long, value_name = "DIR")]
        out: Option<PathBuf>,
    },
}

/// The commands that need the running node.
#[derive(Subcommand)]
pub enum NodeCommand {
    /// Print a link that signs in to this node's web pages
    #[command(after_help = "Example: axep open --operator buyer")]
    Open {
        /// Whom it signs in [default: the home's owner]
        #[arg(long, value_name = "NAME")]
        operator: Option<String>,
    },
    /// Manage who may use this node's pages and API
    #[command(subcommand)]
    Operator(super::operators::Command),
    #[cfg(feature = "full")]
    /// Print an invitation that works once
    #[command(after_help = "Example: axep invite studio-b --role leaf")]
    Invite {
        /// The name that the new member gets
        name: String,
        /// hub, leaf or consumer
        #[arg(long)]
        role: Role,
        /// How long it can be used
        #[arg(long, default_value = "7d", value_name = "TIME", value_parser = humantime::parse_duration)]
        expires: Duration,
    },
    #[cfg(feature = "full")]
    /// Withdraw a member: every node closes its connections and drops its records
    #[command(after_help = "Example: axep revoke studio-b")]
    Revoke {
        /// The member
        name: String,
    },
    #[cfg(feature = "full")]
    /// List the members that the authority has certified
    #[command(after_help = "Example: axep members")]
    Members,
    /// Show this node's state
    #[command(after_help = "Example: axep status --json")]
    Status,
    /// List the members that are online
    #[command(after_help = "Example: axep who")]
    Who,
    /// List this node's links
    #[command(after_help = "Example: axep connections")]
    Connections,
    /// Link to a hub, for as long as the node runs
    #[command(after_help = "Example: axep connect hub.acme.example:4444")]
    Connect {
        /// The hub's address
        #[arg(value_name = "HOST:PORT")]
        address: String,
    },
    /// Measure the round trip to a member
    #[command(after_help = "Example: axep ping studio-b")]
    Ping {
        /// The member
        name: String,
    },
    #[cfg(feature = "full")]
    /// Publish a file or folder, or the next version of an object
    #[command(
        after_help = "Example: axep publish film.mkv --set title='Low Tide' --grant play,price=2.99"
    )]
    Publish(Publish),
    /// Write what this member has published, or the hits of a search, as a catalogue
    #[command(after_help = "Example: axep export --out catalogue.csv")]
    Export(super::export::Export),
    #[cfg(feature = "full")]
    /// Withdraw an object
    #[command(after_help = "Example: axep unpublish 0b0e7f5a --delete")]
    Unpublish {
        /// An AXOID, its UUID, or the start of that
        axoid: String,
        /// Also remove its snapshots from the home
        #[arg(long)]
        delete: bool,
    },
    /// List what this member has published, or what is on another shelf
    #[command(after_help = "Example: axep list --source inbox")]
    List {
        /// The shelf
        #[arg(long, value_enum, default_value = "published")]
        source: Place,
        /// The form of the output
        #[arg(long, value_enum, default_value = "table")]
        format: Format,
    },
    /// Show an object with its versions
    #[command(after_help = "Example: axep show 0b0e7f5a")]
    Show(Object),
    /// Download an object, a magnet link, a .torrent or a URL into the inbox
    #[command(after_help = "Example: axep get 0b0e7f5a --out ~/films")]
    Get(Get),
    /// List the downloads and uploads, or show one with its peers and its log
    #[command(after_help = "Example: axep transfers --watch")]
    Transfers {
        /// A transfer's ID, or the start of its AXOID or info-hash
        id: Option<String>,
        /// Show it again every second
        #[arg(long)]
        watch: bool,
    },
    /// Pause a transfer, also across restarts
    #[command(after_help = "Example: axep pause 0b0e7f5a")]
    Pause {
        /// A transfer's ID, or the start of its AXOID or info-hash
        id: String,
    },
    /// Let a paused transfer go on
    #[command(after_help = "Example: axep resume 0b0e7f5a")]
    Resume {
        /// A transfer's ID, or the start of its AXOID or info-hash
        id: String,
    },
    /// Limit the rates of one transfer
    #[command(after_help = "Example: axep limit 0b0e7f5a --download-limit 2MiB")]
    Limit {
        /// A transfer's ID, or the start of its AXOID or info-hash
        id: String,
        #[command(flatten)]
        limits: Limits,
    },
    /// Stop a download, or the seeding of one that is complete
    #[command(after_help = "Example: axep cancel 0b0e7f5a --delete")]
    Cancel {
        /// A transfer's ID, or the start of its AXOID or info-hash
        id: String,
        /// Also remove its files
        #[arg(long)]
        delete: bool,
    },
    /// Hash all that this node holds, and fetch again what is damaged or missing
    #[command(after_help = "Example: axep verify --timeout 1m")]
    Verify {
        /// Stop waiting once nothing has come for this long. The downloads go on [default: 10s]
        #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration)]
        timeout: Option<Duration>,
    },
    /// List the swarms that this node tracks, with their download counts
    #[command(after_help = "Example: axep swarms")]
    Swarms,
    #[cfg(feature = "full")]
    /// Print the URL at which an OAI-PMH harvester reaches each hub
    #[command(after_help = "Example: axep oai")]
    Oai,
    /// Show who has published, fetched, joined and been refused
    #[command(after_help = "Example: axep audit --action refused --limit 20")]
    Audit(super::audit::Audit),
    /// Take an object from the inbox into the library, through its publisher's mapping table
    #[command(after_help = "Example: axep load 0b0e7f5a")]
    Load(Object),
    /// Take an object out of the library
    #[command(after_help = "Example: axep unload 0b0e7f5a")]
    Unload(Object),
    /// Manage the tables through which publishers' metadata enters the library
    #[command(subcommand)]
    Mapping(super::mapping::Command),
    #[cfg(feature = "full")]
    /// Publish, download and load on a schedule, and act on events
    #[command(subcommand)]
    Rule(super::rules::Command),
    /// Hear of what is new from an object, a member, a query or a feed; alone, list what is followed
    #[command(
        after_help = "Example: axep follow --query 'creator:bach AND media=audio' --download"
    )]
    Follow(super::follow::FollowArgs),
    /// Stop following
    #[command(arg_required_else_help = true)]
    #[command(after_help = "Example: axep unfollow studio-b")]
    Unfollow(super::follow::Target),
    /// Show what the followed channels have announced, newest first
    #[command(after_help = "Example: axep news --limit 10")]
    News {
        /// Show what the node has heard already, without polling first
        #[arg(long)]
        cached: bool,
        /// The most items to show
        #[arg(long, default_value = "100", value_name = "N")]
        limit: u32,
    },
}

#[derive(Args)]
pub struct Object {
    /// An AXOID, its UUID, or the start of that
    pub axoid: String,
    /// The publisher, if several claim the AXOID
    #[arg(long, value_name = "PUBLISHER")]
    pub from: Option<String>,
}

#[cfg(feature = "full")]
#[derive(Args)]
pub struct Publish {
    /// The file or folder. Without one, only the metadata is published or changed
    pub path: Option<PathBuf>,
    /// Give a field a value. Repeat it for more fields or more values
    #[arg(long, value_name = "FIELD=VALUE")]
    pub set: Vec<String>,
    /// Read fields and grants from a TOML, JSON or XML file, or a sheet of one row. --set and --grant beat it
    #[arg(long, value_name = "FILE")]
    pub meta: Option<PathBuf>,
    /// Drop a field that the last version has
    #[arg(long, value_name = "FIELD", requires = "id")]
    pub unset: Vec<String>,
    /// Offer a right, such as play,price=0.99,currency=EUR,territory=IT|FR
    #[arg(long)]
    pub grant: Vec<Grant>,
    /// Drop the grants that the last version has
    #[arg(long, requires = "id", conflicts_with = "grant")]
    pub no_grants: bool,
    /// Make this the next version of that object
    #[arg(long, value_name = "AXOID")]
    pub id: Option<String>,
    /// Seed the files from where they are, without a snapshot. They must not change
    #[arg(long, requires = "path")]
    pub in_place: bool,
    /// Let outsiders have it too, with stock BitTorrent clients
    #[arg(long)]
    pub open: bool,
    /// Let only this member find and fetch it. Repeat it for more; it replaces the last version's list
    #[arg(long, value_name = "MEMBER", conflicts_with = "open")]
    pub to: Vec<String>,
    /// Let every member have this version, although the last was restricted
    #[arg(long, requires = "id", conflicts_with = "to")]
    pub to_all: bool,
}

#[derive(Args)]
pub struct Search {
    /// Words, FIELD:WORD, FIELD=VALUE, FIELD:FROM..TO, with AND, OR, NOT and parentheses
    #[arg(required_unless_present = "xml")]
    pub query: Vec<String>,
    /// Read the query as AXMEDIS XML from a file, or from standard input with -
    #[arg(long, value_name = "FILE", conflicts_with = "query")]
    pub xml: Option<PathBuf>,
    /// Print a text query as XML, or an XML one as text, and do not search
    #[arg(long)]
    pub convert: bool,
    /// The most hits to show
    #[arg(long, default_value = "50", value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    pub limit: u64,
    /// Show every hit
    #[arg(long, conflicts_with = "limit")]
    pub all: bool,
    /// Sort by a field, in falling order with -FIELD [default: best matches first]
    #[arg(long, value_name = "FIELD", allow_hyphen_values = true)]
    pub sort: Option<String>,
    /// Where to search [default: network]
    #[arg(long, value_enum, value_delimiter = ',')]
    pub source: Vec<Place>,
    /// The form of the output
    #[arg(long, value_enum, default_value = "table")]
    pub format: Format,
    /// How long to wait for a silent hub [default: search.timeout]
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration)]
    pub timeout: Option<Duration>,
}

#[derive(Args)]
pub struct Get {
    /// An AXOID or its start, a magnet link, a .torrent file, or the URL of that or any file
    pub source: String,
    /// The publisher, if several claim the AXOID
    #[arg(long, value_name = "PUBLISHER")]
    pub from: Option<String>,
    /// Fetch only the files with this number or pattern, and only to --out
    #[arg(long, value_name = "FILE", requires = "out")]
    pub only: Vec<String>,
    #[command(flatten)]
    pub limits: Limits,
    /// Also put the files at DIR/NAME
    #[arg(long, value_name = "DIR")]
    pub out: Option<PathBuf>,
    /// Replace files in DIR that differ
    #[arg(long, requires = "out")]
    pub force: bool,
    /// A version other than the newest
    #[arg(long, value_name = "N")]
    pub version: Option<u32>,
    /// Start the download and return
    #[arg(long)]
    pub detach: bool,
    /// Stop waiting after this long. The download goes on
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration, conflicts_with = "detach")]
    pub timeout: Option<Duration>,
    /// Do not follow the object
    #[arg(long)]
    pub no_follow: bool,
}

#[derive(Args)]
pub struct Limits {
    /// Bytes a second that this transfer may receive, such as 8MiB, or none
    #[arg(long, value_name = "RATE", value_parser = rate_or_zero)]
    pub download_limit: Option<u64>,
    /// Bytes a second that it may send
    #[arg(long, value_name = "RATE", value_parser = rate_or_zero)]
    pub upload_limit: Option<u64>,
}

pub fn rate_or_zero(text: &str) -> Result<u64, String> {
    crate::node::rate(text).map(Option::unwrap_or_default)
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Place {
    Network,
    Published,
    Inbox,
    Library,
    All,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Format {
    Table,
    Csv,
    Json,
    Xml,
}
