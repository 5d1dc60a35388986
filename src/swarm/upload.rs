//! Turns a batch of requests into piece messages, and never into wrong ones.

use super::files::StorageError;
use super::layout::Block;
use super::storage::Storage;
use super::wire::{PIECE_HEADER, piece_header};

/// Unused bytes before the frames. TLS copies them to five bytes past the start of a page, and
/// some AMD processors do that twenty times more slowly from the start of another.
const LEAD: usize = 1024;

/// The buffers that one connection uploads from.
#[derive(Default)]
pub struct Upload {
    frames: Vec<u8>,
    /// The last piece that had to be hashed, kept for the requests that follow.
    verified: Option<(u32, Vec<u8>)>,
}

impl Upload {
    /// The messages that [`Self::load`] made.
    pub fn frames(&self) -> &[u8] {
        self.frames.get(LEAD..).unwrap_or_default()
    }

    /// Reads `blocks`. If a file's stamp is off, they are taken from pieces checked against their
    /// hashes instead. Blocks the thread.
    pub fn load(&mut self, storage: &Storage, blocks: &[Block]) -> Result<(), StorageError> {
        let layout = storage.metainfo().layout();
        let length: usize = blocks.iter().map(|block| PIECE_HEADER + block.len as usize).sum();
        self.frames.resize(LEAD + length, 0);
        let mut reader = storage.reader();
        frame(&mut self.frames[LEAD..], blocks, |block, data| {
            reader.read(layout.start(block.piece) + u64::from(block.begin), data)
        })?;
        if reader.finish()?.is_none() {
            return Ok(());
        }
        frame(&mut self.frames[LEAD..], blocks, |block, data| {
            let (held, mut piece) = match self.verified.take() {
                Some((index, piece)) => (index == block.piece, piece),
                None => (false, Vec::new()),
            };
            if !held {
                storage.read_verified(block.piece, &mut piece)?;
            }
            data.copy_from_slice(&piece[block.begin as usize..][..data.len()]);
            self.verified = Some((block.piece, piece));
            Ok(())
        })
    }
}

fn frame(
    mut frames: &mut [u8],
    blocks: &[Block],
    mut fill: impl FnMut(Block, &mut [u8]) -> Result<(), StorageError>,
) -> Result<(), StorageError> {
    for &block in blocks {
        let message;
        (message, frames) = frames.split_at_mut(PIECE_HEADER + block.len as usize);
        let (header, data) = message.split_at_mut(PIECE_HEADER);
        header.copy_from_slice(&piece_header(block));
        fill(block, data)?;
    }
    Ok(())
}
