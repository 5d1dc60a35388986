//! `console`: the same commands at a prompt, with history and completion.
//!
//! Each line runs as a process of its own, so that Ctrl-C ends the command and not the console.

use std::io::{IsTerminal, stdin};
use std::path::Path;
use std::process::Stdio;

use clap::CommandFactory;
use rustyline::completion::{Completer, FilenameCompleter};
use rustyline::error::ReadlineError;
use rustyline::history::FileHistory;
use rustyline::{CompletionType, Config, Context, Editor};

use super::args::Cli;
use super::outcome::{Completion, Outcome};
use super::output::note;
use crate::error::Error;

const HISTORY: &str = "console.history";
const HISTORY_LINES: usize = 2000;

/// Completes commands, flags and their values, and otherwise file names.
struct Grammar(clap::Command, FilenameCompleter);

impl Grammar {
    /// The words that may follow `before` and start with `word`.
    fn candidates(&self, before: &str, word: &str) -> Vec<String> {
        let mut command = &self.0;
        for name in before.split_whitespace() {
            command = command.find_subcommand(name).unwrap_or(command);
        }
        let last = before.split_whitespace().next_back().and_then(|it| it.strip_prefix("--"));
        let option = command.get_arguments().find(|it| last.is_some() && it.get_long() == last);
        let all: Vec<_> = match option.filter(|it| it.get_action().takes_values()) {
            Some(option) => {
                option.get_possible_values().iter().map(|it| it.get_name().into()).collect()
            }
            None if word.starts_with('-') => command
                .get_arguments()
                .filter_map(|it| Some(format!("--{}", it.get_long()?)))
                .collect(),
            None => command.get_subcommands().map(|it| it.get_name().to_owned()).collect(),
        };
        all.into_iter().filter(|it| it.starts_with(word)).map(|it| it + " ").collect()
    }
}

impl Completer for Grammar {
    type Candidate = String;

    fn complete(
        &self,
        line: &str,
        at: usize,
        _: &Context<'_>,
    ) -> rustyline::Result<(usize, Vec<String>)> {
        let start = line[..at].rfind(' ').map_or(0, |space| space + 1);
        match self.candidates(&line[..start], &line[start..at]) {
            none if none.is_empty() => {
                let (start, files) = self.1.complete_path(line, at)?;
                let names = files.into_iter().map(|file| file.replacement);
                Ok((
                    start,
                    names
                        .filter(|name| !name.contains(axep_core::sanitize::is_unsafe_char))
                        .collect(),
                ))
            }
            words => Ok((start, words)),
        }
    }
}

impl rustyline::hint::Hinter for Grammar {
    type Hint = String;
}
impl rustyline::highlight::Highlighter for Grammar {}
impl rustyline::validate::Validator for Grammar {}
impl rustyline::Helper for Grammar {}

fn grammar() -> Grammar {
    let mut command = Cli::command();
    command.build();
    Grammar(command, FilenameCompleter::new())
}

/// Splits a line as a shell would, without a leading `axep`. Returns `None` if a quote is not closed.
fn words_of(line: &str) -> Option<Vec<String>> {
    // On Windows a backslash is part of a path, not an escape.
    let line = if cfg!(windows) { line.replace('\\', r"\\") } else { line.to_owned() };
    let mut words = shlex::split(line.trim_start_matches('\u{feff}'))?;
    if words.first().is_some_and(|first| first == "axep") {
        words.remove(0);
    }
    Some(words)
}

/// Whether a line has an invitation or credentials, and so must stay out of the history.
fn is_secret(line: &str) -> bool {
    ["axep1-", "password="].iter().any(|sign| line.contains(sign))
        || line.contains("://") && line.contains('@')
}

pub async fn run(home: &Path, json: bool) -> Outcome {
    let config = Config::builder().max_history_size(HISTORY_LINES).map_err(Error::failed)?;
    let config = config.history_ignore_space(true).completion_type(CompletionType::List).build();
    let mut editor = Editor::<_, FileHistory>::with_config(config).map_err(Error::failed)?;
    editor.set_helper(Some(grammar()));
    let history = home.join(HISTORY);
    let is_interactive = stdin().is_terminal();
    if is_interactive {
        let _ = editor.load_history(&history);
        note("Type commands without `axep`. Tab completes, `help` lists them, `exit` quits.");
    }
    let mut all_succeeded = true;
    loop {
        let line = match editor.readline(if is_interactive { "axep> " } else { "" }) {
            Ok(line) => line,
            Err(ReadlineError::Interrupted) => continue,
            Err(ReadlineError::Eof) => break,
            Err(error) => return Err(Error::failed(format!("cannot read a line: {error}")).into()),
        };
        if is_interactive && !is_secret(&line) {
            // Before `init` there is no home to keep it in.
            let _ = editor.add_history_entry(&line).and_then(|_| editor.append_history(&history));
        }
        let Some(words) = words_of(&line) else {
            note("error: a quote is not closed");
            all_succeeded = false;
            continue;
        };
        match words.first().map(String::as_str) {
            None => {}
            Some("exit" | "quit") => break,
            Some("console") => {
                note("error: the console is already running");
                all_succeeded = false;
            }
            Some(_) => all_succeeded &= run_line(home, json, &words, is_interactive).await?,
        }
    }
    // An interactive user has seen each failure, but a script needs the exit code.
    Ok(Completion::complete_if(is_interactive || all_succeeded))
}

/// Runs one command as a child process, and returns whether it succeeded.
async fn run_line(
    home: &Path,
    json: bool,
    words: &[String],
    is_interactive: bool,
) -> Result<bool, Error> {
    let spawn_error = |error| Error::failed(format!("cannot run the command: {error}"));
    let mut command = tokio::process::Command::new(std::env::current_exe().map_err(spawn_error)?);
    let wants_json = json && !words.iter().any(|word| word == "--json");
    command.env("AXEP_HOME", home).args(wants_json.then_some("--json")).args(words);
    command.stdin(if is_interactive { Stdio::inherit() } else { Stdio::null() });
    let mut child = command.spawn().map_err(spawn_error)?;
    loop {
        tokio::select! {
            status = child.wait() => return Ok(status.map_err(spawn_error)?.success()),
            // The child process receives the signal too, and decides whether to stop.
            Ok(()) = tokio::signal::ctrl_c(), if is_interactive => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn commands_flags_and_their_values_are_completed() {
        let grammar = grammar();
        assert_eq!(grammar.candidates("", "sea"), ["search "]);
        assert_eq!(grammar.candidates("operator ", "l"), ["list "]);
        assert_eq!(grammar.candidates("search tide ", "--so"), ["--sort ", "--source "]);
        assert_eq!(grammar.candidates("search --source ", "in"), ["inbox "]);
        assert_eq!(grammar.candidates("status ", "--j"), ["--json "]);
        assert!(grammar.candidates("get --out ", "").is_empty());
    }
}
