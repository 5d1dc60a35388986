//! `storage.quota`, pins, and downloads that cannot fit.

use super::*;

const MIB: usize = 1 << 20;

fn publish_films<const N: usize>(sandbox: &Sandbox, node: &Node) -> [String; N] {
    std::array::from_fn(|seed| {
        node.publish(&[&sandbox.write(&format!("film{seed}"), random_bytes(seed as u64, MIB))])
    })
}

fn held<const N: usize>(node: &Node, axoids: &[String; N]) -> [bool; N] {
    axoids.each_ref().map(|axoid| !node.json(&["show", axoid])["path"].is_null())
}

#[test]
fn the_least_recently_used_download_is_evicted_and_can_be_fetched_again() {
    let sandbox = Sandbox::new();
    let (hub, mut viewer) = pair(&sandbox, &["storage.quota=3200KiB"]);
    let films: [_; 5] = publish_films(&sandbox, &hub);
    for film in [0, 1, 2, 0] {
        viewer.json(&["get", &films[film]]);
    }
    viewer.stop();
    viewer.start();
    wait("the viewer is linked", || !viewer.hubs().is_empty());
    viewer.json(&["get", &films[3]]);
    assert_eq!(held(&viewer, &films), [true, false, true, true, false]);
    viewer.json(&["pin", &films[2][films[2].len() - 36..][..8]]);
    viewer.json(&["get", &films[4]]);
    assert_eq!(held(&viewer, &films), [false, false, true, true, true]);
    assert_eq!(each(&viewer.json(&["pin"]), "axoid"), json!([films[2]]));
    assert_eq!(stored(&viewer), 3 << 20);

    viewer.json(&["unpin", &films[2]]);
    viewer.run(&["unpin", &films[2]]).failed(1, &["is pinned"]);
    assert!(viewer.fetch(&[&films[1]]) == random_bytes(1, MIB));
    assert_eq!(held(&viewer, &films), [false, true, false, true, true]);
    assert_eq!(viewer.json(&["verify"])["flaws"], json!([]));
}

#[test]
fn what_is_published_loaded_pinned_withdrawn_or_without_a_source_is_never_evicted() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &[]);
    let archive = sandbox.join(&hub, "archive", "leaf", &["storage.quota=5200KiB"]);
    let mut studio = sandbox.join(&hub, "studio", "leaf", &[]);
    let [loaded, pinned, withdrawn, wanted] = publish_films(&sandbox, &hub);
    let away = studio.publish(&[&sandbox.write("away", random_bytes(8, MIB))]);
    let own = archive.publish(&[&sandbox.write("own", random_bytes(9, MIB))]);
    archive.json(&["pin", &pinned]);
    for axoid in [&loaded, &pinned, &withdrawn, &away] {
        archive.json(&["get", axoid]);
    }
    archive.json(&["load", &loaded]);
    hub.json(&["unpublish", &withdrawn]);
    studio.stop();
    wait("the hub has seen it leave", || !hub.json(&["who"]).to_string().contains("studio"));

    archive
        .run(&["get", &wanted])
        .failed(1, &["does not fit", "storage.quota", "cannot be evicted"]);
    assert_eq!(stored(&archive), 5 << 20);
    archive.publish(&[&sandbox.write("more", random_bytes(10, MIB))]);
    wait("the excess is reported", || warnings(&archive).contains("over its quota"));
    assert_eq!(held(&archive, &[own, loaded, pinned, withdrawn]), [true; 4]);

    studio.start();
    wait("the copy with a source has gone", || {
        held(&archive, std::array::from_ref(&away)) == [false]
    });
    wait("the warning has gone", || !warnings(&archive).contains("quota"));
    archive.run(&["load", &away]).failed(1, &["evicted"]);
}

#[test]
fn holes_and_the_files_of_an_earlier_version_need_no_room() {
    let sandbox = Sandbox::new();
    let (hub, viewer) = pair(&sandbox, &["storage.quota=3MiB"]);
    sandbox.write("kit/a", random_bytes(1, 2 * MIB));
    fs::File::create(sandbox.path("kit/disk.img")).unwrap().set_len(16 << 20).unwrap();
    let axoid = hub.publish(&[&sandbox.path("kit")]);
    viewer.json(&["pin", &axoid]);
    viewer.json(&["get", &axoid]);
    sandbox.write("kit/b", "an addition");
    hub.publish(&[&sandbox.path("kit"), "--id", &axoid]);
    assert_eq!(viewer.json(&["get", &axoid])["version"], 2);
    assert!(stored(&viewer) < 2200 << 10);
}
