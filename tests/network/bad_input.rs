//! A user's error gets one sentence with the next step, and leaves nothing behind.

use std::fs;
use std::net::{TcpListener, UdpSocket};

use serde_json::json;

use crate::harness::{Sandbox, with_config};

#[test]
fn a_missing_home_and_a_stopped_node_say_how_to_go_on() {
    let sandbox = Sandbox::new();
    let node = sandbox.home("acme");
    for command in ["run", "status"] {
        node.run(&[command]).failed(1, &["there is no node in", "axep init"]);
    }
    node.run(&["init", "Acme Ltd"]).failed(2, &["cannot contain", "a-z"]);
    assert!(!node.home.exists());
    node.json(&with_config(&["init", "acme"], &[]));
    node.run(&with_config(&["init", "acme"], &[])).failed(1, &["holds a node already"]);
    let down = node.run(&["status", "--json"]);
    down.failed(1, &["not running", " run`"]);
    assert_eq!(down.json()["kind"], "unavailable");
}

#[test]
fn a_taken_port_or_home_is_named() {
    let sandbox = Sandbox::new();
    let mut node = sandbox.found("acme", &[]);
    node.run(&["run"]).failed(1, &["running in", "already"]);
    node.stop();
    let tcp = TcpListener::bind("127.0.0.1:0").unwrap();
    let udp = UdpSocket::bind("127.0.0.1:0").unwrap();
    let tcp = tcp.local_addr().unwrap().to_string();
    let udp = udp.local_addr().unwrap().to_string();
    for (key, address) in [("listen", &tcp), ("listen", &udp), ("api.listen", &tcp)] {
        let output = node.run(&["run", "-c", &format!("{key}={address}")]);
        output.failed(1, &[address, "the port is taken", &format!("-c {key}=")]);
    }
}

#[test]
fn a_wrong_config_key_is_named_with_its_line_and_the_nearest_key() {
    let sandbox = Sandbox::new();
    let node = sandbox.home("acme");
    node.json(&with_config(&["-c", "lease=1h", "init", "acme"], &["feeds.poll=1m"]));
    let config = node.home.join("config.toml");
    let written = fs::read_to_string(&config).unwrap();
    assert!(written.contains("reported as silent.\nlease = \"1h\""), "{written}");
    assert!(written.contains("feeds.poll = \"1m\""), "{written}");

    fs::write(&config, "lease = \"1h\"\n\n[api]\nlistn = \"127.0.0.1:0\"\n").unwrap();
    node.run(&["run"]).failed(1, &["config.toml, line 4", "did you mean api.listen"]);
    node.run(&["run", "-c", "lease=soon"]).failed(2, &["lease", "such as 10m"]);
}

#[test]
fn a_syntax_error_is_pointed_at() {
    let node = Sandbox::new().home("none");
    let output = node.run(&["search", "title:tide AND OR date:1990"]);
    let lines: Vec<_> = output.err.lines().collect();
    assert!(output.code == 2 && lines[0].contains("column 16"), "{output:?}");
    assert_eq!(lines[1..], ["  title:tide AND OR date:1990", "                 ^"]);
}

#[test]
fn a_wrong_command_line_still_gives_the_one_json_value() {
    let node = Sandbox::new().home("none");
    for (args, cause) in [
        (&["search", "tide", "--limit", "many", "--json"][..], "'many'"),
        (&["--json", "show"], "<AXOID>"),
        (&["--json", "mapping"], "see --help"),
    ] {
        let output = node.run(args);
        assert!(
            output.code == 2 && output.json()["error"].as_str().unwrap().contains(cause),
            "{output:?}"
        );
        assert_eq!(output.json()["kind"], "usage");
    }
    assert_eq!(node.run(&["show"]).out, "");
}

#[test]
fn an_empty_argument_is_refused_as_such() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("acme", &[]);
    for (command, id) in [("show", ""), ("unpublish", "."), ("cancel", ""), ("unload", "..")] {
        hub.run(&[command, id]).failed(2, &["names nothing", "AXOID"]);
    }
}

#[test]
fn what_cannot_be_published_leaves_nothing_behind() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("acme", &[]);
    fs::create_dir(sandbox.path("empty")).unwrap();
    hub.run(&["publish", &sandbox.path("missing.mkv")])
        .failed(1, &["missing.mkv", "check the path"]);
    hub.run(&["publish", &sandbox.path("empty")]).failed(1, &["empty"]);
    for path in ["", "acme/key.pem"] {
        hub.run(&["publish", &sandbox.path(path)]).failed(1, &["this node's home"]);
    }
    let file = sandbox.write("film.mkv", "film");
    hub.run(&["publish", &file, "--set", "title"]).failed(2, &["FIELD=VALUE"]);
    hub.run(&["publish", &file, "--set", "member=rival"]).failed(2, &["set by the node"]);
    hub.run(&["publish", &file, "--id", "abcd"]).failed(1, &["no object", "axep list"]);
    hub.run(&["import", &sandbox.path("missing.csv")]).failed(1, &["missing.csv"]);
    hub.run(&["get", "not-an-axoid"]).failed(2, &["not an AXOID"]);
    hub.run(&["get", "abcd"]).failed(1, &["no object abcd", "axep search"]);

    assert_eq!(hub.json(&["list"]), json!([]));
    for folder in ["staging", "published"] {
        assert_eq!(fs::read_dir(hub.home.join(folder)).unwrap().count(), 0);
    }
}
