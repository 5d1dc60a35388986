//! Encrypts a stream of bytes to one member with HPKE (RFC 9180), so that a hub can hold it.
//!
//! The suite is X25519, HKDF-SHA-256 and AES-256-GCM in base mode. The output is the encapsulated key
//! and then one ciphertext for each chunk. The last chunk is the only one that is not full, which
//! reveals a stream that was cut short.

use std::io::{self, Read, Write};

use aws_lc_rs::agreement::{PrivateKey, X25519};
use axep_certs::Identity;
use bytes::Bytes;
use rustls::crypto::aws_lc_rs::hpke::DH_KEM_X25519_HKDF_SHA256_AES_256 as SUITE;
use rustls::crypto::hpke::{EncapsulatedSecret, Hpke, HpkeOpener, HpkePublicKey, HpkeSealer};

const INFO: &[u8] = b"axep parcel 1";
const CHUNK_BYTES: usize = 1 << 20;
const KEY_BYTES: usize = 32;
const TAG_BYTES: usize = 16;

/// The size of the ciphertext of so many bytes.
pub fn encrypted_size(plain: u64) -> u64 {
    KEY_BYTES as u64 + plain + (plain / CHUNK_BYTES as u64 + 1) * TAG_BYTES as u64
}

fn undecryptable(_: rustls::Error) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, "it is damaged, or was encrypted to another key")
}

/// A member's private key. It derives from the key of its certificate, so it needs no storage.
#[derive(Clone)]
pub struct ParcelKey([u8; KEY_BYTES]);

impl ParcelKey {
    /// The key of this member.
    pub fn of(identity: &Identity) -> Self {
        Self(identity.derive_secret(INFO))
    }

    /// What others encrypt to.
    pub fn public_key(&self) -> io::Result<Bytes> {
        let private = PrivateKey::from_private_key(&X25519, &self.0).map_err(io::Error::other)?;
        let public = private.compute_public_key().map_err(io::Error::other)?;
        Ok(Bytes::copy_from_slice(public.as_ref()))
    }

    /// Starts to decrypt what an [`Encryptor`] has written.
    pub fn decrypt<R: Read>(&self, mut input: R) -> io::Result<Decryptor<R>> {
        let mut encapsulated = vec![0; KEY_BYTES];
        input.read_exact(&mut encapsulated)?;
        let opener =
            SUITE.setup_opener(&EncapsulatedSecret(encapsulated), INFO, &self.0.to_vec().into());
        let opener = opener.map_err(undecryptable)?;
        Ok(Decryptor { input, opener, chunk: io::Cursor::default(), has_ended: false })
    }
}

/// Encrypts what is written to it. Call [`Encryptor::finish`] at the end.
pub struct Encryptor<W> {
    output: W,
    sealer: Box<dyn HpkeSealer>,
    chunk: Vec<u8>,
}

impl<W: Write> Encryptor<W> {
    /// Starts a stream for the holder of `public_key`.
    pub fn new(public_key: &[u8], mut output: W) -> io::Result<Self> {
        let recipient = HpkePublicKey(public_key.to_vec());
        let (encapsulated, sealer) =
            SUITE.setup_sealer(INFO, &recipient).map_err(io::Error::other)?;
        output.write_all(&encapsulated.0)?;
        Ok(Self { output, sealer, chunk: Vec::with_capacity(CHUNK_BYTES) })
    }

    fn seal_chunk(&mut self) -> io::Result<()> {
        let sealed = self.sealer.seal(&[], &self.chunk).map_err(io::Error::other)?;
        self.chunk.clear();
        self.output.write_all(&sealed)
    }

    /// Writes the last chunk, and returns the output.
    pub fn finish(mut self) -> io::Result<W> {
        self.seal_chunk().map(|()| self.output)
    }
}

impl<W: Write> Write for Encryptor<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let taken = bytes.len().min(CHUNK_BYTES - self.chunk.len());
        self.chunk.extend_from_slice(&bytes[..taken]);
        if self.chunk.len() == CHUNK_BYTES {
            self.seal_chunk()?;
        }
        Ok(taken)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.output.flush()
    }
}

/// Yields only bytes that have been authenticated.
pub struct Decryptor<R> {
    input: R,
    opener: Box<dyn HpkeOpener>,
    chunk: io::Cursor<Vec<u8>>,
    has_ended: bool,
}

impl<R: Read> Read for Decryptor<R> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        if self.chunk.position() == self.chunk.get_ref().len() as u64 && !self.has_ended {
            let mut sealed = Vec::with_capacity(CHUNK_BYTES + TAG_BYTES);
            (&mut self.input).take((CHUNK_BYTES + TAG_BYTES) as u64).read_to_end(&mut sealed)?;
            let plain = self.opener.open(&[], &sealed).map_err(undecryptable)?;
            self.has_ended = plain.len() < CHUNK_BYTES;
            self.chunk = io::Cursor::new(plain);
        }
        self.chunk.read(into)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn decrypt(key: &ParcelKey, sealed: &[u8]) -> io::Result<Vec<u8>> {
        let mut plain = Vec::new();
        key.decrypt(sealed)?.read_to_end(&mut plain).map(|_| plain)
    }

    #[test]
    fn only_its_recipient_reads_a_stream_and_only_if_it_is_whole_and_unchanged() {
        let key = ParcelKey([7; KEY_BYTES]);
        for size in [0, 1, CHUNK_BYTES, CHUNK_BYTES + 1] {
            let plain = vec![b'x'; size];
            let mut encryptor = Encryptor::new(&key.public_key().unwrap(), Vec::new()).unwrap();
            encryptor.write_all(&plain).unwrap();
            let mut sealed = encryptor.finish().unwrap();
            assert_eq!(sealed.len() as u64, encrypted_size(size as u64));
            assert!(decrypt(&key, &sealed).unwrap() == plain);
            assert!(decrypt(&ParcelKey([8; KEY_BYTES]), &sealed).is_err());
            let without_last_chunk = sealed.len() - size % CHUNK_BYTES - TAG_BYTES;
            assert!(decrypt(&key, &sealed[..without_last_chunk]).is_err());
            sealed[KEY_BYTES] ^= 1;
            assert!(decrypt(&key, &sealed).is_err());
        }
    }
}
