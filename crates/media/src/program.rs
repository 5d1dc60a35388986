//! Runs another program until a deadline.

use std::io::{self, Read, Seek};
use std::process::{Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use tokio_util::sync::CancellationToken;

const POLL_INTERVAL: Duration = Duration::from_millis(2);

/// How much is read of each output.
const MAX_OUTPUT_BYTES: u64 = 4 << 20;

pub struct Finished {
    pub status: ExitStatus,
    pub stdout: Vec<u8>,
    pub stderr: String,
}

/// Runs `command`, and kills it at the deadline or at `stop`. Both give [`io::ErrorKind::TimedOut`].
pub fn run(
    command: &mut Command,
    deadline: Instant,
    stop: &CancellationToken,
) -> io::Result<Finished> {
    // Files take any amount of output without a thread to drain them.
    let outputs = [tempfile::tempfile()?, tempfile::tempfile()?];
    command.stdin(Stdio::null()).stdout(outputs[0].try_clone()?).stderr(outputs[1].try_clone()?);
    let mut child = command.spawn()?;
    let status = loop {
        if let Some(status) = child.try_wait()? {
            break status;
        } else if Instant::now() >= deadline || stop.is_cancelled() {
            child.kill()?;
            child.wait()?;
            return Err(io::ErrorKind::TimedOut.into());
        }
        std::thread::sleep(POLL_INTERVAL);
    };
    let [stdout, stderr] = outputs.map(|mut file| {
        let mut bytes = Vec::new();
        file.rewind()?;
        file.take(MAX_OUTPUT_BYTES).read_to_end(&mut bytes).map(|_| bytes)
    });
    Ok(Finished { status, stdout: stdout?, stderr: String::from_utf8_lossy(&stderr?).into() })
}
