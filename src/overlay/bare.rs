//! A member that has a link and nothing else: no database, no index and no tasks.
//!
//! Tests use it to send what no node would, and a benchmark runs thousands of them in one process.

use axep_certs::Identity;
use axep_core::cbor;
use axep_core::frame::{Frame, Function};
use axep_core::object::{Axoid, Bundle, Record, SignedRecord};
use axep_net::link::{LinkError, PendingLink, QuicEndpoint};
use axep_proto::messages::{Hello, LeaseTerms, LogBatch};
use bytes::Bytes;
use serde::de::DeserializeOwned;

use super::OverlayError;
use crate::overlay::read_reply;

/// A link of its own, on a loopback socket of its own.
pub struct BareMember {
    pub(super) identity: Identity,
    pub(super) connection: PendingLink,
    _endpoint: QuicEndpoint,
}

impl BareMember {
    /// Dials the node at `address` and exchanges HELLO.
    pub async fn link(identity: Identity, address: &str) -> Result<Self, LinkError> {
        // Not a node's pair of ports: with thousands taken on UDP, a free pair is hard to come by.
        let socket = std::net::UdpSocket::bind("127.0.0.1:0")?;
        let hello = Hello { address: socket.local_addr()?.to_string(), ..Hello::default() };
        let endpoint = QuicEndpoint::new(socket, &identity)?;
        let mut member =
            Self { connection: endpoint.dial(address).await?, identity, _endpoint: endpoint };
        member.exchange(Function::HELLO, cbor::encode(&hello)).await?;
        Ok(member)
    }

    /// Has the hub hold one record under a lease.
    pub async fn publish(&mut self, title: &str) -> Result<(), Box<dyn std::error::Error>> {
        let mut record = Record::new(&self.identity.member().name, Axoid::random(), 0);
        record.metadata.add("title", title)?;
        self.index(SignedRecord::sign(record, &self.identity)?).await?;
        Ok(())
    }

    pub(super) async fn index(&mut self, signed: SignedRecord) -> Result<LeaseTerms, OverlayError> {
        let batch =
            LogBatch { log: 1, after: 0, more: false, records: Bundle(vec![(1, signed.sealed)]) };
        self.ask(Function::AX_INDEX, cbor::encode(&batch)).await
    }

    pub(super) async fn ask<T: DeserializeOwned>(
        &mut self,
        function: Function,
        payload: Bytes,
    ) -> Result<T, OverlayError> {
        let peer = self.connection.member.name.clone();
        read_reply(
            &peer,
            &self.exchange(function, payload).await.map_err(OverlayError::link(&peer))?,
        )
    }

    pub(super) async fn exchange(
        &mut self,
        function: Function,
        payload: Bytes,
    ) -> Result<Bytes, LinkError> {
        let request = Frame::request(rand::random(), function, payload);
        self.connection.send(&request).await?;
        loop {
            let frame = self.connection.receive().await?;
            if frame.request_id == request.id {
                return Ok(frame.payload);
            }
        }
    }
}
