//! A real hub that gets damaged requests, and records that are signed but absurd.

use std::time::Duration;

use axep_certs::Role;
use axep_core::cbor::encode;
use axep_core::fixture::{full_record, signed_version};
use axep_core::frame::Function;
use axep_core::fuzz::Mutator;
use axep_core::object::{Bundle, Record, SealedRecord};
use axep_core::query::{Order, Query, Rank};
use axep_proto::messages::{Cursor, HistoryRequest, LogBatch, SearchRequest};
use bytes::Bytes;
use ciborium::{Value, cbor};

use axep_core::query::plain::PlainQuery;
use axep_proto::messages::{FacetRequest, SearchTask};

use super::TestNode;
use crate::overlay::{BareMember, Interests};

/// Whether the hub served the request. A handler that has panicked never answers.
async fn is_served(leaf: &mut BareMember, function: Function, payload: Bytes) -> bool {
    let asked = leaf.ask::<Value>(function, payload.clone());
    let answer = tokio::time::timeout(Duration::from_secs(120), asked).await;
    match answer.unwrap_or_else(|_| panic!("no answer to {function:?} {payload:?}")) {
        Err(crate::overlay::OverlayError::Refused { .. }) => false,
        answer => answer.map(|_| true).unwrap(),
    }
}

fn search(order: Order) -> Bytes {
    let query: Query =
        "(title:film OR date<2000) AND NOT grant(price>5) OR size>1".parse().unwrap();
    let after = (order == Order::Best).then(|| Rank::best(1, 1));
    encode(&SearchRequest {
        text: after.is_some().then(|| ("films".into(), PlainQuery::new("films").tuning())),
        task: SearchTask::CountedHits(FacetRequest {
            fields: vec!["date".into()],
            limit: 3,
            ..FacetRequest::default()
        }),
        order,
        after,
        ..SearchRequest::new(query.to_xml(), 9, Duration::from_secs(5))
    })
}

#[tokio::test]
async fn every_damaged_request_is_answered_or_refused() {
    let fixture = TestNode::new(Role::Hub, 1_000_000).await;
    let mut leaf = fixture.call("leaf", Role::Leaf).await;
    let film = signed_version(&leaf.identity, "film", 1);
    let lease = leaf.index(film.clone()).await.unwrap().lease;
    let history = HistoryRequest::of("leaf", Some(film.record.axoid));
    let interests =
        Interests { publishers: ["leaf".into()].into(), queries: ["date<2000".into()].into() };
    let records = Bundle(vec![(2, film.sealed)]);
    let hash = Value::Bytes(vec![7; 20]);
    let requests = [
        (Function::AX_INDEX, encode(&LogBatch { log: 1, after: 1, more: true, records })),
        (Function::AX_RENEWLEASE, encode(&cbor!({ "lease" => lease }).unwrap())),
        (Function::AX_QUERY, search(Order::Best)),
        (Function::AX_QUERY, search("-date".parse().unwrap())),
        (Function::HISTORY, encode(&HistoryRequest { before: Some(9), ..history.clone() })),
        (Function::HISTORY, encode(&HistoryRequest { after: Some(Cursor::default()), ..history })),
        (Function::PEERS, encode(&cbor!({ "info_hash" => hash }).unwrap())),
        (Function::ANNOUNCE, encode(&cbor!({ "seeding" => [hash], "left" => [hash] }).unwrap())),
        (Function::WATCH, encode(&interests)),
    ];
    let (mut mutator, rounds) = Mutator::new(1000);
    let mut counts = [0; 2];
    for _ in rounds {
        let (function, valid) = mutator.pick(&requests);
        counts[usize::from(is_served(&mut leaf, *function, mutator.cbor(valid).into()).await)] += 1;
    }
    assert!(counts.iter().all(|count| *count > 200), "{counts:?}");
    let mut other = fixture.call("other", Role::Leaf).await;
    other.publish("sound").await.unwrap();
    assert_eq!(other.search_xml("sound".parse::<Query>().unwrap().to_xml()).await, Ok(1));
}

#[tokio::test]
async fn an_absurd_record_is_indexed_or_refused_and_spoils_no_search() {
    let fixture = TestNode::new(Role::Hub, 1_000_000).await;
    let mut leaf = fixture.call("leaf", Role::Leaf).await;
    let valid = Record { member: "leaf".into(), ..full_record() };

    let (mut mutator, rounds) = Mutator::new(150);
    let mut counts = [0; 2];
    for round in rounds {
        let body = Bytes::from(mutator.cbor(&encode(&valid)));
        let signature = leaf.identity.sign(&[b"axep record 1\0", &body[..]].concat()).into();
        let sealed = SealedRecord { body, signature, signer: leaf.identity.certificate().clone() };
        // A new log takes the place of the last, so no record is shadowed by an earlier one.
        let batch = LogBatch {
            log: round as u64 + 1,
            after: 0,
            more: false,
            records: Bundle(vec![(1, sealed)]),
        };
        counts[usize::from(is_served(&mut leaf, Function::AX_INDEX, encode(&batch)).await)] += 1;
        let order = mutator.pick(&["published", "-size", "version", "date"]).parse().unwrap();
        assert!(is_served(&mut leaf, Function::AX_QUERY, search(order)).await);
        let history = encode(&HistoryRequest::of("leaf", None));
        assert!(is_served(&mut leaf, Function::HISTORY, history).await);
    }
    assert!(counts.iter().all(|count| *count > 20), "{counts:?}");
}
