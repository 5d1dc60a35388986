//! When rules run: on schedule, one run at a time, and across restarts.

use super::*;
use crate::harness::wait;

fn rule(node: &Node) -> Value {
    node.json(&["rule", "list"])[0].clone()
}

fn now() -> i64 {
    chrono::Utc::now().timestamp()
}

fn time(seconds: i64) -> String {
    chrono::DateTime::from_timestamp(seconds, 0).unwrap().to_rfc3339()
}

#[test]
fn a_run_that_was_missed_happens_once_and_a_restart_adds_none() {
    let sandbox = Sandbox::new();
    let mut hub = sandbox.found("acme", &[]);
    let file = example(&sandbox, "load.toml");
    let start = now() + 5;
    add(&hub, &file, &["period=1h", &format!("start={}", time(start))]);
    hub.kill();
    fs::remove_file(file).unwrap();
    wait("the start had passed", || now() > start);
    hub.start();
    let made_up = until("it had run", || log(&hub, "load").pop());
    assert_eq!((&made_up["trigger"], &made_up["times"]), (&json!("schedule"), &json!(1)));

    hub.kill();
    hub.start();
    assert_says(&rule(&hub)["next_run"], &time(start + 3600)[..19]);
    run(&hub, "load", 0);
    assert_eq!(log(&hub, "load")[1..], [made_up]);
}

#[test]
fn a_cron_rule_runs_until_it_expires_and_its_idle_runs_are_one_entry() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("acme", &[]);
    let expiry = format!("expiry={}", time(now() + 8));
    add(&hub, &example(&sandbox, "load.toml"), &["period=", "cron=* * * * * *", &expiry]);
    wait("it had expired", || rule(&hub)["state"] == "expired");
    assert_eq!(rule(&hub)["next_run"], Value::Null);
    let entries = log(&hub, "load");
    assert!(entries.len() == 1 && entries[0]["times"].as_u64() > Some(1), "{entries:?}");
    hub.run(&["rule", "run", "load"]).failed(1, &["expired at"]);
}

#[test]
fn a_log_keeps_the_last_hundred_runs() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("acme", &[]);
    let text = "action = 'script'\nscript = 'console.log(Date.now(), Math.random())'";
    add(&hub, &sandbox.write("talk.toml", text), &[]);
    let runs: Vec<_> = (0..103).map(|_| run(&hub, "talk", 0)).collect();
    assert_eq!(log(&hub, "talk"), Vec::from_iter(runs.into_iter().rev().take(100)));
}

/// A rule whose protecting command notes each start, and then waits in a child for the file `go`.
#[cfg(unix)]
fn add_gated(sandbox: &Sandbox, node: &Node) {
    sandbox.write("masters/a.mxf", "a");
    let wait = "i=0; until [ -e go ] || [ $i = 3000 ]; do sleep 0.1; i=$((i+1)); done";
    sandbox.write("gate.sh", format!("({wait}) & echo $! >> starts; wait; cp \"$1\" \"$2\""));
    let protect = "protect=['sh', 'gate.sh', '{input}', '{output}']";
    add(node, &example(sandbox, "publish-protected.toml"), &[OFTEN, "settle=0s", protect]);
}

#[cfg(unix)]
fn starts(sandbox: &Sandbox) -> Vec<String> {
    let noted = fs::read_to_string(sandbox.path("starts")).unwrap_or_default();
    noted.lines().map(str::to_owned).collect()
}

#[cfg(unix)]
#[test]
fn a_rule_never_overlaps_itself() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("acme", &[]);
    add_gated(&sandbox, &hub);
    wait("the command had started", || starts(&sandbox).len() == 1);
    assert_eq!(rule(&hub)["state"], "running");
    let by_hand = std::thread::scope(|scope| {
        let by_hand = scope.spawn(|| run(&hub, "publish-protected", 0));
        // Another rule shows that the first has been due again meanwhile.
        add(&hub, &example(&sandbox, "load.toml"), &[OFTEN]);
        wait("periods had passed", || log(&hub, "load").pop().is_some_and(|r| r["times"] != 1));
        sandbox.write("go", "");
        by_hand.join().unwrap()
    });
    assert_eq!((starts(&sandbox).len(), &by_hand["unchanged"]), (1, &json!(1)));
}

#[cfg(unix)]
#[test]
fn stopping_ends_a_command_and_a_script_and_their_runs_happen_again() {
    let sandbox = Sandbox::new();
    let mut hub = sandbox.found("acme", &[]);
    add_gated(&sandbox, &hub);
    let endless = "action = 'script'\nperiod = '1h'\ntimeout = '1h'\nscript = 'for (;;);'";
    add(&hub, &sandbox.write("endless.toml", endless), &[]);
    wait("both were running", || starts(&sandbox).len() == 1 && rule(&hub)["state"] == "running");
    hub.stop();
    let is_alive = |process: &str| {
        let state = std::process::Command::new("ps").args(["-o", "stat=", "-p", process]).output();
        state.unwrap().stdout.trim_ascii().first().is_some_and(|state| *state != b'Z')
    };
    wait("the command's child had ended", || !is_alive(&starts(&sandbox)[0]));

    sandbox.write("go", "");
    hub.start();
    await_collection(&hub, "published", 1);
    // A node that had to be abandoned at its deadline would not have logged these.
    for name in ["endless", "publish-protected"] {
        assert_says(&log(&hub, name).pop().unwrap()["error"], "interrupted");
    }
    assert_eq!(rule(&hub)["state"], "running");
    hub.json(&["rule", "remove", "endless"]);
}

#[test]
fn a_run_that_finds_no_hub_is_retried_before_its_next_time() {
    let sandbox = Sandbox::new();
    let mut hub = sandbox.found("acme", &[]);
    let shop = sandbox.join(&hub, "shop", "consumer", &[]);
    video(&sandbox, &hub, "Alba", &[]);
    hub.stop();
    wait("the link had gone", || shop.hubs().is_empty());
    add(&shop, &example(&sandbox, "download.toml"), &["period=300days"]);
    assert_says(&until("it had failed", || log(&shop, "download").pop())["error"], "hub");
    hub.start();
    await_collection(&shop, "inbox", 1);
}
