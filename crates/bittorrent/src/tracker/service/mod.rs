//! The standalone tracker: an [`OpenTracker`] on a port of its own, to which torrents are uploaded.

mod data_dir;
mod store;
mod tcp;
mod uploads;

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use axep_core::object::Digest;
use axep_core::tasks::{Tasks, blocking};
use axep_net::link::MemberSockets;
use store::TorrentStore;
use tokio::net::TcpListener;

use super::{Ban, OpenTracker, TrackerPolicy};

/// How often the download counts are saved, and so how much a crash can lose.
const SAVE_INTERVAL: Duration = Duration::from_secs(10);

/// How a [`TrackerService`] is to run.
pub struct ServiceOptions {
    /// For both HTTP and UDP. Port 0 picks one that is free on both.
    pub listen: SocketAddr,
    /// What it tracks.
    pub policy: TrackerPolicy,
    /// Where torrents and download counts are kept. Without it they last as long as the service.
    pub dir: Option<PathBuf>,
    /// Whom and what it refuses.
    pub bans: Vec<Ban>,
    /// A file with the bearer token for uploads. Without it only this machine may upload.
    pub token_file: Option<PathBuf>,
}

/// Why a [`TrackerService`] cannot start, or cannot keep its state.
#[derive(Debug, thiserror::Error)]
pub enum ServiceError {
    /// Something else listens there, on TCP or on UDP.
    #[error("cannot listen on {0} (the port is taken): give another with --listen")]
    PortTaken(SocketAddr),
    /// The address is not this machine's, or the port is a privileged one.
    #[error("cannot listen on {0} ({1}): give another address with --listen")]
    Listen(SocketAddr, io::Error),
    /// A file operation failed. The fields are the operation, the path and the cause.
    #[error("cannot {0} {path}: {2}", path = .1.display())]
    File(&'static str, PathBuf, io::Error),
    /// Another tracker uses the folder. The two would overwrite each other's counts.
    #[error("a tracker is using {} already: stop it, or give another --dir", .0.display())]
    FolderInUse(PathBuf),
    /// The saved download counts cannot be parsed. Starting from zero would overwrite them.
    #[error(
        "the download counts in {path} are damaged ({1}): repair or remove the file",
        path = .0.display()
    )]
    Counts(PathBuf, serde_json::Error),
    /// The token file is empty, or has characters that an HTTP header cannot carry.
    #[error("{} holds no token: put one line of ASCII without spaces in it", .0.display())]
    Token(PathBuf),
}

impl ServiceError {
    fn on(operation: &'static str, path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |cause| Self::File(operation, path.to_owned(), cause)
    }
}

/// A running standalone tracker.
pub struct TrackerService {
    address: SocketAddr,
    store: Arc<TorrentStore>,
    tasks: Tasks,
}

impl TrackerService {
    /// Binds the port and reads the folder. Clients that connect in the meantime wait in the listen
    /// backlog.
    pub async fn start(options: ServiceOptions) -> Result<Self, ServiceError> {
        let ServiceOptions { listen, policy, dir, bans, token_file } = options;
        let (tcp, udp, address) = bind(listen).map_err(|error| match error.kind() {
            io::ErrorKind::AddrInUse => ServiceError::PortTaken(listen),
            _ => ServiceError::Listen(listen, error),
        })?;
        let token = blocking(move || token_file.as_deref().map(read_token).transpose()).await?;
        let tracker = OpenTracker::new(policy);
        tracker.set_bans(bans);
        let listed_in = tracker.clone();
        let store =
            Arc::new(blocking(move || TorrentStore::open(listed_in, policy.open, dir)).await?);

        let routes = tracker.router().merge(uploads::router(store.clone(), token));
        let tasks = Tasks::default();
        tracker.serve_udp(udp, &tasks).map_err(|error| ServiceError::Listen(listen, error))?;
        tasks.spawn_critical_draining(
            "HTTP tracker",
            tcp::serve(tcp, tracker, routes, tasks.stopping().clone()),
        );
        tasks.spawn_critical("download counts", save_periodically(store.clone()));
        Ok(Self { address, store, tasks })
    }

    /// Where it listens.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Waits until a task has failed that the tracker cannot work without.
    pub async fn failed(&self) -> axep_core::tasks::TaskFailure {
        self.tasks.failed().await
    }

    /// Ends all connections, and saves the download counts.
    pub async fn stop(self) -> Result<(), ServiceError> {
        self.tasks.stop().await;
        blocking(move || self.store.save_downloads()).await
    }
}

fn bind(address: SocketAddr) -> io::Result<(TcpListener, UdpSocket, SocketAddr)> {
    let MemberSockets { tcp, udp, address } = MemberSockets::bind(address)?;
    Ok((TcpListener::from_std(tcp)?, udp, address))
}

/// Digests are compared, so that the time taken says nothing of the token.
fn read_token(path: &Path) -> Result<Digest, ServiceError> {
    let text = std::fs::read(path).and_then(|bytes| axep_core::text::decode(&bytes));
    let text = text.map_err(ServiceError::on("read the token in", path))?;
    let token = text.as_bytes().trim_ascii();
    let usable = !token.is_empty() && token.iter().all(u8::is_ascii_graphic);
    usable.then(|| Digest::of(token)).ok_or_else(|| ServiceError::Token(path.to_owned()))
}

async fn save_periodically(store: Arc<TorrentStore>) {
    loop {
        tokio::time::sleep(SAVE_INTERVAL).await;
        let store = store.clone();
        if let Err(error) = blocking(move || store.save_downloads()).await {
            tracing::warn!(%error, "cannot save the download counts");
        }
    }
}
