//! Runs a job in a process of its own, so that no file can crash the node, hang it or exhaust its memory.
//!
//! The two talk through files in a scratch folder. The worker saves its reading after each step, so a
//! preview that fails does not cost the fields.

use std::fs;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use axep_core::object::{Metadata, PreviewFailure, PreviewKind};
use serde::{Deserialize, Serialize};
use tokio_util::sync::CancellationToken;

use crate::content::MainContent;
use crate::error::{MediaError, Result};
use crate::{describe, given, program};

/// The first argument by which the program becomes a worker. The second is the scratch folder.
pub const WORKER_ARGUMENT: &str = "--read-media";

/// The time for a job. It is enough for an excerpt of a 4K master, or a trailer, on two cores.
const TIMEOUT: Duration = Duration::from_secs(180);

/// The worker ends ffmpeg at the timeout, and gets this much longer to report that.
const GRACE: Duration = Duration::from_secs(5);

/// The memory of the worker, and of each program that it starts.
#[cfg(unix)]
const MAX_MEMORY_BYTES: u64 = 3 << 30;

const JOB_FILE: &str = "job.json";
const READING_FILE: &str = "reading.json";

static WORKER: OnceLock<PathBuf> = OnceLock::new();

/// What is to be done with some files.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Job {
    /// Reads a package's fields.
    Describe {
        /// Its files, by their absolute paths.
        content: MainContent,
        /// What to make of it.
        previews: Vec<PreviewKind>,
        /// Whether a position is among the fields.
        gps: bool,
    },
    /// Takes a file that the publisher has chosen, and converts it if browsers could not show it.
    Take {
        /// Its absolute path.
        file: PathBuf,
        /// What it is to be.
        kind: PreviewKind,
    },
}

/// A file that a job has made.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Made {
    /// What it is.
    pub kind: PreviewKind,
    /// Where it is, in the scratch folder.
    pub path: PathBuf,
    /// Its media type.
    pub media_type: String,
}

/// The result of a job, as far as it has got.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Reading {
    /// The technical facts and the tags.
    pub fields: Metadata,
    /// The thumbnail and the preview.
    pub made: Vec<Made>,
    /// Why the job has not been finished, with a cause for people to read.
    pub failure: Option<(PreviewFailure, String)>,
}

/// A job in progress.
pub(crate) struct Work<'a> {
    pub reading: Reading,
    pub dir: &'a Path,
    pub deadline: Instant,
}

impl Work<'_> {
    pub fn save(&self) -> Result<()> {
        Ok(fs::write(self.dir.join(READING_FILE), serde_json::to_vec(&self.reading)?)?)
    }

    /// Where a file of this kind is to be written.
    pub fn path(&self, kind: PreviewKind) -> PathBuf {
        self.dir.join(kind.to_string())
    }

    /// Reports the file that has been written to [`Self::path`].
    pub fn add(&mut self, kind: PreviewKind, media_type: &str) -> Result<()> {
        let path = self.path(kind);
        if !(1..=kind.max_bytes()).contains(&path.metadata()?.len()) {
            let limit = kind.max_bytes() >> 10;
            return Err(MediaError::unreadable(format!("its {kind} is empty or over {limit} KiB")));
        }
        self.reading.made.push(Made { kind, path, media_type: media_type.to_owned() });
        self.save()
    }
}

/// Has all further jobs run in `program`, which has to call [`run_worker`] when it gets
/// [`WORKER_ARGUMENT`]. Without one they run on the caller's thread, under the decoders' own limits.
pub fn use_worker(program: PathBuf) {
    let _ = WORKER.set(program);
}

/// Does a job, and writes its files to the empty folder `dir`.
pub fn run(job: &Job, dir: &Path, stop: &CancellationToken) -> Reading {
    let ended = match WORKER.get() {
        Some(worker) => run_in(worker, job, dir, stop),
        None => catch_unwind(AssertUnwindSafe(|| work(job, dir)))
            .unwrap_or_else(|_| Err(MediaError::unreadable("its decoder crashed"))),
    };
    let saved = fs::read(dir.join(READING_FILE)).ok();
    let mut reading: Reading =
        saved.and_then(|json| serde_json::from_slice(&json).ok()).unwrap_or_default();
    if let Err(error) = ended {
        reading.failure = Some((error.failure(), error.to_string()));
    }
    reading
}

fn run_in(worker: &Path, job: &Job, dir: &Path, stop: &CancellationToken) -> Result<()> {
    fs::write(dir.join(JOB_FILE), serde_json::to_vec(job)?)?;
    let deadline = Instant::now() + TIMEOUT + GRACE;
    match program::run(Command::new(worker).arg(WORKER_ARGUMENT).arg(dir), deadline, stop) {
        Ok(finished) if finished.status.success() => Ok(()),
        Ok(_) => Err(MediaError::unreadable("its decoder crashed or ran out of memory")),
        Err(error) if error.kind() == io::ErrorKind::TimedOut => Err(MediaError::TimedOut),
        Err(error) => Err(MediaError::unreadable(format!("cannot run {worker:?}: {error}"))),
    }
}

/// The worker's side: does the job in the folder `dir`, and returns whether it could report on it.
pub fn run_worker(dir: &Path) -> bool {
    #[cfg(unix)]
    {
        // A system that refuses a limit still has the timeout.
        let _ = rlimit::Resource::DATA.set(MAX_MEMORY_BYTES, MAX_MEMORY_BYTES);
        let _ = rlimit::Resource::CORE.set(0, 0);
    }
    let job = fs::read(dir.join(JOB_FILE)).ok().and_then(|json| serde_json::from_slice(&json).ok());
    job.is_some_and(|job| work(&job, dir).is_ok())
}

fn work(job: &Job, dir: &Path) -> Result<()> {
    let mut work = Work { reading: Reading::default(), dir, deadline: Instant::now() + TIMEOUT };
    let done = match job {
        Job::Describe { content, previews, gps } => {
            describe::describe(content, previews, *gps, &mut work)
        }
        Job::Take { file, kind } => given::take(file, *kind, &mut work),
    };
    work.reading.failure = done.err().map(|error| (error.failure(), error.to_string()));
    work.save()
}
