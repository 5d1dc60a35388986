//! The list of commands, with their help. A command with many flags defines them in its own module.

use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Parser, Subcommand};

use super::flags::{Format, ObjectArgs, RateLimits, SourceArg};

/// A private content network: publish, search every member's catalogue, download from the swarm.
#[derive(Parser)]
#[command(
    name = "axep",
    version,
    after_help = "Start with `axep demo`, or create a network with `axep init`."
)]
pub struct Cli {
    #[command(flatten)]
    pub global: GlobalArgs,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Args)]
#[command(next_help_heading = "For every command")]
pub struct GlobalArgs {
    /// The node's folder [default: the platform's data folder]
    #[arg(long, global = true, env = "AXEP_HOME", value_name = "DIR")]
    pub home: Option<PathBuf>,
    /// Print one JSON value on standard output
    #[arg(long, global = true)]
    pub json: bool,
    /// Override a config key for this run; a command that creates a home writes it to config.toml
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
    /// Create a network with its authority, first hub and WebCache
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
    /// Join a network: create a key here and have the authority certify it
    #[command(after_help = "Example: axep join 'axep1-…'")]
    Join {
        /// The line that `axep invite` printed, or - to read it from standard input
        invitation: String,
    },
    /// Run an offline certificate authority, or request and install its certificates
    #[command(subcommand)]
    Ca(super::ca::Command),
    /// Run the node until SIGINT or SIGTERM
    #[command(after_help = "Example: axep run -c limits.upload=8MiB")]
    Run {
        /// The format of the log on standard error
        #[arg(long, value_enum, default_value = "text", env = "AXEP_LOG_FORMAT")]
        log_format: super::log::LogFormat,
    },
    /// Run commands at an interactive prompt, with history and completion
    #[command(after_help = "Example: axep --home studio console")]
    Console,
    /// Check certificate, clock, ports, WebCaches, hubs and disk, and suggest fixes
    #[command(after_help = "Example: axep doctor")]
    Doctor,
    #[cfg(feature = "full")]
    /// Run a stand-alone BitTorrent tracker, HTTP and UDP, until SIGINT or SIGTERM
    #[command(after_help = "Example: axep tracker --listen '[::]:6969' --dir tracker")]
    Tracker(super::tracker::TrackerArgs),
    #[command(flatten)]
    OnNode(NodeCommand),
    #[cfg(feature = "full")]
    /// Publish a catalogue: a spreadsheet, JSON, or XML such as DDEX, ONIX, PBCore, EBUCore, MARCXML and MODS
    #[command(after_help = "Example: axep import catalogue.xlsx --map Titel=title --dry-run")]
    Import(super::import::Import),
    /// Search every member's catalogue
    #[command(
        after_help = "Example: axep search 'creator:bach AND date:1990..2004 AND NOT language=de'"
    )]
    Search(super::search::SearchArgs),
    /// Save the signed receipt for a delivery, or check one without a node
    #[command(after_help = "Example: axep receipt 3f9a -o low-tide.receipt")]
    Receipt(super::deliveries::ReceiptArgs),
    /// Show or export the audit log of publications, licences, downloads and refusals
    #[command(after_help = "Example: axep audit --action refused --limit 20")]
    Audit(super::audit::Audit),
    /// Back up the home to a new folder, even while its node runs
    #[command(after_help = "Example: axep backup /mnt/backups/monday")]
    Backup {
        /// A new or empty folder
        dir: PathBuf,
        /// Leave out the snapshots and the inbox
        #[arg(long)]
        no_content: bool,
    },
    /// Restore a home from a backup, into a new or empty folder
    #[command(after_help = "Example: axep --home studio restore /mnt/backups/monday")]
    Restore {
        /// The folder that `axep backup` created
        dir: PathBuf,
    },
    /// Move the node's data between SQLite and PostgreSQL
    #[command(subcommand)]
    Database(super::database::Command),
    /// Show what takes the space, or move the content to another folder or to a bucket
    #[command(after_help = "Example: axep storage")]
    Storage {
        #[command(subcommand)]
        command: Option<super::storage::Command>,
    },
    /// Create, inspect, download or seed an ordinary torrent, without a node
    #[command(subcommand)]
    Torrent(super::torrent::Command),
    /// Print a shell completion script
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
    /// Print a link that signs in to this node's web UI
    #[command(after_help = "Example: axep open --operator buyer")]
    Open {
        /// The operator to sign in as [default: the home's owner]
        #[arg(long, value_name = "NAME")]
        operator: Option<String>,
    },
    /// Manage who may use this node's web UI and API
    #[command(subcommand)]
    Operator(super::operators::Command),
    #[cfg(feature = "full")]
    /// Print a single-use invitation
    #[command(after_help = "Example: axep invite studio-b --role leaf")]
    Invite {
        /// The new member's name
        name: String,
        /// hub, leaf or consumer
        #[arg(long)]
        role: axep_certs::Role,
        /// How long the invitation is valid
        #[arg(long, default_value = "7d", value_name = "TIME", value_parser = humantime::parse_duration)]
        expires: Duration,
    },
    #[cfg(feature = "full")]
    /// List the invitations that can still be used, or cancel one
    #[command(after_help = "Example: axep invitations")]
    Invitations {
        #[command(subcommand)]
        command: Option<super::authority::InvitationsCommand>,
    },
    #[cfg(feature = "full")]
    /// Revoke a member: every node closes its connections and drops its records
    #[command(after_help = "Example: axep revoke studio-b")]
    Revoke {
        /// The member
        name: String,
        /// Revoke the name even if the authority, restored from a backup, does not know the member
        #[arg(long)]
        by_name: bool,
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
    /// Measure the round-trip time to a member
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
    Publish(Box<super::publish::PublishArgs>),
    #[cfg(feature = "full")]
    /// Read the files of published objects, for their technical metadata, tags and previews
    #[command(after_help = "Example: axep describe --all")]
    Describe(super::describe::DescribeArgs),
    /// Export what this member has published, or the hits of a search, as a catalogue
    #[command(after_help = "Example: axep export --out catalogue.csv")]
    Export(super::export::ExportArgs),
    #[cfg(feature = "full")]
    /// Withdraw an object
    #[command(after_help = "Example: axep unpublish 0b0e7f5a --delete")]
    Unpublish {
        /// An AXOID, its UUID, or a prefix of the UUID
        axoid: String,
        /// Also remove its snapshots from the home
        #[arg(long)]
        delete: bool,
    },
    /// List what this member has published, or the objects in another collection
    #[command(after_help = "Example: axep list --source inbox")]
    List {
        /// The collection
        #[arg(long, value_enum, default_value = "published")]
        source: SourceArg,
        /// The output format
        #[arg(long, value_enum, default_value = "table")]
        format: Format,
    },
    /// Show an object with its versions
    #[command(after_help = "Example: axep show 0b0e7f5a")]
    Show(ObjectArgs),
    /// Save an object's thumbnail and preview, without downloading it
    #[command(after_help = "Example: axep preview 0b0e7f5a --out previews")]
    Preview(super::preview::PreviewArgs),
    /// List the parts of a collection, in their order
    #[command(after_help = "Example: axep parts 0b0e7f5a")]
    Parts(ObjectArgs),
    /// List an object's files, without downloading them
    #[command(after_help = "Example: axep files 0b0e7f5a")]
    Files(super::files::VersionArgs),
    /// Show which files have changed between two versions
    #[command(after_help = "Example: axep diff 0b0e7f5a --from-version 1")]
    Diff(super::files::DiffArgs),
    /// Verify an object's files on this node, and write their checksums for sha256sum, ASC MHL or BagIt
    #[command(after_help = "Example: axep manifest 0b0e7f5a --format bagit --out low-tide-bag")]
    Manifest(super::files::ManifestArgs),
    /// Download objects, a collection, a magnet link, a .torrent or a URL into the inbox
    #[command(after_help = "Example: axep get 0b0e7f5a --out ~/films")]
    Get(super::get::GetArgs),
    /// Start a download, and print a URL at which a player can read and seek while it arrives
    #[command(after_help = "Example: axep stream 0b0e7f5a")]
    Stream(super::stream::StreamArgs),
    /// Ask an object's publisher for a licence
    #[command(
        after_help = "Example: axep request 0b0e7f5a --grant 1 --note 'For our spring season'"
    )]
    Request {
        #[command(flatten)]
        object: ObjectArgs,
        #[command(flatten)]
        terms: super::licences::RequestTerms,
    },
    /// List the requests for licences that this member has made or got
    #[command(after_help = "Example: axep requests")]
    Requests,
    #[cfg(feature = "full")]
    /// Approve a request, and give its licence
    #[command(after_help = "Example: axep approve 3f9a --until 2030-12-31")]
    Approve {
        /// The request's ID, or a prefix of it
        id: String,
        #[command(flatten)]
        reach: super::licences::Reach,
    },
    /// Decline a request or a delivery
    #[command(after_help = "Example: axep decline 3f9a --reason 'Sold for that territory'")]
    Decline {
        /// Its ID, or a prefix of that
        id: String,
        /// Text for the other party
        #[arg(long, value_name = "TEXT", alias = "note")]
        reason: Option<String>,
    },
    /// Give, revoke and list licences
    #[command(subcommand, visible_alias = "license")]
    Licence(super::licences::Command),
    #[cfg(feature = "full")]
    /// Deliver files or an object to named members, against a signed receipt
    #[command(after_help = "Example: axep send master.mxf --to broadcaster --wait")]
    Send(super::send::SendArgs),
    /// List the deliveries from and to this member, or cancel one
    #[command(after_help = "Example: axep deliveries")]
    Deliveries(super::deliveries::ListArgs),
    /// Accept a delivery: download and verify it, and sign its receipt
    #[command(after_help = "Example: axep accept 3f9a --out ~/ingest")]
    Accept(super::deliveries::AcceptArgs),
    #[cfg(feature = "full")]
    /// Report this member's licences and completed downloads, by object and member
    #[command(after_help = "Example: axep report --by member --format csv")]
    Report(super::report::ReportArgs),
    #[cfg(feature = "full")]
    /// Take one object of any member off the network, for good
    #[command(
        after_help = "Example: axep takedown 0b0e7f5a --from studio-b --reason 'Court order'"
    )]
    Takedown(super::takedowns::TakedownArgs),
    /// List the objects that the authority has taken down
    #[command(after_help = "Example: axep takedowns")]
    Takedowns,
    /// List the downloads and uploads, or show one with its peers and its log
    #[command(after_help = "Example: axep transfers --watch")]
    Transfers {
        /// A transfer's ID, or a prefix of its AXOID or info-hash
        id: Option<String>,
        /// Refresh every second
        #[arg(long)]
        watch: bool,
    },
    /// Pause a transfer. It stays paused after a restart
    #[command(after_help = "Example: axep pause 0b0e7f5a")]
    Pause {
        /// A transfer's ID, or a prefix of its AXOID or info-hash
        id: String,
    },
    /// Resume a paused transfer
    #[command(after_help = "Example: axep resume 0b0e7f5a")]
    Resume {
        /// A transfer's ID, or a prefix of its AXOID or info-hash
        id: String,
    },
    /// Limit the rates of one transfer
    #[command(after_help = "Example: axep limit 0b0e7f5a --download-limit 2MiB")]
    Limit {
        /// A transfer's ID, or a prefix of its AXOID or info-hash
        id: String,
        #[command(flatten)]
        limits: RateLimits,
    },
    /// Stop a download, or the seeding of one that is complete
    #[command(after_help = "Example: axep cancel 0b0e7f5a --delete")]
    Cancel {
        /// A transfer's ID, or a prefix of its AXOID or info-hash
        id: String,
        /// Also remove its files
        #[arg(long)]
        delete: bool,
    },
    /// Verify all that this node holds, and download again what is damaged or missing
    #[command(after_help = "Example: axep verify --timeout 1m")]
    Verify {
        /// Stop waiting when no data has arrived for this long. The downloads continue [default: 10s]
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
    /// Load an object from the inbox into the library, applying its publisher's mapping table
    #[command(after_help = "Example: axep load 0b0e7f5a")]
    Load(ObjectArgs),
    /// Remove an object from the library
    #[command(after_help = "Example: axep unload 0b0e7f5a")]
    Unload(ObjectArgs),
    /// Spare an object from eviction. Without arguments, list the pinned objects
    #[command(after_help = "Example: axep pin 0b0e7f5a")]
    Pin(super::storage::PinArgs),
    /// Let an object be evicted again
    #[command(after_help = "Example: axep unpin 0b0e7f5a")]
    Unpin(ObjectArgs),
    /// Manage the tables that convert publishers' metadata for the library
    #[command(subcommand)]
    Mapping(super::mapping::Command),
    #[cfg(feature = "full")]
    /// Publish, download and load on a schedule, and act on events
    #[command(subcommand)]
    Rule(super::rules::Command),
    /// Follow an object, a member, a query or a feed. Without arguments, list what is followed
    #[command(
        after_help = "Example: axep follow --query 'creator:bach AND media=audio' --download"
    )]
    Follow(super::follow::FollowArgs),
    /// Stop following
    #[command(arg_required_else_help = true)]
    #[command(after_help = "Example: axep unfollow studio-b")]
    Unfollow(super::follow::TargetArgs),
    /// Show what the followed channels have announced, newest first
    #[command(after_help = "Example: axep news --limit 10")]
    News {
        /// Show the news that the node already has, without polling first
        #[arg(long)]
        cached: bool,
        /// The maximum number of items to show
        #[arg(long, default_value = "100", value_name = "N")]
        limit: u32,
    },
}
