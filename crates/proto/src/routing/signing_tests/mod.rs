//! Routers with real certificates, beside dishonest hubs and hubs that do not sign.

mod forgeries;
mod lifecycle;
mod mixed;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::{Duration, Instant};

use axep_certs::{Identity, Role};
use axep_core::cbor;
use axep_core::fixture::TestNetwork;
use axep_core::frame::{Frame, FrameKind, Function};
use bytes::Bytes;

use super::advert::{Advert, SignedAdvert};
use super::raw_map::{RawEntry, RawMap};
use super::summary::Summary;
use super::{CertifiedKeyring, Router, RouterAction};
use crate::Name;
use crate::summary::Probe;

const STEP: Duration = Duration::from_millis(100);
const SECOND: Duration = Duration::from_secs(1);
const LEASE: Duration = Duration::from_secs(600);
const FIRST_SEQ: u64 = 1000;

/// A key that no hub has.
const ABSENT: u64 = 404;

/// Changes a frame that the named hub sends, or drops it.
type Tamper = Box<dyn FnMut(&str, Frame) -> Option<Frame>>;

struct TestMesh {
    authority: TestNetwork,
    identities: BTreeMap<Name, Identity>,
    routers: BTreeMap<Name, Router>,
    /// The hubs that stand for the release without signatures. They see no key that it does not know,
    /// and send none, except in the adverts that they forward at once.
    old: BTreeSet<Name>,
    /// The adverts that those hubs have received, by message id.
    forwarded: HashMap<u64, Bytes>,
    tamper: Tamper,
    /// Every frame that has been delivered, with its receiver.
    delivered: Vec<(Name, Frame)>,
    now: Instant,
}

fn strip_advert(payload: &[u8]) -> Bytes {
    cbor::encode(&Advert::decode(payload).unwrap())
}

/// Changes the summary in a frame, if it has one.
fn with_summary(frame: Frame, change: impl FnOnce(&mut RawMap)) -> Frame {
    if (frame.function, frame.kind) != (Function::SUMMARY, FrameKind::Response) {
        return frame;
    }
    let value = RawMap::parse(&frame.payload).unwrap().0[0].value();
    let Some(mut summary) = RawMap::parse(&value) else { return frame };
    change(&mut summary);
    Frame {
        payload: RawMap(vec![RawEntry::encoded("summary", &summary.encode())]).encode(),
        ..frame
    }
}

/// An advert that would have `hub` skipped for good, if it counted.
fn freezing(hub: &str, seq: u64) -> Advert {
    Advert { hub: hub.into(), seq, revision: u64::MAX, stopped: true, ..Advert::default() }
}

fn signed_by(identity: &Identity, advert: Advert) -> Bytes {
    let digest = axep_core::object::Digest::of(b"");
    SignedAdvert::sign(advert, digest, &BTreeMap::new(), &CertifiedKeyring::new(identity.clone()))
}

impl TestMesh {
    /// A chain of hubs. Those whose name starts with `old` do not sign.
    fn chain(names: &[&str]) -> Self {
        let mut mesh = Self {
            authority: TestNetwork::new(),
            identities: BTreeMap::new(),
            routers: BTreeMap::new(),
            old: BTreeSet::new(),
            forwarded: HashMap::new(),
            tamper: Box::new(|_, frame| Some(frame)),
            delivered: Vec::new(),
            now: Instant::now() + LEASE,
        };
        for name in names {
            mesh.old.extend(name.starts_with("old").then(|| Name::from(*name)));
            mesh.start(name, FIRST_SEQ);
        }
        names.windows(2).for_each(|pair| mesh.link(pair[0], pair[1]));
        mesh.run(SECOND * 3);
        mesh
    }

    /// Starts a hub without links or keys, in place of any that runs under its name.
    fn start(&mut self, name: &str, first_seq: u64) {
        self.isolate(name);
        let identity = self.identities.entry(name.into());
        let identity = identity.or_insert_with(|| self.authority.member(name, Role::Hub));
        let keyring = Box::new(CertifiedKeyring::new(identity.clone()));
        self.routers.insert(name.into(), Router::new(keyring, first_seq, LEASE, rand::random()));
    }

    fn hub(&mut self, name: &str) -> &mut Router {
        self.routers.get_mut(name).unwrap()
    }

    fn link(&mut self, a: &str, b: &str) {
        let now = self.now;
        self.hub(a).link_up(now, &b.into());
        self.hub(b).link_up(now, &a.into());
    }

    fn isolate(&mut self, name: &str) {
        let now = self.now;
        let neighbours = self.routers.get(name).map(|router| router.map.neighbours.clone());
        for other in neighbours.unwrap_or_default() {
            self.hub(name).link_down(now, &other);
            self.hub(&other).link_down(now, &name.into());
        }
    }

    fn run(&mut self, time: Duration) {
        let end = self.now + time;
        while self.now < end {
            self.now += STEP;
            self.routers.values_mut().for_each(|router| router.tick(self.now));
            while let Some((from, action)) =
                self.routers.iter_mut().find_map(|(name, it)| Some((name.clone(), it.poll()?)))
            {
                if let RouterAction::Send { to, frame } = action
                    && self.routers[&to].map.neighbours.contains(&from)
                    && let Some(frame) = (self.tamper)(&from, frame)
                {
                    self.deliver(&from, &to, frame);
                }
            }
        }
    }

    /// No hub ever has a reason to close a link.
    fn deliver(&mut self, from: &str, to: &str, mut frame: Frame) {
        let is_advert = frame.function == Function::ADVERT;
        if self.old.contains(from) {
            frame = with_summary(frame, |summary| summary.0.truncate(4));
            if is_advert {
                let as_it_came = self.forwarded.get(&frame.id).cloned();
                frame.payload = as_it_came.unwrap_or_else(|| strip_advert(&frame.payload));
            }
        }
        self.delivered.push((to.into(), frame.clone()));
        if is_advert && self.old.contains(to) {
            self.forwarded.insert(frame.id, frame.payload.clone());
            frame.payload = strip_advert(&frame.payload);
        }
        let now = self.now;
        self.hub(to).handle_frame_inline(now, &from.into(), frame).unwrap();
    }

    fn inject(&mut self, from: &str, to: &str, advert: Bytes) {
        self.deliver(from, to, Frame::generic(rand::random(), Function::ADVERT, advert));
    }

    fn asks(&self, at: &str, hub: &str, key: u64) -> bool {
        self.routers[at].may_match(&hub.into(), &Probe::key(key))
    }

    fn holds_signed(&self, at: &str, hub: &str) -> bool {
        self.routers[at].map.hubs[hub].signed_payload().is_some()
    }

    fn copy(&self, at: &str, hub: &str) -> &Summary {
        self.routers[at].map.hubs[hub].current_summary().expect("it has a current summary")
    }

    /// Gives `hub` a new key. Within two seconds, all others have exactly its summary.
    #[track_caller]
    fn assert_heard(&mut self, hub: &str) {
        let key = rand::random();
        self.hub(hub).own.add_keys([key]);
        self.run(SECOND * 2);
        for at in self.routers.keys().filter(|at| ***at != *hub) {
            assert_eq!([key, ABSENT].map(|key| self.asks(at, hub, key)), [true, false], "at {at}");
            assert_eq!(self.copy(at, hub).digest(), self.routers[hub].own.digest(), "at {at}");
        }
    }
}
