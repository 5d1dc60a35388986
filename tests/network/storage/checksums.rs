//! Bags and ASC MHL histories. The interop tests check them with their own tools.

use super::*;

#[test]
fn a_written_bag_or_history_is_verified_when_it_is_published_and_a_mismatch_names_the_file() {
    let sandbox = Sandbox::new();
    let (hub, viewer) = pair(&sandbox, &[]);
    for name in ["a.mov", "R&D 100%.wav", "Thumbs.db"] {
        sandbox.write(&format!("card/{name}"), "abc");
    }
    let axoid = hub.publish(&[&sandbox.path("card"), "--keep-litter"]);
    viewer.run(&["manifest", &axoid]).failed(1, &["axep get"]);
    viewer.json(&["get", &axoid]);
    let abc = "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad";
    assert!(viewer.run(&["manifest", &axoid]).out.ends_with(&format!("\n{abc}  card/a.mov\n")));
    assert_eq!(viewer.json(&["files", &axoid])[2]["sha256"], abc);

    for (format, payload, list) in
        [("bagit", "data/card/", "manifest-sha256.txt"), ("mhl", "", "ascmhl")]
    {
        let command = ["manifest", &axoid, "--format", format, "--out", &sandbox.path(format)];
        let written = viewer.json(&command);
        viewer.run(&command).failed(1, &["not empty"]);
        let folder = text(&written["path"]);
        let published = hub.json(&["publish", folder]);
        assert_eq!(published["warnings"], json!([]), "litter that is listed has to stay");

        fs::write(format!("{folder}/{payload}a.mov"), "abd").unwrap();
        fs::remove_file(format!("{folder}/{payload}R&D 100%.wav")).unwrap();
        hub.run(&["publish", folder])
            .failed(1, &["a.mov does not match", "100%.wav is missing", list]);
        hub.publish(&[folder, "--skip-checksums"]);
    }
    sandbox.write("bagit/data/extra", "x");
    hub.run(&["publish", &sandbox.path("bagit")]).failed(1, &["data/extra is not in"]);

    let held = viewer.json(&["show", &axoid])["path"].clone();
    fs::write(format!("{}/a.mov", text(&held)), "rot").unwrap();
    viewer.run(&["manifest", &axoid, "--format", "mhl"]).failed(1, &["axep verify"]);
}
