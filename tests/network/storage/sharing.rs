//! A file is stored once, however many versions and objects have it.

use super::*;

const FRAME: usize = 150_000;
const FRAMES: u64 = 80;
const REEL: u64 = FRAME as u64 * FRAMES;

fn write_reel(sandbox: &Sandbox, name: &str) -> String {
    for frame in 0..FRAMES {
        sandbox.write(&format!("{name}/{frame:03}.dpx"), random_bytes(frame, FRAME));
    }
    sandbox.path(name)
}

#[test]
fn a_fix_of_three_frames_and_a_second_object_take_the_space_of_those_frames_at_each_end() {
    let sandbox = Sandbox::new();
    let (mut hub, mut viewer) = pair(&sandbox, &[]);
    let reel = write_reel(&sandbox, "reel");
    let first = tree(&reel);
    let axoid = hub.publish(&[&reel]);
    viewer.json(&["get", &axoid]);
    for frame in 40..43 {
        sandbox.write(&format!("reel/{frame:03}.dpx"), random_bytes(100 + frame, FRAME));
    }
    hub.publish(&[&reel, "--id", &axoid]);
    let fixed = viewer.json(&["get", &axoid, "--out", &sandbox.path("out")]);
    assert_eq!(fixed["downloaded_bytes"], 3 * FRAME);
    let again = hub.publish(&[&write_reel(&sandbox, "again")]);
    viewer.json(&["get", &again]);
    for node in [&hub, &viewer] {
        assert!((REEL..REEL * 105 / 100).contains(&stored(node)), "{}", stored(node));
    }

    // The user's copy is theirs to edit, and a backup and a move keep each file once.
    let copy = fs::metadata(sandbox.path("out/reel/000.dpx")).unwrap();
    assert!(copy.nlink() == 1 && !copy.permissions().readonly());
    hub.json(&["backup", &sandbox.path("backup")]);
    assert!(disk_use(sandbox.path("backup/published")) < REEL * 105 / 100);
    hub.json(&["unpublish", &again, "--delete"]);
    viewer.json(&["cancel", &again, "--delete"]);
    hub.stop();
    viewer.kill();
    viewer.start();
    assert_eq!(viewer.json(&["verify"])["flaws"], json!([]));
    hub.start();
    assert_eq!(hub.json(&["verify"])["flaws"], json!([]));
    let other = sandbox.join(&hub, "other", "consumer", &[]);
    assert!(tree(text(&other.json(&["get", &axoid, "--version", "1"])["path"])) == first);
}

#[test]
fn small_files_with_other_times_and_files_with_another_executable_bit_stay_apart() {
    let sandbox = Sandbox::new();
    let (hub, viewer) = pair(&sandbox, &[]);
    for (name, size, time) in
        [("a", 10, 1000), ("b", 10, 2000), ("data", FRAME, 3000), ("tool", FRAME, 3000)]
    {
        set_modified(sandbox.write(&format!("kit/{name}"), vec![7; size]), time);
    }
    fs::set_permissions(sandbox.path("kit/tool"), fs::Permissions::from_mode(0o755)).unwrap();
    let got = viewer.json(&["get", &hub.publish(&[&sandbox.path("kit")])]);
    let found = ["a", "b", "data", "tool"].map(|name| {
        let file = fs::metadata(Path::new(text(&got["path"])).join(name)).unwrap();
        (file.nlink(), file.mtime(), file.mode() & 0o100 != 0)
    });
    assert_eq!(found, [(1, 1000, false), (1, 2000, false), (1, 3000, false), (1, 3000, true)]);
}

#[test]
fn damage_to_a_shared_file_is_repaired_in_every_object_and_spreads_to_no_new_one() {
    let sandbox = Sandbox::new();
    let (hub, viewer) = pair(&sandbox, &[]);
    let film = random_bytes(1, 1 << 20);
    let get = |name: &str| viewer.json(&["get", &hub.publish(&[&sandbox.write(name, &film)])]);
    let mut copies = vec![get("one"), get("two")];
    let shared = text(&copies[0]["path"]);
    assert!(fs::metadata(shared).unwrap().permissions().readonly());
    fs::set_permissions(shared, fs::Permissions::from_mode(0o644)).unwrap();
    fs::write(shared, [b"rot", &film[3..]].concat()).unwrap();
    fs::set_permissions(shared, fs::Permissions::from_mode(0o444)).unwrap();

    copies.push(get("three"));
    assert!(fs::read(text(&copies[2]["path"])).unwrap() == film);
    assert_eq!(each(&viewer.json(&["verify"])["flaws"], "mended"), json!([true, true]));
    assert!(copies.iter().all(|copy| fs::read(text(&copy["path"])).unwrap() == film));
    assert!(stored(&viewer) < 1_100_000);
}

/// Gives each stored file an inode and a time of its own, as an earlier release has left them.
fn separate_copies(node: &Node) {
    let files = tree(node.home.join("published"));
    for ((path, bytes), time) in files.into_iter().zip(1000..) {
        let path = node.home.join("published").join(path);
        fs::remove_file(&path).unwrap();
        fs::write(&path, bytes).unwrap();
        set_modified(&path, time);
    }
}

#[test]
fn separate_copies_are_linked_after_a_start_and_kills_meanwhile_lose_nothing() {
    let sandbox = Sandbox::new();
    let (mut hub, viewer) = pair(&sandbox, &[]);
    let reels = Vec::from_iter((0..8).map(|number| write_reel(&sandbox, &format!("reel{number}"))));
    let axoids = Vec::from_iter(reels.iter().map(|reel| hub.publish(&[reel])));
    hub.stop();
    separate_copies(&hub);
    let published = hub.home.join("published");
    let mut interruptions = 0;
    for _ in 0..3 {
        let before = disk_use(&published);
        hub.start();
        let start = std::time::Instant::now();
        while before > 2 * REEL && disk_use(&published) >= before {
            assert!(start.elapsed() < crate::harness::test_timeout(), "nothing was linked");
        }
        hub.kill();
        interruptions += u32::from(disk_use(&published) > 2 * REEL);
    }
    assert!(interruptions > 0, "no kill came in the middle");

    hub.start();
    wait("each file is there once", || disk_use(&published) < REEL * 105 / 100);
    viewer.await_hits("*", axoids.len());
    for (axoid, reel) in axoids.iter().zip(&reels) {
        assert!(tree(text(&viewer.json(&["get", axoid])["path"])) == tree(reel));
    }
    assert_eq!(hub.json(&["verify"])["flaws"], json!([]));
    assert_eq!(tree(&published).len(), 8 * FRAMES as usize);
}
