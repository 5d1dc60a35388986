//! What publishing reads from media, and how thumbnails and previews reach other members.

use super::*;

fn cached_files(node: &Node) -> usize {
    let entries = fs::read_dir(node.home.join("preview-cache")).into_iter().flatten();
    entries.filter(|entry| entry.as_ref().unwrap().file_name() != "state").count()
}

#[test]
fn new_content_replaces_what_was_read_and_never_what_was_given() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &[]);
    let axoid = hub.publish(&[&sound(&sandbox, "take.wav", 8), "--set", "channels=6"]);
    let read = fields(&hub, &axoid);
    assert_eq!(
        [&read["duration"], &read["sample_rate"], &read["channels"]],
        [&json!(["8"]), &json!(["8000"]), &json!(["6"])]
    );
    hub.await_hits("duration>5 AND codec=pcm_s16le", 1);
    assert_eq!(hub.json(&["publish", &sandbox.path("take.wav"), "--id", &axoid])["changed"], false);
    assert_eq!(hub.json(&["describe", "--all"])["unchanged"], 1);

    hub.json(&["export", "--out", &sandbox.path("all.csv")]);
    assert_eq!(hub.json(&["import", &sandbox.path("all.csv")])["unchanged"], 1);

    hub.publish(&[&picture(&sandbox, "still.png", 64, 48), "--id", &axoid]);
    let read = fields(&hub, &axoid);
    assert_eq!(
        [&read["width"], &read["media"], &read["channels"]],
        [&json!(["64"]), &json!(["image"]), &json!(["6"])]
    );
    assert_eq!([&read["duration"], &read["sample_rate"]], [&Value::Null; 2]);

    let damaged = hub.json(&["publish", &sandbox.write("cut.png", b"\x89PNG\r\n\x1a\nrubbish")]);
    assert!(text(&damaged["warnings"][0]).contains("could be taken from \"cut.png\""), "{damaged}");
    assert_eq!(hub.json(&["show", text(&damaged["axoid"])])["no_preview"], "unreadable");
    hub.run(&["publish", "--set", "title=x", "--thumbnail", &sandbox.path("cut.png")])
        .failed(2, &["cut.png cannot be the thumbnail"]);
}

#[cfg(unix)]
#[test]
fn without_ffmpeg_sound_has_a_preview_and_a_master_says_why_it_has_none() {
    let sandbox = Sandbox::new();
    let mut hub = sandbox.found("hub", &[]);
    hub.stop();
    hub.wrapper = vec!["/usr/bin/env".into(), "PATH=/nowhere".into()];
    hub.start();
    let song = hub.publish(&[&sound(&sandbox, "song.wav", 8)]);
    let saved = hub.json(&["preview", &song, "--out", &sandbox.path("out")]);
    let excerpt = hound::WavReader::open(text(&saved["preview"])).unwrap();
    assert!((1..=2 * excerpt.spec().sample_rate).contains(&excerpt.duration()));
    let master = hub.publish(&[&sandbox.write("master.mxf", random_bytes(1, 5000))]);
    assert_eq!(hub.json(&["show", &master])["no_preview"], "needs-ffmpeg");
}

#[test]
fn a_licensed_picture_shows_two_hubs_away_and_its_thumbnail_outlasts_its_publisher_and_a_restart() {
    let sandbox = Sandbox::new();
    let (mut hubs, mut studio, viewer) = far_apart(&sandbox);
    let seen = studio.publish(&[
        &picture(&sandbox, "a.png", 400, 300),
        "--licensed",
        "--not-before",
        "2099-01-01",
    ]);
    let unseen = studio.publish(&[&picture(&sandbox, "b.png", 300, 200)]);
    viewer.await_hits("media=image", 2);
    let saved = viewer.json(&["preview", &seen, "--out", &sandbox.path("out")]);
    let size = |path: &Value| image::image_dimensions(text(path)).unwrap();
    assert_eq!([size(&saved["thumbnail"]), size(&saved["preview"])], [(200, 150); 2]);

    let client = ApiClient::operator(&viewer, "read");
    let hits = client.call("POST search", json!({ "query": "filename=a.png" })).json();
    let url = text(&hits["hits"][0]["thumbnail"]["url"]);
    let served = client.with("").ask(&format!("GET {url}"));
    assert!(
        served.status == 200
            && ["image/jpeg", "sandbox", "nosniff"].iter().all(|it| served.head.contains(it)),
        "{}",
        served.head
    );
    assert_eq!(
        client.with("").ask(&format!("GET {}", url.replace("image%2Fjpeg", "text%2Fhtml"))).status,
        403
    );

    wait("the hub has both thumbnails", || cached_files(&hubs[0]) == 2);
    studio.stop();
    hubs[0].stop();
    hubs[0].start();
    let saved = until("the thumbnail comes from the hub", || {
        let output = viewer.run(&["--json", "preview", &unseen, "--out", &sandbox.path("out")]);
        serde_json::from_str::<Value>(&output.out)
            .ok()
            .filter(|saved| saved["thumbnail"].is_string())
    });
    assert_eq!(size(&saved["thumbnail"]), (150, 100));
}

#[test]
fn a_restricted_trailer_reaches_only_its_readers_and_no_hub_keeps_it() {
    let sandbox = Sandbox::new();
    let (hubs, studio, viewer) = far_apart(&sandbox);
    let (poster, trailer) =
        (picture(&sandbox, "poster.png", 60, 90), sound(&sandbox, "trailer.wav", 80));
    let axoid = studio.publish(&[
        "--set",
        "title=Cut",
        "--to",
        "viewer",
        "--thumbnail",
        &poster,
        "--preview",
        &trailer,
    ]);
    viewer.await_hits("title=Cut", 1);
    let saved = viewer.json(&["preview", &axoid, "--out", &sandbox.path("out")]);
    assert_eq!(fs::read(text(&saved["thumbnail"])).unwrap(), fs::read(poster).unwrap());
    assert!(fs::read(text(&saved["preview"])).unwrap() == fs::read(trailer).unwrap());
    hubs[0].run(&["preview", &axoid, "--out", &sandbox.path("out")]).failed(1, &["no object"]);
    assert_eq!(hubs.iter().map(cached_files).sum::<usize>(), 0);
}

#[test]
fn previews_stay_off_and_a_poster_stays_through_versions_a_withdrawal_and_a_backup() {
    let sandbox = Sandbox::new();
    let mut hub = sandbox.found("hub", &[]);
    let poster = picture(&sandbox, "poster.png", 20, 30);
    let axoid =
        hub.publish(&[&picture(&sandbox, "a.png", 80, 60), "--no-preview", "--thumbnail", &poster]);
    hub.json(&["unpublish", &axoid]);
    hub.publish(&[&picture(&sandbox, "b.png", 90, 60), "--id", &axoid]);
    hub.json(&["backup", &sandbox.path("backup"), "--no-content"]);
    let check = |node: &Node| {
        let saved = node.json(&["preview", &axoid, "--out", &sandbox.path("out")]);
        assert_eq!([&saved["preview"], &saved["no_preview"]], [&Value::Null, &json!("off")]);
        assert_eq!(fs::read(text(&saved["thumbnail"])).unwrap(), fs::read(&poster).unwrap());
    };
    check(&hub);
    assert_eq!(hub.json(&["describe", &axoid, "--auto-preview"])["updated"], json!([axoid]));
    let shown = hub.json(&["show", &axoid]);
    assert_eq!(
        [&shown["thumbnail"]["media_type"], &shown["preview"]["media_type"]],
        ["image/jpeg"; 2]
    );
    hub.stop();
    let mut restored = sandbox.home("restored");
    restored.json(&["restore", &sandbox.path("backup")]);
    restored.start();
    check(&restored);
}
