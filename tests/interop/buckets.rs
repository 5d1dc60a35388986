//! Publishing from a bucket, delivering to one, and keeping a node's content in one.

use std::fs;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use serde_json::{Value, json};

use crate::harness::{Node, Sandbox, each, random_bytes, until, wait};
use crate::minio::{KEY, Minio, SECRET};
use crate::process::tree;

/// More than two parts of an upload.
const LARGE: usize = 17 << 20;

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

fn warnings(node: &Node) -> String {
    node.status()["warnings"].to_string()
}

fn local_bytes(node: &Node) -> usize {
    let areas = ["published", "inbox", "partial", "staging"];
    areas
        .iter()
        .flat_map(|area| tree(node.home.join(area)).into_values())
        .map(|file| file.len())
        .sum()
}

/// Answers every fifth request with 503, and counts the requests whose first line has `marker`.
fn throttle(minio: &Minio, marker: &'static str) -> Arc<AtomicUsize> {
    let count = Arc::new(AtomicUsize::new(0));
    let counted = count.clone();
    let mut number = 0;
    minio.on_request(move |line| {
        counted.fetch_add(line.contains(marker).into(), Ordering::Relaxed);
        number += 1;
        number % 5 == 0
    });
    count
}

#[test]
#[ignore = "needs MinIO, rclone and a network namespace"]
fn a_prefix_of_over_a_thousand_objects_is_published_and_seeded_without_a_copy_while_throttled() {
    let sandbox = Sandbox::new();
    let minio = Minio::new(&sandbox);
    let hub = sandbox.found("hub", &[]);
    let mut studio = minio.join(&sandbox, &hub, "studio", &[]);
    for frame in 0..1050 {
        sandbox.write(&format!("reel/frames/{frame:04} #é+.dpx"), random_bytes(frame, 700));
    }
    sandbox.write("reel/mix.wav", random_bytes(1, LARGE));
    sandbox.write("reel/empty.txt", "");
    let expected = tree(sandbox.path("reel"));
    sandbox.write("reel/frames/.DS_Store", "litter");
    fs::create_dir(sandbox.path("reel/subs")).unwrap();
    let markers = ["--s3-directory-markers", "--create-empty-src-dirs"];
    minio
        .rclone()
        .run(&[&["copy", &sandbox.path("reel"), "s3:films/masters/reel"], &markers[..]].concat());

    let further_pages = throttle(&minio, "continuation-token");
    let published = studio.json(&["publish", "s3://films/masters/reel/"]);
    assert!(further_pages.load(Ordering::Relaxed) > 0);
    assert!(published["warnings"].to_string().contains(".DS_Store"), "{published}");
    let axoid = text(&published["axoid"]);
    studio.kill();
    studio.start();
    let got = hub.json(&["get", axoid]);
    assert!(tree(text(&got["path"])) == expected);
    assert!(Path::new(text(&got["path"])).join("subs").is_dir());
    minio.on_request(|_| false);
    assert_eq!(
        studio.json(&["publish", "s3://films/masters/reel", "--id", axoid])["changed"],
        false
    );
    assert_eq!(studio.json(&["verify"])["flaws"], json!([]));
    assert_eq!(studio.json(&["get", axoid])["path"], "s3://films/masters/reel");
    assert_eq!(local_bytes(&studio), 0);
}

#[test]
#[ignore = "needs MinIO, rclone and a network namespace"]
fn a_replaced_object_is_neither_published_nor_sent_and_an_outage_only_delays_a_download() {
    let sandbox = Sandbox::new();
    let mut minio = Minio::new(&sandbox);
    let rclone = minio.rclone();
    let hub = sandbox.found("hub", &[]);
    let studio = minio.join(&sandbox, &hub, "studio", &[]);
    let [right, wrong] =
        [1, 2].map(|seed| sandbox.write(&seed.to_string(), random_bytes(seed, LARGE)));
    let put =
        move |file: &str| rclone.run(&["copyto", "--ignore-times", file, "s3:films/film.mov"]);
    put(&right);
    let mut reads = 0;
    let replacement = wrong.clone();
    minio.on_request(move |line| {
        reads += u32::from(line.starts_with("GET /films/film.mov"));
        if reads == 3 {
            put(&replacement);
        }
        false
    });
    studio
        .run(&["publish", "s3://films/film.mov"])
        .failed(1, &["s3://films/film.mov changed while"]);
    minio.on_request(|_| false);
    put(&right);
    let axoid = studio.publish(&["s3://films/film.mov"]);

    put(&wrong);
    let id = hub.json(&["get", &axoid, "--detach"])["id"].clone();
    wait("the publisher says so", || warnings(&studio).contains("s3://films/film.mov has changed"));
    assert_eq!(hub.json(&["transfers", text(&id)])["downloaded_bytes"], 0);
    put(&right);
    assert!(hub.fetch(&[&axoid]) == fs::read(&right).unwrap());

    hub.json(&["cancel", &axoid, "--delete"]);
    minio.kill();
    let mut studio = studio;
    studio.kill();
    studio.start();
    hub.json(&["get", &axoid, "--detach"]);
    studio.run(&["verify"]).failed(1, &["is away"]);
    wait("the publisher says so", || warnings(&studio).contains("is away"));
    minio.start();
    assert!(hub.fetch(&[&axoid]) == fs::read(&right).unwrap());
    wait("the warning has gone", || warnings(&studio) == "[]");
}

#[test]
#[ignore = "needs MinIO, rclone and a network namespace"]
fn a_prefix_is_watched_and_a_sheet_and_a_bag_are_read_against_the_bucket() {
    let sandbox = Sandbox::new();
    let minio = Minio::new(&sandbox);
    let rclone = minio.rclone();
    let hub = sandbox.found("hub", &[]);
    let studio = minio.join(&sandbox, &hub, "studio", &[]);
    for (path, content) in [
        ("drop/album/01.wav", "sound"),
        ("drop/album/01.bak", "draft"),
        ("drop/album.meta.toml", "title = 'Low Tide'"),
        ("drop/next.mov.part", "unfinished"),
        ("drop/poster.tif", "picture"),
        ("masters/dawn.mov", "dawn"),
        ("masters/cuts/dusk.mov", "dusk"),
        ("bag/bagit.txt", "BagIt-Version: 1.0\n"),
        ("bag/manifest-md5.txt", "0cc175b9c0f1b6a831c399e269772661 data/a\n"),
        ("bag/data/a", "b"),
    ] {
        sandbox.write(&format!("up/{path}"), content);
    }
    let sync = || rclone.run(&["sync", "--ignore-times", &sandbox.path("up"), "s3:films"]);
    sync();
    let rule = "action = 'publish'\nfolder = 's3://films/drop'\nsettle = '0s'\nignore = ['*.bak']\nunpublish = true";
    studio.json(&["rule", "add", &sandbox.write("drop.toml", rule)]);
    studio.json(&["rule", "run", "drop"]);
    let album = hub.await_hits("title:\"low tide\"", 1)["hits"][0]["axoid"].clone();
    hub.await_hits("*", 2);
    assert_eq!(each(&hub.json(&["files", text(&album)]), "path"), json!(["album/01.wav"]));
    studio.run(&["publish", "s3://films/bag"]).failed(1, &["bag/data/a does not match its md5"]);

    sandbox.write("up/drop/album/01.wav", "remix");
    sandbox.write("up/bag/data/a", "a");
    fs::remove_file(sandbox.path("up/drop/poster.tif")).unwrap();
    sync();
    studio.json(&["rule", "run", "drop"]);
    assert_eq!(hub.await_hits("*", 1)["hits"][0]["version"], 2);
    assert_eq!(
        fs::read(Path::new(text(&hub.json(&["get", text(&album)])["path"])).join("01.wav"))
            .unwrap(),
        b"remix"
    );
    studio.publish(&["s3://films/bag"]);

    let rows = "identifier,title,file\n1,Dawn,dawn.mov\n2,Dusk,s3://films/masters/cuts/dusk.mov\n\
                3,Outside,../drop/album\n4,Missing,noon.mov\n";
    let imported =
        studio.run(&["import", &sandbox.write("list.csv", rows), "--files", "s3://films/masters"]);
    assert!(imported.code == 3 && imported.err.contains("is not inside"), "{imported:?}");
    assert!(imported.err.contains("nothing at s3://films/masters/noon.mov"), "{imported:?}");
    assert_eq!(hub.fetch(&[text(&hub.await_hits("dusk", 1)["hits"][0]["axoid"])]), b"dusk");
    assert_eq!(local_bytes(&studio), 0);
}

#[test]
#[ignore = "needs MinIO, rclone and a network namespace"]
fn a_download_goes_to_a_prefix_as_it_does_to_a_folder_and_waits_out_an_outage() {
    let sandbox = Sandbox::new();
    let mut minio = Minio::new(&sandbox);
    let rclone = minio.rclone();
    let hub = sandbox.found("hub", &[]);
    let mut buyer = minio.join(&sandbox, &hub, "buyer", &[]);
    let film = sandbox.write("dcp/film.mxf", random_bytes(1, LARGE));
    fs::File::open(film)
        .unwrap()
        .set_modified(std::time::UNIX_EPOCH + std::time::Duration::from_secs(1 << 30))
        .unwrap();
    sandbox.write("dcp/subs/é #1.xml", "first");
    sandbox.write("dcp/old.xml", "dropped");
    let axoid = hub.publish(&[&sandbox.path("dcp")]);
    let get = ["get", &axoid, "--out", "s3://films/in"];
    let copy = || {
        rclone.run(&["sync", "s3:films/in/dcp", &sandbox.path("copy")]);
        tree(sandbox.path("copy"))
    };

    let id =
        buyer.json(&[&get[..], &["--detach", "--download-limit", "100KiB"]].concat())["id"].clone();
    minio.kill();
    buyer.json(&["limit", text(&id), "--download-limit", "none"]);
    wait("it has paused", || {
        buyer.json(&["transfers", text(&id)])["error"].to_string().contains("is away")
    });
    buyer.kill();
    buyer.start();
    let parts = throttle(&minio, "partNumber=");
    minio.start();
    wait("it has ended", || buyer.json(&["transfers", text(&id)])["path"] == "s3://films/in/dcp");
    assert!(parts.load(Ordering::Relaxed) >= 3 && copy() == tree(sandbox.path("dcp")));
    assert!(text(&rclone.list("in")[0]["ModTime"]).starts_with("2004-01-10"));

    let note = sandbox.write("note.txt", "the buyer's own");
    rclone.run(&["copy", &note, "s3:films/in/dcp"]);
    sandbox.write("dcp/subs/é #1.xml", "fixed");
    fs::remove_file(sandbox.path("dcp/old.xml")).unwrap();
    hub.publish(&[&sandbox.path("dcp"), "--id", &axoid]);
    buyer.run(&get).failed(1, &["s3://films/in/dcp/subs/é #1.xml exists and differs"]);
    let parts = throttle(&minio, "partNumber=");
    let forced = buyer.json(&[&get[..], &["--force"]].concat());
    assert!(forced["remarks"].to_string().contains("dcp/note.txt"), "{forced}");
    fs::copy(note, sandbox.path("dcp/note.txt")).unwrap();
    assert!(parts.load(Ordering::Relaxed) == 0 && copy() == tree(sandbox.path("dcp")));
    assert!(!rclone.run(&["backend", "list-multipart-uploads", "s3:films"]).contains("UploadId"));
}

fn await_upload(node: &Node, cached: u64) {
    wait("all is in the bucket, and the cache within its bound", || {
        let storage = node.run(&["storage", "--json"]);
        storage.code == 0
            && storage.json()["not_uploaded"] == 0
            && storage.json()["cached"].as_u64() <= Some(cached)
    });
}

#[test]
#[ignore = "needs MinIO, rclone and a network namespace"]
fn storage_in_a_bucket_holds_each_file_once_and_serves_it_after_the_cache_has_dropped_it() {
    let sandbox = Sandbox::new();
    let mut minio = Minio::new(&sandbox);
    let rclone = minio.rclone();
    let hub = sandbox.found("hub", &[]);
    let mut studio = minio.join(
        &sandbox,
        &hub,
        "studio",
        &["storage.path=s3://films/store", "storage.cache=2MiB"],
    );
    let objects = || rclone.list("store/files").len();
    sandbox.write("dcp/film.mxf", random_bytes(1, LARGE));
    sandbox.write("dcp/subs.xml", "first");
    let dcp = studio.publish(&[&sandbox.path("dcp")]);
    sandbox.write("dcp/subs.xml", "fixed");
    studio.publish(&[&sandbox.path("dcp"), "--id", &dcp]);
    let bought = hub.publish(&[&sandbox.write("song", random_bytes(2, 3 << 20))]);
    studio.json(&["get", &bought, "--out", &sandbox.path("out")]);
    await_upload(&studio, 0);
    assert_eq!((objects(), local_bytes(&studio)), (4, 0));
    assert_eq!(studio.json(&["storage"])["used"], LARGE + 10 + (3 << 20));
    studio.run(&["publish", "s3://films/store/files"]).failed(1, &["overlaps"]);

    minio.kill();
    studio.kill();
    studio.start();
    hub.json(&["get", &dcp, "--detach"]);
    wait("the outage is a fault", || studio.status()["faults"] == json!(["storage-away"]));
    let doctor = studio.run(&["doctor"]);
    assert!(doctor.code == 1 && doctor.out.contains("the storage is away"), "{doctor:?}");
    studio.run(&["publish", &sandbox.path("song")]).failed(1, &["the storage is away"]);
    minio.start();
    assert!(tree(text(&hub.json(&["get", &dcp])["path"])) == tree(sandbox.path("dcp")));
    wait("nothing is wrong", || warnings(&studio) == "[]");
    assert_eq!(local_bytes(&studio), 0);

    // An object that is lost in the bucket comes back from the cache, or else from another member.
    assert!(studio.fetch(&[&bought]) == random_bytes(2, 3 << 20));
    rclone.run(&["delete", "--min-size", "1M", "s3:films/store/files"]);
    let verified = studio.run(&["verify", "--json"]).json();
    assert!(
        verified["flaws"]
            .as_array()
            .unwrap()
            .iter()
            .any(|flaw| flaw["name"] == "song" && flaw["mended"] == true)
    );
    wait("the objects are back", || objects() == 4);
    await_upload(&studio, 4 << 20);
    wait("all is whole again", || studio.run(&["verify"]).code == 0);

    studio.json(&["unpublish", &dcp, "--delete"]);
    wait("its objects are deleted", || objects() == 1);
}

#[test]
#[ignore = "needs MinIO, rclone and a network namespace"]
fn content_moves_into_a_bucket_through_a_backup_and_out_again() {
    let sandbox = Sandbox::new();
    let minio = Minio::new(&sandbox);
    let hub = sandbox.found("hub", &["public.listen=127.0.0.1:0"]);
    let nas = format!("storage.path={}", sandbox.path("nas"));
    let mut studio = minio.join(&sandbox, &hub, "studio", &[&nas, "public.listen=127.0.0.1:0"]);
    let film = random_bytes(1, 3 << 20);
    let published = studio.json(&["publish", &sandbox.write("film", &film), "--open"]);
    let axoid = text(&published["axoid"]);
    studio.stop();
    assert_eq!(studio.json(&["storage", "move", "s3://films/store"])["bytes"], film.len());
    assert!(tree(sandbox.path("nas")).is_empty() && local_bytes(&studio) == 0);
    studio.run(&["run", "-c", "storage.path="]).failed(1, &["the content is in a bucket"]);
    let mut other = minio.join(&sandbox, &hub, "other", &[]);
    other.stop();
    other.run(&["storage", "move", "s3://films/store"]).failed(1, &["another member"]);

    assert_eq!(studio.json(&["backup", &sandbox.path("backup")])["left_out"], 1);
    fs::remove_dir_all(&studio.home).unwrap();
    studio.json(&["restore", &sandbox.path("backup")]);
    studio.start();
    let port = text(&studio.status()["public"]).to_owned();
    let url = format!("http://{port}/files/{}/film", text(&published["info_hash"]));
    let fetch = || {
        crate::harness::Output::of(&mut crate::libtorrent::lt_peer(&[
            "fetch",
            &url,
            &sandbox.path("by web"),
        ]))
    };
    until("the web seed answers", || (fetch().code == 0).then_some(()));
    assert!(fs::read(sandbox.path("by web")).unwrap() == film && local_bytes(&studio) == 0);

    studio.stop();
    studio.json(&["storage", "move", &sandbox.path("disk")]);
    minio.rclone().run(&["purge", "s3:films/store"]);
    studio.start();
    assert_eq!(studio.json(&["verify"])["flaws"], json!([]));
    assert!(hub.fetch(&[axoid]) == film);
}

#[test]
#[ignore = "needs MinIO, rclone and a network namespace"]
fn credentials_come_from_the_profile_and_each_mistake_is_named() {
    let sandbox = Sandbox::new();
    let minio = Minio::new(&sandbox);
    minio.rclone().run(&["copy", &sandbox.write("film", "frames"), "s3:films"]);
    let mut hub = sandbox.found("hub", &[]);
    hub.stop();
    hub.wrapper =
        Minio::environment(&[format!("HOME={}", sandbox.path("me")), "AWS_PROFILE=post".into()]);
    hub.start();
    let publish = |url: &str| hub.run(&["publish", url]);
    publish("s3://films/film").failed(1, &["there is no profile \"post\""]);
    let config = format!(
        "\u{feff}[profile post]\r\nregion = us-east-1\r\nendpoint_url = {}\r\n",
        minio.endpoint
    );
    sandbox.write("me/.aws/config", config);
    publish("s3://films/film").failed(1, &["no credentials were found"]);
    let keys =
        |secret| format!("[post]\naws_access_key_id = {KEY}\naws_secret_access_key = {secret}\n");
    sandbox.write("me/.aws/credentials", keys("a-mistyped-secret"));
    publish("s3://films/film").failed(1, &["signature", "credentials"]);

    sandbox.write("me/.aws/credentials", keys(SECRET));
    assert_eq!(publish("s3://films/film").code, 0);
    publish("s3://flims/film").failed(1, &["bucket does not exist"]);
    publish("s3://films/flim").failed(1, &["there is nothing at s3://films/flim"]);
    publish("s3://films/a/../film").failed(2, &["not a usable bucket URL"]);
    hub.run(&["backup", "s3://films/backup"]).failed(2, &["give a local path"]);
}
