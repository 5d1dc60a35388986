//! Where content lives, and how exactly a package arrives.

mod checksums;
mod in_place;
mod packages;
mod places;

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

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

fn warnings(node: &Node) -> String {
    node.status()["warnings"].to_string()
}
