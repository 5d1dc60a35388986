//! A connection that starts with one request, and may then carry a swarm's bytes. Members use it to
//! find each other through a hub when one of them cannot be dialled.

use std::net::SocketAddr;
use std::time::Duration;

use axep_certs::Member;
use axep_core::frame::{Frame, Function};
use bytes::Bytes;
use tokio::io::AsyncWriteExt;

use super::frame::{read_frame, write_frame};
use super::{LinkError, Stream, in_time};

/// Its messages hold a name or two and an address, or a sentence.
const MAX_FRAME_BYTES: u64 = 4096;

pub struct Meeting {
    /// Who is at the other end.
    pub member: Member,
    /// The far end of the socket.
    pub remote: SocketAddr,
    /// No byte past the last frame has been read from it.
    pub stream: Stream,
}

impl Meeting {
    pub async fn send(&mut self, frame: &Frame) -> Result<(), LinkError> {
        in_time(async {
            write_frame(&frame, &mut self.stream).await?;
            Ok(self.stream.flush().await?)
        })
        .await
    }

    pub async fn receive(&mut self) -> Result<Frame, LinkError> {
        in_time(self.read()).await
    }

    /// Sends a request and waits for the payload of its response.
    pub async fn request(
        &mut self,
        function: Function,
        payload: Bytes,
        patience: Duration,
    ) -> Result<Bytes, LinkError> {
        self.send(&Frame::request(rand::random(), function, payload)).await?;
        let response = tokio::time::timeout(patience, self.read()).await;
        Ok(response.map_err(|_| LinkError::Timeout)??.payload)
    }

    async fn read(&mut self) -> Result<Frame, LinkError> {
        read_frame(&mut self.stream, MAX_FRAME_BYTES).await
    }
}
