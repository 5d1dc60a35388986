//! Leaves and the hubs that hold their records.

use serde_json::json;

use crate::harness::{Node, Sandbox, titles, until, wait};

#[test]
fn records_stay_while_the_leaf_renews_and_leave_index_and_summary_when_it_does_not() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &["lease=3s"]);
    let mut brief = sandbox.join(&hub, "brief", "leaf", &[]);
    let steady = sandbox.join(&hub, "steady", "leaf", &[]);
    steady.publish(&["--set", "title=Orchard"]);
    brief.publish(&["--set", "title=Lighthouse"]);
    brief.kill();
    wait("the summary has dropped it", || {
        hub.await_hits("lighthouse", 0)["answered_hubs"] == json!([])
    });
    assert_eq!(titles(&hub.json(&["search", "*"])), ["Orchard"]);
    assert!(!hub.log().contains("lease of steady"));

    brief.start();
    hub.await_hits("*", 2);
}

#[test]
fn a_leaf_is_on_two_hubs_so_that_losing_one_loses_no_hit() {
    let sandbox = Sandbox::new();
    let north = sandbox.found("north", &[]);
    let mut south = sandbox.join(&north, "south", "hub", &[]);
    let mut studio = sandbox.join(&north, "studio", "leaf", &[]);
    let viewer = sandbox.join(&north, "viewer", "consumer", &[]);
    wait("both have two hubs", || studio.hubs().len() == 2 && viewer.hubs().len() == 2);
    studio.publish(&["--set", "title=Tide"]);
    wait("both hubs hold it", || {
        viewer.await_hits("tide", 1)["hits"][0]["hubs"] == json!(["north", "south"])
    });
    studio.kill();
    drop(north);
    assert_eq!(titles(&viewer.json(&["search", "tide"])), ["Tide"]);

    south.kill();
    south.start();
    wait("the restarted hub still holds the lease", || {
        titles(&south.run(&["search", "tide", "--json"]).json()) == ["Tide"]
    });
}

#[test]
fn publishing_without_a_hub_queues_across_a_restart() {
    let sandbox = Sandbox::new();
    let mut hub = sandbox.found("hub", &[]);
    let mut studio = sandbox.join(&hub, "studio", "leaf", &[]);
    studio.publish(&["--set", "title=Early"]);
    hub.stop();
    wait("the leaf is alone", || studio.hubs().is_empty());
    let queued = studio.run(&["publish", "--set", "title=Late", "--json"]);
    assert_eq!((queued.code, &queued.json()["delivery"]["state"]), (0, &json!("queued")));
    assert!(queued.err.contains("no hub is linked"));
    studio.run(&["search", "late"]).failed(1, &["no hub is linked", "axep connect"]);
    let local = studio.run(&["search", "late", "--source", "all", "--json"]);
    assert_eq!((local.code, crate::harness::titles(&local.json())), (3, vec!["Late"]));
    assert!(local.err.contains("the network was not searched"), "{local:?}");

    studio.kill();
    studio.start();
    assert_eq!(
        (&studio.status()["published"], &studio.status()["pending"]),
        (&json!(2), &json!(1))
    );
    hub.start();
    hub.await_hits("*", 2);
    wait("nothing is pending", || studio.status()["pending"] == 0);
}

#[test]
fn a_full_hub_sends_a_leaf_elsewhere() {
    let sandbox = Sandbox::new();
    let full = sandbox.found("full", &["limits.leaves=0"]);
    let _roomy = sandbox.join(&full, "roomy", "hub", &[]);
    full.await_mesh(1);
    let studio =
        sandbox.join(&full, "studio", "leaf", &["webcaches=", &format!("hubs={}", full.address())]);
    wait("the leaf has been sent on", || studio.hubs() == ["roomy"]);
    studio.run(&["connect", &full.address()]).failed(1, &["limit of links to leaves"]);
}

#[test]
fn a_hub_says_when_a_leaf_is_over_its_quota_and_takes_the_rest_once_there_is_room() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &["limits.records_per_leaf=2"]);
    let studio = sandbox.join(&hub, "studio", "leaf", &[]);
    let first = studio.publish(&["--set", "title=One"]);
    studio.publish(&["--set", "title=Two"]);
    let refused = studio.run(&["publish", "--set", "title=Three"]);
    assert!(refused.code == 3 && refused.err.contains("at most 2 records"), "{refused:?}");
    assert_eq!(
        (titles(&hub.json(&["search", "*"])).len(), &studio.status()["pending"]),
        (2, &json!(1))
    );

    studio.json(&["unpublish", &first]);
    hub.await_hits("two OR three", 2);
    hub.await_hits("one", 0);
}

#[test]
fn a_withdrawal_wins_over_the_copy_on_a_hub_that_was_offline() {
    let sandbox = Sandbox::new();
    let mut north = sandbox.found("north", &[]);
    let mut south = sandbox.join(&north, "south", "hub", &[]);
    let mut studio = sandbox.attach(&north, "studio", "leaf", &[&north, &south], &[]);
    let gone = studio.publish(&["--set", "title=Gone"]);
    let changed = studio.publish(&["--set", "title=Old"]);
    wait("both hubs hold them", || {
        north.await_hits("old", 1)["hits"][0]["hubs"] == json!(["north", "south"])
    });
    south.kill();
    studio.json(&["unpublish", &gone]);
    studio.publish(&["--id", &changed, "--set", "title=New"]);
    studio.kill();

    south.start();
    south.await_mesh(1);
    north.await_mesh(1);
    for hub in [&north, &south] {
        let found = until("the search is complete", || {
            Some(hub.run(&["search", "*", "--json"])).filter(|output| output.code == 0)
        });
        assert_eq!(titles(&found.json()), ["New"]);
    }
    wait("south has caught up", || {
        south.await_hits("new", 1)["hits"][0]["hubs"] == json!(["north", "south"])
    });
    north.kill();
    assert_eq!(titles(&south.json(&["search", "*"])), ["New"]);
}

#[test]
fn a_withdrawal_wins_even_after_the_lease_that_brought_it_has_ended() {
    let sandbox = Sandbox::new();
    let north = sandbox.found("north", &["lease=3s"]);
    let mut south = sandbox.join(&north, "south", "hub", &[]);
    let mut studio = sandbox.attach(&north, "studio", "leaf", &[&north, &south], &[]);
    let gone = studio.publish(&["--set", "title=Gone"]);
    wait("both hubs hold it", || {
        north.await_hits("gone", 1)["hits"][0]["hubs"] == json!(["north", "south"])
    });
    south.kill();
    studio.json(&["unpublish", &gone]);
    studio.kill();
    wait("the lease has ended", || north.log().contains("lease of studio has ended"));

    south.start();
    south.await_mesh(1);
    // If the hubs have dialled each other at once, a search can be lost with the duplicate link.
    let found = until("a search is complete", || {
        Some(south.run(&["search", "gone", "--json"]).json())
            .filter(|found| found["complete"] == true)
    });
    assert_eq!(found["hits"], json!([]));
    wait("south has dropped its copy", || south.log().contains("lease of studio has ended"));
}

#[test]
fn an_object_stays_findable_without_its_publisher_for_as_long_as_a_member_seeds_it() {
    let sandbox = Sandbox::new();
    let north = sandbox.found("north", &["lease=2s"]);
    let south = sandbox.join(&north, "south", "hub", &[]);
    let mut studio = sandbox.attach(&north, "studio", "leaf", &[&north], &[]);
    let mut mirror = sandbox.attach(&north, "mirror", "consumer", &[&south], &[]);
    let held = studio.publish(&[&sandbox.write("held", "frames")]);
    studio.publish(&[&sandbox.write("unheld", "other")]);
    mirror.await_hits("held", 1);
    mirror.fetch(&[&held]);
    studio.kill();
    assert_eq!(titles(&south.await_hits("*", 1)), ["held"]);
    let mut late = sandbox.attach(&north, "late", "consumer", &[&north], &[]);
    assert_eq!(late.fetch(&[&held]), b"frames");

    studio.start();
    south.await_hits("*", 2);
    [&mut studio, &mut mirror, &mut late].into_iter().for_each(Node::stop);
    south.await_hits("*", 0);
}
