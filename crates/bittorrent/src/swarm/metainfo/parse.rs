//! Parsing and checking an info dictionary, and the form in which a node stores one.

use std::sync::Arc;

use axep_core::object::{Digest, InfoHash};
use bytes::Bytes;

use super::attributes::{ATTRIBUTES_KEY, ListedAttributes, portable};
use super::file_list::{FileList, ListedFile};
use super::hashes::{PieceHashes, PieceLayers};
use super::layout::{BLOCK, Layout};
use super::merkle::PieceTree;
use super::names::{NameMap, NameRules};
use super::rolling_checksum::WORD;
use super::{
    DIGEST_BYTES, FileEntry, HASH_BYTES, Info, MANIFEST_KEY, MAX_INFO_BYTES, MAX_PIECE_LENGTH,
    Metainfo, MetainfoError, check_clashes, field, valid_name,
};
use crate::bencode::{Value, put_bytes};

/// The key of a v2 torrent's piece layers, in a `.torrent` file and in the stored form.
pub(super) const LAYERS_KEY: &str = "piece layers";

/// The info-hash of a v2 torrent whose dictionary has this SHA-256.
pub(super) fn truncated(digest: Digest) -> InfoHash {
    InfoHash(std::array::from_fn(|at| digest.0[at]))
}

impl Metainfo {
    /// Parses and checks a bencoded info dictionary. A hybrid one is read through its v1 half.
    pub fn from_info(bytes: Bytes) -> Result<Self, MetainfoError> {
        Self::parse(bytes, None, NameRules::Linux)
    }

    /// Parses a dictionary from a peer, if it is that of `info_hash` by either version's hash.
    pub(crate) fn for_hash(
        bytes: Bytes,
        info_hash: InfoHash,
    ) -> Option<Result<Self, MetainfoError>> {
        let is_v2 = InfoHash::of(&bytes) != info_hash;
        if is_v2 && truncated(Digest::of(&bytes)) != info_hash {
            return None;
        }
        let parsed = Self::parse(bytes, is_v2.then(PieceLayers::new), NameRules::Linux);
        // The SHA-1 of a dictionary that has no v1 half names no torrent.
        parsed.as_ref().ok().is_none_or(|it| it.info_hash() == info_hash).then_some(parsed)
    }

    /// The same torrent with the local names that `rules` give.
    pub fn with_names(&self, rules: NameRules) -> Result<Self, MetainfoError> {
        if rules == self.0.renamed_by.unwrap_or(NameRules::Linux) {
            return Ok(self.clone());
        }
        Self::parse(self.0.bytes.clone(), self.piece_layers().cloned(), rules)
    }

    /// The same torrent with more of its piece layers. Those that it does not lack are ignored.
    pub(crate) fn with_layers(
        &self,
        more: impl IntoIterator<Item = (Digest, Vec<Digest>)>,
    ) -> Result<Self, MetainfoError> {
        let Some(mut layers) = self.piece_layers().cloned() else { return Ok(self.clone()) };
        let missing = self.missing_layers();
        for (root, pieces) in more {
            let Some(&count) = missing.get(&root) else { continue };
            let tree = (pieces.len() == count).then(|| PieceTree::new(pieces, self.piece_length()));
            let tree = tree.filter(|tree| tree.root() == root);
            layers.insert(root, Arc::new(tree.ok_or(MetainfoError::Field(LAYERS_KEY))?));
        }
        let rules = self.0.renamed_by.unwrap_or(NameRules::Linux);
        Self::parse(self.0.bytes.clone(), Some(layers), rules)
    }

    /// The same with the layers in a bencoded dictionary.
    pub(super) fn with_encoded_layers(self, layers: Option<Value>) -> Result<Self, MetainfoError> {
        let entries = layers.and_then(Value::entries).into_iter().flatten();
        self.with_layers(entries.filter_map(|(root, hashes)| {
            let hashes = hashes.bytes()?.as_chunks().0.iter().copied().map(Digest);
            Some((Digest(root.try_into().ok()?), hashes.collect()))
        }))
    }

    /// Appends the dictionary entry with the piece layers, if it is a v2 torrent.
    pub(super) fn put_layers(&self, out: &mut Vec<u8>) {
        let Some(layers) = self.piece_layers() else { return };
        put_bytes(out, LAYERS_KEY.as_bytes());
        out.push(b'd');
        for (root, tree) in layers {
            put_bytes(out, &root.0);
            put_bytes(out, &Vec::from_iter(tree.pieces().iter().flat_map(|hash| hash.0)));
        }
        out.push(b'e');
    }

    /// The info dictionary, followed by a second one if there are piece layers or changed names.
    pub fn to_stored(&self) -> Bytes {
        let mut entries = Vec::new();
        if let Some(rules) = self.0.renamed_by {
            put_bytes(&mut entries, b"names");
            put_bytes(&mut entries, rules.name().as_bytes());
        }
        self.put_layers(&mut entries);
        if entries.is_empty() {
            return self.0.bytes.clone();
        }
        [&self.0.bytes[..], b"d", &entries, b"e"].concat().into()
    }

    /// The inverse of [`Self::to_stored`].
    pub fn from_stored(stored: Bytes) -> Result<Self, MetainfoError> {
        let (info, rest) = Value::split(&stored).ok_or(MetainfoError::Syntax)?;
        let extras = match Value::split(rest) {
            Some((extras, [])) => Some(extras),
            _ if rest.is_empty() => None,
            _ => return Err(MetainfoError::Syntax),
        };
        let rules =
            extras.and_then(|it| str::from_utf8(it.get("names")?.bytes()?).ok()?.parse().ok());
        let layers = extras.and_then(|extras| extras.get(LAYERS_KEY));
        let bytes = stored.slice_ref(info.raw());
        Self::parse(bytes, layers.map(|_| PieceLayers::new()), rules.unwrap_or(NameRules::Linux))?
            .with_encoded_layers(layers)
    }

    /// With `layers`, even a hybrid dictionary is read as v2.
    fn parse(
        bytes: Bytes,
        layers: Option<PieceLayers>,
        rules: NameRules,
    ) -> Result<Self, MetainfoError> {
        if bytes.len() > MAX_INFO_BYTES {
            return Err(MetainfoError::TooLarge);
        }
        let Some((info, [])) = Value::split(&bytes) else {
            return Err(MetainfoError::Syntax);
        };
        let is_v2 =
            layers.is_some() || info.get("pieces").is_none() && info.get("meta version").is_some();
        if is_v2 && let version @ (..=1 | 3..) = field(info, "meta version", Value::int)? {
            return Err(MetainfoError::Version(version));
        }
        let name = info.get("name.utf-8").or_else(|| info.get("name")).and_then(Value::bytes);
        let name = valid_name(name.ok_or(MetainfoError::Field("name"))?)?;
        let piece_length = field(info, "piece length", |value| {
            let length = value.int().filter(|length| (1..=MAX_PIECE_LENGTH).contains(length))?;
            (!is_v2 || length >= BLOCK && length.is_power_of_two()).then_some(length)
        })?;
        let FileList { files, end, roots } = if is_v2 {
            FileList::read_v2(info, name, piece_length)?
        } else {
            FileList::read_v1(info, name)?
        };
        let name = files[0].path.split('/').next().unwrap_or(name);

        let attributes = info.get(ATTRIBUTES_KEY);
        let attributes = attributes.map(|it| ListedAttributes::decode(it, name, files.len()));
        let attributes = attributes.transpose()?;
        let paths = || {
            let others = attributes.iter().flat_map(ListedAttributes::other_paths);
            files.iter().map(|file| file.path.as_str()).chain(others)
        };
        let names = NameMap::new(rules, paths());
        let is_changed =
            |path: &str| names.rules() != NameRules::Linux && portable(&names.path(path)) != path;
        let renamed_by = paths().any(is_changed).then_some(names.rules());
        let name = names.name(name).into_owned();
        let files =
            Vec::from_iter(files.iter().map(|ListedFile { path, size, start }| FileEntry {
                path: names.path(path),
                size: *size,
                start: *start,
                is_renamed: is_changed(path),
            }));
        let attributes = attributes.map(|listed| listed.localize(&names)).transpose()?;
        let others = attributes.iter().flat_map(|it| it.other_paths());
        check_clashes(files.iter().map(|file| file.path.as_path()).chain(others))?;

        let pieces = end.div_ceil(piece_length.into());
        let manifest = info.get(MANIFEST_KEY);
        let listed = |key| Some(bytes.slice_ref(manifest?.get(key)?.bytes()?));
        let file_digests = listed("sha256").filter(|all| all.len() == files.len() * DIGEST_BYTES);
        let has_sums = |sums: &Bytes| {
            (piece_length as usize).is_multiple_of(WORD)
                && Some(sums.len() as u64) == pieces.checked_mul(WORD as u64)
        };
        let hashes = if is_v2 {
            PieceHashes::V2 { roots, layers: layers.unwrap_or_default() }
        } else {
            let sha1 = field(info, "pieces", |value| {
                let expected = pieces.checked_mul(HASH_BYTES as u64)?;
                value.bytes().filter(|hashes| hashes.len() as u64 == expected)
            })?;
            listed("layers")
                .filter(|_| file_digests.is_some())
                .and_then(|layers| PieceHashes::of_manifest(layers, &files, piece_length, end))
                .unwrap_or_else(|| PieceHashes::Sha1(bytes.slice_ref(sha1)))
        };
        // libtorrent asks for the padding after the last file of a v2 torrent too.
        let padded_end = if is_v2 { pieces * u64::from(piece_length) } else { end };
        let mut layout = Layout::new(padded_end, piece_length);
        if !matches!(hashes, PieceHashes::Sha1(_)) {
            let with_data = files.iter().filter(|file| file.size > 0);
            layout.skip_padding(with_data.map(|file| file.start + file.size));
        }
        let source = info.get("source").and_then(|value| str::from_utf8(value.bytes()?).ok());
        Ok(Self(Arc::new(Info {
            hash: if is_v2 { truncated(Digest::of(&bytes)) } else { InfoHash::of(&bytes) },
            name,
            renamed_by,
            layout,
            size: files.iter().map(|file| file.size).sum(),
            private: info.get("private").and_then(Value::int::<i64>).is_some_and(|flag| flag != 0),
            source: source.map(str::to_owned),
            hashes,
            file_digests: file_digests.unwrap_or_default(),
            piece_sums: listed("sums").filter(has_sums).unwrap_or_default(),
            files,
            attributes,
            bytes,
        })))
    }
}
