//! What a dishonest hub can send.

use super::super::unsigned::{DOWNGRADE_DELAY, MAX_UNSIGNED_SEQ};
use super::*;
use crate::holding::{Holding, LeaseState};

fn replace(payload: &Bytes, key: &str, value: &impl serde::Serialize) -> Bytes {
    let mut entries = RawMap::parse(payload).unwrap();
    *entries.0.iter_mut().find(|entry| entry.has_key(key)).unwrap() = RawEntry::new(key, value);
    entries.encode()
}

fn has_summary(frame: &Frame) -> bool {
    frame.function == Function::SUMMARY && frame.payload.windows(6).any(|it| it == b"filter")
}

#[test]
fn no_advert_that_its_hub_has_not_signed_counts_or_is_forwarded() {
    let mut mesh = TestMesh::chain(&["far", "near", "liar", "victim"]);
    let genuine = mesh.hub("victim").own_payload.clone().unwrap();
    let lie = || freezing("victim", u64::MAX);
    let mut appended = RawMap::parse(&signed_by(
        &mesh.identities["victim"],
        Advert { stopped: false, ..freezing("victim", FIRST_SEQ * 2) },
    ))
    .unwrap();
    appended.0.push(RawEntry::new("stopped", &true));
    let forgeries = [
        cbor::encode(&lie()),
        signed_by(&mesh.identities["liar"], lie()),
        signed_by(&mesh.authority.member("victim", Role::Leaf), lie()),
        signed_by(&TestNetwork::new().member("victim", Role::Hub), lie()),
        signed_by(&mesh.identities["liar"], freezing("invented", 1)),
        replace(&genuine, "seq", &u64::MAX),
        replace(&replace(&genuine, "seq", &u64::MAX), "digest", &"of another type"),
        appended.encode(),
    ];
    for forgery in forgeries {
        for to in ["near", "victim"] {
            mesh.inject("liar", to, forgery.clone());
        }
        mesh.run(STEP);
        assert!(mesh.delivered.iter().all(|(to, it)| **to != *"far" || it.payload != forgery));
        assert_eq!(mesh.routers["near"].map.hubs["victim"].signed_payload(), Some(&genuine));
        assert_eq!(mesh.routers["near"].map.size(), (3, 3));
    }
    assert_eq!(mesh.routers["near"].map.hubs.len(), 3);
    assert!(mesh.hub("victim").advert.seq < FIRST_SEQ * 2);
    mesh.assert_heard("victim");
}

#[test]
fn an_unsigned_advert_of_a_hub_that_signs_never_gets_it_skipped_and_is_refuted() {
    let mut mesh = TestMesh::chain(&["liar", "near", "middle", "victim"]);
    mesh.hub("victim").own.add_keys([1]);
    mesh.run(SECOND);
    let fetches = |mesh: &TestMesh| mesh.delivered.iter().filter(|(_, it)| has_summary(it)).count();
    let before = fetches(&mesh);
    // The liar stays ahead of the victim for longer than any claim has to stand.
    for round in 1..=DOWNGRADE_DELAY.as_secs() * 4 {
        mesh.inject("liar", "near", cbor::encode(&freezing("victim", round << 32)));
        assert!(mesh.asks("near", "victim", ABSENT));
        mesh.run(SECOND / 2);
        assert!(mesh.holds_signed("near", "victim") && mesh.asks("near", "victim", 1));
    }
    mesh.inject("liar", "near", cbor::encode(&freezing("victim", MAX_UNSIGNED_SEQ - 1)));
    mesh.run(SECOND * 2);
    mesh.assert_heard("victim");
    assert_eq!(fetches(&mesh) - before, 3, "each hub fetches one whole summary for all lies");
}

#[test]
fn a_signed_advert_replaces_an_unsigned_one_that_came_first_with_a_higher_number() {
    let mut mesh = TestMesh::chain(&["liar", "near"]);
    mesh.inject("liar", "near", cbor::encode(&freezing("victim", 1 << 60)));
    mesh.start("victim", FIRST_SEQ);
    let now = mesh.now;
    mesh.hub("victim").tick(now);
    let genuine = mesh.hub("victim").own_payload.clone().unwrap();
    mesh.inject("liar", "near", genuine);
    assert!(mesh.holds_signed("near", "victim"));
    mesh.link("near", "victim");
    mesh.assert_heard("victim");
}

#[test]
fn a_hub_that_requires_signatures_takes_no_unsigned_advert_even_of_an_absent_hub() {
    let mut mesh = TestMesh::chain(&["liar", "near", "victim"]);
    mesh.hub("near").requires_signatures = true;
    mesh.isolate("victim");
    for hub in ["victim", "invented"] {
        mesh.inject("liar", "near", cbor::encode(&freezing(hub, 1 << 60)));
    }
    mesh.run(DOWNGRADE_DELAY * 2);
    assert!(mesh.holds_signed("near", "victim") && !mesh.asks("near", "victim", ABSENT));
    assert!(!mesh.routers["near"].map.hubs.contains_key("invented"));
}

#[test]
fn a_forgery_under_the_id_of_an_advert_does_not_make_that_a_duplicate() {
    let mut mesh = TestMesh::chain(&["liar", "near", "victim"]);
    let genuine = signed_by(&mesh.identities["victim"], freezing("victim", FIRST_SEQ * 2));
    let frame = |payload| Frame::generic(7, Function::ADVERT, payload);
    mesh.deliver("liar", "near", frame(replace(&genuine, "revision", &5)));
    mesh.deliver("victim", "near", frame(genuine.clone()));
    assert_eq!(mesh.routers["near"].map.hubs["victim"].signed_payload(), Some(&genuine));
}

#[test]
fn an_altered_summary_is_never_used_and_the_real_one_comes_from_another_neighbour() {
    let empty = Bytes::from(crate::summary::BloomFilter::with_capacity(512).to_bytes());
    let ahead = super::super::summary::pack([7, u64::MAX]);
    let changes = [
        RawEntry::new("filter", &empty),
        RawEntry::new("holdings", &ahead),
        RawEntry::new("fields", &["invented"]),
        RawEntry::new("version", &2),
        RawEntry::new("revision", &u64::MAX),
        RawEntry::new("later", &true),
    ];
    for (change, key) in
        changes.into_iter().zip(["filter", "holdings", "fields", "version", "revision", "later"])
    {
        let mut mesh = TestMesh::chain(&["liar", "victim", "honest"]);
        mesh.hub("victim").own.add_keys([1]);
        mesh.hub("victim").set_holdings([(7, Holding::new(1, LeaseState::Leased))].into());
        mesh.run(SECOND);
        mesh.tamper = Box::new(move |from, frame| {
            let alter = |summary: &mut RawMap| {
                summary.0.retain(|entry| !entry.has_key(key));
                summary.0.push(change.clone());
            };
            Some(if from == "liar" { with_summary(frame, alter) } else { frame })
        });
        mesh.start("late", FIRST_SEQ);
        mesh.link("late", "liar");
        mesh.run(SECOND * 2);
        assert!(mesh.delivered.iter().any(|(to, it)| **to == *"late" && has_summary(it)));
        assert!(mesh.routers["late"].map.hubs["victim"].summary.held().is_none(), "{key}");

        mesh.link("late", "honest");
        mesh.run(SECOND * 5);
        mesh.assert_heard("victim");
    }
}

#[test]
fn no_hub_can_have_an_unreachable_one_forgotten_early() {
    let mut mesh = TestMesh::chain(&["honest", "victim"]);
    let genuine = mesh.hub("victim").own_payload.clone().unwrap();
    mesh.isolate("victim");
    mesh.start("late", FIRST_SEQ);
    let almost = (LEASE - SECOND).as_millis() as u64;
    mesh.inject("liar", "late", super::super::advert::with_lost_ms(&genuine, Some(almost)));
    mesh.run(STEP);
    mesh.link("late", "honest");
    mesh.run(LEASE - SECOND * 5);
    assert!(mesh.hub("late").is_expected("victim") && mesh.holds_signed("late", "victim"));
    mesh.run(SECOND * 10);
    assert!(!mesh.hub("late").is_expected("victim"));
}
