//! `completions` and `man`, which are both generated from the command line's grammar.

use std::path::PathBuf;

use axep_store::FileError;
use clap::CommandFactory;
use clap_complete::Shell;
use serde_json::json;

use super::args::Cli;
use super::outcome::Outcome;
use super::output::Output;
use crate::error::Error;

pub fn completions(shell: Shell, out: &mut Output) -> Outcome {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "axep", &mut script);
    out.result(&json!({ "script": String::from_utf8_lossy(&script) }), |out| out.bytes(&script))
}

pub fn man(dir: Option<PathBuf>, out: &mut Output) -> Outcome {
    let Some(dir) = dir else {
        let mut page = Vec::new();
        clap_mangen::Man::new(Cli::command()).render(&mut page).map_err(Error::failed)?;
        return out
            .result(&json!({ "page": String::from_utf8_lossy(&page) }), |out| out.bytes(&page));
    };
    let written = std::fs::create_dir_all(&dir);
    let written = written.and_then(|()| clap_mangen::generate_to(Cli::command(), &dir));
    written.map_err(FileError::on("write to", &dir))?;
    out.result(&json!({ "path": dir.display().to_string() }), |out| {
        out.line(format!("Wrote axep.1 and a page for each command to {}.", dir.display()))
    })
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;

    /// Each command without subcommands, with the words that name it.
    fn leaves(command: &clap::Command, words: &str) -> Vec<(String, clap::Command)> {
        let words = format!("{words} {}", command.get_name());
        if command.has_subcommands() {
            command.get_subcommands().flat_map(|below| leaves(below, &words)).collect()
        } else {
            vec![(words.replace(" axep", ""), command.clone())]
        }
    }

    #[test]
    fn every_command_has_an_example_that_it_accepts_and_a_place_in_the_manual() {
        let pages = ["reference/commands", "guides/torrents", "guides/tracker"].map(|page| {
            std::fs::read_to_string(format!("{}/docs/{page}.md", env!("CARGO_MANIFEST_DIR")))
                .unwrap()
        });
        let all = leaves(&Cli::command(), "");
        assert!(all.len() > 50);
        for (words, command) in all {
            let help = command.get_after_help().map(ToString::to_string).unwrap_or_default();
            let example =
                help.strip_prefix("Example: ").unwrap_or_else(|| panic!("{words} has none"));
            assert!(example.contains(&words), "{example} is not of{words}");
            let arguments = shlex::split(example.split(" > ").next().unwrap()).unwrap();
            assert!(Cli::try_parse_from(arguments).is_ok(), "{example}");
            let named = [format!("`{}", words.trim()), format!("axep{words}")];
            assert!(
                named.iter().any(|name| pages.concat().contains(name)),
                "{words} is undocumented"
            );
            for argument in command.get_arguments() {
                assert!(
                    argument.get_help().is_some(),
                    "{words}: {} has no help",
                    argument.get_id()
                );
            }
        }
    }
}
