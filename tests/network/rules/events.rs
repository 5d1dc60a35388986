//! Rules that tell a webhook or a command of events.

use std::sync::{Arc, Mutex};

use axum::http::{HeaderMap, StatusCode};

use super::*;
use crate::harness::wait;

/// The status to answer with, and each event so far with the status that it got.
type State = (u16, Vec<(u16, Value)>);

/// A webhook on loopback.
pub struct Hook {
    pub setting: String,
    state: Arc<Mutex<State>>,
    _runtime: tokio::runtime::Runtime,
}

impl Hook {
    pub fn new(status: u16) -> Self {
        let state = Arc::new(Mutex::new((status, Vec::new())));
        let shared = state.clone();
        let receive = async move |headers: HeaderMap, axum::Json(event): axum::Json<Value>| {
            let (status, calls) = &mut *shared.lock().unwrap();
            let allowed = headers.get("authorization").is_some_and(|key| key == "Bearer change-me");
            let status = if allowed { *status } else { 401 };
            calls.push((status, event));
            (StatusCode::from_u16(status).unwrap(), [("location", "/login")])
        };
        let router = axum::Router::new().route("/s3cret", axum::routing::post(receive));
        let (url, _runtime) = crate::http::listen(router.fallback(async || "please log in"));
        Self { setting: format!("webhook={url}/s3cret"), state, _runtime }
    }

    /// Waits until it has answered at least `count` calls with `status`, and gives their events.
    #[track_caller]
    pub fn await_calls(&self, status: u16, count: usize) -> Vec<Value> {
        until(&format!("the webhook had given {count} times {status}"), || {
            let calls = self.state.lock().unwrap().1.clone().into_iter();
            let events = calls.filter(|call| call.0 == status).map(|call| call.1);
            Some(Vec::from_iter(events)).filter(|events| events.len() >= count)
        })
    }
}

fn pending(node: &Node) -> u64 {
    node.json(&["rule", "list"])[0]["pending_events"].as_u64().unwrap()
}

#[test]
fn a_webhook_hears_of_downloads_failures_and_new_versions_but_not_of_the_past() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("acme", &[]);
    let shop = sandbox.join(&hub, "shop", "consumer", &["feeds.poll=1s"]);
    shop.fetch(&[&video(&sandbox, &hub, "Before the rule", &[])]);
    let hook = Hook::new(204);
    add(&shop, &example(&sandbox, "webhook.toml"), &[&hook.setting]);

    let axoid = video(&sandbox, &hub, "Alba", &[]);
    shop.fetch(&[&axoid]);
    sandbox.write("out/video.mp4", "something else");
    shop.run(&["get", &axoid, "--out", &sandbox.path("out")]).failed(1, &["exists and differs"]);
    video(&sandbox, &hub, "Alba, recut", &["--id", &axoid]);
    let events = hook.await_calls(204, 3);
    let kinds = crate::harness::each(&json!(events), "event");
    assert_eq!(kinds, json!(["transfer-done", "transfer-failed", "new-version"]));
    assert!(events.iter().all(|event| event["axoid"] == axoid && event["node"] == "shop"));
    assert_eq!(fs::read(events[0]["path"].as_str().unwrap()).unwrap(), b"Alba");
    assert_says(&events[1]["error"], "exists and differs");
    assert_eq!(events[2]["metadata"]["title"], json!(["Alba, recut"]));
}

#[test]
fn an_event_is_retried_until_it_is_taken_even_across_a_crash() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("acme", &[]);
    let mut shop = sandbox.join(&hub, "shop", "consumer", &[]);
    let hook = Hook::new(302);
    add(&shop, &example(&sandbox, "webhook.toml"), &[&hook.setting]);
    shop.fetch(&[&video(&sandbox, &hub, "Alba", &[])]);
    let refused = hook.await_calls(302, 2);
    let output = run(&shop, "webhook", 3);
    assert_says(&output["steps"][0]["detail"], "answered 302");
    assert!(!output.to_string().contains("s3cret") && pending(&shop) == 1);

    shop.kill();
    hook.state.lock().unwrap().0 = 200;
    shop.start();
    assert_eq!(hook.await_calls(200, 1), refused[..1]);
    wait("nothing was pending", || pending(&shop) == 0);
}

#[cfg(unix)]
#[test]
fn a_command_gets_an_untrusted_title_as_one_argument_and_as_json() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("acme", &[]);
    let shop = sandbox.join(&hub, "shop", "consumer", &[]);
    example(&sandbox, "arrived.sh");
    add(&shop, &example(&sandbox, "command.toml"), &[]);
    shop.fetch(&[&hub.publish(&[&sandbox.write("song", "la"), "--set", "media=audio"])]);
    let title = "\"; touch ran; $(touch ran) `touch ran` {path} *";
    shop.fetch(&[&video(&sandbox, &hub, title, &[])]);

    wait("the command had run", || !log(&shop, "command").is_empty());
    let event: Value =
        serde_json::from_slice(&fs::read(sandbox.path("arrived.jsonl")).unwrap()).unwrap();
    assert_eq!(event["metadata"]["title"], json!([title]));
    let line = format!("{title}\t{}\n", event["path"].as_str().unwrap());
    assert_eq!(fs::read_to_string(sandbox.path("arrived.tsv")).unwrap(), line);
    assert!(!Path::new(&sandbox.path("ran")).exists());
}

#[cfg(unix)]
#[test]
fn an_event_that_its_command_never_takes_holds_up_no_other() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("acme", &[]);
    let shop = sandbox.join(&hub, "shop", "consumer", &[]);
    sandbox.write("arrived.sh", "case $1 in Stuck) sleep 300;; *) touch \"$1\";; esac");
    add(&shop, &example(&sandbox, "command.toml"), &["timeout=1s"]);
    ["Stuck", "Fine"]
        .iter()
        .for_each(|title| drop(shop.fetch(&[&video(&sandbox, &hub, title, &[])])));
    wait("the second was taken", || {
        Path::new(&sandbox.path("Fine")).exists() && pending(&shop) == 1
    });
    assert_says(&run(&shop, "command", 3)["steps"][0]["detail"], "timed out after 1s");
}
