//! A standalone WebCache, which runs without a hub.

use std::io::{self, Write};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::{Duration, SystemTime};

use axep_certs::Identity;
use axep_webcache::WebCache;
use clap::Parser;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use tracing_subscriber::EnvFilter;
use tracing_subscriber::filter::LevelFilter;

/// Hubs register again after a third of the maximum age, and at most once a second.
const SHORTEST_MAX_AGE: Duration = Duration::from_secs(3);

/// Lists the live hubs of an axep network to its members.
///
/// Prints its URL once it is listening, and runs until interrupted. With RUST_LOG=debug it logs
/// each hub that registers and each connection that is rejected.
#[derive(Parser)]
#[command(version)]
struct Arguments {
    /// A home made by `axep join`, in any role
    #[arg(long, env = "AXEP_HOME", value_name = "DIR")]
    home: PathBuf,
    /// The IP address and TCP port to listen on; port 0 picks a free one
    #[arg(long, value_name = "ADDR")]
    listen: SocketAddr,
    /// How long a hub stays listed after it last registered
    #[arg(long, value_name = "TIME", default_value = "10m", value_parser = max_age)]
    max_age: Duration,
}

#[derive(Debug, thiserror::Error)]
enum Failure {
    #[error(transparent)]
    Home(#[from] axep_certs::Error),
    #[error("the certificate in {0} has expired; join again with a new invitation")]
    Expired(PathBuf),
    #[error("cannot listen on {0}: {1}; choose another address or port with --listen")]
    Listen(SocketAddr, io::Error),
    #[error("cannot watch for signals: {0}; check this process's limit on open files")]
    Signals(io::Error),
    #[error(transparent)]
    Serve(#[from] axep_webcache::Error),
}

fn max_age(text: &str) -> Result<Duration, &'static str> {
    let age = humantime::parse_duration(text).ok().filter(|age| *age >= SHORTEST_MAX_AGE);
    age.ok_or("give a time of at least 3s, such as 90s or 10m")
}

#[tokio::main]
async fn main() -> ExitCode {
    let arguments = Arguments::parse();
    let filter = EnvFilter::builder().with_default_directive(LevelFilter::WARN.into());
    tracing_subscriber::fmt()
        .with_env_filter(filter.from_env_lossy())
        .with_writer(io::stderr)
        .init();
    match run(arguments).await {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => {
            eprintln!("error: {failure}");
            ExitCode::FAILURE
        }
    }
}

async fn run(Arguments { home, listen, max_age }: Arguments) -> Result<(), Failure> {
    let identity = Identity::load(&home)?;
    if identity.member().expires < SystemTime::now() {
        return Err(Failure::Expired(home));
    }
    // This comes before the URL is printed, because whoever reads it may send a signal at once.
    let interrupted = axep_webcache::shutdown_signal().map_err(Failure::Signals)?;
    let cannot_listen = |cause| Failure::Listen(listen, cause);
    let listener = TcpListener::bind(listen).await.map_err(cannot_listen)?;
    let address = listener.local_addr().map_err(cannot_listen)?;
    // A closed standard output is no reason to stop serving.
    let _ = writeln!(io::stdout(), "https://{address}/gwc");

    let cache = WebCache::new(max_age);
    let stop = CancellationToken::new();
    let stop_when_interrupted = async {
        interrupted.await;
        stop.cancel();
        Ok(())
    };
    tokio::try_join!(
        cache.serve(listener, &identity, stop.clone()),
        cache.keep_home(&identity, &home, stop.clone()),
        stop_when_interrupted
    )?;
    Ok(())
}
