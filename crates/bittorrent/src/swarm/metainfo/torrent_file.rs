//! A `.torrent` file: the info dictionary, and where to look for its swarm.

use axep_core::object::Digest;
use bytes::Bytes;

use crate::bencode::{Value, put_bytes};
use crate::swarm::metainfo::magnet::Magnet;
use crate::swarm::metainfo::parse::LAYERS_KEY;
use crate::swarm::metainfo::{Metainfo, MetainfoError};

/// The most trackers, web seeds or peers that are taken from one file or link. Each may be
/// contacted.
pub const MAX_URLS: usize = 256;
/// Longer URLs are skipped: web servers commonly refuse them.
pub const MAX_URL_BYTES: usize = 4096;

/// The content of a `.torrent` file.
#[derive(Clone, Debug)]
pub struct TorrentFile {
    /// The info dictionary.
    pub metainfo: Metainfo,
    /// Announce URLs, in the tiers of BEP 12.
    pub trackers: Vec<Vec<String>>,
    /// Web seed URLs (BEP 19).
    pub web_seeds: Vec<String>,
}

impl TorrentFile {
    /// A file without trackers or web seeds.
    pub fn new(metainfo: Metainfo) -> Self {
        Self { metainfo, trackers: Vec::new(), web_seeds: Vec::new() }
    }

    /// Reads a file. Like other clients, it skips malformed URL lists and bytes after the end.
    pub fn parse(bytes: &[u8]) -> Result<Self, MetainfoError> {
        let (file, _) = Value::split(bytes).ok_or(MetainfoError::Syntax)?;
        let info = file.get("info").ok_or(MetainfoError::Field("info"))?;
        let metainfo = Metainfo::from_info(Bytes::copy_from_slice(info.raw()))?;
        let metainfo = metainfo.with_encoded_layers(file.get(LAYERS_KEY))?;
        let mut trackers = Vec::new();
        let mut room = MAX_URLS;
        let tiers = file.get("announce-list").and_then(Value::list).into_iter().flatten();
        for tier in tiers {
            let tier = urls(tier, room);
            room -= tier.len();
            trackers.extend((!tier.is_empty()).then_some(tier));
        }
        if trackers.is_empty() {
            trackers.extend(file.get("announce").and_then(url).map(|url| vec![url]));
        }
        let web_seeds = file.get("url-list").map(|list| urls(list, MAX_URLS)).unwrap_or_default();
        Ok(Self { metainfo, trackers, web_seeds })
    }

    /// The bytes of the file. The info dictionary is in it unchanged.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut out = b"d".to_vec();
        if let Some(first) = self.trackers.iter().flatten().next() {
            out.extend(b"8:announce");
            put_bytes(&mut out, first.as_bytes());
            out.extend(b"13:announce-listl");
            for tier in self.trackers.iter().filter(|tier| !tier.is_empty()) {
                put_list(&mut out, tier);
            }
            out.push(b'e');
        }
        out.extend(b"4:info");
        out.extend_from_slice(self.metainfo.info_bytes());
        self.metainfo.put_layers(&mut out);
        if !self.web_seeds.is_empty() {
            out.extend(b"8:url-list");
            put_list(&mut out, &self.web_seeds);
        }
        out.push(b'e');
        out
    }

    /// A link to the same swarm, with the same trackers and web seeds.
    pub fn magnet(&self) -> Magnet {
        Magnet {
            v2_hash: self.metainfo.piece_layers().map(|_| Digest::of(self.metainfo.info_bytes())),
            name: Some(self.metainfo.name().to_owned()),
            trackers: self.trackers.concat(),
            web_seeds: self.web_seeds.clone(),
            ..Magnet::new(self.metainfo.info_hash())
        }
    }
}

fn url(value: Value<'_>) -> Option<String> {
    let text = str::from_utf8(value.bytes()?).ok()?.trim();
    (1..=MAX_URL_BYTES).contains(&text.len()).then(|| text.to_owned())
}

/// Up to `limit` URLs from a list of them, or from a single one.
fn urls(value: Value<'_>, limit: usize) -> Vec<String> {
    value.list().into_iter().flatten().chain([value]).filter_map(url).take(limit).collect()
}

fn put_list(out: &mut Vec<u8>, items: &[String]) {
    out.push(b'l');
    for item in items.iter() {
        put_bytes(out, item.as_bytes());
    }
    out.push(b'e');
}
