//! Names that the receiver's system cannot hold.

use super::*;

const PUBLISHED: [&str; 5] = ["12:30.wav", "Take/a", "aux.txt", "plain %20.txt", "take/a"];

fn publish_awkward(sandbox: &Sandbox, hub: &Node) -> String {
    for name in PUBLISHED {
        sandbox.write(&format!("mix?/{name}"), name);
    }
    symlink("Take/a", sandbox.path("mix?/latest")).unwrap();
    hub.publish(&[&sandbox.path("mix?")])
}

/// The published name of each file below `dir`, which is its content, by its name there.
fn names_in(dir: &Value) -> Value {
    let text = |bytes| json!(String::from_utf8(bytes).unwrap());
    let files = tree(dir.as_str().unwrap()).into_iter();
    Value::Object(files.map(|(path, bytes)| (path.display().to_string(), text(bytes))).collect())
}

fn on_windows() -> Value {
    json!({
        "12%%3A30.wav": "12:30.wav", "%%54ake/a": "Take/a", "%%61ux.txt": "aux.txt",
        "plain %20.txt": "plain %20.txt", "take/a": "take/a",
    })
}

#[test]
fn a_destination_gets_the_same_changed_names_in_every_version() {
    let sandbox = Sandbox::new();
    let (hub, viewer) = pair(&sandbox, &[]);
    let axoid = publish_awkward(&sandbox, &hub);
    let get = |system: &str| {
        viewer.json(&["get", &axoid, "--out", &sandbox.path(system), "--names", system, "--force"])
    };
    let got = get("windows");
    assert_eq!(got["path"], sandbox.path("windows/mix%%3F"));
    assert_eq!(names_in(&got["path"]), on_windows());
    assert!(got["remarks"].to_string().contains("12%%3A30.wav"), "{got}");
    assert_eq!(fs::read(sandbox.path("windows/mix%%3F/latest")).unwrap(), b"Take/a");
    let on_macos = names_in(&get("macos")["path"]);
    assert_eq!(
        (&on_macos["12:30.wav"], &on_macos["%%54ake/a"]),
        (&json!("12:30.wav"), &json!("Take/a"))
    );
    assert_eq!(viewer.run(&["get", &axoid, "--out", "x", "--names", "dos"]).code, 2);

    fs::remove_file(sandbox.path("mix?/aux.txt")).unwrap();
    hub.publish(&[&sandbox.path("mix?"), "--id", &axoid]);
    let mut expected = on_windows();
    expected.as_object_mut().unwrap().remove("%%61ux.txt");
    assert_eq!(names_in(&get("windows")["path"]), expected);
}

#[test]
fn an_inbox_with_changed_names_seeds_lists_and_copies_out_the_published_ones() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &[]);
    let mut studio = sandbox.join(&hub, "studio", "leaf", &[]);
    let mut viewer = sandbox.join(&hub, "viewer", "consumer", &["storage.names=windows"]);
    let axoid = publish_awkward(&sandbox, &studio);
    assert_eq!(names_in(&viewer.json(&["get", &axoid])["path"]), on_windows());
    studio.stop();
    viewer.kill();
    viewer.start();

    assert_eq!(viewer.json(&["verify"])["flaws"], json!([]));
    assert_eq!(
        each(&viewer.json(&["files", &axoid]), "path"),
        json!(PUBLISHED.map(|name| format!("mix?/{name}")))
    );
    assert!(tree(text(&hub.json(&["get", &axoid])["path"])) == tree(sandbox.path("mix?")));
    viewer.json(&["get", &axoid, "--out", &sandbox.path("out"), "--names", "linux"]);
    assert!(tree(sandbox.path("out/mix?")) == tree(sandbox.path("mix?")));
}
