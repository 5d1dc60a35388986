//! Serial numbers, and the entries of a revocation list that revoke a whole name.
//!
//! An authority that was restored from a backup does not know the certificates that it issued
//! later, so it revokes their name. Each such revocation starts the next generation of the name,
//! and covers the certificates of all earlier generations. No clock is involved.
//!
//! | serial number | bytes |
//! | --- | --- |
//! | a certificate of generation 0 | 16 at random, the first from `0x40` to `0x7f` |
//! | a later certificate | the same, then its generation in 4 bytes |
//! | an entry for a name | `0x01`, 15 of the name's SHA-256, then the generation that it starts |

use sha2::{Digest, Sha256};

use crate::Error;
use crate::key::random;

const HEAD_BYTES: usize = 16;

/// The first byte of an entry for a name. Such entries sort before all certificates.
pub(crate) const NAME_TAG: u8 = 0x01;

/// A new serial number for a certificate.
pub(crate) fn for_certificate(generation: u32) -> Result<Vec<u8>, Error> {
    let mut serial = random::<HEAD_BYTES>()?.to_vec();
    // The serial is positive and has no leading zero, so that DER keeps all its bytes.
    serial[0] = (serial[0] & 0x7f) | 0x40;
    if generation > 0 {
        serial.extend(generation.to_be_bytes());
    }
    Ok(serial)
}

/// The entry that revokes every certificate of `name` from before `generation`.
pub(crate) fn for_name(name: &str, generation: u32) -> Vec<u8> {
    [&[NAME_TAG][..], &Sha256::digest(name)[..HEAD_BYTES - 1], &generation.to_be_bytes()].concat()
}

/// The generation of a certificate's serial number, or the one that an entry for a name starts.
pub(crate) fn generation(serial: &[u8]) -> u32 {
    let tail = serial.get(HEAD_BYTES..).and_then(|tail| tail.try_into().ok());
    tail.map_or(0, u32::from_be_bytes)
}
