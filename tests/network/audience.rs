//! An object's audience is never wider than was meant, and whatever changes it says so.

use std::fs;

use serde_json::{Value, json};

use crate::api_client::ApiClient;
use crate::harness::{Node, Sandbox, each, strings, titles, with_config};

/// The newest version of the object whose title is given.
fn object(node: &Node, title: &str) -> Value {
    let all = node.json(&["list"]);
    let found = all.as_array().unwrap().iter().find(|it| it["metadata"]["title"][0] == title);
    found.unwrap_or_else(|| panic!("{title} is not in {all}")).clone()
}

#[test]
fn a_column_or_a_sidecar_sets_the_audience_and_an_export_keeps_it() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &["public.listen=127.0.0.1:0"]);
    let other = sandbox.attach(&hub, "other", "consumer", &[&hub], &[]);
    let film = sandbox.write("film.mov", "frames");
    let sheet =
        "identifier,title,file,to,open\n1,Master,film.mov,buyer,\n2,Trailer,film.mov,,yes\n";
    let imported = hub.json(&["import", &sandbox.write("list.csv", sheet)]);
    let warnings = each(&imported["warnings"], "text").to_string();
    assert!(warnings.contains("no member is named buyer") && warnings.contains("anybody"));
    hub.publish(&[&film, "--meta", &sandbox.write("cut.toml", "title = 'Cut'\nto = ['buyer']")]);
    assert_eq!(titles(&other.await_hits("*", 1)), ["Trailer"]);
    assert_eq!(object(&hub, "Trailer")["open"], true);

    let closing = sandbox.write("list.csv", "identifier,title,open\n2,Trailer,false\n");
    assert!(hub.run(&["import", &closing]).err.contains("stays open"));
    let export = sandbox.path("all.xml");
    hub.json(&["export", "--out", &export]);
    assert_eq!(hub.json(&["import", &export])["unchanged"], 3);
    let copy = sandbox.found("copy", &[]);
    assert_eq!(copy.json(&["import", &export, "--open"])["added"], 3);
    assert_eq!(object(&copy, "Master")["to"], json!(["buyer"]));
    assert_eq!(object(&copy, "Trailer")["open"], true);
}

#[test]
fn a_stale_version_is_refused_and_readers_change_one_at_a_time_with_a_warning() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &[]);
    let [studio, _buyer] =
        ["studio", "buyer"].map(|it| sandbox.attach(&hub, it, "leaf", &[&hub], &[]));
    let cut = studio.publish(&["--set", "title=Cut"]);
    let run = |args: &[&str]| studio.run(&[&["publish", "--json", "--id", &cut], args].concat());
    let warnings = |args: &[&str]| strings(&run(args).json()["warnings"]).join("; ");
    assert_eq!(warnings(&["--to", "buyer"]), "every member but buyer loses access");

    // This is what a form sends that was opened before the restriction.
    let stale = json!({ "id": cut, "if_version": 1, "to": [] });
    ApiClient::owner(&studio).call("POST objects", stale).refused(409, "at version 2");
    assert_eq!(
        warnings(&["--add-reader", "bayer", "--if-version", "2"]),
        "access is extended to bayer; no member named bayer is online or known here: check the spelling"
    );
    let removed = run(&["--remove-reader", "bayer"]);
    assert!(
        removed.err.contains("access is taken from bayer")
            && removed.json()["to"] == json!(["buyer"])
    );
    run(&["--remove-reader", "buyer"]).failed(1, &["for every member"]);
    studio.json(&["unpublish", &cut]);
    run(&["--if-version", "4"]).failed(1, &["has been withdrawn"]);
    assert_eq!(
        warnings(&["--if-version", "0", "--to-all"]),
        "every member can have it, not only buyer"
    );
}

#[test]
fn a_watched_folder_leaves_out_litter_and_obeys_its_sidecars() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &[]);
    let codec = "<m><format><codec><identifier>avc1</identifier></codec></format></m>";
    for (name, text) in [
        ("#recycle/rough.mov", "x"),
        ("notes.BAK", "x"),
        ("album/01.flac", "x"),
        ("album/@eaDir/01.flac/thumb.jpg", "x"),
        ("album/.Trash-1000/demo.flac", "x"),
        ("album/stems/bass.wav", "x"),
        ("dawn.mp4", "one"),
        ("dawn.meta.xml", codec),
        ("dusk.mp4", "two"),
        ("dusk.meta.xml", codec),
        ("master.mov", "x"),
        ("master.meta.toml", "identifier = 'M'\nto = ['buyer']"),
    ] {
        sandbox.write(&format!("share/{name}"), text);
    }
    let rule = "action = 'publish'\nfolder = 'share'\nsettle = '0s'\nto = []\n\
                ignore = ['*.bak', '*.toml', 'album/stems']";
    hub.json(&["rule", "add", &sandbox.write("drop.toml", rule)]);
    let run = hub.json(&["rule", "run", "drop"]);
    let subjects = json!(["album", "dawn.mp4", "dusk.mp4", "master.mov", "the readers"]);
    assert_eq!(each(&run["steps"], "subject"), subjects);
    assert_eq!(object(&hub, "album")["size"], 1);

    sandbox.write("share/album/@eaDir/more", "x");
    sandbox.write("share/master.meta.toml", "identifier = 'M'");
    assert_eq!(hub.json(&["rule", "run", "drop"])["done"], 0);
    fs::remove_file(sandbox.path("share/master.meta.toml")).unwrap();
    assert!(hub.run(&["rule", "run", "drop"]).out.contains("put `to` or `open` back"));
    assert_eq!(hub.json(&["list"]).as_array().unwrap().len(), 4);
    assert_eq!(object(&hub, "master.mov")["to"], json!(["buyer"]));
}

#[test]
fn a_part_of_an_upload_is_appended_or_refused() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &[]);
    let api = ApiClient::owner(&hub);
    let id = api.call("POST uploads", json!({})).json()["id"].as_str().unwrap().to_owned();
    let route = format!("PUT uploads/{id}?name=set/film");
    let part = |range: &str, text: &str| {
        api.raw(&route, &format!("Content-Range: bytes {range}\r\n"), text.as_bytes())
    };
    part("3-5/9", "def").refused(409, "continue at byte 0");
    let path = api.raw(&route, "", b"abc").json()["path"].clone();
    part("3-5/9", "de").refused(400, "the body has 2");
    part("3-5/*", "def").refused(400, "Content-Range");
    assert_eq!(part("3-5/9", "def").json()["path"], json!(null));
    part("3-5/9", "def").refused(409, "continue at byte 6");
    part("6-7/8", "gh").refused(409, "size of 9");
    api.call("POST objects", json!({ "path": path })).refused(409, "only 6 of the 9");
    assert_eq!(part("6-8/9", "ghi").json()["path"], path);
    assert_eq!(fs::read(format!("{}/film", path.as_str().unwrap())).unwrap(), b"abcdefghi");
    assert_eq!(api.call("POST objects", json!({ "path": path })).json()["size"], 9);
    assert_eq!(hub.home.join("staging").read_dir().unwrap().count(), 0);
}

#[test]
fn a_replaced_or_cancelled_invitation_admits_nobody_and_nor_does_a_removed_operators_link() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &[]);
    let [replaced, kept] = ["hub", "leaf"].map(|role| hub.invite("studio", role));
    let cancelled = hub.invite("rival", "leaf");
    assert_eq!(each(&hub.json(&["invitations"]), "name"), json!(["rival", "studio"]));
    assert_eq!(each(&hub.json(&["invitations", "cancel", "rival"]), "role"), json!(["leaf"]));
    hub.run(&["invitations", "cancel", "rival"]).failed(1, &["no invitation"]);
    let home = sandbox.home("studio");
    for void in [replaced, cancelled] {
        home.run(&["join", &void]).failed(1, &["cancelled or replaced"]);
    }
    home.json(&with_config(&["join", &kept], &[]));
    assert_eq!(hub.json(&["invitations"]), json!([]));
    hub.run(&["invitations", "cancel", "studio"]).failed(1, &["has joined", "revoke"]);

    let [admin, _] = ["admin", "publish"].map(|access| ApiClient::operator(&hub, access));
    let [used, unused] = [(); 2].map(|()| {
        let link = admin.call("POST links", json!({ "operator": "publish" })).json();
        json!({ "code": link["url"].as_str().unwrap().rsplit('/').next() })
    });
    let session = admin.with("").call("POST /sign-in", used).json();
    let session = admin.with(session["token"].as_str().unwrap());
    assert_eq!(session.ask("GET session").json()["operator"], "publish");
    hub.json(&["operator", "remove", "admin"]);
    admin.with("").call("POST /sign-in", unused).refused(403, "no longer valid");
    assert_eq!(session.ask("GET session").status, 401);
}
