//! Rendezvous connections, by which members find each other through a hub when one of them cannot
//! be reached directly.

use std::net::SocketAddr;
use std::time::Duration;

use axep_certs::Member;
use axep_core::frame::{Frame, Function};
use bytes::Bytes;
use tokio::io::AsyncWriteExt;

use super::codec::{read_frame, write_frame};
use super::{LinkError, MemberStream, with_handshake_timeout};

/// A rendezvous message holds at most two names and an address, or an error message.
const MAX_FRAME_BYTES: u64 = 4096;

/// A connection that starts with one request, and may then carry a swarm's bytes.
pub struct Rendezvous {
    /// Who is at the other end.
    pub member: Member,
    /// The remote address of the socket.
    pub remote: SocketAddr,
    /// The stream. It is unbuffered, so no byte past the last frame has been read from it.
    pub stream: MemberStream,
}

impl Rendezvous {
    /// Sends one frame.
    pub async fn send(&mut self, frame: &Frame) -> Result<(), LinkError> {
        with_handshake_timeout(async {
            write_frame(frame, &mut self.stream).await?;
            Ok(self.stream.flush().await?)
        })
        .await
    }

    /// Reads one frame.
    pub async fn receive(&mut self) -> Result<Frame, LinkError> {
        with_handshake_timeout(self.read()).await
    }

    /// Sends a request and waits for the payload of its response.
    pub async fn request(
        &mut self,
        function: Function,
        payload: Bytes,
        timeout: Duration,
    ) -> Result<Bytes, LinkError> {
        self.send(&Frame::request(rand::random(), function, payload)).await?;
        let response = tokio::time::timeout(timeout, self.read()).await;
        Ok(response.map_err(|_| LinkError::Timeout)??.payload)
    }

    async fn read(&mut self) -> Result<Frame, LinkError> {
        read_frame(&mut self.stream, MAX_FRAME_BYTES).await
    }
}
