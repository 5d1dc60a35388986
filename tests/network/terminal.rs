//! The console, the help, and the files that an operator installs.

use std::fs::{self, File};
use std::process::Stdio;

use crate::harness::{Output, Sandbox, program};

#[test]
fn the_console_runs_each_line_goes_on_after_a_mistake_and_tells_a_script_of_it() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &[]);
    let console = |lines: &str| {
        Output::of(
            hub.command(&["console"]).stdin(File::open(sandbox.write("lines", lines)).unwrap()),
        )
    };
    let ran = console("# a remark\n\npublish --set 'title=Low Tide'\r\naxep list\nexit\nstatus\n");
    assert!(
        ran.code == 0 && ran.out.contains("Low Tide") && !ran.out.contains("certificate"),
        "{ran:?}"
    );
    let ran = console("search 'tide\nnonsense\nconsole\nstatus\n");
    assert!(
        ran.code == 3 && ran.err.contains("quote") && ran.out.contains("certificate"),
        "{ran:?}"
    );
}

#[test]
fn there_are_completions_and_man_pages_and_no_colour_if_that_is_asked_for() {
    for shell in ["bash", "zsh", "fish", "powershell"] {
        assert!(
            Output::of(program().args(["completions", shell])).out.contains("in-place"),
            "{shell}"
        );
    }
    assert!(Output::of(program().arg("man")).out.contains(".TH axep 1"));
    let sandbox = Sandbox::new();
    assert_eq!(Output::of(program().args(["man", "--out", &sandbox.path("man1")])).code, 0);
    assert!(fs::read_to_string(sandbox.path("man1/axep-rule-add.1")).unwrap().contains("Example"));
    let is_coloured = |no_color| {
        let mut help = program();
        help.arg("--help").env("CLICOLOR_FORCE", "1").env("NO_COLOR", no_color);
        Output::of(&mut help).out.contains('\u{1b}')
    };
    assert_eq!(["", "1"].map(is_coloured), [true, false]);
}

#[test]
fn a_closed_pipe_ends_a_command_quietly() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &[]);
    hub.publish(&["--set", "title=Tide"]);
    for args in [
        &["list"][..],
        &["export"],
        &["status", "--json"],
        &["man"],
        &["completions", "zsh"],
        &["--help"],
    ] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let ran = hub.command(args).stdout(writer).stderr(Stdio::piped()).output().unwrap();
        assert!(ran.status.success() && ran.stderr.is_empty(), "{args:?}: {ran:?}");
    }
}

#[cfg(unix)]
#[test]
fn the_systemd_unit_runs_a_node_from_each_commented_config() {
    let read =
        |name: &str| fs::read_to_string(format!("{}/config/{name}", env!("CARGO_MANIFEST_DIR")));
    let unit = read("axep.service").unwrap();
    let sandbox = Sandbox::new();
    let value = |key| unit.lines().find_map(|line| line.strip_prefix(key)).unwrap();
    let home = format!("/var/lib/{}", value("StateDirectory="));
    assert_eq!(value("Environment=AXEP_HOME="), home);
    let founder = sandbox.found("founder", &[]);
    for role in ["hub", "leaf", "consumer"] {
        sandbox.write(&format!("{role}/config.toml"), read(&format!("{role}.toml")).unwrap());
        let mut node = sandbox.join(&founder, role, role, &["database=axep.db"]);
        node.stop();
        let mut start = program();
        start.args(value("ExecStart=/usr/local/bin/axep ").split(' ')).env("AXEP_HOME", &node.home);
        node.start_as(&mut start);
        assert_eq!(node.status()["role"], role);
        node.stop();
    }
}

#[test]
fn every_public_item_of_the_library_is_in_the_manual() {
    let read =
        |path: &str| fs::read_to_string(format!("{}/{path}", env!("CARGO_MANIFEST_DIR"))).unwrap();
    let source = read("src/lib.rs");
    let manual = read("docs/reference/rust.md");
    let lists = source.split("\npub use ").skip(1).map(|rest| rest.split(';').next().unwrap());
    let words = lists.flat_map(|list| list.split(|c: char| !c.is_alphanumeric()));
    let items = Vec::from_iter(words.filter(|word| word.starts_with(char::is_uppercase)));
    assert!(items.contains(&"Node"));
    items.iter().for_each(|item| assert!(manual.contains(&format!("`{item}`")), "{item}"));
}
