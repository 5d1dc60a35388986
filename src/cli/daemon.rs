//! `run`: the node in the foreground until a signal stops it or a critical task fails, and what
//! other long-running commands share with it.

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
    serve_until(server, interrupted).await
}

/// Stops the server when it is interrupted or has failed. A failure becomes the exit status, so
/// that a service manager starts the node again.
async fn serve_until(server: Server, interrupted: impl Future<Output = ()>) -> Outcome {
    let outcome = tokio::select! {
        () = interrupted => Ok(Completion::Complete),
        error = server.failed() => {
            tracing::error!("{error}");
            Err(error.into())
        }
    };
    tracing::info!("stopping");
    let _ = tokio::time::timeout(STOP_TIMEOUT, server.stop()).await;
    outcome
}

#[cfg(test)]
mod tests {
    use super::super::outcome::Failure;
    use super::*;
    use crate::home::Home;
    use crate::status::Fault;

    #[tokio::test]
    async fn a_panic_in_a_critical_task_of_any_part_stops_the_node_with_an_error() {
        let settings =
            ["listen", "api.listen"].map(|key| Setting::new(key, "127.0.0.1:0").unwrap());
        // These are the node's own tasks, the overlay's, and the two groups of the transfers.
        for group in 0..4 {
            let dir = tempfile::tempdir().unwrap();
            Home::init(dir.path(), "acme", "films", &settings).unwrap();
            let server = Server::start(dir.path(), &[]).await.unwrap();
            let node = server.node.clone();
            assert_eq!(node.status().faults, []);
            node.task_groups()[group].spawn_critical("probe", async { panic!("injected") });
            let Err(Failure::Node(error)) = serve_until(server, std::future::pending()).await
            else {
                panic!("the node has stopped without an error");
            };
            assert!(error.to_string().starts_with("the task `probe` panicked (injected)"));
            assert_eq!(node.failed().await.to_string(), error.to_string());
            assert_eq!(node.status().faults, [Fault::TaskFailed]);
            assert!(node.task_groups()[0].stopping().is_cancelled());
        }
    }
}
