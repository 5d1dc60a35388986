//! The homes in tests/homes, one from each release, which every later release has to open whole.
//!
//! With `AXEP_KEEP_HOME=DIR`, the home that this build writes is kept there, to be added to them.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use axep::{Home, NewRule, Role};
use axep_certs::{Authority, Key};
use serde_json::json;

use crate::api_client::ApiClient;
use crate::corruption::{execute, verify};
use crate::harness::{Node, Sandbox, each, titles, wait, with_config};
use crate::process::tree;

/// Nearly as long as the authority lasts.
const VALIDITY: Duration = Duration::from_secs(99 * 365 * 86_400);

const PASSWORD: &str = "correct horse";

const OWN: &str = "urn:axmedis:00000:obj:11111111-0000-4000-8000-000000000000";
const WITHDRAWN: &str = "urn:axmedis:00000:obj:22222222-0000-4000-8000-000000000000";
const FETCHED: &str = "urn:axmedis:00000:obj:33333333-0000-4000-8000-000000000000";

/// Runs a member under a certificate that no test outlives.
fn start_long_lived(node: &mut Node, role: Role, authority: &Path) {
    let key = Key::from_pem(&fs::read_to_string(node.home.join("key.pem")).unwrap()).unwrap();
    let authority = Authority::load(authority).unwrap();
    let issued = authority.issue(&key.request().unwrap(), &node.name, role, VALIDITY).unwrap();
    fs::write(node.home.join("certificate.pem"), issued.to_pem()).unwrap();
    node.start();
}

/// Adds a rule whose file is on no machine, and runs it.
#[tokio::main]
async fn add_rule(home: &Path) {
    let node = axep::Node::start(Home::open(home, &[]).unwrap()).await.unwrap();
    let mut rule = NewRule::default();
    rule.file = std::path::absolute("/rules/shelve.toml").unwrap();
    rule.text = "action = \"load\"\nselection = \"titolo:alba\"\n".into();
    node.add_rule(rule).await.unwrap();
    node.run_rule("shelve", false).await.unwrap();
    node.stop().await;
}

/// The stopped home of a hub that has some of everything.
fn write_home(sandbox: &Sandbox) -> PathBuf {
    let mut hub = sandbox.home("acme");
    let mut studio = sandbox.home("studio");
    let home = hub.home.clone();
    hub.json(&with_config(&["init", "acme", "--network", "films"], &["lease=1h"]));
    start_long_lived(&mut hub, Role::Hub, &home);
    studio.json(&with_config(&["join", &hub.invite("studio", "leaf")], &[]));
    start_long_lived(&mut studio, Role::Leaf, &home);

    let grant = "play,price=2.99,currency=EUR";
    hub.publish(&[&sandbox.write("tide.txt", "low"), "--id", OWN, "--set", "title=Tide"]);
    hub.publish(&[&sandbox.write("tide.txt", "high"), "--id", OWN, "--grant", grant]);
    hub.publish(&["--id", WITHDRAWN, "--set", "title=Withdrawn"]);
    hub.json(&["unpublish", WITHDRAWN]);
    studio.publish(&["--set", "title=Leased"]);
    hub.json(&["follow", "studio"]);
    hub.json(&["follow", "--query", "creator:bach", "--download"]);
    sandbox.write("alba/reel.txt", "frames");
    sandbox.write("alba/notes/credits.txt", "nobody");
    studio.publish(&[&sandbox.path("alba"), "--id", FETCHED, "--set", "titolo=Alba"]);
    wait("it is news", || each(&hub.json(&["news"]), "axoid") == json!([FETCHED]));
    hub.json(&["get", FETCHED, "--no-follow"]);
    let table = sandbox.write("studio.toml", "[fields]\ntitolo = \"subject\"\n");
    hub.json(&["mapping", "add", &table, "--publisher", "studio"]);
    let owner = ApiClient::owner(&hub);
    owner
        .call("POST operators", json!({ "name": "ana", "access": "read", "password": PASSWORD }))
        .json();
    owner.call("POST saved-queries", json!({ "name": "Tides", "query": "tide" })).json();
    studio.stop();
    hub.stop();
    add_rule(&home);

    // Deleted rows, such as the events of a download, would still be in the file.
    execute(&hub, "VACUUM", || {});
    for name in ["addresses.json", "api.token", "lock"] {
        fs::remove_file(home.join(name)).unwrap();
    }
    home
}

fn copy(from: &Path, to: &Path) {
    for (path, bytes) in tree(from) {
        fs::create_dir_all(to.join(&path).parent().unwrap()).unwrap();
        fs::write(to.join(path), bytes).unwrap();
    }
}

fn assert_opens_whole(home: &Path) {
    let sandbox = Sandbox::new();
    let mut hub = sandbox.home("acme");
    copy(home, &hub.home);
    hub.start();
    let search =
        |query, source| hub.json(&["search", query, "--source", source, "--sort", "title"]);

    assert_eq!(titles(&search("*", "network")), ["alba", "Leased", "Tide"]);
    assert_eq!(titles(&search("grant(action=play AND price<3)", "published")), ["Tide"]);
    assert_eq!(each(&hub.json(&["show", OWN])["versions"], "version"), json!([2, 1]));
    assert_eq!(hub.json(&["show", WITHDRAWN])["withdrawn"], true);
    assert_eq!(titles(&search("titolo:alba", "inbox")), ["alba"]);
    assert_eq!(titles(&search("subject:alba", "library")), ["alba"]);
    let tables = hub.json(&["mapping", "list"]);
    assert_eq!([&tables[0]["objects"], &tables[0]["outdated"]], [1, 0]);
    let follows = hub.json(&["follow"]);
    assert_eq!(each(&follows, "publisher"), json!(["studio", null]));
    assert_eq!(each(&follows, "query"), json!([null, "creator:bach"]));
    assert_eq!(each(&follows, "download"), json!([false, true]));
    assert_eq!(each(&hub.json(&["news"]), "axoid"), json!([FETCHED]));
    assert_eq!(each(&hub.json(&["rule", "list"]), "state"), json!(["idle"]));
    assert_eq!(hub.json(&["rule", "log", "shelve"])[0]["steps"][0]["outcome"], "loaded");
    hub.json(&["rule", "run", "shelve"]);
    assert_eq!(each(&hub.json(&["members"]), "name"), json!(["acme", "studio"]));
    if !home.ends_with("0.1.0-schema-5") {
        let owner = ApiClient::owner(&hub);
        owner.call("POST /sign-in", json!({ "name": "ana", "password": PASSWORD })).json();
        assert_eq!(each(&owner.ask("GET saved-queries").json(), "query"), json!(["tide"]));
    }

    let viewer = sandbox.join(&hub, "viewer", "consumer", &[]);
    assert_eq!(viewer.fetch(&[OWN, "--version", "1"]), b"low");
    let fetched = tree(viewer.json(&["get", FETCHED])["path"].as_str().unwrap());
    assert_eq!(Vec::from_iter(fetched.into_values()), [b"nobody", b"frames"]);
    let verified = verify(&hub, 0);
    assert_eq!((&verified["contents"], &verified["flaws"]), (&json!(3), &json!([])));
    assert_eq!(hub.json(&["publish", "--id", OWN, "--set", "title=Ebb"])["version"], 3);

    // The leaf's records are held under a lease, which can end.
    hub.stop();
    hub.start_with(&["-c", "lease=2s"]);
    wait("the lease has ended", || hub.log().contains("lease of studio has ended"));
    hub.await_hits("leased", 0);
}

#[test]
fn a_home_of_this_release_opens_whole_elsewhere_and_names_no_path() {
    let sandbox = Sandbox::new();
    let home = write_home(&sandbox);
    let here = sandbox.path("");
    for (path, bytes) in tree(&home) {
        assert!(!String::from_utf8_lossy(&bytes).contains(&here), "{}", path.display());
    }
    assert_opens_whole(&home);
    if let Some(dir) = std::env::var_os("AXEP_KEEP_HOME").map(PathBuf::from) {
        assert!(!dir.exists(), "the home of a release is never written again");
        copy(&home, &dir);
    }
}

#[test]
fn the_home_of_every_release_opens_whole() {
    let homes = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/homes").read_dir().unwrap();
    let homes = Vec::from_iter(homes.map(|entry| entry.unwrap().path()).filter(|p| p.is_dir()));
    assert!(!homes.is_empty());
    homes.iter().for_each(|home| assert_opens_whole(home));
}
