//! The tags and the cover art of a sound file or an MP4.

use std::path::Path;

use lofty::config::ParseOptions;
use lofty::file::TaggedFileExt;
use lofty::picture::PictureType;
use lofty::probe::Probe;
use lofty::tag::ItemKey;

use crate::facts::Tags;

/// Each field with its tags, in order of precedence.
const FIELDS: [(&str, &[ItemKey]); 13] = [
    ("title", &[ItemKey::TrackTitle]),
    ("creator", &[ItemKey::TrackArtist, ItemKey::AlbumArtist]),
    ("album", &[ItemKey::AlbumTitle]),
    ("album_artist", &[ItemKey::AlbumArtist]),
    ("composer", &[ItemKey::Composer]),
    ("track", &[ItemKey::TrackNumber]),
    ("disc", &[ItemKey::DiscNumber]),
    ("isrc", &[ItemKey::Isrc]),
    ("subject", &[ItemKey::Genre]),
    ("date", &[ItemKey::RecordingDate, ItemKey::ReleaseDate, ItemKey::Year]),
    ("publisher", &[ItemKey::Label, ItemKey::Publisher]),
    ("rights", &[ItemKey::CopyrightMessage]),
    ("description", &[ItemKey::Description]),
];

/// A file whose tags cannot be read has none.
pub fn read(path: &Path) -> (Tags, Option<Vec<u8>>) {
    let mut tags = Tags::default();
    let options = ParseOptions::new().read_properties(false);
    let probe = Probe::open(path).ok().and_then(|probe| probe.guess_file_type().ok());
    let Some(file) = probe.and_then(|probe| probe.options(options).read().ok()) else {
        return (tags, None);
    };
    let all = Vec::from_iter(file.primary_tag().into_iter().chain(file.tags()));
    for tag in &all {
        for (field, keys) in FIELDS {
            keys.iter().for_each(|key| tags.offer(field, tag.get_strings(*key)));
        }
    }
    let pictures = all.iter().flat_map(|tag| tag.pictures());
    let cover = pictures.min_by_key(|picture| picture.pic_type() != PictureType::CoverFront);
    (tags, cover.map(|picture| picture.data().to_vec()))
}
