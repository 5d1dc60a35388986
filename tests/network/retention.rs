//! Exporting and pruning the audit log and the news.

use std::fs;
use std::path::Path;

use serde_json::{Value, json};

use crate::harness::{Sandbox, each, until, wait};

/// The entries of one kind in an archive, in the order of its files.
fn archived(folder: &Path, kind: &str) -> Value {
    let mut files = Vec::from_iter(folder.read_dir().unwrap().map(|entry| entry.unwrap().path()));
    files.retain(|path| path.file_name().unwrap().to_str().unwrap().starts_with(kind));
    files.sort();
    let text: String = files.iter().map(|path| fs::read_to_string(path).unwrap()).collect();
    text.lines().map(|line| serde_json::from_str::<Value>(line).unwrap()).collect()
}

#[test]
fn old_entries_are_exported_and_then_pruned_and_stay_while_the_export_fails() {
    let sandbox = Sandbox::new();
    let mut hub = sandbox.found("hub", &[]);
    let studio = sandbox.attach(&hub, "studio", "leaf", &[&hub], &[]);
    hub.json(&["follow", "studio"]);
    let axoid = studio.publish(&["--set", "title=Tide"]);
    studio.json(&["unpublish", &axoid]);
    let news = until("the withdrawal is heard", || {
        Some(hub.json(&["news"])).filter(|items| items[0]["withdrawn"] == true)
    });
    let audit = hub.json(&["audit"]);
    assert_eq!(each(&audit, "who"), json!(["studio", "studio", "studio"]));
    drop(studio);
    hub.stop();
    assert!(!hub.home.join("archive").exists());
    hub.run(&["run", "-c", "keep.audit=90"]).failed(2, &["keep.audit", "such as 90d"]);

    let folder = sandbox.path("volume/archive");
    let archive = format!("keep.archive={folder}");
    hub.start_with(&["-c", "keep.audit=1s", "-c", "keep.news=1s", "-c", &archive]);
    wait("it warns", || hub.status()["warnings"].to_string().contains("`keep.archive`"));
    let held = || (hub.json(&["audit"]), hub.json(&["news", "--cached"]));
    assert_eq!(held(), (audit.clone(), news.clone()));

    fs::create_dir(sandbox.path("volume")).unwrap();
    wait("both are pruned", || held() == (json!([]), json!([])));
    wait("the warning is gone", || hub.status()["warnings"] == json!([]));
    assert_eq!(archived(folder.as_ref(), "audit"), audit);
    let oldest_first: Value = news.as_array().unwrap().iter().rev().cloned().collect();
    assert_eq!(archived(folder.as_ref(), "news"), oldest_first);
}
