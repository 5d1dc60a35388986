//! Rules that publish.

use std::io::Write;
use std::sync::atomic::{AtomicBool, Ordering};

use super::*;

const RULE: &str = "publish-folder";

fn watch(sandbox: &Sandbox, settings: &[&str]) -> Node {
    let hub = sandbox.found("acme", &[]);
    fs::create_dir_all(sandbox.path("drop")).unwrap();
    let file = example(sandbox, "publish-folder.toml");
    add_manual(&hub, &file, &[&["settle=0s"], settings].concat());
    hub
}

#[test]
fn only_new_and_changed_files_are_published_with_their_sidecars() {
    let sandbox = Sandbox::new();
    let hub = watch(&sandbox, &[]);
    sandbox.write("drop/a.mp4", "one");
    sandbox.write("drop/a.meta.toml", "title = 'Alba'\nsubject = ['sea', 'dawn']\nmedia = 'audio'");
    sandbox.write("drop/box/1.wav", "track");
    sandbox.write("drop/box.meta.json", "\u{feff}{\"title\": \"Box\", \"grants\": [\"copy\"]}");
    for litter in [".DS_Store", "Thumbs.db", "c.mp4.part", "~$notes.docx", "later.meta.toml"] {
        sandbox.write(&format!("drop/{litter}"), "x");
    }
    let plan = hub.json(&["rule", "run", RULE, "--dry-run"]);
    assert_eq!(steps(&plan), ["published a.mp4", "published box"]);
    assert!(collection(&hub, "published").is_empty() && log(&hub, RULE).is_empty());
    assert!(!Path::new(&sandbox.path("drop/.axep-folder")).exists());

    assert_eq!(steps(&run(&hub, RULE, 0)), steps(&plan));
    let before = collection(&hub, "network");
    let fields = json!({
        "title": ["Alba"], "subject": ["sea", "dawn"], "media": ["audio"], "status": ["released"],
        "format": ["video/mp4"],
    });
    assert_eq!(before[0]["metadata"], fields);
    assert_eq!(before[0]["grants"][0]["territory"], json!(["IT", "FR"]));
    assert_eq!(before[1]["grants"], json!([{ "action": "copy" }]));
    sandbox.write("drop/a.mp4", "one");
    let again = run(&hub, RULE, 0);
    assert_eq!((&again["done"], &again["unchanged"]), (&json!(0), &json!(2)));

    sandbox.write("drop/a.meta.toml", "title = 'Alba'\nidentifier = 'A1'");
    sandbox.write("drop/box/2.wav", "another");
    assert_eq!(steps(&run(&hub, RULE, 0)), steps(&plan));
    let after = collection(&hub, "network");
    assert_eq!(
        (after.len(), &after[0]["version"], &after[1]["version"]),
        (2, &json!(2), &json!(2))
    );
    assert_eq!(after[0]["info_hash"], before[0]["info_hash"]);
    assert_eq!(after[0]["metadata"]["subject"], Value::Null);
    assert_ne!(after[1]["info_hash"], before[1]["info_hash"]);
}

#[test]
fn a_rule_publishes_for_the_members_that_it_names_and_follows_a_change_of_them() {
    let sandbox = Sandbox::new();
    let hub = watch(&sandbox, &["to=['shop']"]);
    let [shop, baseline] = ["shop", "rival"].map(|name| sandbox.join(&hub, name, "consumer", &[]));
    sandbox.write("drop/a.mp4", "one");
    let axoid = run(&hub, RULE, 0)["steps"][0]["axoid"].clone();
    shop.await_hits("*", 1);
    assert_eq!(shop.fetch(&[axoid.as_str().unwrap()]), b"one");
    baseline.await_hits("*", 0);

    let file = example(&sandbox, "publish-folder.toml");
    // Leaving the key out shows the object to nobody new. Only the empty list does.
    for (to, version, shown) in [("to=", 1, 0), ("to=[]", 2, 1)] {
        let settings = [&MANUAL[..], &["settle=0s", to]].concat();
        let settings = settings.iter().flat_map(|setting| ["--set", setting]);
        hub.json(&Vec::from_iter(["rule", "add", &file, "--replace"].into_iter().chain(settings)));
        run(&hub, RULE, 0);
        assert_eq!(collection(&hub, "published")[0]["version"], version);
        baseline.await_hits("*", shown);
    }
    for (more, cause) in [("open=true", "cannot be open"), ("to=Big Shop", "members' names")] {
        let output = hub.run(&["rule", "add", &file, "--set", "to=shop", "--set", more]);
        assert!(output.code != 0 && output.err.contains(cause), "{output:?}");
    }
}

#[test]
fn a_file_is_left_alone_until_it_has_stopped_growing() {
    let sandbox = Sandbox::new();
    let hub = watch(&sandbox, &["settle=2s"]);
    let path = sandbox.write("drop/growing.mp4", "x");
    sandbox.write("drop/empty.mp4", "");
    sandbox.write("drop/whole.mp4", "all");
    let copying = AtomicBool::new(true);
    let during = std::thread::scope(|scope| {
        scope.spawn(|| {
            let mut file = fs::File::options().append(true).open(&path).unwrap();
            crate::harness::wait("the run had ended", || {
                file.write_all(b"more").unwrap();
                !copying.load(Ordering::Relaxed)
            });
        });
        let during = run(&hub, RULE, 0);
        copying.store(false, Ordering::Relaxed);
        during
    });
    assert_eq!(steps(&during), ["waiting empty.mp4", "waiting growing.mp4", "published whole.mp4"]);
    assert_eq!(steps(&run(&hub, RULE, 0)), ["waiting empty.mp4", "published growing.mp4"]);
    let hit = collection(&hub, "published").remove(0);
    assert_eq!((&hit["version"], held(&hub, &hit)), (&json!(1), fs::read(path).unwrap()));
}

#[test]
fn one_failing_file_stops_no_other_and_the_limit_leaves_the_rest_for_the_next_run() {
    let sandbox = Sandbox::new();
    let hub = watch(&sandbox, &["limit=2"]);
    for name in ["a", "b", "c", "d", "e"] {
        sandbox.write(&format!("drop/{name}"), name);
    }
    sandbox.write("drop/a.meta.toml", "title = 'A'\ngrants = ['play,price=free']");
    sandbox.write("drop/d.meta.toml", "identifier = 'X'");
    sandbox.write("drop/e.meta.xml", "<dc><identifier>X</identifier></dc>");
    let first = run(&hub, RULE, 3);
    assert_eq!(steps(&first), ["failed a", "failed e", "published b", "published c", "waiting d"]);
    assert_says(&first["steps"][0]["detail"], "a.meta.toml, line 2");
    assert_says(&first["steps"][1]["detail"], "same identifier");
    assert_eq!(log(&hub, RULE)[0]["steps"], first["steps"]);
    fs::remove_file(sandbox.path("drop/a.meta.toml")).unwrap();
    fs::remove_file(sandbox.path("drop/e")).unwrap();
    assert_eq!(steps(&run(&hub, RULE, 0)), ["published a", "published d"]);

    fs::rename(sandbox.path("drop/d"), sandbox.path("drop/d.mp4")).unwrap();
    let renamed = run(&hub, RULE, 0);
    assert_eq!(steps(&renamed), ["published d.mp4"]);
    assert_eq!(renamed["steps"][0]["version"], 2);
}

#[cfg(unix)]
#[test]
fn a_link_in_a_watched_folder_publishes_nothing() {
    let sandbox = Sandbox::new();
    let hub = watch(&sandbox, &[]);
    let private = sandbox.write("private.toml", "secret = 'x'");
    sandbox.write("drop/b", "b");
    for link in ["drop/a", "drop/b.meta.toml"] {
        std::os::unix::fs::symlink(&private, sandbox.path(link)).unwrap();
    }
    assert_eq!(steps(&run(&hub, RULE, 3)), ["failed a", "failed b"]);
    assert!(collection(&hub, "published").is_empty());
}

#[test]
fn what_leaves_the_folder_is_withdrawn_but_not_while_its_disk_is_offline() {
    let sandbox = Sandbox::new();
    let hub = watch(&sandbox, &[]);
    let [a, _] = ["a", "b"].map(|name| sandbox.write(&format!("drop/{name}"), name));
    run(&hub, RULE, 0);

    fs::rename(sandbox.path("drop"), sandbox.path("away")).unwrap();
    assert_says(&run(&hub, RULE, 1)["error"], "mounted");
    let stray = sandbox.write("drop/stray", "written to the bare mount point");
    assert_eq!(steps(&run(&hub, RULE, 3)), ["published stray", "failed the folder"]);
    assert_says(&run(&hub, RULE, 3)["steps"][0]["detail"], "2 of its objects are gone");
    fs::remove_file(stray).unwrap();
    fs::remove_dir(sandbox.path("drop")).unwrap();
    fs::rename(sandbox.path("away"), sandbox.path("drop")).unwrap();

    fs::remove_file(&a).unwrap();
    sandbox.write("drop/b.meta.toml", "half written = ");
    assert_eq!(steps(&run(&hub, RULE, 3)), ["failed b", "withdrawn a", "withdrawn stray"]);
    assert_eq!(hub.await_hits("*", 1)["hits"][0]["filename"], "b");
    fs::remove_file(sandbox.path("drop/b.meta.toml")).unwrap();
    sandbox.write("drop/a", "a");
    let back = run(&hub, RULE, 0);
    assert_eq!(
        (steps(&back), &back["steps"][0]["version"]),
        (vec!["published a".into()], &json!(2))
    );
}

#[cfg(unix)]
#[test]
fn only_the_protected_copy_goes_out_and_it_is_made_once() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("acme", &[]);
    let rule = "publish-protected";
    sandbox.write("masters/$(touch x); a.mxf", "the master");
    sandbox.write("masters/notes.txt", "not selected");
    add_manual(&hub, &example(&sandbox, "publish-protected.toml"), &["settle=0s"]);
    assert_says(&run(&hub, rule, 3)["steps"][0]["detail"], "not protected: openssl failed");
    assert!(collection(&hub, "published").is_empty());

    let key = format!("file:{}", sandbox.write("protect.key", "sesame\n"));
    assert_eq!(run(&hub, rule, 0)["done"], 1);
    let hit = collection(&hub, "published").remove(0);
    assert_eq!(hit["filename"], "$(touch x); a.mxf.enc");
    let mut decrypt = std::process::Command::new("openssl");
    decrypt.args(["enc", "-d", "-aes-256-cbc", "-pbkdf2", "-pass", &key, "-in"]);
    decrypt.arg(sandbox.write("got", held(&hub, &hit)));
    assert_eq!(crate::harness::Output::of(&mut decrypt).out, "the master");

    // OpenSSL salts, so protecting it again would give another info-hash.
    sandbox.write("masters/$(touch x); a.meta.toml", "title = 'A'");
    assert_eq!(run(&hub, rule, 0)["steps"][0]["version"], 2);
    assert_eq!(collection(&hub, "published")[0]["info_hash"], hit["info_hash"]);
    assert_eq!(fs::read_dir(hub.home.join("staging")).unwrap().count(), 0);
}

#[test]
fn a_selection_of_the_library_is_offered_as_the_members_own_until_it_leaves() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("acme", &[]);
    let shop = sandbox.join(&hub, "shop", "leaf", &[]);
    let rule = "publish-library";
    let original = video(&sandbox, &hub, "Alba", &["--set", "status=released"]);
    let load = |axoid: &str| {
        shop.fetch(&[axoid]);
        shop.json(&["load", axoid]);
    };
    load(&original);
    load(&video(&sandbox, &hub, "Rushes", &[]));
    let file = example(&sandbox, "publish-library.toml");
    assert_eq!(add(&shop, &file, &[])["schedule"], "cron 30 2 * * MON-FRI");
    shop.json(&["rule", "remove", rule]);
    add_manual(&shop, &file, &[]);

    assert_eq!(steps(&run(&shop, rule, 0)), ["published Alba"]);
    let offer = hub.await_hits("member=shop", 1)["hits"][0].clone();
    assert_eq!(offer["metadata"]["source"], json!([original]));
    assert_eq!(offer["grants"][0]["price"], "2.99");
    assert_eq!(hub.fetch(&[offer["axoid"].as_str().unwrap()]), b"Alba");
    assert_eq!(run(&shop, rule, 0)["unchanged"], 1);

    hub.publish(&["--id", &original, "--set", "status=recalled"]);
    load(&original);
    assert_eq!(steps(&run(&shop, rule, 0)), ["withdrawn Alba"]);
    hub.await_hits("member=shop", 0);
}
