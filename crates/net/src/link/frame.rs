//! Frames on a byte stream.

use axep_core::frame::{Frame, Function, HEADER_BYTES, Kind};
use bytes::{Buf, BufMut};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use super::LinkError;

/// Memory is taken as bytes arrive, beyond this much, and not on the header's word.
const FIRST_ALLOCATION: u64 = 64 << 10;

/// Writes a frame.
pub async fn write_frame(
    frame: &Frame,
    to: &mut (impl AsyncWrite + Unpin),
) -> Result<(), LinkError> {
    let mut header = [0; HEADER_BYTES];
    let mut fields = &mut header[..];
    fields.put_u64(frame.id);
    fields.put_u64(frame.request_id);
    fields.put_u64(frame.function.0);
    fields.put_u64(0);
    fields.put_u16(frame.kind as u16);
    fields.put_u64(frame.payload.len() as u64);
    to.write_all(&header).await?;
    Ok(to.write_all(&frame.payload).await?)
}

/// Reads a frame whose payload has at most `most` bytes.
pub async fn read_frame(
    from: &mut (impl AsyncRead + Unpin),
    most: u64,
) -> Result<Frame, LinkError> {
    let mut header = [0; HEADER_BYTES];
    from.read_exact(&mut header).await?;
    let mut fields = &header[..];
    let (id, request_id) = (fields.get_u64(), fields.get_u64());
    let (function, _reserved) = (Function(fields.get_u64()), fields.get_u64());
    let kind = match fields.get_u16() {
        0 => Kind::Generic,
        1 => Kind::Request,
        2 => Kind::Response,
        other => return Err(LinkError::Protocol(format!("unknown message type {other}"))),
    };
    let length = fields.get_u64();
    if length > most {
        let cause = format!("a payload of {length} bytes is over {most}");
        return Err(LinkError::Protocol(cause));
    }
    let mut payload = Vec::with_capacity(length.min(FIRST_ALLOCATION) as usize);
    if from.take(length).read_to_end(&mut payload).await? as u64 != length {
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
    async fn a_bad_type_a_huge_length_and_a_cut_payload_are_refused() {
        for (at, byte, cause) in [(33, 7, "type 7"), (34, 1, "is over"), (41, 3, "middle")] {
            let (_, mut bytes) = written().await;
            bytes[at] = byte;
            let error = read_frame(&mut &bytes[..], 9).await.unwrap_err().to_string();
            assert!(error.contains(cause), "{error}");
        }
    }
}
