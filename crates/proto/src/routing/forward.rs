//! Forwards requests along their routes, responses back along the same path, and messages of
//! functions that this release does not know.

use std::collections::BTreeMap;
use std::time::Instant;

use axep_core::cbor;
use axep_core::frame::{Frame, FrameKind, Function};
use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::map::MAX_HUBS;
use super::summary::Malformed;
use super::{Router, RouterAction};
use crate::Name;
use crate::messages::MAX_REQUEST_BYTES;
use crate::token_bucket::TokenBucket;

/// How many messages of unknown functions are forwarded for one neighbour each second.
const UNKNOWN_PER_SECOND: u32 = 5;
const MAX_UNKNOWN_BYTES: usize = 64 << 10;

/// This fits the largest request with a route of ten hops to each hub.
const MAX_ENVELOPE_BYTES: usize = 4 << 20;

/// A request on its way between hubs.
#[derive(Serialize, Deserialize)]
pub(super) struct RoutedRequest {
    /// A random id, which stays the same when the request is resent by another path.
    #[serde(rename = "ask")]
    pub query_id: u64,
    /// For each hub that is to answer, the hubs still to be passed. An empty route ends here.
    pub routes: Vec<Vec<Name>>,
    /// The member on whose behalf the request is sent.
    #[serde(rename = "asker")]
    pub requester: Name,
    pub body: Bytes,
}

/// A response on its way between hubs.
#[derive(Serialize, Deserialize)]
pub(super) struct RoutedResponse {
    pub hub: Name,
    /// This is missing if that hub could not serve the request.
    pub body: Option<Bytes>,
}

/// Identifies a request that this hub has to serve.
#[derive(Clone, Debug)]
pub struct RequestHandle {
    /// The same on every hub that the query reaches.
    pub query_id: u64,
    /// What is requested.
    pub function: Function,
    /// The member on whose behalf the request is sent, according to its entry hub.
    pub requester: Name,
}

impl Router {
    pub(super) fn handle_request(&mut self, frame: Frame) -> Result<(), Malformed> {
        if frame.payload.len() > MAX_ENVELOPE_BYTES {
            return Err(Malformed(format!(
                "a routed request has more than {MAX_ENVELOPE_BYTES} bytes"
            )));
        }
        let mut request: RoutedRequest = cbor::decode(&frame.payload)?;
        if request.routes.len() > MAX_HUBS || request.body.len() > MAX_REQUEST_BYTES {
            return Err(Malformed("a routed request is too long or has too many routes".into()));
        }
        if !request.requester.is_empty() && axep_certs::check_name(&request.requester).is_err() {
            return Err(Malformed("a routed request has an invalid requester name".into()));
        }
        // A hub that does not know the function floods the request with its routes unchanged.
        for route in &mut request.routes {
            if let Some(here) = route.iter().position(|hub| *hub == self.me) {
                route.drain(..=here);
            }
        }
        self.forward_request(frame.id, frame.function, request);
        Ok(())
    }

    /// Serves a request if a route ends here, and forwards it over each link that a route takes.
    pub(super) fn forward_request(
        &mut self,
        message: u64,
        function: Function,
        request: RoutedRequest,
    ) {
        let RoutedRequest { query_id, routes, requester, body } = request;
        // A request that arrives twice is served once, and the response takes the path of the last
        // copy.
        if routes.iter().any(Vec::is_empty) && self.serving.insert(query_id, message).is_none() {
            let handle = RequestHandle { query_id, function, requester: requester.clone() };
            self.actions.push_back(RouterAction::Serve { handle, body: body.clone() });
        }
        let mut onward = BTreeMap::<&Name, Vec<Vec<Name>>>::new();
        for (next, rest) in routes.iter().filter_map(|route| route.split_first()) {
            onward.entry(next).or_default().push(rest.to_vec());
        }
        for (next, routes) in onward {
            if self.map.neighbours.contains(next) {
                let request = RoutedRequest {
                    query_id,
                    routes,
                    requester: requester.clone(),
                    body: body.clone(),
                };
                self.send(next, Frame::request(message, function, cbor::encode(&request)));
            }
        }
    }

    /// Responds to a request from [`RouterAction::Serve`]. Without a body, it reports a failure.
    pub fn respond(&mut self, handle: RequestHandle, body: Option<Bytes>) {
        let Some(message) = self.serving.remove(&handle.query_id) else { return };
        let answer = RoutedResponse { hub: self.me.clone(), body };
        match self.requests.source(message).cloned() {
            Some(source) => {
                let payload = cbor::encode(&answer);
                let frame = Frame::response(self.new_id(), message, handle.function, payload);
                self.send(&source, frame);
            }
            None => self.handle_own_response(message, answer),
        }
    }

    pub(super) fn handle_response(&mut self, frame: Frame) -> Result<(), Malformed> {
        if self.is_awaited(&frame) {
            self.handle_own_response(frame.request_id, cbor::decode(&frame.payload)?);
        } else {
            self.forward_response(frame);
        }
        Ok(())
    }

    fn forward_response(&mut self, response: Frame) {
        if let Some(source) = self.requests.source(response.request_id).cloned() {
            self.send(&source, response);
        }
    }

    /// Lets hubs of a later release talk through this one, within limits. A response needs no rate
    /// limit, because it goes only to where an admitted request came from.
    pub(super) fn admit_unknown(&mut self, now: Instant, from: &Name, frame: &Frame) -> bool {
        let mut rate = self.unknown_rates.remove(from).unwrap_or(TokenBucket::new(now));
        let admitted = frame.payload.len() <= MAX_UNKNOWN_BYTES
            && match frame.kind {
                FrameKind::Response => self.requests.source(frame.request_id).is_some(),
                _ => rate.admit(now, UNKNOWN_PER_SECOND, 1),
            };
        self.unknown_rates.insert(from.clone(), rate);
        admitted
    }
}
