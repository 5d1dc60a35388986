//! The list of an object's files with their SHA-256, so that integrity does not rest on SHA-1.

use super::{Digest, Digester};

/// One file of an object.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ManifestFile {
    /// Components joined by `/`, starting with the object's own name.
    pub path: String,
    /// Length in bytes.
    pub size: u64,
    /// Hash of the whole file.
    pub sha256: Digest,
}

/// An object's files, in the order of its torrent.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Manifest(pub Vec<ManifestFile>);

impl Manifest {
    /// What the signed record commits to. docs/internals/protocol.md gives the layout.
    pub fn digest(&self) -> Digest {
        let mut hash = Digester::default();
        hash.update(b"axep manifest 1\0");
        for file in &self.0 {
            hash.update(&(file.path.len() as u64).to_be_bytes());
            hash.update(file.path.as_bytes());
            hash.update(&file.size.to_be_bytes());
            hash.update(&file.sha256.0);
        }
        hash.finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_digest_layout_is_pinned() {
        let file = ManifestFile { path: "a/b".into(), size: 2, sha256: Digest::of(b"hi") };
        assert_eq!(
            Manifest(vec![file]).digest().to_string(),
            "b3307fd0c3599955013c499c7af7e7bd663c8bfc23050bce1fd545de71c0a5d7"
        );
    }
}
