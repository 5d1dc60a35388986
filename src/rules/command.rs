//! Outside commands. They get their values as arguments and as JSON, never through a shell.

use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use axep_core::object::field_name;
use serde_json::Value;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::process::Child;

use super::table::{Field, Mistake};

/// A longer value is cut, since Windows allows 32 Ki characters for all arguments together.
const MAX_VALUE_CHARS: usize = 4096;

/// The end of what a command says on standard error, which is kept to tell why it failed.
const LAST_WORDS_BYTES: usize = 400;

/// Something that the command left running may hold its standard error open.
const LAST_WORDS_PATIENCE: Duration = Duration::from_millis(100);

/// These take code in the argument after `-c`.
const SHELLS: [&str; 8] = ["sh", "bash", "dash", "ash", "zsh", "ksh", "csh", "fish"];
/// And these read all their arguments as code, PowerShell unless they follow `-File`.
const WINDOWS_SHELLS: [&str; 3] = ["cmd", "powershell", "pwsh"];

enum Part {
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
    arguments: Vec<Vec<Part>>,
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
    ) -> Result<Self, Mistake> {
        let hint = "write the program and each argument apart, like [\"program\", \"argument\"]";
        let (program, written) = match field.values.split_first() {
            Some((program, written)) if !program.is_empty() && !program.contains('{') => {
                (Path::new(program), written)
            }
            _ => return Err(field.mistake(hint)),
        };
        let arguments: Result<Vec<_>, _> = written.iter().map(|text| parts(text, keys)).collect();
        let arguments = arguments.map_err(|why| field.mistake(why))?;
        let has_value = |parts: &[Part]| parts.iter().any(|part| !matches!(part, Part::Text(_)));
        if (0..written.len()).any(|at| has_value(&arguments[at]) && is_code(&field.values[..=at])) {
            return Err(field.mistake(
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
        self.arguments.iter().flatten().any(|part| matches!(part, Part::Key(name) if name == key))
    }

    /// Checks that the program is there.
    pub(super) fn find(&self) -> Result<(), String> {
        let search = std::env::var_os("PATH").unwrap_or_default();
        // Joining leaves an absolute path as it is.
        let mut places = std::env::split_paths(&search).map(|dir| dir.join(&self.program));
        let is_there =
            |path: PathBuf| path.is_file() || cfg!(windows) && path.with_extension("exe").is_file();
        places.any(is_there).then_some(()).ok_or_else(|| {
            let why = "give its path, and each argument apart";
            format!("the node finds no program {:?}; {why}", self.program)
        })
    }

    /// The command as it is written. With [`Command::arguments`] it tells whether the result of an
    /// earlier call still stands.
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
        let fill = |part: &Part| match part {
            Part::Text(literal) => literal.clone(),
            Part::Key(key) => text(&values[key]),
            Part::Field(field) => text(&values["metadata"][field][0]),
        };
        self.arguments.iter().map(|parts| parts.iter().map(fill).collect()).collect()
    }

    /// Runs it with `values` on standard input. It is ended at its time limit, or if this is dropped.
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
        let mut running = Running(spawned?);
        let (stdin, stderr) = (running.0.stdin.take(), running.0.stderr.take());
        let mut said = Vec::new();
        let feed = async {
            if let Some(mut stdin) = stdin {
                // A command need not read it.
                let _ = stdin.write_all(format!("{values}\n").as_bytes()).await;
            }
        };
        let listen = async {
            let (Some(mut stderr), mut chunk) = (stderr, vec![0; 8 << 10]) else { return };
            while let Ok(length @ 1..) = stderr.read(&mut chunk).await {
                said.extend_from_slice(&chunk[..length]);
                said.drain(..said.len().saturating_sub(LAST_WORDS_BYTES));
            }
        };
        let status = {
            let mut talk = std::pin::pin!(async { tokio::join!(feed, listen) });
            let mut end = std::pin::pin!(tokio::time::timeout(self.timeout, running.0.wait()));
            tokio::select! {
                _ = &mut talk => end.await,
                status = &mut end => {
                    let _ = tokio::time::timeout(LAST_WORDS_PATIENCE, talk).await;
                    status
                }
            }
        };
        let said = String::from_utf8_lossy(&said).split_whitespace().collect::<Vec<_>>().join(" ");
        match status {
            Ok(Ok(status)) if status.success() => Ok(()),
            Ok(Ok(status)) if said.is_empty() => Err(format!("{name} failed ({status})")),
            Ok(Ok(status)) => Err(format!("{name} failed ({status}): {said}")),
            Ok(Err(error)) => Err(format!("cannot wait for {name}: {error}")),
            Err(_) => Err(format!(
                "{name} was ended after {}: raise the rule's `timeout` if it needs longer",
                humantime::format_duration(self.timeout)
            )),
        }
    }
}

/// A child that does not outlive its caller. On Unix, nor does whatever it has started.
struct Running(Child);

impl Drop for Running {
    fn drop(&mut self) {
        // There is an id only until the child is reaped, so the group cannot be anybody else's.
        if let Some(group) = self.0.id().filter(|_| cfg!(unix)) {
            // The standard library signals single processes only.
            let mut kill = std::process::Command::new("/bin/sh");
            kill.args(["-c", &format!("kill -s KILL -- -{group}")]);
            let _ = kill.stdin(Stdio::null()).stderr(Stdio::null()).status();
        }
    }
}

/// Splits an argument at its placeholders. `{{` is a brace.
fn parts(mut text: &str, keys: &[&str]) -> Result<Vec<Part>, String> {
    let mut parts = Vec::new();
    while let Some((before, rest)) = text.split_once('{') {
        parts.push(Part::Text(before.to_owned()));
        if let Some(after) = rest.strip_prefix('{') {
            parts.push(Part::Text("{".to_owned()));
            text = after;
            continue;
        }
        let (name, after) = rest.split_once('}').unwrap_or(("", rest));
        parts.push(match name.strip_prefix("metadata.") {
            Some(field) => Part::Field(field_name(field)),
            None if keys.contains(&name) => Part::Key(name.to_owned()),
            None => {
                let known = keys.join("}, {");
                return Err(format!(
                    "{{{name}}} stands for nothing; use {{{known}}} or {{metadata.FIELD}}, and {{{{ for a brace"
                ));
            }
        });
        text = after;
    }
    parts.push(Part::Text(text.to_owned()));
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
