//! Networks with hubs that do not sign. `tests/compat` runs some of these with the real release.

use super::super::unsigned::DOWNGRADE_DELAY;
use super::*;

#[test]
fn every_hub_of_every_mixed_chain_is_heard_and_then_all_fall_silent() {
    for kinds in 0..16 {
        let name = |at: u32| format!("{}{at}", if kinds >> at & 1 == 1 { "old" } else { "new" });
        let names = [0, 1, 2, 3].map(name);
        let names = names.each_ref().map(String::as_str);
        let mut mesh = TestMesh::chain(&names);
        names.iter().for_each(|hub| mesh.assert_heard(hub));
        mesh.delivered.clear();
        mesh.run(DOWNGRADE_DELAY * 2);
        assert!(mesh.delivered.is_empty(), "{names:?}");
    }
}

#[test]
fn a_hub_that_links_to_an_old_one_soon_has_the_signed_adverts_that_this_strips() {
    let mut mesh = TestMesh::chain(&["north", "old"]);
    mesh.assert_heard("north");
    mesh.start("south", FIRST_SEQ);
    mesh.link("south", "old");
    mesh.run(SECOND * 2);
    assert!(mesh.holds_signed("south", "north") && !mesh.asks("south", "north", ABSENT));

    // The summary that south holds is outdated, and only a stripped advert says so.
    mesh.isolate("south");
    mesh.hub("north").own.add_keys([1]);
    mesh.run(SECOND * 2);
    mesh.link("south", "old");
    for _ in 0..20 {
        mesh.run(STEP);
        assert!(mesh.holds_signed("south", "north") && mesh.asks("south", "north", 1));
    }
    assert!(!mesh.asks("south", "north", ABSENT));
}

#[test]
fn a_hub_is_heard_after_a_downgrade_and_after_an_upgrade() {
    let mut mesh = TestMesh::chain(&["far", "middle", "north"]);
    let replay = mesh.hub("north").own_payload.clone().unwrap();
    mesh.old.insert("north".into());
    mesh.start("north", FIRST_SEQ * 2);
    mesh.hub("north").own.add_keys([1]);
    mesh.link("north", "middle");
    mesh.run(SECOND);
    assert!(!mesh.asks("middle", "north", ABSENT), "a neighbour has it first hand");
    assert!(mesh.asks("far", "north", 1) && mesh.holds_signed("far", "north"));
    mesh.run(DOWNGRADE_DELAY);
    mesh.inject("middle", "far", replay);
    assert!(!mesh.holds_signed("far", "north"));
    mesh.assert_heard("north");

    // Its clock is behind too.
    mesh.old.clear();
    mesh.start("north", FIRST_SEQ);
    mesh.link("north", "middle");
    mesh.assert_heard("north");
    assert!(mesh.holds_signed("far", "north"));
}
