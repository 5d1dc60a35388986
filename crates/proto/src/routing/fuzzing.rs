//! The fuzz targets of what hubs send each other: adverts, summaries, requests and responses.

use std::time::{Duration, Instant};

use axep_core::cbor;
use axep_core::frame::{Frame, FrameKind, Function};
use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::advert::{Advert, SignedAdvert, append_signature, with_lost_ms};
use super::raw_map::{RawEntry, RawMap, concat};
use super::signing::SimulatedKeyring;
use super::summary::Summary;
use super::{OwnSummary, Recipients, RoutedQuery, Router, RouterAction};
use crate::Name;
use crate::holding::{Holding, LeaseState};
use crate::summary::Probe;

const STEP: Duration = Duration::from_millis(300);
const TIMEOUT: Duration = Duration::from_secs(3);

/// The hub starts a query of its own after this many messages.
const QUERY_AFTER: usize = 4;

fn fill(own: &mut OwnSummary, key: u64) {
    own.add_keys([key]);
    own.set_holdings([(key % 2, Holding::new(key, LeaseState::Leased))].into());
    own.set_fields([format!("field {key}")]);
}

pub fn summaries() -> Vec<Vec<u8>> {
    let mut own = OwnSummary::new();
    fill(&mut own, 1);
    let mut later = own.summary().clone();
    later.version += 1;
    later.unknown.push(RawEntry::new("later", &[[1, 2], [3, 4]]));
    vec![own.summary().encode().into(), later.encode().into()]
}

/// Checks that a summary round-trips with its digest, and that its filter finds what is inserted.
pub fn summary(bytes: &[u8]) -> bool {
    let Ok(mut summary) = Summary::decode(&Bytes::copy_from_slice(bytes)) else { return false };
    let written = summary.encode();
    let copy = Summary::decode(&written).unwrap();
    assert_eq!((copy.encode(), copy.digest()), (written, summary.digest()));
    for key in [0, 7, u64::MAX] {
        std::sync::Arc::make_mut(&mut summary.filter).insert(key);
        assert!(summary.filter.may_match(&Probe::key(key)));
    }
    true
}

pub fn adverts() -> Vec<Vec<u8>> {
    let mut own = OwnSummary::new();
    own.revise(1);
    fill(&mut own, 1);
    let advert = Advert {
        hub: "a".into(),
        seq: 2,
        links: vec!["b".into()],
        revision: 2,
        delta: own.revise(2),
        ..Advert::default()
    };
    let resend = [("b".into(), 7)].into();
    let signed = SignedAdvert::sign(advert, own.digest(), &resend, &SimulatedKeyring("a".into()));
    vec![with_lost_ms(&signed, Some(9)).into(), signed.into()]
}

/// Checks that a map is split without losing a byte, that only what was signed verifies, and that
/// whatever a hub may sign is still accepted when another has passed it on.
pub fn advert(bytes: &[u8]) -> bool {
    let payload = Bytes::copy_from_slice(bytes);
    let Some(mut entries) = RawMap::parse(&payload) else { return false };
    assert!(payload.ends_with(&concat(&[], &entries.0)));
    let Ok(Advert { hub, .. }) = Advert::decode(&payload) else { return false };
    let mut keyring = SimulatedKeyring(hub.clone());
    let mut verified = |payload: &Bytes| {
        Advert::decode(payload).ok()?;
        let signed = SignedAdvert::parse(payload).ok()??;
        signed.verify(&hub, &mut keyring).ok().map(|_| signed.payload())
    };
    let as_it_came = verified(&payload);
    let signature = entries.0.iter().position(|entry| entry.has_key("signature"));
    entries.0.truncate(signature.unwrap_or(usize::MAX));
    let signed_again = append_signature(entries, &SimulatedKeyring(hub.clone()));
    let Some(kept) = verified(&signed_again) else { return false };
    assert_eq!(kept, signed_again);
    let sent = with_lost_ms(&kept, Some(u64::MAX));
    assert_eq!(verified(&sent), Some(kept.clone()));
    let signed_part = |payload: &Bytes| {
        let entries = RawMap::parse(payload).unwrap().0;
        concat(&[], &entries[..entries.len() - 1])
    };
    assert!(as_it_came.is_none_or(|came| signed_part(&came) == signed_part(&kept)));
    true
}

/// What the hub `a` sends to `b`: each message's id, request, function, type and payload.
#[derive(Default, Serialize, Deserialize)]
struct Conversation {
    messages: Vec<(u64, u64, u64, u8, Bytes)>,
}

/// The honest hubs `b` and `c` of the chain `a`, `b`, `c`.
struct Chain {
    names: [Name; 3],
    b: Router,
    c: Router,
    now: Instant,
    received: usize,
    unfinished: usize,
}

impl Chain {
    fn new() -> Self {
        let names = ["a", "b", "c"].map(Name::from);
        let now = Instant::now();
        let [mut b, mut c] =
            [1, 2].map(|at| Router::simulated(names[at].clone(), 1, TIMEOUT, at as u64));
        fill(&mut b.own, 1);
        b.link_up(now, &names[0]);
        b.link_up(now, &names[2]);
        c.link_up(now, &names[1]);
        Self { names, b, c, now, received: 0, unfinished: 0 }
    }

    /// What `b` sends back, unless it closes the link.
    fn receive_from_a(&mut self, frame: Frame) -> Option<Vec<Frame>> {
        self.b.handle_frame_inline(self.now, &self.names[0], frame).ok()?;
        self.received += 1;
        if self.received == QUERY_AFTER {
            let query = RoutedQuery {
                function: Function::AX_QUERY,
                requester: self.names[1].clone(),
                body: Bytes::from("?"),
                recipients: Recipients::Matching(Probe::key(1)),
                timeout: TIMEOUT,
            };
            self.b.query(self.now, query);
            self.unfinished += 1;
        }
        Some(self.advance(STEP))
    }

    /// Whatever `a` has said, `b` and `c` give each other no cause to close their link.
    fn advance(&mut self, time: Duration) -> Vec<Frame> {
        let [a, b, c] = &self.names;
        let mut to_a = Vec::new();
        self.now += time;
        self.b.tick(self.now);
        self.c.tick(self.now);
        drop((self.b.outdated_logs(), self.b.replaced_filters(), self.b.fields()));
        while let Some((by_b, action)) =
            self.b.poll().map(|action| (true, action)).or_else(|| Some((false, self.c.poll()?)))
        {
            match action {
                RouterAction::Send { to, frame } if to == *a && by_b => to_a.push(frame),
                RouterAction::Send { to, frame } if by_b => {
                    assert_eq!(to, *c);
                    self.c.handle_frame_inline(self.now, b, frame).unwrap();
                }
                RouterAction::Send { frame, .. } => {
                    self.b.handle_frame_inline(self.now, c, frame).unwrap()
                }
                RouterAction::Serve { handle, body } if by_b => self.b.respond(handle, Some(body)),
                RouterAction::Serve { handle, body } => self.c.respond(handle, Some(body)),
                RouterAction::Finished { .. } => self.unfinished -= 1,
                RouterAction::Response { .. } | RouterAction::Discovered { .. } => {}
            }
        }
        to_a
    }
}

/// The routers' ids are seeded, so a recorded answer fits the query when it is played again.
pub fn conversations() -> Vec<Vec<u8>> {
    let mut chain = Chain::new();
    let mut recorded = Conversation::default();
    let [name, b, _] = chain.names.clone();
    let mut a = Router::simulated(name.clone(), 1, TIMEOUT, 0);
    a.link_up(chain.now, &b);
    for key in 1..4 {
        fill(&mut a.own, key);
        a.tick(chain.now);
        if key == 3 {
            let query = RoutedQuery {
                function: Function::WHO,
                requester: name.clone(),
                body: Bytes::new(),
                recipients: Recipients::All,
                timeout: TIMEOUT,
            };
            a.query(chain.now, query);
        }
        while let Some(action) = a.poll() {
            match action {
                RouterAction::Send { frame, .. } => {
                    let Frame { id, request_id, function, kind, payload } = frame.clone();
                    recorded.messages.push((id, request_id, function.0, kind as u8, payload));
                    for frame in chain.receive_from_a(frame).unwrap() {
                        a.handle_frame_inline(chain.now, &b, frame).unwrap();
                    }
                }
                RouterAction::Serve { handle, body } => a.respond(handle, Some(body)),
                _ => {}
            }
        }
    }
    // A hub that does not sign says the same without the keys that it does not know.
    let mut unsigned = Conversation { messages: recorded.messages.clone() };
    for (.., function, _, payload) in &mut unsigned.messages {
        if *function == Function::ADVERT.0 {
            *payload = cbor::encode(&Advert::decode(payload).unwrap());
        }
    }
    vec![cbor::encode(&recorded).into(), cbor::encode(&unsigned).into()]
}

/// Checks that the honest hubs stay linked, and that their query ends in time.
pub fn conversation(bytes: &[u8]) -> bool {
    let Ok(Conversation { messages }) = cbor::decode(bytes) else { return false };
    let mut chain = Chain::new();
    let is_accepted = messages.into_iter().all(|(id, request_id, function, kind, payload)| {
        let kind =
            [FrameKind::Generic, FrameKind::Request, FrameKind::Response][usize::from(kind % 3)];
        chain
            .receive_from_a(Frame { id, request_id, function: Function(function), kind, payload })
            .is_some()
    });
    chain.advance(TIMEOUT);
    assert_eq!(chain.unfinished, 0);
    is_accepted
}
