//! Whether an import's time grows in proportion to its rows, and its memory not at all.

use std::process::Stdio;
use std::time::{Duration, Instant};

use crate::figures::{memory, memory_if_running, scaled};
use crate::harness::{Node, Sandbox};
use crate::million::write_table;

pub fn run() {
    let small = scaled(70_000) as usize;
    for rows in [small, small * 10] {
        let sandbox = Sandbox::new();
        let table = sandbox.path("table.csv");
        let export = sandbox.path("export.csv");
        write_table(&table, rows);
        let hub = sandbox.found("hub", &[]);
        println!("{rows} rows");
        for (what, args, counted) in [
            ("import", &["import", &table][..], "added"),
            ("import again with --prune", &["import", &table, "--prune"], "unchanged"),
            ("export", &["export", "--out", &export], "exported"),
        ] {
            let (time, [command, node], told) = watch(&hub, args);
            assert_eq!(told[counted], rows);
            let each = time / rows as u32;
            println!(
                "  {what}: {time:.1?}, {each:.0?} a row; at most {command} MiB in the command, and \
                 {node} in the hub beside mapped files"
            );
        }
    }
}

/// How long a command takes, the most MiB that it and its node have meanwhile, and its JSON.
fn watch(node: &Node, args: &[&str]) -> (Duration, [u64; 2], serde_json::Value) {
    let start = Instant::now();
    let mut most = [0; 2];
    let mut process = node.command(args).arg("--json").stdout(Stdio::piped()).spawn().unwrap();
    while let Some(peak) = memory_if_running(process.id(), "VmHWM") {
        most = [peak / 1024, most[1].max(memory(node, "RssAnon") / 1024)];
        std::thread::sleep(Duration::from_millis(20));
    }
    let time = start.elapsed();
    let told = serde_json::from_reader(process.stdout.take().unwrap()).unwrap();
    assert!(process.wait().unwrap().success());
    (time, most, told)
}
