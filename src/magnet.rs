//! Magnet links for published content.

use axep_bittorrent::swarm::Magnet;
use axep_core::object::Content;

/// The magnet link of a record's content, with its trackers and web seeds if it is an open object.
pub(crate) fn for_content(content: &Content) -> Magnet {
    let outside = content.outside.clone().unwrap_or_default();
    Magnet {
        name: Some(content.name.clone()),
        trackers: outside.trackers.concat(),
        web_seeds: outside.web_seeds,
        ..Magnet::new(content.info_hash)
    }
}
