//! Where content lives, and how exactly a package arrives.

mod checksums;
mod in_place;
mod names;
mod packages;
mod places;
mod quota;
mod sharing;

use std::collections::HashMap;
use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use serde_json::{Value, json};

use crate::harness::{Node, Sandbox, each, random_bytes, wait};
use crate::process::tree;

/// A hub that publishes, and a consumer.
fn pair(sandbox: &Sandbox, viewer_config: &[&str]) -> (Node, Node) {
    let hub = sandbox.found("hub", &[]);
    let viewer = sandbox.join(&hub, "viewer", "consumer", viewer_config);
    (hub, viewer)
}

fn set_modified(path: impl AsRef<Path>, seconds: u64) {
    fs::File::open(path).unwrap().set_modified(UNIX_EPOCH + Duration::from_secs(seconds)).unwrap();
}

/// The bytes that the files below `dir` take on disk, each counted once.
fn disk_use(dir: impl AsRef<Path>) -> u64 {
    let entries = walkdir::WalkDir::new(dir).into_iter().flatten();
    let files =
        entries.flat_map(|entry| entry.path().symlink_metadata()).filter(fs::Metadata::is_file);
    HashMap::<_, _>::from_iter(files.map(|file| (file.ino(), file.blocks() * 512))).values().sum()
}

/// The same for all content of a node.
fn stored(node: &Node) -> u64 {
    let by_command = node.json(&["storage"])["used"].as_u64().unwrap();
    let areas =
        ["published", "inbox", "partial", "staging"].map(|area| disk_use(node.home.join(area)));
    assert!(by_command <= areas.iter().sum() && areas.iter().all(|area| *area <= by_command));
    by_command
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

fn warnings(node: &Node) -> String {
    node.status()["warnings"].to_string()
}
