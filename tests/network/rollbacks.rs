//! Two hubs and a leaf that publish, restrict and withdraw. In each round one of them is killed, and
//! may come back from an older copy of its home or from a backup.
//!
//! Once a withdrawal or a restriction is on both hubs, no complete search by the excluded
//! member may find the object again, and that member may never download it.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use rand::rngs::StdRng;
use rand::seq::IteratorRandom;
use rand::{RngExt, SeedableRng};
use serde_json::Value;

use crate::crashes::Counts;
use crate::harness::{Node, ON_SQLITE, Output, Sandbox, each, strings, wait};

const PUBLISHERS: [&str; 3] = ["north", "south", "studio"];

/// How many objects of each publisher the viewer may see at a time.
const VISIBLE: usize = 3;
const LONGEST_ROUND_MS: u64 = 500;

/// Copies a home whose node is not running.
pub fn copy_home(from: &Path, to: &Path) {
    let _ = fs::remove_dir_all(to);
    for entry in walkdir::WalkDir::new(from) {
        let entry = entry.unwrap();
        let copy = to.join(entry.path().strip_prefix(from).unwrap());
        if entry.file_type().is_dir() {
            fs::create_dir(copy).unwrap();
        } else {
            fs::copy(entry.path(), copy).unwrap();
        }
    }
}

#[derive(Default)]
struct Objects {
    /// Those that are known to be published, and that no command has tried to close.
    visible: BTreeSet<String>,
    /// Those whose last command was cut short, or has not reached both hubs.
    uncertain: BTreeSet<String>,
    /// Those that are withdrawn, or restricted to others than the viewer.
    closed: Vec<String>,
}

struct Cluster {
    sandbox: Sandbox,
    objects: [Mutex<Objects>; 3],
    counts: Mutex<Counts>,
    is_over: AtomicBool,
}

/// Runs so many rounds, and panics at the first object that comes back or is lost.
pub fn run(seed: u64, rounds: usize) -> Counts {
    let cluster = Cluster {
        sandbox: Sandbox::new(),
        objects: Default::default(),
        counts: Mutex::default(),
        is_over: AtomicBool::new(false),
    };
    let sandbox = &cluster.sandbox;
    let north = sandbox.found("north", &[ON_SQLITE]);
    let south = sandbox.join(&north, "south", "hub", &[ON_SQLITE]);
    let studio = sandbox.attach(&north, "studio", "leaf", &[&north, &south], &[ON_SQLITE]);
    let viewer = sandbox.attach(&north, "viewer", "consumer", &[&north, &south], &[]);
    let mut nodes = [north, south, studio];
    let mut rng = StdRng::seed_from_u64(seed);
    for node in &mut nodes {
        wait("it is linked", || !node.hubs().is_empty());
        node.stop();
        cluster.save(node);
        node.start();
    }
    for round in 0..rounds {
        eprintln!("seed {seed}, round {round}");
        // In turn at first, so that a short run has every kind of node come back in every way.
        let victim = if round < 6 { round % 3 } else { rng.random_range(0..3) };
        let way = if round < 6 { round / 3 } else { rng.random_range(0..4) };
        cluster.round(&mut nodes, &viewer, victim, way, &mut rng);
    }
    cluster.counts.into_inner().unwrap()
}

fn hits(output: &Output) -> BTreeSet<String> {
    strings(&each(&output.json()["hits"], "axoid")).into_iter().map(str::to_owned).collect()
}

impl Cluster {
    fn count(&self, what: &'static str) {
        *self.counts.lock().unwrap().entry(what).or_default() += 1;
    }

    fn closed(&self) -> Vec<String> {
        self.objects.iter().flat_map(|objects| objects.lock().unwrap().closed.clone()).collect()
    }

    /// Makes a plain copy and a backup of a home.
    fn save(&self, node: &Node) {
        copy_home(&node.home, &node.home.with_extension("copy"));
        let backup = node.home.with_extension("backup");
        let _ = fs::remove_dir_all(&backup);
        node.json(&["backup", backup.to_str().unwrap(), "--no-content"]);
    }

    fn round(
        &self,
        nodes: &mut [Node; 3],
        viewer: &Node,
        victim: usize,
        way: usize,
        rng: &mut StdRng,
    ) {
        self.is_over.store(false, Ordering::SeqCst);
        let is_settled = AtomicBool::new(false);
        let mut fork = || StdRng::seed_from_u64(rng.random());
        std::thread::scope(|scope| {
            let changers = [0, 1, 2].map(|publisher| {
                let rng = fork();
                scope.spawn(move || self.keep_changing(publisher, rng))
            });
            let searcher = scope.spawn(|| {
                let start = std::time::Instant::now();
                while !is_settled.load(Ordering::SeqCst)
                    && start.elapsed() < Duration::from_secs(60)
                {
                    self.search(viewer);
                    std::thread::sleep(Duration::from_millis(20));
                }
            });
            let mut rng = fork();
            std::thread::sleep(Duration::from_millis(rng.random_range(0..LONGEST_ROUND_MS)));
            let node = &mut nodes[victim];
            node.kill();
            self.is_over.store(true, Ordering::SeqCst);
            self.count("kills");
            self.bring_back(node, way, &mut rng);
            changers.into_iter().for_each(|changer| changer.join().unwrap());
            let recent = self.objects[victim]
                .lock()
                .unwrap()
                .closed
                .iter()
                .rev()
                .take(9)
                .choose(&mut rng)
                .cloned();
            if let Some(axoid) = recent {
                let get = viewer.run(&["get", &axoid, "--timeout", "1s"]);
                assert_ne!(get.code, 0, "the viewer has downloaded {axoid}: {get:?}");
                self.count("downloads refused");
            }
            self.settle(nodes, viewer, victim);
            is_settled.store(true, Ordering::SeqCst);
            searcher.join().unwrap();
        });
    }

    fn bring_back(&self, node: &mut Node, way: usize, rng: &mut StdRng) {
        match way {
            0 => {
                copy_home(&node.home.with_extension("copy"), &node.home);
                self.count("rollbacks to a plain copy");
            }
            1 => {
                fs::remove_dir_all(&node.home).unwrap();
                node.json(&["restore", node.home.with_extension("backup").to_str().unwrap()]);
                self.count("restores");
            }
            _ if rng.random_bool(0.5) => self.save(node),
            _ => {}
        }
        node.start();
    }

    /// Publishes objects and closes them again, until the round is over.
    fn keep_changing(&self, publisher: usize, mut rng: StdRng) {
        let node = self.sandbox.home(PUBLISHERS[publisher]);
        let objects = || self.objects[publisher].lock().unwrap();
        // What only one hub and the leaf know shows again after a rollback of that hub, until the
        // leaf has linked to it.
        let is_safe = |output: &Output| {
            output.code == 0
                && output.json()["delivery"]["hubs"].as_array().map(Vec::len) == Some(2)
        };
        while !self.is_over.load(Ordering::SeqCst) {
            let next = {
                let Objects { visible, uncertain, .. } = &mut *objects();
                if uncertain.is_empty() && visible.len() >= VISIBLE {
                    uncertain.extend(visible.pop_first());
                }
                uncertain.pop_first()
            };
            let Some(axoid) = next else {
                let axoid = format!(
                    "urn:axmedis:00000:obj:{}",
                    uuid::Builder::from_random_bytes(rng.random()).into_uuid()
                );
                let file = self.sandbox.write(&format!("{}.mkv", node.name), &axoid);
                let mut args = vec!["publish", &file, "--id", &axoid, "--json"];
                if rng.random_bool(0.5) {
                    args.extend(["--to", "north", "--to", "viewer"]);
                }
                let is_published = is_safe(&node.run(&args));
                let Objects { visible, uncertain, .. } = &mut *objects();
                if is_published { visible } else { uncertain }.insert(axoid);
                continue;
            };
            let (args, what): (&[_], _) = if rng.random_bool(0.7) {
                (&["unpublish", &axoid, "--delete", "--json"], "withdrawals")
            } else {
                (&["publish", "--id", &axoid, "--to", "north", "--json"], "readers dropped")
            };
            let output = node.run(args);
            if is_safe(&output) {
                objects().closed.push(axoid);
                self.count(what);
            } else if output.json()["kind"] != "not-found" {
                objects().uncertain.insert(axoid);
            }
        }
    }

    /// Searches as the viewer, and returns the hits if they are complete.
    fn search(&self, viewer: &Node) -> Option<BTreeSet<String>> {
        let closed = self.closed();
        let output = viewer.run(&["search", "*", "--all", "--json"]);
        if output.code != 0 {
            self.count("searches that said that they were incomplete");
            return None;
        }
        self.count("complete searches");
        let found = hits(&output);
        let returned = Vec::from_iter(closed.iter().filter(|axoid| found.contains(*axoid)));
        assert!(returned.is_empty(), "{returned:?} came back: {output:?}");
        Some(found)
    }

    /// Waits until the victim has all that it had published, and nothing that it had closed.
    fn settle(&self, nodes: &[Node; 3], viewer: &Node, victim: usize) {
        let visible =
            self.objects.iter().flat_map(|objects| objects.lock().unwrap().visible.clone());
        let visible = BTreeSet::from_iter(visible);
        let objects = || self.objects[victim].lock().unwrap();
        wait("the publisher has taken back its records", || {
            let list = nodes[victim].json(&["list"]);
            let is_for_viewer = |hit: &&Value| {
                hit["to"].as_array().is_none_or(|to| to.is_empty() || to.contains(&"viewer".into()))
            };
            let shown = list.as_array().unwrap().iter().filter(is_for_viewer);
            let shown = BTreeSet::from_iter(shown.map(|hit| hit["axoid"].as_str().unwrap()));
            let Objects { visible, closed, .. } = &*objects();
            visible.iter().all(|axoid| shown.contains(&**axoid))
                && !closed.iter().any(|axoid| shown.contains(&**axoid))
        });
        // Only one node at a time loses data: the next round waits until all have this one's again.
        wait("every hub has all that is published", || {
            nodes[..2].iter().all(|hub| {
                let found = hub.run(&["search", "*", "--all", "--json"]);
                let is_on_both = |hit: &Value| hit["hubs"].as_array().unwrap().len() == 2;
                found.code == 0 && found.json()["hits"].as_array().unwrap().iter().all(is_on_both)
            })
        });
        wait("the viewer finds all that is for it", || {
            self.search(viewer).is_some_and(|found| found.is_superset(&visible))
        });
    }
}
