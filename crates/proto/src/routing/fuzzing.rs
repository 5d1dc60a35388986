//! The fuzz targets of what hubs send each other: adverts, summaries, questions and answers.

use std::time::{Duration, Instant};

use axep_core::cbor;
use axep_core::frame::{Frame, Function, Kind};
use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::summary::{Summary, Whole};
use super::{Action, Audience, Holding, Own, Router, Tenure};
use crate::Name;
use crate::summary::Probe;

const STEP: Duration = Duration::from_millis(300);
const PATIENCE: Duration = Duration::from_secs(3);

/// The hub asks a question of its own after so many messages.
const ASKS_AFTER: usize = 4;

fn fill(own: &mut Own, key: u64) {
    own.add_keys([key]);
    own.set_holdings([(key % 2, Holding::new(key, Tenure::Leased))].into());
    own.set_fields([format!("field {key}")]);
}

pub fn summaries() -> Vec<Vec<u8>> {
    let mut own = Own::new();
    fill(&mut own, 1);
    vec![cbor::encode(&own.synopsis().to_wire()).into()]
}

/// It is passed on as it was read, and its filter finds what is put into it.
pub fn summary(bytes: &[u8]) -> bool {
    let read = |bytes: &[u8]| Summary::from_wire(cbor::decode::<Whole>(bytes).ok()?).ok();
    let Some(mut synopsis) = read(bytes) else { return false };
    let written = cbor::encode(&synopsis.to_wire());
    assert_eq!(cbor::encode(&read(&written).unwrap().to_wire()), written);
    for key in [0, 7, u64::MAX] {
        synopsis.filter.insert(key);
        assert!(synopsis.filter.may_match(&Probe::key(key)));
    }
    true
}

/// What the hub `a` sends to `b`: each message's id, request, function, type and payload.
#[derive(Default, Serialize, Deserialize)]
struct Conversation {
    messages: Vec<(u64, u64, u64, u8, Bytes)>,
}

/// The honest hubs in a row of `a`, `b` and `c`.
struct Row {
    names: [Name; 3],
    b: Router,
    c: Router,
    now: Instant,
    heard: usize,
    unfinished: usize,
}

impl Row {
    fn new() -> Self {
        let (names, now) = (["a", "b", "c"].map(Name::from), Instant::now());
        let [mut b, mut c] =
            [1, 2].map(|at| Router::new(names[at].clone(), 1, PATIENCE, at as u64));
        fill(&mut b.own, 1);
        b.link_up(now, &names[0]);
        b.link_up(now, &names[2]);
        c.link_up(now, &names[1]);
        Self { names, b, c, now, heard: 0, unfinished: 0 }
    }

    /// What `b` sends back, unless it closes the link.
    fn hear(&mut self, frame: Frame) -> Option<Vec<Frame>> {
        self.b.receive(self.now, &self.names[0], frame).ok()?;
        self.heard += 1;
        if self.heard == ASKS_AFTER {
            let question = (Function::AX_QUERY, self.names[1].clone(), Bytes::from("?"));
            self.b.ask(self.now, question, &Audience::Matching(Probe::key(1)), PATIENCE);
            self.unfinished += 1;
        }
        Some(self.pass(STEP))
    }

    /// Whatever `a` has said, `b` and `c` give each other no cause to close their link.
    fn pass(&mut self, time: Duration) -> Vec<Frame> {
        let ([a, b, c], mut to_a) = (&self.names, Vec::new());
        self.now += time;
        self.b.tick(self.now);
        self.c.tick(self.now);
        drop((self.b.overtaken(), self.b.retired(), self.b.fields()));
        while let Some((by_b, action)) =
            self.b.poll().map(|action| (true, action)).or_else(|| Some((false, self.c.poll()?)))
        {
            match action {
                Action::Send { to, frame } if to == *a && by_b => to_a.push(frame),
                Action::Send { to, frame } if by_b => {
                    assert_eq!(to, *c);
                    self.c.receive(self.now, b, frame).unwrap();
                }
                Action::Send { frame, .. } => self.b.receive(self.now, c, frame).unwrap(),
                Action::Serve { ticket, body } if by_b => self.b.answer(ticket, Some(body)),
                Action::Serve { ticket, body } => self.c.answer(ticket, Some(body)),
                Action::Finished { .. } => self.unfinished -= 1,
                Action::Answered { .. } | Action::Heard { .. } => {}
            }
        }
        to_a
    }
}

/// The routers' ids are seeded, so a recorded answer fits the question when it is played again.
pub fn conversations() -> Vec<Vec<u8>> {
    let (mut row, mut said) = (Row::new(), Conversation::default());
    let [name, b, _] = row.names.clone();
    let mut a = Router::new(name.clone(), 1, PATIENCE, 0);
    a.link_up(row.now, &b);
    for key in 1..4 {
        fill(&mut a.own, key);
        a.tick(row.now);
        if key == 3 {
            a.ask(row.now, (Function::WHO, name.clone(), Bytes::new()), &Audience::All, PATIENCE);
        }
        while let Some(action) = a.poll() {
            match action {
                Action::Send { frame, .. } => {
                    let Frame { id, request_id, function, kind, payload } = frame.clone();
                    said.messages.push((id, request_id, function.0, kind as u8, payload));
                    for frame in row.hear(frame).unwrap() {
                        a.receive(row.now, &b, frame).unwrap();
                    }
                }
                Action::Serve { ticket, body } => a.answer(ticket, Some(body)),
                _ => {}
            }
        }
    }
    vec![cbor::encode(&said).into()]
}

/// The honest hubs stay linked, and their question ends in time.
pub fn conversation(bytes: &[u8]) -> bool {
    let Ok(Conversation { messages }) = cbor::decode(bytes) else { return false };
    let mut row = Row::new();
    let is_taken = messages.into_iter().all(|(id, request_id, function, kind, payload)| {
        let kind = [Kind::Generic, Kind::Request, Kind::Response][usize::from(kind % 3)];
        row.hear(Frame { id, request_id, function: Function(function), kind, payload }).is_some()
    });
    row.pass(PATIENCE);
    assert_eq!(row.unfinished, 0);
    is_taken
}
