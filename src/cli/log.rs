//! The log on standard error. Each event is one line, which cannot steer a terminal.

use std::io::{self, Write};

use tracing_subscriber::EnvFilter;

use super::output::note;

/// A line may quote what a peer has sent, and so is cut here.
const MAX_LINE_BYTES: usize = 4096;

/// Logs what `AXEP_LOG` asks for, or else `default`.
pub fn start_logging(default: &str) {
    let filter = EnvFilter::try_from_env("AXEP_LOG").unwrap_or_else(|_| EnvFilter::new(default));
    let logger = tracing_subscriber::fmt().with_env_filter(filter).with_target(false);
    logger.with_writer(Line::default).log_internal_errors(false).init();
}

/// One event, which is written when it is whole.
#[derive(Default)]
struct Line(Vec<u8>);

impl Write for Line {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.extend(bytes.iter().take(MAX_LINE_BYTES - self.0.len()));
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Drop for Line {
    fn drop(&mut self) {
        note(String::from_utf8_lossy(&self.0).trim_end());
    }
}
