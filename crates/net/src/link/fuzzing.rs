//! The fuzz target of frames.

use axep_core::frame::{Frame, Function, MAX_PAYLOAD_BYTES};
use futures_util::FutureExt;

use super::codec::{read_frame, write_frame};

/// The position of the header's reserved field, which is not decoded.
const RESERVED: std::ops::Range<usize> = 24..32;

fn written(frame: &Frame) -> Vec<u8> {
    let mut bytes = Vec::new();
    write_frame(frame, &mut bytes).now_or_never().unwrap().unwrap();
    bytes
}

/// Valid streams of frames.
pub fn frames() -> Vec<Vec<u8>> {
    let request = Frame::request(1, Function::ECHO, "hi".into());
    let response = Frame::response(2, 1, Function::AX_QUERY, vec![7; 100].into());
    vec![written(&request), [written(&response), written(&request)].concat()]
}

/// Checks that each frame consumes exactly the bytes that it declares, and encodes to those bytes
/// again.
pub fn frame(bytes: &[u8]) -> bool {
    let mut rest = bytes;
    let mut at = 0;
    while let Ok(frame) = read_frame(&mut rest, MAX_PAYLOAD_BYTES).now_or_never().unwrap() {
        let mut taken = bytes[at..bytes.len() - rest.len()].to_vec();
        taken[RESERVED].fill(0);
        assert_eq!((frame.wire_len(), written(&frame)), (taken.len(), taken));
        at += frame.wire_len();
    }
    at == bytes.len()
}
