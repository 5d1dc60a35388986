//! Writes the info dictionary of a new torrent, with its keys in the order that bencode demands.

use std::ffi::OsStr;

use axep_core::object::Digest;

use crate::bencode::{put_bytes, put_entry};
use crate::swarm::create::CreateOptions;
use crate::swarm::create::hashing::Hashes;
use crate::swarm::create::plan::Plan;
use crate::swarm::create::walk::WalkedFile;
use crate::swarm::metainfo::MANIFEST_KEY;

fn put_digests(out: &mut Vec<u8>, digests: &[Digest]) {
    put_bytes(out, &Vec::from_iter(digests.iter().flat_map(|digest| digest.0)));
}

/// The key and the value of the manifest.
pub fn manifest_entry(hashes: &Hashes, with_layers: bool) -> Vec<u8> {
    let mut entry = Vec::new();
    put_bytes(&mut entry, MANIFEST_KEY.as_bytes());
    entry.push(b'd');
    if with_layers {
        entry.extend(b"6:layers");
        put_digests(&mut entry, &hashes.layers);
    }
    entry.extend(b"6:sha256");
    put_digests(&mut entry, &hashes.digests);
    entry.extend(b"4:sums");
    put_bytes(&mut entry, &hashes.sums);
    entry.push(b'e');
    entry
}

/// A dictionary of BEP 3, with the pad files of BEP 47. There is at least one file.
pub fn v1(files: &[WalkedFile], plan: &Plan, pieces: &[u8], recipe: &CreateOptions) -> Vec<u8> {
    let mut out = b"d".to_vec();
    if files[0].relative.iter().count() == 1 {
        put_entry(&mut out, "length", files[0].stamp.size);
    } else {
        out.extend(b"5:filesl");
        let mut end = 0;
        for (file, &(start, size)) in files.iter().zip(&plan.extents) {
            if start > end {
                out.extend(b"d4:attr1:p");
                put_entry(&mut out, "length", start - end);
                out.extend(b"4:pathl4:.pad");
                put_bytes(&mut out, (start - end).to_string().as_bytes());
                out.extend(b"ee");
            }
            end = start + size;
            out.push(b'd');
            put_entry(&mut out, "length", size);
            out.extend(b"4:pathl");
            for part in file.relative.iter().skip(1) {
                put_bytes(&mut out, part.as_encoded_bytes());
            }
            out.extend(b"ee");
        }
        out.push(b'e');
    }
    finish(out, files, plan, Some(pieces), recipe)
}

/// A dictionary of BEP 52. `roots` are those of the files, of which an empty one has none.
pub fn v2(
    files: &[WalkedFile],
    plan: &Plan,
    roots: &[Option<Digest>],
    recipe: &CreateOptions,
) -> Vec<u8> {
    let mut out = b"d9:file treed".to_vec();
    let mut open = Vec::<&OsStr>::new();
    for (file, root) in files.iter().zip(roots) {
        let mut names = Vec::from_iter(&file.relative);
        if names.len() > 1 {
            names.remove(0);
        }
        let common = open.iter().zip(&names).take_while(|(open, name)| open == name).count();
        out.extend(open[common..].iter().map(|_| b'e'));
        for name in &names[common..] {
            put_bytes(&mut out, name.as_encoded_bytes());
            out.push(b'd');
        }
        out.extend(b"0:d");
        put_entry(&mut out, "length", file.stamp.size);
        if let Some(root) = root {
            out.extend(b"11:pieces root");
            put_bytes(&mut out, &root.0);
        }
        out.push(b'e');
        open = names;
    }
    out.extend(open.iter().map(|_| b'e'));
    out.push(b'e');
    put_entry(&mut out, "meta version", 2);
    finish(out, files, plan, None, recipe)
}

/// Adds the keys from `name` on, and ends the dictionary.
fn finish(
    mut out: Vec<u8>,
    files: &[WalkedFile],
    plan: &Plan,
    pieces: Option<&[u8]>,
    recipe: &CreateOptions,
) -> Vec<u8> {
    out.extend(b"4:name");
    put_bytes(&mut out, files[0].relative.iter().next().unwrap_or_default().as_encoded_bytes());
    put_entry(&mut out, "piece length", plan.layout.piece_length.into());
    if let Some(pieces) = pieces {
        out.extend(b"6:pieces");
        put_bytes(&mut out, pieces);
    }
    if recipe.private {
        put_entry(&mut out, "private", 1);
    }
    if let Some(source) = &recipe.source {
        out.extend(b"6:source");
        put_bytes(&mut out, source.as_bytes());
    }
    out.push(b'e');
    out
}
