//! Checksum lists in both directions with sha256sum, bagit and ascmhl.

use std::fs;
use std::process::Command;

use crate::harness::{Output, Sandbox};
use crate::namespace::Isolated;

const NAMES: [&str; 3] = ["a.mov", "sub/Café R&D 100%.wav", "sub/empty"];

/// Runs Python code, which has to succeed. ascmhl looks for updates, hence the namespace.
#[track_caller]
fn python(_: Isolated, code: &str, arguments: &[&str]) {
    let output = Output::of(Command::new("python3").args(["-c", code]).args(arguments));
    assert_eq!(output.code, 0, "{arguments:?}: {output:?}");
}

fn card(sandbox: &Sandbox, folder: &str) -> String {
    for name in NAMES {
        sandbox.write(&format!("{folder}/{name}"), if name == "sub/empty" { "" } else { name });
    }
    sandbox.path(folder)
}

#[test]
#[ignore = "needs bagit from pip, and a network namespace"]
fn bags_pass_in_both_directions_and_sha256sum_reads_the_plain_list() {
    let sandbox = Sandbox::new();
    let isolated = Isolated::check();
    let hub = sandbox.found("hub", &[]);
    let axoid = hub.publish(&[&card(&sandbox, "card")]);
    hub.json(&["manifest", &axoid, "--format", "bagit", "--out", &sandbox.path("ours")]);
    python(
        isolated,
        "import bagit, sys; bagit.Bag(sys.argv[1]).validate()",
        &[&sandbox.path("ours")],
    );

    let theirs = card(&sandbox, "theirs");
    let make =
        "import bagit, sys; bagit.make_bag(sys.argv[1], checksums=['md5', 'sha1', 'sha512'])";
    python(isolated, make, &[&theirs]);
    hub.publish(&[&theirs]);
    sandbox.write("theirs/data/a.mov", "b.mov");
    hub.run(&["publish", &theirs]).failed(1, &["theirs/data/a.mov does not match its md5"]);

    sandbox.write("card/back\\slash\nand a line", "odd");
    hub.publish(&[&sandbox.path("card"), "--id", &axoid]);
    let list = sandbox.write("list", hub.run(&["manifest", &axoid]).out);
    let checked = Output::of(
        Command::new("sha256sum").args(["--strict", "-c", &list]).current_dir(sandbox.path("")),
    );
    assert_eq!((checked.code, checked.out.matches(": OK").count()), (0, 4), "{checked:?}");
}

#[test]
#[ignore = "needs ascmhl from pip, AXEP_TEST_DATA and a network namespace"]
fn histories_pass_in_both_directions_and_a_generation_follows_the_schema() {
    let sandbox = Sandbox::new();
    let isolated = Isolated::check();
    let hub = sandbox.found("hub", &[]);
    let ascmhl = |arguments: &[&str]| {
        python(isolated, "from ascmhl.cli.ascmhl import mhltool_cli; mhltool_cli()", arguments)
    };
    // Returns the copy, after ascmhl has verified it and added a generation.
    let write_and_verify = |axoid: &str, out: &str| {
        let written =
            hub.json(&["manifest", axoid, "--format", "mhl", "--out", &sandbox.path(out)]);
        let schema = format!("{}/trade/ASCMHL.xsd", std::env::var("AXEP_TEST_DATA").unwrap());
        let generation = sandbox.write("generation.mhl", written["text"].as_str().unwrap());
        let validate = "import sys; from lxml import etree as e; e.XMLSchema(file=sys.argv[1]).assertValid(e.parse(sys.argv[2]))";
        python(isolated, validate, &[&schema, &generation]);
        let folder = written["path"].as_str().unwrap().to_owned();
        ascmhl(&["create", &folder]);
        folder
    };
    write_and_verify(&hub.publish(&[&card(&sandbox, "plain")]), "first");
    write_and_verify(&hub.publish(&[&sandbox.path("plain/a.mov")]), "single");

    let theirs = card(&sandbox, "theirs");
    ascmhl(&["create", &format!("{theirs}/sub")]);
    ascmhl(&[
        "create", "-h", "c4", "-h", "md5", "-h", "sha1", "-h", "xxh3", "-h", "xxh64", &theirs,
    ]);
    let copy = write_and_verify(&hub.publish(&[&theirs]), "next");
    assert_eq!(fs::read_dir(format!("{copy}/ascmhl")).unwrap().count(), 4);
    assert_eq!(hub.json(&["publish", &copy])["warnings"], serde_json::json!([]));
    sandbox.write("theirs/sub/empty", "x");
    hub.run(&["publish", &theirs]).failed(1, &["theirs/sub/empty does not match"]);
}
