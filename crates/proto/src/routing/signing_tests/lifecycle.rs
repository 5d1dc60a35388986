//! Restarts, new certificates, and what a later release may send.

use axep_certs::{Authority, Key};

use super::super::advert::append_signature;
use super::super::summary::MAX_FIELDS;
use super::*;
use crate::holding::{Holding, LeaseState};
use crate::summary::keys::KEYS_VERSION;

#[test]
fn a_hub_is_heard_again_after_a_run_with_higher_numbers() {
    for between in ["middle", "old"] {
        let mut mesh = TestMesh::chain(&["far", between, "north"]);
        // One start with a clock far ahead, one with the right time, and one from the same state.
        for first_seq in [FIRST_SEQ << 40, FIRST_SEQ, FIRST_SEQ] {
            mesh.start("north", first_seq);
            mesh.link("north", between);
            mesh.assert_heard("north");
            assert!(mesh.holds_signed("far", "north"));
        }
    }
}

#[test]
fn a_copy_to_which_deltas_were_applied_is_accepted_by_the_next_hub() {
    let mut mesh = TestMesh::chain(&["north", "middle"]);
    for round in 1..5 {
        let north = mesh.hub("north");
        north.own.add_keys([round]);
        let held = Holding::new(round, LeaseState::Leased);
        north.set_holdings([(round, held), (9, Holding::default())].into());
        // Names come and go, and are more than a summary may have.
        north.own.set_fields((0..MAX_FIELDS as u64 / 3).map(|n| format!("{round}.{n}")));
        mesh.run(SECOND);
    }
    assert!(mesh.hub("north").fields().iter().all(|name| name.starts_with("4.")));
    let is_summary = |(_, it): &&(Name, Frame)| it.function == Function::SUMMARY;
    assert_eq!(mesh.delivered.iter().filter(is_summary).count(), 4, "not all came as deltas");
    mesh.start("late", FIRST_SEQ);
    mesh.link("late", "middle");
    mesh.run(SECOND);
    assert_eq!(mesh.copy("late", "north").digest(), mesh.routers["north"].own.digest());
}

#[test]
fn unknown_keys_reach_a_hub_that_links_later() {
    let mut mesh = TestMesh::chain(&["middle"]);
    let later = RawEntry::encoded("later", b"\x82\x19\0\x07\xf9\0\0");
    mesh.start("north", FIRST_SEQ);
    mesh.hub("north").own.summary.unknown.push(later.clone());
    mesh.link("north", "middle");
    mesh.run(SECOND);
    mesh.assert_heard("north");
    let mut entries = RawMap::parse(mesh.hub("north").own_payload.as_ref().unwrap()).unwrap();
    entries.0.retain(|entry| !entry.has_key("signature") && !entry.has_key("seq"));
    entries.0.extend([RawEntry::new("seq", &(FIRST_SEQ * 2)), later.clone()]);
    let advert = append_signature(entries, &*mesh.routers["north"].keyring);
    mesh.inject("north", "middle", advert.clone());
    mesh.isolate("north");

    mesh.start("late", FIRST_SEQ);
    mesh.link("late", "middle");
    mesh.run(SECOND);
    assert_eq!(mesh.routers["late"].map.hubs["north"].signed_payload(), Some(&advert));
    assert_eq!(mesh.copy("late", "north").unknown[0].bytes(), later.bytes());
}

#[test]
fn a_summary_of_an_unknown_version_rules_nothing_out_but_states_its_holdings() {
    for between in ["middle", "old"] {
        let mut mesh = TestMesh::chain(&["far", between]);
        mesh.start("north", FIRST_SEQ);
        mesh.hub("north").own.summary.version = KEYS_VERSION + 1;
        mesh.hub("north").set_holdings([(7, Holding::new(3, LeaseState::Leased))].into());
        mesh.link("north", between);
        mesh.run(SECOND * 3);
        assert!(mesh.holds_signed("far", "north") && mesh.asks("far", "north", ABSENT));
        assert_eq!(mesh.hub("far").count_matching(&Probe::key(ABSENT)), 1);
        // An old hub strips the version, which shows in the digest.
        let ahead = mesh.hub("far").snapshot().superseding(7, Holding::default());
        assert_eq!(ahead.is_some(), between == "middle");
    }
}

#[test]
fn a_revoked_key_neither_advertises_nor_blocks_the_next_key_of_its_name() {
    let mut mesh = TestMesh::chain(&["middle", "north"]);
    let stolen = mesh.identities.remove("north").unwrap();
    mesh.inject("north", "middle", signed_by(&stolen, freezing("north", u64::MAX - 1)));
    mesh.isolate("north");
    mesh.start("late", FIRST_SEQ);
    for hub in ["middle", "late"] {
        mesh.authority.revoke(&stolen, mesh.identities[hub].trust());
        mesh.hub(hub).revocations = mesh.identities[hub].trust().revocations();
    }
    let now = mesh.now;
    mesh.hub("late").expect(now, "north", Duration::ZERO);
    mesh.link("late", "middle");
    let last_words = signed_by(&stolen, freezing("north", u64::MAX));
    mesh.inject("liar", "middle", last_words.clone());
    mesh.run(SECOND);
    assert_eq!(mesh.routers["middle"].map.hubs["north"].advert.seq, u64::MAX - 1);
    assert_eq!(mesh.routers["late"].map.hubs["north"].advert.seq, 0);
    assert!(!mesh.hub("late").is_expected("north"));

    mesh.start("north", FIRST_SEQ);
    mesh.authority.revoke(&stolen, mesh.identities["north"].trust());
    mesh.link("north", "middle");
    mesh.assert_heard("north");
    mesh.inject("liar", "middle", last_words);
    mesh.assert_heard("north");
}

#[test]
fn a_renewed_certificate_takes_over_and_an_expired_one_counts_only_until_then() {
    let authority = Authority::create("test").unwrap();
    let certify = |key: &str, name, validity| {
        let key = Key::from_pem(key).unwrap();
        let issued = authority.issue(&key.request().unwrap(), name, Role::Hub, validity).unwrap();
        Identity::new(key, issued, authority.certificate().clone()).unwrap()
    };
    let [middle, north] = [(); 2].map(|()| Key::generate().unwrap().to_pem());
    let expired = certify(&north, "north", Duration::ZERO);
    let mut mesh = TestMesh::chain(&[]);
    mesh.identities.insert("middle".into(), certify(&middle, "middle", LEASE));
    mesh.start("middle", FIRST_SEQ);
    let frozen = signed_by(&expired, freezing("north", u64::MAX));
    mesh.inject("other", "middle", frozen.clone());
    assert!(mesh.holds_signed("middle", "north"));

    mesh.identities.insert("north".into(), certify(&north, "north", LEASE));
    mesh.start("north", FIRST_SEQ);
    mesh.link("north", "middle");
    mesh.assert_heard("north");
    let renewed = certify(&north, "north", LEASE * 2);
    mesh.hub("north").keyring = Box::new(CertifiedKeyring::new(renewed.clone()));
    mesh.inject("other", "middle", frozen);
    mesh.assert_heard("north");
    assert_eq!(mesh.routers["middle"].map.hubs["north"].advert.serial, renewed.member().serial);
}
