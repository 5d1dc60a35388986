//! Attributes, links, litter, and a new version over an old one.

use super::*;

#[test]
fn times_executable_bits_empty_folders_and_inner_links_arrive_and_survive_a_backup() {
    let sandbox = Sandbox::new();
    let (hub, mut viewer) = pair(&sandbox, &[]);
    let kit = sandbox.path("kit");
    set_modified(sandbox.write("kit/scans/01.tif", "pixels"), 1_000_000_000);
    let script = sandbox.write("kit/run.sh", "#!/bin/sh");
    fs::set_permissions(&script, fs::Permissions::from_mode(0o4755)).unwrap();
    fs::create_dir(sandbox.path("kit/AUDIO_TS")).unwrap();
    symlink("../run.sh", sandbox.path("kit/scans/run")).unwrap();
    symlink(sandbox.path("kit/scans"), sandbox.path("kit/latest")).unwrap();
    let axoid = hub.publish(&[&kit]);

    let assert_exact = |folder: &str| {
        let folder = Path::new(folder);
        assert_eq!(tree(folder), tree(&kit));
        assert_eq!(folder.join("scans/01.tif").metadata().unwrap().mtime(), 1_000_000_000);
        let modes = ["run.sh", "scans/01.tif"]
            .map(|it| folder.join(it).metadata().unwrap().mode() & 0o7100);
        assert_eq!(modes, [0o100, 0]);
        assert!(folder.join("AUDIO_TS").is_dir());
        assert_eq!(fs::read_link(folder.join("scans/run")).unwrap(), Path::new("../run.sh"));
        assert_eq!(fs::read_link(folder.join("latest")).unwrap(), Path::new("scans"));
    };
    assert_exact(text(&viewer.json(&["get", &axoid])["path"]));
    assert_exact(text(&viewer.json(&["get", &axoid, "--out", &sandbox.path("out")])["path"]));
    let listed = viewer.json(&["files", &axoid]);
    assert_eq!(each(&listed, "executable"), json!([true, false]));
    assert_eq!(listed[1]["modified"], "2001-09-09T01:46:40Z");

    viewer.json(&["backup", &sandbox.path("backup")]);
    viewer.stop();
    let mut restored = sandbox.home("restored");
    restored.json(&["restore", &sandbox.path("backup")]);
    restored.start();
    assert_exact(text(&restored.json(&["get", &axoid])["path"]));

    set_modified(&script, 5);
    assert_eq!(hub.json(&["publish", &kit, "--id", &axoid])["changed"], false);
    fs::set_permissions(&script, fs::Permissions::from_mode(0o644)).unwrap();
    assert_eq!(hub.json(&["publish", &kit, "--id", &axoid])["version"], 2);
    assert_eq!(restored.json(&["diff", &axoid])["changed"], json!(["kit/run.sh"]));
}

#[test]
fn all_links_that_lead_outside_are_named_and_what_cannot_be_stored_is_refused() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &[]);
    let kit = sandbox.path("kit");
    sandbox.write("kit/12:30.wav", "sound");
    sandbox.write("secret", "key");
    symlink("../secret", sandbox.path("kit/up")).unwrap();
    symlink(".", sandbox.path("kit/here")).unwrap();
    symlink("here/../secret", sandbox.path("kit/detour")).unwrap();
    hub.run(&["publish", &kit]).failed(1, &["kit/detour, ", "kit/up"]);

    let published = hub.json(&["publish", &kit, "--exclude", "up", "--exclude", "det*"]);
    assert_eq!(published["warnings"][0], "Windows cannot hold these names: kit/12:30.wav");
    sandbox.write(&format!("deep/{}file", format!("{}/", "d".repeat(200)).repeat(18)), "x");
    if cfg!(target_os = "linux") {
        hub.run(&["publish", &sandbox.path("deep")]).failed(1, &["no receiver could store"]);
    }
}

#[test]
fn litter_and_excluded_files_are_left_out_and_make_no_new_version() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &[]);
    for name in
        ["01.wav", "._01.wav", "art/Thumbs.db", "art/cover.bak", "stems/a.wav", "art/stems/b"]
    {
        sandbox.write(&format!("album/{name}"), name);
    }
    let album = sandbox.path("album");
    let publish = ["publish", &album, "--exclude", "*.BAK", "--exclude", "/stems"];
    let published = hub.json(&publish);
    let axoid = text(&published["axoid"]);
    let remark = "system files were left out: album/._01.wav, album/art/Thumbs.db";
    assert_eq!(published["warnings"], json!([remark]));
    assert_eq!(
        each(&hub.json(&["files", axoid]), "path"),
        json!(["album/01.wav", "album/art/stems/b"])
    );

    sandbox.write("album/.DS_Store", "view");
    assert_eq!(hub.json(&[&publish[..], &["--id", axoid]].concat())["changed"], false);
    hub.json(&["publish", &album, "--id", axoid, "--keep-litter"]);
    assert_eq!(hub.json(&["files", axoid]).as_array().unwrap().len(), 7);
    hub.run(&["publish", &album, "--exclude", "["]).failed(2, &["not a pattern"]);

    sandbox.write("drop/2027/single/a.wav", "sound");
    sandbox.write("drop/2027/single/drafts/b.wav", "secret");
    let rule = "action = 'script'\nfolder = 'drop'\nignore = ['2027/single/drafts']\n\
                script = 'axep.publish({ path: \"2027/single\" })'";
    hub.json(&["rule", "add", &sandbox.write("nested.toml", rule)]);
    let single = hub.json(&["rule", "run", "nested"])["steps"][0]["axoid"].clone();
    assert_eq!(each(&hub.json(&["files", text(&single)]), "path"), json!(["single/a.wav"]));
}

#[test]
fn force_leaves_exactly_the_new_version_and_names_what_is_the_users() {
    let sandbox = Sandbox::new();
    let (hub, viewer) = pair(&sandbox, &["keep.inbox=1"]);
    for name in ["1.dpx", "2.dpx", "3.dpx", "edited.txt", "old/a", "swap"] {
        sandbox.write(&format!("reel/{name}"), name);
    }
    let reel = sandbox.path("reel");
    symlink("1.dpx", sandbox.path("reel/first")).unwrap();
    let axoid = hub.publish(&[&reel]);
    let out = sandbox.path("out");
    viewer.json(&["get", &axoid, "--out", &out]);
    sandbox.write("out/reel/edited.txt", "my own txt");
    sandbox.write("out/reel/notes/mine.txt", "mine");

    for name in ["3.dpx", "edited.txt", "swap", "first"] {
        fs::remove_file(sandbox.path(&format!("reel/{name}"))).unwrap();
    }
    fs::remove_dir_all(sandbox.path("reel/old")).unwrap();
    symlink("2.dpx", sandbox.path("reel/first")).unwrap();
    sandbox.write("reel/2.dpx", "fixed");
    sandbox.write("reel/swap/inner", "now a folder");
    hub.publish(&[&reel, "--id", &axoid]);
    let diff = viewer.json(&["diff", &axoid]);
    assert_eq!(diff["added"], json!(["reel/swap/inner"]));
    assert_eq!(diff["changed"], json!(["reel/2.dpx", "reel/first"]));
    assert_eq!(
        diff["removed"],
        json!(["reel/3.dpx", "reel/edited.txt", "reel/old/a", "reel/swap"])
    );
    viewer.json(&["get", &axoid, "--only", "swap", "--out", &sandbox.path("part")]);
    assert_eq!(tree(sandbox.path("part/reel")).len(), 1);
    // This prunes the first version from the inbox.
    viewer.json(&["get", &axoid]);

    assert_eq!(viewer.run(&["get", &axoid, "--out", &out]).code, 1);
    assert!(fs::exists(sandbox.path("out/reel/3.dpx")).unwrap());
    let forced = viewer.json(&["get", &axoid, "--out", &out, "--force"]);
    let kept =
        "these are not part of this version, and were kept: reel/edited.txt, reel/notes/mine.txt";
    assert_eq!(forced["remarks"], json!([kept]));
    let mut expected = tree(&reel);
    expected.extend([
        ("edited.txt".into(), "my own txt".into()),
        ("notes/mine.txt".into(), "mine".into()),
    ]);
    assert_eq!(tree(sandbox.path("out/reel")), expected);
    assert!(!fs::exists(sandbox.path("out/reel/old")).unwrap());
    assert_eq!(fs::read(sandbox.path("out/reel/first")).unwrap(), b"fixed");
}

#[test]
fn a_sparse_file_stays_sparse_in_its_snapshot_the_inbox_and_the_copy() {
    let sandbox = Sandbox::new();
    let (hub, viewer) = pair(&sandbox, &[]);
    let image = sandbox.write("disk.img", "boot");
    fs::File::options().write(true).open(&image).unwrap().set_len(16 << 20).unwrap();
    let axoid = hub.publish(&[&image]);
    let copy = viewer.json(&["get", &axoid, "--out", &sandbox.path("out")])["path"].clone();
    assert!(fs::read(text(&copy)).unwrap() == fs::read(&image).unwrap());
    let copied = fs::metadata(text(&copy)).unwrap().blocks() * 512;
    for bytes in
        [&hub.json(&["storage"])["published"], &viewer.json(&["storage"])["inbox"], &json!(copied)]
    {
        assert!((1..1 << 20).contains(&bytes.as_u64().unwrap()), "{bytes}");
    }
}
