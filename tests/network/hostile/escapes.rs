//! A member's text in every command that shows it, and in the log.

use ciborium::cbor;

use super::Target;
use super::raw_client::*;
use crate::harness::wait;

/// It clears the screen in two ways, goes back to the start of the line, forges one and turns around.
const HOSTILE: &str = "MARK\u{1b}[2J\u{9b}2J\rx\nFORGED\u{202e}";

#[track_caller]
fn assert_sanitized(what: &str, text: &str) {
    assert!(text.contains("MARK"), "{what} does not show it: {text}");
    assert!(!text.contains(['\u{1b}', '\u{9b}', '\r', '\u{202e}']), "{what}: {text:?}");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn no_members_text_injects_terminal_escapes_or_forges_a_line_of_the_log() {
    let target = Target::new();
    let Target { hub, honest: studio, sandbox, .. } = &target;
    hub.json(&["follow", "honest"]);
    let file = sandbox.write(HOSTILE, "film");
    let title = format!("title={HOSTILE}");
    let axoid = studio.publish(&[&file, "--set", &title, "--set", &format!("note={HOSTILE}")]);
    hub.await_hits("title:mark", 1);
    wait("it was news", || hub.json(&["news"]).to_string().contains("MARK"));
    // The refusal of each quotes the order, in the audit log and in the log.
    let query = encode(cbor!({ "order" => HOSTILE }));
    let body = ciborium::Value::Bytes(query.clone());
    let routed = encode(cbor!({ "ask" => 1, "routes" => [[]], "asker" => "", "body" => body }));
    for (role, payload) in [("leaf", query), ("hub", routed)] {
        let member = target.member(&format!("a-{role}"), role);
        RawStream::link(&target.port("listen"), &member, false).await.ask(AX_QUERY, &payload).await;
    }

    for command in [
        &["get", &axoid][..],
        &["show", &axoid],
        &["search", "title:mark"],
        &["list", "--source", "inbox"],
        &["transfers"],
        &["swarms"],
        &["news"],
        &["audit"],
    ] {
        for format in [&[][..], &["--json"]] {
            let output = hub.run(&[command, format].concat());
            assert_sanitized(command[0], &(output.out + &output.err));
        }
    }
    for format in ["csv", "xml"] {
        assert_sanitized(format, &hub.run(&["search", "title:mark", "--format", format]).out);
    }
    assert_sanitized("the log", &hub.log());
    assert!(!hub.log().contains("\nFORGED"));
}
