//! The commands of docs/guides/getting-started.md, on three hosts.

use std::collections::HashMap;
use std::process::Command;

use crate::harness::{Output, Sandbox, until};
use crate::internet::Internet;
use crate::process::Process;

/// The word after `start` in what a command has printed.
fn word_from<'a>(text: &'a str, start: &str) -> Option<&'a str> {
    text[text.find(start)?..].split_whitespace().next()
}

/// Runs the commands of docs/guides/deliveries.md.
fn check_with_openssl(sandbox: &Sandbox, receipt: &str) -> Output {
    let page = include_str!("../../docs/guides/deliveries.md");
    let section = page.split_once("### With OpenSSL").unwrap().1;
    let script = section.split("```").nth(1).unwrap().strip_prefix("sh").unwrap();
    let authority = std::fs::read(sandbox.path("acme/.local/share/axep/authority.pem")).unwrap();
    sandbox.write("auditor/authority.pem", authority);
    sandbox.write("auditor/receipt.txt", receipt);
    Output::of(Command::new("sh").args(["-ec", script]).current_dir(sandbox.path("auditor")))
}

#[test]
#[ignore = "needs root and a network namespace"]
fn the_tutorial_works_as_it_is_written() {
    let sandbox = Sandbox::new();
    let internet = Internet::new();
    let names = ["acme", "studio", "viewer"];
    let hosts =
        HashMap::<_, _>::from_iter(names.into_iter().zip([1, 2, 3].map(|n| internet.host(n))));
    let files = ["low-tide.mkv", "master.mov", "subtitles.srt"];
    files.iter().for_each(|name| drop(sandbox.write(&format!("studio/{name}"), name)));
    let program = std::path::Path::new(env!("CARGO_BIN_EXE_axep")).parent().unwrap().display();
    let path = format!("{program}:{}", std::env::var("PATH").unwrap());
    // What the reader has to fill in.
    let mut blanks = vec![("hub.acme.example".to_owned(), "192.0.2.1".to_owned())];
    let mut nodes = Vec::new();
    let mut printed = String::new();

    let page = include_str!("../../docs/guides/getting-started.md").replace("\\\n", "");
    for block in page.split("```sh\n# on ").skip(1) {
        let mut lines = block.split("```").next().unwrap().lines();
        let name = lines.next().unwrap();
        sandbox.write(&format!("{name}/.profile"), "");
        for line in lines {
            let line =
                blanks.iter().fold(line.to_owned(), |line, (from, to)| line.replace(from, to));
            let enter = hosts[name].enter();
            let mut shell = Command::new(&enter[0]);
            shell.args(&enter[1..]).args(["sh", "-c", &format!("exec {line}")]);
            shell
                .env_clear()
                .env("PATH", &path)
                .env("HOME", sandbox.path(name))
                .current_dir(sandbox.path(name));
            if line.starts_with("axep run") {
                nodes.push(Process::start(&mut shell));
                assert!(nodes[nodes.len() - 1].line().contains("is running"));
                continue;
            }
            // A comment says what a reader would wait to see.
            let awaited = line.split_once("# shows ").map(|(_, words)| words.trim_matches('"'));
            let out = until(&line, || {
                let output = Output::of(&mut shell);
                assert!(output.code == 0 || awaited.is_some(), "{line}: {output:?}");
                Some(output.out).filter(|out| awaited.is_none_or(|words| out.contains(words)))
            });
            if let Some(invitation) = word_from(&out, "axep1-") {
                let whose = line.split(' ').nth(2).unwrap().to_uppercase();
                blanks.push((format!("{whose}-INVITATION"), invitation.to_owned()));
            } else if line.contains(" publish ")
                && let Some(axoid) = word_from(&out, "urn:axmedis:")
            {
                let blank = if line.contains("--licensed") { "7c41d2e9" } else { "0b0e7f5a" };
                blanks.push((blank.to_owned(), axoid.rsplit(':').next().unwrap()[..8].to_owned()));
            }
            for (blank, before) in [("REQUEST", "The request is "), ("DELIVERY", "the delivery ")] {
                if let Some((_, id)) = out.split_once(before) {
                    blanks.push((blank.to_owned(), id[..8].to_owned()));
                }
            }
            printed += &out;
        }
    }
    assert_eq!(nodes.len(), 3);
    let read = |path: &str| std::fs::read_to_string(sandbox.path(path)).unwrap();
    assert_eq!(files.map(|name| read(&format!("viewer/films/{name}"))), files);
    let receipt = read("studio/receipt.txt");
    let checked = check_with_openssl(&sandbox, &receipt);
    assert!(checked.code == 0 && checked.out.replace(' ', "").contains("CN=viewer"), "{checked:?}");
    assert_ne!(check_with_openssl(&sandbox, &receipt.replace("subtitles", "feature")).code, 0);
    assert!(printed.contains("/#/sign-in/"), "{printed}");
}
