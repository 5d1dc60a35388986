//! Takes a poster or a trailer that the publisher has chosen. It stays as it is if browsers can show it
//! and it is small enough, and is converted otherwise.

use std::fs;
use std::path::Path;

use axep_core::object::PreviewKind;
use image::ImageFormat;

use crate::content::MediaKind;
use crate::describe::{load_still, timed_facts};
use crate::error::{MediaError, Result};
use crate::facts::Facts;
use crate::ffmpeg::{self, Input};
use crate::photo_tags::GPS_FIELDS;
use crate::picture;
use crate::worker::Work;

/// A picture stays as it is up to this many times the side of an automatic one.
const SIDE_FACTOR: u32 = 3;

/// The longest film or sound that is converted, in seconds. At the encoder's highest rate, it stays
/// within the size of a preview.
const MAX_CONVERTED_SECONDS: f64 = 300.0;
const CONVERTED_SIDE: u32 = 1280;

type Names = &'static [&'static str];

/// What browsers play: extensions, the media type, and the codecs of picture and sound.
const PLAYABLE: [(Names, &str, Names, Names); 7] = [
    (&["mp4", "m4v"], "video/mp4", &["h264"], &["aac", "mp3"]),
    (&["webm"], "video/webm", &["vp8", "vp9", "av1"], &["opus", "vorbis"]),
    (&["m4a", "mp4"], "audio/mp4", &[], &["aac"]),
    (&["mp3"], "audio/mpeg", &[], &["mp3"]),
    (&["flac"], "audio/flac", &[], &["flac"]),
    (&["ogg", "oga", "opus"], "audio/ogg", &[], &["vorbis", "opus"]),
    (&["wav"], "audio/wav", &[], &["pcm_s16le", "pcm_s24le", "pcm_u8"]),
];

pub fn take(file: &Path, kind: PreviewKind, work: &mut Work<'_>) -> Result<()> {
    let fits = file.metadata()?.len() <= kind.max_bytes();
    let media = MediaKind::of(file).unwrap_or(MediaKind::Image);
    if media == MediaKind::Image {
        return take_picture(file, kind, fits, work);
    } else if kind == PreviewKind::Thumbnail {
        return Err(MediaError::unreadable("a thumbnail has to be a picture"));
    }
    let (facts, _) = timed_facts(file, media, work.deadline)?;
    if let Some(media_type) = playable_type(file, &facts).filter(|_| fits) {
        return copy(file, kind, media_type, work);
    }
    let seconds = facts.duration.filter(|seconds| *seconds <= MAX_CONVERTED_SECONDS);
    let too_long =
        || MediaError::unreadable("it has to be converted, and is longer than 5 minutes");
    let whole = 0.0..seconds.ok_or_else(too_long)?;
    match facts.picture {
        Some(_) => ffmpeg::film(Input::File(file), whole, CONVERTED_SIDE, work),
        None => ffmpeg::sound(file, whole, work),
    }
}

fn take_picture(file: &Path, kind: PreviewKind, fits: bool, work: &mut Work<'_>) -> Result<()> {
    let still = load_still(file, work)?;
    let is_small =
        fits && still.width().max(still.height()) <= SIDE_FACTOR * picture::longest_side(kind);
    let shown = [ImageFormat::Jpeg, ImageFormat::Png, ImageFormat::Gif, ImageFormat::WebP];
    match picture::read(file) {
        Ok((facts, format))
            if is_small
                && shown.contains(&format)
                && facts.tags.0.get(GPS_FIELDS[0]).is_empty() =>
        {
            copy(file, kind, format.to_mime_type(), work)
        }
        _ => picture::write(&still, kind, u32::MAX, work),
    }
}

fn playable_type(file: &Path, facts: &Facts) -> Option<&'static str> {
    let extension = file.extension()?.to_str()?.to_lowercase();
    let is_among = |codec: &Option<String>, known: &[&str]| {
        codec.as_ref().is_some_and(|codec| known.contains(&codec.as_str()))
    };
    let fitting = PLAYABLE.iter().find(|(extensions, _, pictures, sounds)| {
        extensions.contains(&&*extension)
            && facts
                .picture
                .as_ref()
                .map_or(pictures.is_empty(), |it| is_among(&it.codec, pictures))
            && facts.sound.as_ref().is_none_or(|sound| is_among(&sound.codec, sounds))
    });
    fitting.map(|(_, media_type, ..)| *media_type)
}

fn copy(file: &Path, kind: PreviewKind, media_type: &str, work: &mut Work<'_>) -> Result<()> {
    std::io::copy(&mut fs::File::open(file)?, &mut fs::File::create(work.path(kind))?)?;
    work.add(kind, media_type)
}
