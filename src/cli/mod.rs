//! The `axep` command: it parses the arguments, calls the node and prints the result.
//!
//! `args` defines the commands, and each group of commands has a module that runs it. `output` does
//! all printing, and `outcome` decides the exit code.

mod args;
mod audit;
#[cfg(feature = "full")]
mod authority;
mod backup;
mod ca;
mod console;
mod daemon;
mod database;
mod deliveries;
#[cfg(feature = "full")]
mod demo;
#[cfg(feature = "full")]
mod describe;
mod doctor;
mod export;
#[cfg(feature = "full")]
mod file_flags;
mod files;
mod flags;
mod follow;
mod get;
mod get_many;
mod hits;
#[cfg(feature = "full")]
mod import;
mod input;
mod licences;
mod log;
mod manual;
mod mapping;
#[cfg(feature = "full")]
mod media_flags;
mod membership;
mod network;
#[cfg(feature = "full")]
mod oai;
mod operators;
mod outcome;
mod output;
mod output_file;
mod preview;
#[cfg(feature = "full")]
mod publish;
#[cfg(feature = "full")]
mod report;
#[cfg(feature = "full")]
mod rules;
mod search;
#[cfg(feature = "full")]
mod send;
mod storage;
mod stream;
mod takedowns;
#[cfg(feature = "full")]
mod terms;
mod torrent;
#[cfg(feature = "full")]
mod tracker;
mod transfers;

use std::ffi::OsString;
use std::io;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use args::{Cli, Command, NodeCommand};
use clap::Parser;
use outcome::{Completion, Failure, Outcome};
use output::Output;

use crate::api::Client;
use crate::error::{Error, ErrorKind};
use crate::home::Setting;
use crate::transfers::Adjustment;

/// Runs the command line of this process.
pub fn main() -> ExitCode {
    let arguments: Vec<_> = std::env::args_os().collect();
    #[cfg(feature = "full")]
    if let [_, first, dir] = &arguments[..]
        && first == axep_media::WORKER_ARGUMENT
    {
        return if axep_media::run_worker(dir.as_ref()) {
            ExitCode::SUCCESS
        } else {
            ExitCode::FAILURE
        };
    } else if let Ok(program) = std::env::current_exe() {
        axep_media::use_worker(program);
    }
    let Cli { global, command } = parse(&arguments);
    let mut out = Output::new(global.json);
    let settings = all_settings(&arguments, global.settings);
    let mut builder = match command {
        Command::Run { .. } | Command::Torrent(_) => tokio::runtime::Builder::new_multi_thread(),
        #[cfg(feature = "full")]
        Command::Demo { .. } => tokio::runtime::Builder::new_multi_thread(),
        _ => tokio::runtime::Builder::new_current_thread(),
    };
    let outcome =
        builder.enable_all().build().map_err(|e| Error::failed(e).into()).and_then(|runtime| {
            let outcome = runtime.block_on(dispatch(command, global.home, settings, &mut out));
            // Disk work in progress is not worth waiting for: none of it was acknowledged, and the
            // next start cleans it up.
            runtime.shutdown_timeout(Duration::from_millis(100));
            outcome
        });
    let error = match outcome.and_then(|done| out.flush().map(|()| done)) {
        Ok(Completion::Complete) => return ExitCode::SUCCESS,
        Ok(Completion::Partial) => return ExitCode::from(3),
        Err(Failure::Output(error)) if error.kind() == io::ErrorKind::BrokenPipe => {
            return ExitCode::SUCCESS;
        }
        Err(Failure::Output(error)) => {
            out.fail(Error::failed(format!("cannot write the output: {error}")))
        }
        Err(Failure::Node(error)) => out.fail(error),
        Err(Failure::Query(error, query, column)) => {
            let error = out.fail(error);
            output::point_at(&query, column);
            error
        }
    };
    ExitCode::from(if error == ErrorKind::Usage { 2 } else { 1 })
}

/// Parses the command line. On a usage error it exits, after printing the error as JSON if `--json`
/// was given.
fn parse(arguments: &[OsString]) -> Cli {
    Cli::try_parse_from(arguments).unwrap_or_else(|error| {
        let mut flags = arguments.iter().take_while(|argument| *argument != "--");
        if error.use_stderr() && flags.any(|flag| flag == "--json") {
            let text = error.to_string();
            let cause = text.strip_prefix("error: ").unwrap_or("the command is incomplete");
            let cause: Vec<_> =
                cause.lines().map(str::trim).take_while(|l| !l.is_empty()).collect();
            Output::new(true).fail_in_json(&Error::usage(cause.join(" ") + "; see --help"));
        }
        error.exit()
    })
}

/// The `-c` values before the subcommand and those after it. clap keeps only the latter if there
/// are both.
fn all_settings(arguments: &[OsString], parsed: Vec<String>) -> Vec<String> {
    let head = clap::Command::new("axep").allow_external_subcommands(true);
    let head =
        <args::GlobalArgs as clap::Args>::augment_args(head).mut_args(|arg| arg.global(false));
    let head = head.try_get_matches_from(arguments).ok();
    let before = head.iter().flat_map(|head| head.get_many::<String>("settings")).flatten();
    before.cloned().chain(parsed).collect()
}

async fn dispatch(
    command: Command,
    home: Option<PathBuf>,
    settings: Vec<String>,
    out: &mut Output,
) -> Outcome {
    let settings = settings.iter().map(|text| text.parse()).collect::<Result<Vec<Setting>, _>>()?;
    let home = || {
        let default = || {
            directories::ProjectDirs::from("", "", "axep").map(|dirs| dirs.data_dir().to_owned())
        };
        home.or_else(default).ok_or_else(|| {
            Error::usage("this user account has no data folder: choose one with --home")
        })
    };
    match command {
        #[cfg(feature = "full")]
        Command::Demo { keep } => demo::run(keep, out).await,
        #[cfg(feature = "full")]
        Command::Init { name, network, host } => {
            authority::init(&home()?, &name, network, host, settings, out)
        }
        Command::Join { invitation } => {
            membership::join(&home()?, invitation, &settings, out).await
        }
        Command::Ca(command) => ca::run(&home()?, command, &settings, out).await,
        Command::Run { log_format } => daemon::run(&home()?, &settings, log_format, out).await,
        Command::Console => console::run(&home()?, out.json).await,
        Command::Completions { shell } => manual::completions(shell, out),
        Command::Man { out: dir } => manual::man(dir, out),
        Command::Doctor => doctor::run(&home()?, &settings, out).await,
        #[cfg(feature = "full")]
        Command::Tracker(tracker) => tracker::run(tracker, out).await,
        Command::Torrent(command) => torrent::run(command, out).await,
        #[cfg(feature = "full")]
        Command::Import(import) => import::run(&home()?, &settings, import, out).await,
        Command::Search(search) => search::run(&home()?, search, out).await,
        Command::Receipt(args) => deliveries::receipt(home, args, out).await,
        Command::Audit(args) => audit::run(home, args, out).await,
        Command::Backup { dir, no_content } => {
            backup::backup(&home()?, &settings, &dir, !no_content, out).await
        }
        Command::Restore { dir } => backup::restore(&dir, &home()?, &settings, out).await,
        Command::Database(command) => database::run(&home()?, command, &settings, out).await,
        Command::Storage { command } => storage::run(&home()?, command, out).await,
        Command::OnNode(command) => on_node(&Client::connect(&home()?)?, command, out).await,
    }
}

async fn on_node(node: &Client, command: NodeCommand, out: &mut Output) -> Outcome {
    let set_paused = |paused| Adjustment { paused: Some(paused), ..Adjustment::default() };
    match command {
        NodeCommand::Open { operator } => operators::open(node, operator, out).await,
        NodeCommand::Operator(command) => operators::run(node, command, out).await,
        #[cfg(feature = "full")]
        NodeCommand::Invite { name, role, expires } => {
            authority::invite(node, name, role, expires, out).await
        }
        #[cfg(feature = "full")]
        NodeCommand::Invitations { command } => authority::invitations(node, command, out).await,
        #[cfg(feature = "full")]
        NodeCommand::Revoke { name, by_name } => authority::revoke(node, name, by_name, out).await,
        #[cfg(feature = "full")]
        NodeCommand::Members => authority::members(node, out).await,
        NodeCommand::Status => network::status(node, out).await,
        NodeCommand::Who => network::who(node, out).await,
        NodeCommand::Connections => network::connections(node, out).await,
        NodeCommand::Connect { address } => network::connect(node, address, out).await,
        NodeCommand::Ping { name } => network::ping(node, name, out).await,
        #[cfg(feature = "full")]
        NodeCommand::Publish(publish) => publish::publish(node, *publish, out).await,
        #[cfg(feature = "full")]
        NodeCommand::Describe(args) => describe::describe(node, args, out).await,
        NodeCommand::Preview(args) => preview::preview(node, args, out).await,
        NodeCommand::Parts(object) => search::parts(node, object, out).await,
        NodeCommand::Export(args) => export::run(node, args, out).await,
        #[cfg(feature = "full")]
        NodeCommand::Unpublish { axoid, delete } => {
            publish::unpublish(node, &axoid, delete, out).await
        }
        NodeCommand::List { source, format } => search::list(node, source, format, out).await,
        NodeCommand::Show(object) => search::show(node, object, out).await,
        NodeCommand::Files(args) => files::files(node, args, out).await,
        NodeCommand::Diff(args) => files::diff(node, args, out).await,
        NodeCommand::Manifest(args) => files::manifest(node, args, out).await,
        NodeCommand::Stream(args) => stream::stream(node, args, out).await,
        NodeCommand::Get(get) => get::get(node, get, out).await,
        NodeCommand::Request { object, terms } => licences::request(node, object, terms, out).await,
        NodeCommand::Requests => licences::list_requests(node, out).await,
        #[cfg(feature = "full")]
        NodeCommand::Approve { id, reach } => licences::approve(node, &id, reach, out).await,
        NodeCommand::Decline { id, reason } => licences::decline(node, &id, reason, out).await,
        NodeCommand::Licence(command) => licences::run(node, command, out).await,
        #[cfg(feature = "full")]
        NodeCommand::Send(args) => send::send(node, args, out).await,
        NodeCommand::Deliveries(args) => deliveries::list(node, args, out).await,
        NodeCommand::Accept(args) => deliveries::accept(node, args, out).await,
        #[cfg(feature = "full")]
        NodeCommand::Report(args) => report::run(node, args, out).await,
        #[cfg(feature = "full")]
        NodeCommand::Takedown(args) => takedowns::take_down(node, args, out).await,
        NodeCommand::Takedowns => takedowns::list(node, out).await,
        NodeCommand::Transfers { id, watch } => transfers::show(node, id, watch, out).await,
        NodeCommand::Pause { id } => transfers::adjust(node, &id, set_paused(true), out).await,
        NodeCommand::Resume { id } => transfers::adjust(node, &id, set_paused(false), out).await,
        NodeCommand::Limit { id, limits: flags::RateLimits { download_limit, upload_limit } } => {
            let adjustment = Adjustment { paused: None, download_limit, upload_limit };
            transfers::adjust(node, &id, adjustment, out).await
        }
        NodeCommand::Cancel { id, delete } => transfers::cancel(node, &id, delete, out).await,
        NodeCommand::Verify { timeout } => backup::verify(node, timeout, out).await,
        NodeCommand::Swarms => transfers::swarms(node, out).await,
        #[cfg(feature = "full")]
        NodeCommand::Oai => oai::endpoints(node, out).await,
        NodeCommand::Load(object) => mapping::load(node, object, out).await,
        NodeCommand::Unload(object) => mapping::unload(node, object, out).await,
        NodeCommand::Pin(args) => storage::pin(node, args, out).await,
        NodeCommand::Unpin(object) => storage::unpin(node, object, out).await,
        NodeCommand::Mapping(command) => mapping::run(node, command, out).await,
        #[cfg(feature = "full")]
        NodeCommand::Rule(command) => rules::run(node, command, out).await,
        NodeCommand::Follow(args) => follow::follow(node, args, out).await,
        NodeCommand::Unfollow(target) => follow::unfollow(node, target, out).await,
        NodeCommand::News { cached, limit } => follow::news(node, cached, limit, out).await,
    }
}
