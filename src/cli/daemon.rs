//! `run`: the node in the foreground until a signal stops it, and what other long-running commands
//! share with it.

use std::path::Path;
use std::time::Duration;

use super::log::{LogFormat, NODE_FILTER, start_logging};
use super::outcome::{Completion, Outcome};
use super::output::Output;
use crate::api::Server;
use crate::error::Error;
use crate::home::Setting;
use crate::status::Status;

/// The time allowed for a clean stop, so that the process exits within two seconds of a signal.
pub const STOP_TIMEOUT: Duration = Duration::from_millis(1500);

/// More than all ports' clients, peers and open content files together.
const OPEN_FILES: u64 = 16_384;

/// Raises the limit on open files as far as the system allows. The usual one of 256 or 1,024 is
/// reached before a full port starts to evict connections.
pub fn raise_open_file_limit() {
    if let Err(error) = rlimit::increase_nofile_limit(OPEN_FILES) {
        tracing::warn!("cannot raise the limit on open files: {error}");
    }
}

/// Installs handlers for SIGINT and SIGTERM now, and returns a future that waits for either.
pub fn interruption() -> Result<impl Future<Output = ()>, Error> {
    axep_webcache::shutdown_signal().map_err(Error::failed)
}

pub async fn run(home: &Path, settings: &[Setting], log: LogFormat, out: &mut Output) -> Outcome {
    start_logging(NODE_FILTER, log);
    raise_open_file_limit();
    let mut interrupted = std::pin::pin!(interruption()?);
    let server = tokio::select! {
        server = Server::start(home, settings) => server?,
        () = &mut interrupted => return Ok(Completion::Complete),
    };
    let status = Status { api: Some(server.address), ..server.node.status() };
    let Status { role, name, network, listen, .. } = &status;
    let ready = format!(
        "The {role} {name} of {network} is running: members on {listen}, web UI and API on {}.",
        server.address
    );
    // The node keeps running even if standard output is closed.
    let _ = out.result(&status, |out| out.line(ready));
    interrupted.await;
    tracing::info!("stopping");
    let _ = tokio::time::timeout(STOP_TIMEOUT, server.stop()).await;
    Ok(Completion::Complete)
}
