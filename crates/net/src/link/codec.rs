//! Reads and writes frames on a byte stream.

use axep_core::frame::{Frame, FrameKind, Function, HEADER_BYTES};
use bytes::{Buf, BufMut};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use super::LinkError;

/// The length in a header is not trusted: beyond this size, memory is allocated as bytes arrive.
const MAX_PREALLOCATION: u64 = 64 << 10;

/// Writes a frame.
pub async fn write_frame(
    frame: &Frame,
    writer: &mut (impl AsyncWrite + Unpin),
) -> Result<(), LinkError> {
    let mut header = [0; HEADER_BYTES];
    let mut fields = &mut header[..];
    fields.put_u64(frame.id);
    fields.put_u64(frame.request_id);
    fields.put_u64(frame.function.0);
    fields.put_u64(0);
    fields.put_u16(frame.kind as u16);
    fields.put_u64(frame.payload.len() as u64);
    writer.write_all(&header).await?;
    Ok(writer.write_all(&frame.payload).await?)
}

/// Reads a frame whose payload has at most `max_payload` bytes.
pub async fn read_frame(
    reader: &mut (impl AsyncRead + Unpin),
    max_payload: u64,
) -> Result<Frame, LinkError> {
    let mut header = [0; HEADER_BYTES];
    reader.read_exact(&mut header).await?;
    let mut fields = &header[..];
    let id = fields.get_u64();
    let request_id = fields.get_u64();
    let function = Function(fields.get_u64());
    let _reserved = fields.get_u64();
    let kind = match fields.get_u16() {
        0 => FrameKind::Generic,
        1 => FrameKind::Request,
        2 => FrameKind::Response,
        other => return Err(LinkError::Protocol(format!("unknown message type {other}"))),
    };
    let length = fields.get_u64();
    if length > max_payload {
        let cause = format!("a payload of {length} bytes is over the limit of {max_payload}");
        return Err(LinkError::Protocol(cause));
    }
    let mut payload = Vec::with_capacity(length.min(MAX_PREALLOCATION) as usize);
    if reader.take(length).read_to_end(&mut payload).await? as u64 != length {
        return Err(LinkError::Closed("in the middle of a message".into()));
    }
    Ok(Frame { id, request_id, function, kind, payload: payload.into() })
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn written() -> (Frame, Vec<u8>) {
        let frame = Frame::response(0x0102_0304_0506_0708, 9, Function::AX_INDEX, "hi".into());
        let mut bytes = Vec::new();
        write_frame(&frame, &mut bytes).await.unwrap();
        (frame, bytes)
    }

    #[tokio::test]
    async fn the_header_is_42_bytes_big_endian() {
        let (frame, bytes) = written().await;
        let fields = [
            "0102030405060708",
            "0000000000000009",
            "00000000ffff0001",
            "0000000000000000",
            "0002",
            "0000000000000002",
        ];
        assert_eq!(data_encoding::HEXLOWER.encode(&bytes[..42]), fields.concat());
        assert_eq!(&bytes[42..], b"hi");
        assert_eq!(read_frame(&mut &bytes[..], 9).await.unwrap(), frame);
    }

    #[tokio::test]
    async fn a_bad_type_a_huge_length_and_a_truncated_payload_are_rejected() {
        for (at, byte, cause) in [(33, 7, "type 7"), (34, 1, "is over"), (41, 3, "middle")] {
            let (_, mut bytes) = written().await;
            bytes[at] = byte;
            let error = read_frame(&mut &bytes[..], 9).await.unwrap_err().to_string();
            assert!(error.contains(cause), "{error}");
        }
    }
}
