//! A hub, a leaf and a downloader at work, one of which is killed in each round.
//!
//! A seed decides the commands, the victims and the delays. Whatever a command has acknowledged has
//! to be there afterwards. One that was cut short may have taken effect or not, but not in part.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use serde_json::Value;

use crate::harness::{Node, Sandbox, random_bytes, wait};

const NAMES: [&str; 3] = ["hub", "studio", "viewer"];

/// The objects of each publisher, and the follows and the rules of each node.
const PLACES: usize = 6;
const LARGEST_FILE: usize = 1 << 20;
const LONGEST_ROUND_MS: u64 = 900;

/// How often each thing has happened.
pub type Counts = BTreeMap<&'static str, u64>;

/// What a node has under a name: an object's version, or 1 for a follow or a rule.
type State = BTreeMap<String, u64>;

/// A command that changes one name of a [`State`].
struct Change {
    name: String,
    is_removal: bool,
    /// What the name stands for now, if the command was acknowledged.
    outcome: Option<Option<u64>>,
}

/// A download that was acknowledged.
struct AckedDownload {
    axoid: String,
    version: u64,
    name: String,
}

struct Cluster {
    sandbox: Sandbox,
    /// Every file is a stretch of this, and is named after it.
    reel: Vec<u8>,
    is_over: AtomicBool,
}

/// Runs so many rounds, and panics at the first thing that is lost, damaged or left behind.
pub fn run(seed: u64, rounds: usize) -> Counts {
    let reel = random_bytes(seed, LARGEST_FILE * 2);
    let cluster = Cluster { sandbox: Sandbox::new(), reel, is_over: AtomicBool::new(false) };
    let config = ["keep.published=1", "keep.inbox=1", "limits.download=3MiB"];
    let hub = cluster.sandbox.found("hub", &config);
    let studio = cluster.sandbox.join(&hub, "studio", "leaf", &config);
    let viewer = cluster.sandbox.join(&hub, "viewer", "consumer", &config);
    let mut nodes = [hub, studio, viewer];
    let mut rng = StdRng::seed_from_u64(seed);
    for (publisher, node) in nodes[..2].iter().enumerate() {
        for place in 0..PLACES {
            let file = cluster.new_file(&mut rng);
            node.publish(&[&file, "--id", &axoid(publisher, place)]);
        }
    }
    let mut counts = Counts::new();
    let first = rng.random_range(0..3);
    for round in 0..rounds {
        eprintln!("seed {seed}, round {round}");
        // In turn at first, so that a short run spares none.
        let victim = if round < 3 { (first + round) % 3 } else { rng.random_range(0..3) };
        cluster.round(&mut nodes, round, victim, &mut rng, &mut counts);
    }
    for node in &nodes {
        assert_eq!(node.json(&["verify"])["flaws"], Value::Array(Vec::new()), "{}", node.name);
    }
    counts
}

fn axoid(publisher: usize, place: usize) -> String {
    format!("urn:axmedis:00000:obj:{publisher}{place}000000-0000-4000-8000-000000000000")
}

fn items(list: Value) -> Vec<Value> {
    list.as_array().unwrap().clone()
}

fn text(value: &Value) -> String {
    value.as_str().unwrap().to_owned()
}

fn versions(hits: Value) -> State {
    items(hits).iter().map(|hit| (text(&hit["axoid"]), hit["version"].as_u64().unwrap())).collect()
}

fn state(node: &Node) -> State {
    let mut state = versions(node.json(&["list"]));
    let follows = items(node.json(&["follow"])).into_iter().map(|one| one["query"].clone());
    let rules = items(node.json(&["rule", "list"])).into_iter().map(|one| one["name"].clone());
    state.extend(follows.chain(rules).filter(Value::is_string).map(|name| (text(&name), 1)));
    state
}

fn listing(dir: &Path) -> BTreeSet<PathBuf> {
    fs::read_dir(dir).into_iter().flatten().map(|entry| entry.unwrap().path()).collect()
}

/// Asserts that `after` is `before` with all acknowledged changes, and at most the others.
fn assert_kept(who: &str, before: &State, changes: &[Change], after: &State) {
    let changed = changes.iter().map(|change| &change.name);
    for name in BTreeSet::from_iter(before.keys().chain(after.keys()).chain(changed)) {
        let mut sure = before.get(name).copied();
        let mut unsure = Vec::new();
        for change in changes.iter().filter(|change| change.name == *name) {
            match change.outcome {
                Some(outcome) => (sure, unsure) = (outcome, Vec::new()),
                None => unsure.push(change.is_removal),
            }
        }
        let found = after.get(name).copied();
        let is_explained = match found {
            None => unsure.contains(&true),
            Some(_) => unsure.contains(&false) && found > sure,
        };
        assert!(found == sure || is_explained, "{who} has {found:?} for {name}, and not {sure:?}");
    }
}

impl Cluster {
    fn round(
        &self,
        nodes: &mut [Node; 3],
        round: usize,
        victim: usize,
        rng: &mut StdRng,
        counts: &mut Counts,
    ) {
        let before = nodes.each_ref().map(state);
        // Half of the objects change, and the others are downloaded.
        let half = |publisher, parity| {
            Vec::from_iter((0..PLACES).filter(|p| p % 2 == parity).map(|p| axoid(publisher, p)))
        };
        let mut steady = [half(0, 1 - round % 2), half(1, 1 - round % 2)].concat();
        steady.retain(|axoid| before.iter().any(|state| state.contains_key(axoid)));
        let mut count = |what, more: usize| *counts.entry(what).or_default() += more as u64;
        let mut fork = || StdRng::seed_from_u64(rng.random());
        self.is_over.store(false, Ordering::SeqCst);

        let (changes, downloads) = std::thread::scope(|scope| {
            let changers = [0, 1, 2].map(|number| {
                let objects = if number < 2 { half(number, round % 2) } else { Vec::new() };
                let node = self.sandbox.home(NAMES[number]);
                let rng = fork();
                scope.spawn(move || self.keep_changing(&node, &objects, rng))
            });
            let viewer = self.sandbox.home("viewer");
            let choices = fork();
            let downloader = scope.spawn(move || self.keep_getting(&viewer, &steady, choices));
            let mut rng = fork();
            std::thread::sleep(Duration::from_millis(rng.random_range(0..LONGEST_ROUND_MS)));
            nodes[victim].kill();
            self.is_over.store(true, Ordering::SeqCst);
            count(["kills of the hub", "kills of the leaf", "kills of the downloader"][victim], 1);
            count(
                "downloads cut short",
                listing(&nodes[2].home.join("partial")).len() * (victim / 2),
            );
            if rng.random_bool(0.3) {
                let mut run = nodes[victim].command(&["run"]);
                let mut starting = run.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
                std::thread::sleep(Duration::from_millis(rng.random_range(0..80)));
                assert_eq!(starting.try_wait().unwrap(), None, "{} does not start", NAMES[victim]);
                starting.kill().and_then(|()| starting.wait()).unwrap();
                count("further kills while starting", 1);
            }
            nodes[victim].start();
            self.assert_consistent(&nodes[victim]);
            (changers.map(|changer| changer.join().unwrap()), downloader.join().unwrap())
        });

        let after = nodes.each_ref().map(state);
        for (number, changes) in changes.iter().enumerate() {
            assert_kept(NAMES[number], &before[number], changes, &after[number]);
            let acknowledged = changes.iter().filter(|change| change.outcome.is_some()).count();
            count("changes acknowledged", acknowledged);
            count("changes cut short", changes.len() - acknowledged);
        }
        count("downloads acknowledged", downloads.len());
        self.settle(nodes, &after, &downloads);
    }

    fn new_file(&self, rng: &mut StdRng) -> String {
        let start = rng.random_range(0..LARGEST_FILE);
        let length = rng.random_range(1..LARGEST_FILE);
        self.sandbox.write(&format!("files/{start}-{length}"), &self.reel[start..][..length])
    }

    /// Publishes, withdraws, follows and adds rules until the round is over.
    fn keep_changing(&self, node: &Node, objects: &[String], mut rng: StdRng) -> Vec<Change> {
        let mut changes = Vec::new();
        while !self.is_over.load(Ordering::SeqCst) {
            let place = rng.random_range(0..PLACES);
            let is_removal = rng.random_bool(0.2);
            let query = format!("title:word{place}");
            let rule = format!("rule{place}");
            let object = if rng.random_bool(0.7) { objects.choose(&mut rng) } else { None };
            let (name, output) = match (object, rng.random_bool(0.5), is_removal) {
                (Some(id), _, true) => (id, node.run(&["unpublish", id, "--delete", "--json"])),
                (Some(id), _, false) => {
                    (id, node.run(&["publish", &self.new_file(&mut rng), "--id", id, "--json"]))
                }
                (None, true, true) => {
                    (&query, node.run(&["unfollow", "--query", &query, "--json"]))
                }
                (None, true, false) => (&query, node.run(&["follow", "--query", &query, "--json"])),
                (None, false, true) => (&rule, node.run(&["rule", "remove", &rule, "--json"])),
                (None, false, false) => {
                    let file = format!("files/{}/{rule}.toml", node.name);
                    let file = self.sandbox.write(&file, "action = 'load'\nselection = 'nothing'");
                    (&rule, node.run(&["rule", "add", &file, "--replace", "--json"]))
                }
            };
            match (output.code, output.json()) {
                (0, result) => {
                    let outcome = (!is_removal).then(|| result["version"].as_u64().unwrap_or(1));
                    changes.push(Change { name: name.clone(), is_removal, outcome: Some(outcome) });
                }
                (_, failure) if failure["kind"] == "not-found" && is_removal => {}
                (_, failure) => {
                    assert_eq!(failure["kind"], "unavailable", "{output:?}");
                    changes.push(Change { name: name.clone(), is_removal, outcome: None });
                }
            }
        }
        changes
    }

    /// Starts downloads until the round is over, and gives the acknowledged ones.
    fn keep_getting(
        &self,
        viewer: &Node,
        objects: &[String],
        mut rng: StdRng,
    ) -> Vec<AckedDownload> {
        let mut promised = Vec::new();
        while !self.is_over.load(Ordering::SeqCst)
            && let Some(axoid) = objects.choose(&mut rng)
        {
            let out = self.sandbox.path("out");
            let output = viewer.run(&["get", axoid, "--out", &out, "--detach", "--json"]);
            if output.code == 0 {
                let transfer = output.json();
                let version = transfer["version"].as_u64().unwrap();
                let name = text(&transfer["name"]);
                promised.push(AckedDownload { axoid: axoid.clone(), version, name });
            }
            std::thread::sleep(Duration::from_millis(rng.random_range(0..100)));
        }
        promised
    }

    /// Asserts that the file is all that its name says, unless it has just been pruned.
    fn assert_intact(&self, path: &Path) {
        let (start, length) = path.file_name().unwrap().to_str().unwrap().split_once('-').unwrap();
        let expected = &self.reel[start.parse().unwrap()..][..length.parse().unwrap()];
        let is_whole = fs::read(path).ok().is_none_or(|bytes| bytes == expected);
        assert!(is_whole, "{} is damaged", path.display());
    }

    /// Asserts that all which a node calls complete is so, and gives those files.
    fn assert_consistent(&self, node: &Node) -> Vec<PathBuf> {
        let mut complete = Vec::new();
        for transfer in items(node.json(&["transfers"])) {
            let has_failed = transfer["state"] == "failed" && transfer["replaced_by"].is_null();
            assert!(!has_failed, "{}: {transfer}", node.name);
            let held = |path: &str| {
                if path.starts_with(&self.sandbox.path("out")) {
                    node.home
                        .join("inbox")
                        .join(text(&transfer["info_hash"]))
                        .join(text(&transfer["name"]))
                } else {
                    path.into()
                }
            };
            complete.extend(transfer["path"].as_str().map(held));
        }
        complete.iter().for_each(|path| self.assert_intact(path));
        complete
    }

    /// Waits until the network has caught up by itself, and asserts that nothing is left lying.
    fn settle(&self, nodes: &[Node; 3], states: &[State; 3], downloads: &[AckedDownload]) {
        let mut published = State::from_iter(states.iter().flat_map(State::clone));
        published.retain(|name, _| name.starts_with("urn:"));
        wait("the network has all that is published", || {
            let output = nodes[2].run(&["search", "*", "--json"]);
            output.code == 0 && versions(output.json()["hits"].clone()) == published
        });
        wait("all downloads have ended", || {
            let ended =
                |one: &Value| ["seeding", "failed", "withdrawn"].contains(&&*text(&one["state"]));
            items(nodes[2].json(&["transfers"])).iter().all(ended)
        });
        let out = listing(self.sandbox.path("out").as_ref());
        let is_out = |name: &str| out.contains(&Path::new(&self.sandbox.path("out")).join(name));
        for AckedDownload { axoid, version, name } in
            downloads.iter().filter(|one| !is_out(&one.name))
        {
            // Without a hub, `get` takes the version that is held. The newest may stand in for that.
            let newest = nodes[2].json(&["show", axoid]);
            let path = if published[axoid] > *version { newest["path"].as_str() } else { None };
            let stand_in = path.and_then(|path| Path::new(path).file_name()?.to_str());
            assert!(stand_in.is_some_and(is_out), "the download of {name} is lost: {newest}");
        }
        for path in &out {
            assert!(path.is_file(), "{} is left behind", path.display());
            self.assert_intact(path);
        }

        for (number, node) in nodes.iter().enumerate() {
            let complete = self.assert_consistent(node);
            assert_eq!(complete.iter().find(|path| !path.is_file()), None, "it is called complete");
            let own = Vec::from_iter((0..PLACES).map(|place| axoid(number, place)));
            let (live, withdrawn): (Vec<_>, Vec<_>) =
                own.iter().partition(|axoid| published.contains_key(*axoid));
            if number < 2 {
                assert_eq!(complete.len(), live.len(), "{} seeds {complete:?}", node.name);
                // A withdrawal that was cut short may not have got as far as the files.
                for axoid in withdrawn {
                    node.json(&["unpublish", axoid, "--delete"]);
                }
            }
            let folders = ["published", "inbox", "partial", "staging", "doubts"];
            wait(&format!("{} had no folder but those that it seeds", node.name), || {
                let name = |path: &Path| path.file_name().unwrap().to_owned();
                let found = folders.iter().flat_map(|folder| listing(&node.home.join(folder)));
                let mut found = Vec::from_iter(found.map(|path| name(&path)));
                let seeded = items(node.json(&["transfers"])).into_iter();
                let seeded = seeded.filter(|one| one["replaced_by"].is_null());
                let seeded = BTreeSet::from_iter(seeded.map(|one| text(&one["info_hash"])));
                found.sort();
                found.iter().eq(seeded.iter().map(String::as_str))
            });
        }
        for dir in ["out", "files"] {
            let _ = fs::remove_dir_all(self.sandbox.path(dir));
        }
    }
}
