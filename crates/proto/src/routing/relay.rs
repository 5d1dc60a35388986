//! Passing on what others asked: questions along their routes, answers back the same way, and
//! messages of functions that this release does not know.

use std::collections::BTreeMap;
use std::time::Instant;

use axep_core::cbor;
use axep_core::frame::{Frame, Function, Kind};
use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::map::MAX_HUBS;
use super::summary::Malformed;
use super::{Action, Router};
use crate::Name;
use crate::messages::MAX_QUESTION_BYTES;
use crate::rate::Rate;

/// Messages of an unknown function that are passed on for one neighbour each second, and their size.
const UNKNOWN_PER_SECOND: u32 = 5;
const MAX_UNKNOWN_BYTES: usize = 64 << 10;

/// The largest question, with a route of ten hops to each hub.
const MAX_ENVELOPE_BYTES: usize = 4 << 20;

/// A request on its way between hubs.
#[derive(Serialize, Deserialize)]
pub(super) struct Question {
    /// Random, and the same when the question is sent again by another way.
    pub ask: u64,
    /// For each hub that is to answer, the hubs still to be passed. An empty route ends here.
    pub routes: Vec<Vec<Name>>,
    /// The member that wants to know.
    pub asker: Name,
    pub body: Bytes,
}

/// A response on its way between hubs.
#[derive(Serialize, Deserialize)]
pub(super) struct Answer {
    pub hub: Name,
    /// Missing if that hub could not answer.
    pub body: Option<Bytes>,
}

/// Names a question that this hub is to answer.
#[derive(Clone, Debug)]
pub struct Ticket {
    ask: u64,
    pub function: Function,
    /// The member that wants to know, as its entry hub says.
    pub asker: Name,
}

impl Router {
    pub(super) fn on_question(&mut self, frame: Frame) -> Result<(), Malformed> {
        if frame.payload.len() > MAX_ENVELOPE_BYTES {
            return Err(Malformed(format!("a question has more than {MAX_ENVELOPE_BYTES} bytes")));
        }
        let question: Question = cbor::decode(&frame.payload)?;
        if question.routes.len() > MAX_HUBS || question.body.len() > MAX_QUESTION_BYTES {
            return Err(Malformed("a question is too long, or for too many hubs".into()));
        }
        if !question.asker.is_empty() && axep_certs::check_name(&question.asker).is_err() {
            return Err(Malformed("a question's asker has a bad name".into()));
        }
        self.distribute(frame.id, frame.function, question);
        Ok(())
    }

    /// Serves a question if a route ends here, and sends it down each link that a route takes.
    pub(super) fn distribute(&mut self, message: u64, function: Function, question: Question) {
        let Question { ask, routes, asker, body } = question;
        // One that comes again is worked on once, and answered by the way that it came last.
        if routes.iter().any(Vec::is_empty) && self.serving.insert(ask, message).is_none() {
            let ticket = Ticket { ask, function, asker: asker.clone() };
            self.actions.push_back(Action::Serve { ticket, body: body.clone() });
        }
        let mut onward = BTreeMap::<&Name, Vec<Vec<Name>>>::new();
        for (next, rest) in routes.iter().filter_map(|route| route.split_first()) {
            onward.entry(next).or_default().push(rest.to_vec());
        }
        for (next, routes) in onward {
            if self.map.neighbours.contains(next) {
                let question = Question { ask, routes, asker: asker.clone(), body: body.clone() };
                self.send(next, Frame::request(message, function, cbor::encode(&question)));
            }
        }
    }

    /// Answers a question that [`Action::Serve`] brought, or says that there is no answer.
    pub fn answer(&mut self, ticket: Ticket, body: Option<Bytes>) {
        let Some(message) = self.serving.remove(&ticket.ask) else { return };
        let answer = Answer { hub: self.me.clone(), body };
        match self.requests.source(message).cloned() {
            Some(source) => {
                let payload = cbor::encode(&answer);
                let frame = Frame::response(self.new_id(), message, ticket.function, payload);
                self.send(&source, frame);
            }
            None => self.on_answer(message, answer),
        }
    }

    pub(super) fn on_response(&mut self, frame: Frame) -> Result<(), Malformed> {
        if self.is_awaited(&frame) {
            self.on_answer(frame.request_id, cbor::decode(&frame.payload)?);
        } else {
            self.retrace(frame);
        }
        Ok(())
    }

    fn retrace(&mut self, response: Frame) {
        if let Some(source) = self.requests.source(response.request_id).cloned() {
            self.send(&source, response);
        }
    }

    /// Lets hubs of a later release talk through this one, within bounds. A response needs no rate
    /// of its own: it goes on only to where an admitted request came from.
    pub(super) fn admit_unknown(&mut self, now: Instant, from: &Name, frame: &Frame) -> bool {
        let mut rate = self.unknown_rates.remove(from).unwrap_or(Rate::new(now));
        let admitted = frame.payload.len() <= MAX_UNKNOWN_BYTES
            && match frame.kind {
                Kind::Response => self.requests.source(frame.request_id).is_some(),
                _ => rate.admit(now, UNKNOWN_PER_SECOND, 1),
            };
        self.unknown_rates.insert(from.clone(), rate);
        admitted
    }
}
