//! The fuzz target of the payloads between a member and its hub.

use axep_certs::{Certificate, Role};
use axep_core::cbor::{decode, encode};
use axep_core::document::SealedDocument;
use axep_core::object::{Axoid, Bundle, InfoHash, SealedRecord};
use axep_core::query::Rank;
use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::*;
use crate::mail::{DeliveryMessage, Envelope, LicensingMessage, Message, Offer};
use crate::survey::MemberDetails;
use crate::tracker::{Announcement, RestrictedSwarms, SwarmPeer};

fn one<N>(note: N) -> Bundle<N> {
    let body = Bytes::from("body");
    let signature = Bytes::from("signature");
    Bundle(vec![(
        note,
        SealedRecord { body, signature, signer: Certificate::from_der(vec![7; 9]) },
    )])
}

fn document() -> SealedDocument {
    let SealedRecord { body, signature, signer } = one(()).0.remove(0).1;
    SealedDocument { body, signature, signer }
}

pub fn payloads() -> Vec<Vec<u8>> {
    let hash = InfoHash([7; 20]);
    let names = || ["a".to_owned()].into();
    let hubs = vec![Participant::new("a".into(), Role::Hub, "[::1]:1".into())];
    let note = HitInfo { seeds: names(), hubs: names(), ..HitInfo::new(Rank::best(1, 2)) };
    let coverage = || Coverage {
        answered: names(),
        skipped: names(),
        silent: names(),
        outdated: names(),
        absent: names(),
    };
    let order = "-date".parse().unwrap();
    let after = Some(Rank::best(1, 1));
    let history = HistoryRequest::of("a", Some(Axoid::derived("a", "film")));
    let restricted = RestrictedSwarms {
        to: std::sync::Arc::new(names()),
        seeding: vec![hash],
        fetching: Vec::new(),
    };
    let offer = Offer {
        part: None,
        nonce: 1,
        record: one(()),
        note: "note".into(),
        expires: 2,
        licence: Some(document()),
        parcel: None,
        cancelled: None,
    };
    [
        encode(&Hello { hubs: hubs.clone(), time_ms: Some(1), ..Hello::default() }),
        encode(&LogBatch { log: 1, after: 2, more: true, records: one(3) }),
        encode(&SearchRequest {
            order,
            after,
            text: Some(("low tide".into(), Default::default())),
            task: SearchTask::CountedHits(Default::default()),
            ..SearchRequest::new("<query/>".into(), 9, std::time::Duration::from_millis(9))
        }),
        encode(&HistoryRequest { after: Some(Cursor::default()), ..history }),
        encode(&PeersRequest { info_hash: hash }),
        encode(&Interests { publishers: names(), queries: names() }),
        reply(Ok(SearchResponse { hits: one(note), coverage: coverage(), ..Default::default() })),
        reply(Ok(HistoryResponse { records: one(1), ..Default::default() })),
        reply(Ok(MemberList { members: hubs, coverage: coverage() })),
        refuse(Refusal::invalid("no")),
        encode(&Announcement {
            left: vec![hash],
            restricted: vec![restricted],
            ..Default::default()
        }),
        encode(&CallRequest { member: "a".into(), port: 1, ticket: 2 }),
        encode(&CatchUpRequest { member: "a".into(), log: 3, after: 4, ..Default::default() }),
        reply(Ok(HistoryResponse { copies: vec![LogCopy::default()], ..Default::default() })),
        encode(&Notice { behind: true, duplicate: true, mail_at: Some("hub".into()) }),
        encode(&CallBackRequest { caller: "a".into(), ticket: 2, address: None }),
        encode(&RenewRequest { lease: 3 }),
        encode(&RecertifyRequest { request: "request".into() }),
        encode(&MailRequest::Post(vec![document()])),
        encode(&MailRequest::Collect { handled: vec![document().digest()], hub: Some("a".into()) }),
        reply(Ok(MailResponse { documents: vec![document()], ..Default::default() })),
        encode(&BulletinRequest { have: [("a".into(), 1)].into(), after: None, key: None }),
        encode(&BulletinPage { documents: vec![document()], next: None }),
        encode(&Message::Delivery(DeliveryMessage::Offer(Box::new(offer)))),
        encode(&Message::Licensing(LicensingMessage::Granted {
            request: None,
            licence: document(),
        })),
    ]
    .map(Vec::from)
    .into()
}

/// Whether it is a `T`, as a request or in a reply. What is read is written to the same effect.
fn is<T: Serialize + DeserializeOwned>(bytes: &[u8]) -> bool {
    let read = [decode::<T>(bytes).ok(), read_reply(bytes).ok()];
    let written: Vec<_> = read.into_iter().flatten().map(|read| reply(Ok(read))).collect();
    for written in &written {
        assert_eq!(reply(Ok(read_reply::<T>(written).unwrap())), written);
    }
    !written.is_empty()
}

pub fn payload(bytes: &[u8]) -> bool {
    let kinds = [
        is::<Hello>,
        is::<Notice>,
        is::<LogBatch>,
        is::<RenewRequest>,
        is::<LeaseTerms>,
        is::<CatchUpRequest>,
        is::<SearchRequest>,
        is::<SearchResponse>,
        is::<HistoryRequest>,
        is::<super::PreviewRequest>,
        is::<super::PreviewResponse>,
        is::<HistoryResponse>,
        is::<PeersRequest>,
        is::<MemberList<Participant>>,
        is::<MemberList<MemberDetails>>,
        is::<MemberList<SwarmPeer>>,
        is::<Announcement>,
        is::<Interests>,
        is::<RecertifyRequest>,
        is::<RecertifyResponse>,
        is::<RevocationNotice>,
        is::<CallRequest>,
        is::<CallBackRequest>,
        is::<MailRequest>,
        is::<MailResponse>,
        is::<BulletinRequest>,
        is::<BulletinPage>,
        is::<Envelope>,
        is::<Message>,
    ];
    kinds.map(|is| is(bytes)).contains(&true)
}
