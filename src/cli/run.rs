//! `run`: the node in the foreground, until it is told to stop.

use std::path::Path;
use std::time::Duration;

use super::log::{LogFormat, start_logging};
use super::output::Output;
use super::{Done, Outcome};
use crate::api::Server;
use crate::node::{Error, Setting, Status};

/// The process is gone within two seconds of a signal, whatever it was doing.
pub const STOP_TIMEOUT: Duration = Duration::from_millis(1500);

/// More than all ports' callers, peers and open content files together.
const OPEN_FILES: u64 = 16_384;

/// Raises the limit on open files as far as the system allows. The usual one of 256 or 1,024 is
/// reached before a port's callers start to give way to each other.
pub fn make_room_for_callers() {
    if let Err(error) = rlimit::increase_nofile_limit(OPEN_FILES) {
        tracing::warn!("cannot raise the limit on open files: {error}");
    }
}

/// Takes over SIGINT and SIGTERM now, and gives the wait for either.
pub fn interruption() -> Result<impl Future<Output = ()>, Error> {
    axep_webcache::interruption().map_err(Error::failed)
}

pub async fn run(home: &Path, settings: &[Setting], log: LogFormat, out: &mut Output) -> Outcome {
    start_logging("error,axep=info,axep_webcache=info", log);
    make_room_for_callers();
    let mut interrupted = std::pin::pin!(interruption()?);
    let server = tokio::select! {
        server = Server::start(home, settings) => server?,
        () = &mut interrupted => return Ok(Done::Fully),
    };
    let status = Status { api: Some(server.address), ..server.node.status() };
    let Status { role, name, network, listen, .. } = &status;
    let ready = format!(
        "The {role} {name} of {network} is running: members on {listen}, pages and API on {}.",
        server.address
    );
    // The node is of use whether or not anybody reads this.
    let _ = out.result(&status, |out| out.line(ready));
    interrupted.await;
    tracing::info!("stopping");
    let _ = tokio::time::timeout(STOP_TIMEOUT, server.stop()).await;
    Ok(Done::Fully)
}
