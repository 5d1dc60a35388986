//! External commands. They get their values as arguments and as JSON, never through a shell.

use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use axep_core::object::field_name;
use serde_json::Value;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::process::Child;

use super::fields::{Field, FileProblem};

/// A longer value is cut, since Windows allows 32 Ki characters for all arguments together.
const MAX_VALUE_CHARS: usize = 4096;

/// How much of the end of standard error is kept, to explain a failure.
const STDERR_TAIL_BYTES: usize = 400;

/// How long standard error is read after the exit. A process that the command left running may hold
/// it open.
const STDERR_TIMEOUT: Duration = Duration::from_millis(100);

/// Shells that take code in the argument after `-c`.
const SHELLS: [&str; 8] = ["sh", "bash", "dash", "ash", "zsh", "ksh", "csh", "fish"];
/// Shells that read all their arguments as code, except that PowerShell does not after `-File`.
const WINDOWS_SHELLS: [&str; 3] = ["cmd", "powershell", "pwsh"];

enum ArgumentPart {
    Text(String),
    /// A key of the JSON that the command gets.
    Key(String),
    /// The first value of a metadata field.
    Field(String),
}

pub struct Command {
    program: PathBuf,
    /// The arguments as they are written.
    written: Vec<String>,
    arguments: Vec<Vec<ArgumentPart>>,
    dir: PathBuf,
    timeout: Duration,
}

impl Command {
    /// Reads a program and its arguments, in which `{KEY}` may name one of `keys`.
    pub(super) fn read(
        field: &Field,
        dir: &Path,
        keys: &[&str],
        timeout: Duration,
    ) -> Result<Self, FileProblem> {
        let hint = "write the program and each argument apart, like [\"program\", \"argument\"]";
        let (program, written) = match field.values.split_first() {
            Some((program, written)) if !program.is_empty() && !program.contains('{') => {
                (Path::new(program), written)
            }
            _ => return Err(field.problem(hint)),
        };
        let arguments: Result<Vec<_>, _> = written.iter().map(|text| parts(text, keys)).collect();
        let arguments = arguments.map_err(|why| field.problem(why))?;
        let has_value = |parts: &[ArgumentPart]| {
            parts.iter().any(|part| !matches!(part, ArgumentPart::Text(_)))
        };
        if (0..written.len()).any(|at| has_value(&arguments[at]) && is_code(&field.values[..=at])) {
            return Err(field.problem(
                "a shell would run that value as code; pass it as a further argument, like \
                 [\"sh\", \"-c\", 'echo \"$1\"', \"sh\", \"{axoid}\"]",
            ));
        }
        let is_bare = program.components().count() == 1;
        Ok(Self {
            program: if is_bare { program.to_owned() } else { dir.join(program) },
            written: written.to_vec(),
            arguments,
            dir: dir.to_owned(),
            timeout,
        })
    }

    /// Whether an argument has `{key}`.
    pub(super) fn names(&self, key: &str) -> bool {
        self.arguments
            .iter()
            .flatten()
            .any(|part| matches!(part, ArgumentPart::Key(name) if name == key))
    }

    /// Checks that the program exists.
    pub(super) fn find(&self) -> Result<(), String> {
        let search = std::env::var_os("PATH").unwrap_or_default();
        // Joining leaves an absolute path as it is.
        let mut candidates = std::env::split_paths(&search).map(|dir| dir.join(&self.program));
        let is_there =
            |path: PathBuf| path.is_file() || cfg!(windows) && path.with_extension("exe").is_file();
        if candidates.any(is_there) {
            return Ok(());
        }
        let why = "give its path, and each argument apart";
        Err(format!("the node finds no program {:?}; {why}", self.program))
    }

    /// The command as it is written. Together with [`Command::arguments`] it shows whether an
    /// earlier result is still valid.
    pub fn written(&self) -> (&Path, &[String]) {
        (Path::new(self.program.file_name().unwrap_or_default()), &self.written)
    }

    /// The arguments, with `values` in their places. A value is never searched for placeholders.
    pub fn arguments(&self, values: &Value) -> Vec<String> {
        let text = |value: &Value| match value {
            Value::Null => String::new(),
            Value::String(text) => {
                text.chars().filter(|c| *c != '\0').take(MAX_VALUE_CHARS).collect()
            }
            other => other.to_string(),
        };
        let fill = |part: &ArgumentPart| match part {
            ArgumentPart::Text(literal) => literal.clone(),
            ArgumentPart::Key(key) => text(&values[key]),
            ArgumentPart::Field(field) => text(&values["metadata"][field][0]),
        };
        self.arguments.iter().map(|parts| parts.iter().map(fill).collect()).collect()
    }

    /// Runs the command with `values` on standard input. It is killed at its timeout, or if the
    /// future is dropped.
    pub async fn run(&self, values: &Value) -> Result<(), String> {
        let name = self.program.display();
        let mut command = tokio::process::Command::new(&self.program);
        command.args(self.arguments(values)).kill_on_drop(true);
        command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::piped());
        #[cfg(unix)]
        command.process_group(0);
        let spawned = command.current_dir(&self.dir).spawn().map_err(|error| {
            format!(
                "cannot run {name} in {}: {error}; check that both are there",
                self.dir.display()
            )
        });
        let mut running = ChildGuard(spawned?);
        let stdin = running.0.stdin.take();
        let stderr = running.0.stderr.take();
        let mut stderr_tail = Vec::new();
        let feed = async {
            if let Some(mut stdin) = stdin {
                // A command need not read its input, so a write error is ignored.
                let _ = stdin.write_all(format!("{values}\n").as_bytes()).await;
            }
        };
        let listen = async {
            let Some(mut stderr) = stderr else { return };
            let mut chunk = vec![0; 8 << 10];
            while let Ok(length @ 1..) = stderr.read(&mut chunk).await {
                stderr_tail.extend_from_slice(&chunk[..length]);
                stderr_tail.drain(..stderr_tail.len().saturating_sub(STDERR_TAIL_BYTES));
            }
        };
        let status = {
            let mut pipes = std::pin::pin!(async { tokio::join!(feed, listen) });
            let mut end = std::pin::pin!(tokio::time::timeout(self.timeout, running.0.wait()));
            tokio::select! {
                _ = &mut pipes => end.await,
                status = &mut end => {
                    let _ = tokio::time::timeout(STDERR_TIMEOUT, pipes).await;
                    status
                }
            }
        };
        let stderr_tail =
            String::from_utf8_lossy(&stderr_tail).split_whitespace().collect::<Vec<_>>().join(" ");
        match status {
            Ok(Ok(status)) if status.success() => Ok(()),
            Ok(Ok(status)) if stderr_tail.is_empty() => Err(format!("{name} failed ({status})")),
            Ok(Ok(status)) => Err(format!("{name} failed ({status}): {stderr_tail}")),
            Ok(Err(error)) => Err(format!("cannot wait for {name}: {error}")),
            Err(_) => Err(format!(
                "{name} timed out after {}: raise the rule's `timeout` if it needs longer",
                humantime::format_duration(self.timeout)
            )),
        }
    }
}

/// Kills a child process when it is dropped. On Unix it kills the child's whole process group.
struct ChildGuard(Child);

impl Drop for ChildGuard {
    fn drop(&mut self) {
        // There is an id only until the child is reaped, so the group cannot be anybody else's.
        if cfg!(unix)
            && let Some(group) = self.0.id()
        {
            // The standard library cannot signal a process group, so `kill` does it.
            let mut kill = std::process::Command::new("/bin/sh");
            kill.args(["-c", &format!("kill -s KILL -- -{group}")]);
            let _ = kill.stdin(Stdio::null()).stderr(Stdio::null()).status();
        }
    }
}

/// Splits an argument at its placeholders. `{{` is a brace.
fn parts(mut text: &str, keys: &[&str]) -> Result<Vec<ArgumentPart>, String> {
    let mut parts = Vec::new();
    while let Some((before, rest)) = text.split_once('{') {
        parts.push(ArgumentPart::Text(before.to_owned()));
        if let Some(after) = rest.strip_prefix('{') {
            parts.push(ArgumentPart::Text("{".to_owned()));
            text = after;
            continue;
        }
        let (name, after) = rest.split_once('}').unwrap_or(("", rest));
        parts.push(match name.strip_prefix("metadata.") {
            Some(field) => ArgumentPart::Field(field_name(field)),
            None if keys.contains(&name) => ArgumentPart::Key(name.to_owned()),
            None => {
                let known = keys.join("}, {");
                return Err(format!(
                    "{{{name}}} is not a placeholder; use {{{known}}} or {{metadata.FIELD}}, and {{{{ for a brace"
                ));
            }
        });
        text = after;
    }
    parts.push(ArgumentPart::Text(text.to_owned()));
    Ok(parts)
}

/// Whether the argument after `before` would be read by a shell.
fn is_code(before: &[String]) -> bool {
    let is_among = |word: &String, shells: &[&str]| {
        let stem = Path::new(word).file_stem().unwrap_or_default();
        shells.iter().any(|shell| stem.eq_ignore_ascii_case(shell))
    };
    let is_option = |word: &&String| word.starts_with('-');
    let mut options = before.iter().rev().take_while(is_option);
    let follows_c = options.any(|option| !option.starts_with("--") && option.contains('c'));
    follows_c && before.iter().any(|word| is_among(word, &SHELLS))
        || is_among(&before[0], &WINDOWS_SHELLS)
            && !before.iter().any(|word| word.eq_ignore_ascii_case("-file"))
}
