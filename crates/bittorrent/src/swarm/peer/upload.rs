//! Turns a batch of requests into piece messages. Data from a file that may have changed is
//! verified first.

use crate::swarm::metainfo::layout::Block;
use crate::swarm::peer::wire::{PIECE_HEADER, piece_header};
use crate::swarm::storage::Storage;
use crate::swarm::storage::disk::StorageError;

/// Unused bytes before the frames. TLS copies them to five bytes past the start of a page, and
/// some AMD processors do that twenty times more slowly from the start of another.
const FRAME_OFFSET: usize = 1024;

/// The buffers that one connection uploads from.
#[derive(Default)]
pub struct UploadBuffer {
    frames: Vec<u8>,
    /// The last piece that had to be hashed, kept for the requests that follow.
    verified: Option<(u32, Vec<u8>)>,
}

impl UploadBuffer {
    /// The messages that [`Self::load`] made.
    pub fn frames(&self) -> &[u8] {
        self.frames.get(FRAME_OFFSET..).unwrap_or_default()
    }

    /// Loads `blocks` from the page cache if all of them are there, and returns whether they were.
    pub fn load_cached(&mut self, storage: &Storage, blocks: &[Block]) -> bool {
        let buffers = frame(&mut self.frames, blocks);
        storage.read_cached(buffers.map(|(block, data)| (start(storage, block), data))).is_some()
    }

    /// Reads `blocks`, and returns whether their files have the expected stamps.
    fn load_unchanged(
        &mut self,
        storage: &Storage,
        blocks: &[Block],
    ) -> Result<bool, StorageError> {
        let mut reader = storage.reader();
        reader.read_ahead(blocks.iter().map(|&block| (start(storage, block), block.len as usize)));
        for (block, data) in frame(&mut self.frames, blocks) {
            reader.read(start(storage, block), data)?;
        }
        Ok(reader.finish()?.is_none())
    }

    /// Reads `blocks`. If a file is remote or its stamp has changed, they are taken from pieces checked
    /// against their hashes. Blocks the thread.
    pub fn load(&mut self, storage: &Storage, blocks: &[Block]) -> Result<(), StorageError> {
        if !storage.is_remote() && self.load_unchanged(storage, blocks)? {
            return Ok(());
        }
        for (block, data) in frame(&mut self.frames, blocks) {
            let (is_cached, mut piece) = match self.verified.take() {
                Some((index, piece)) => (index == block.piece, piece),
                None => (false, Vec::new()),
            };
            if !is_cached {
                storage.read_verified(block.piece, &mut piece)?;
                piece.resize(storage.metainfo().layout().padded_len(block.piece) as usize, 0);
            }
            data.copy_from_slice(&piece[block.begin as usize..][..data.len()]);
            self.verified = Some((block.piece, piece));
        }
        Ok(())
    }
}

fn start(storage: &Storage, block: Block) -> u64 {
    storage.metainfo().layout().start(block.piece) + u64::from(block.begin)
}

/// Lays out a message for each block, and returns the buffers for their data.
fn frame<'a>(
    frames: &'a mut Vec<u8>,
    blocks: &'a [Block],
) -> impl Iterator<Item = (Block, &'a mut [u8])> {
    let length = |block: &Block| PIECE_HEADER + block.len as usize;
    frames.resize(FRAME_OFFSET + blocks.iter().map(length).sum::<usize>(), 0);
    let mut rest = &mut frames[FRAME_OFFSET..];
    blocks.iter().map_while(move |block| {
        let (header, data) = rest.split_off_mut(..length(block))?.split_at_mut(PIECE_HEADER);
        header.copy_from_slice(&piece_header(*block));
        Some((*block, data))
    })
}
