//! Describes a package, and makes its automatic thumbnail and preview.
//!
//! Members without a licence get those too, so neither may stand in for the work. A picture has at most
//! half the width and height of the original, and an excerpt at most a quarter of its length.

use std::ops::Range;
use std::path::Path;
use std::time::Instant;

use axep_core::object::PreviewKind;
use image::DynamicImage;

use crate::content::{MainContent, MediaKind, Sequence};
use crate::error::{MediaError, Result};
use crate::facts::{Facts, usual_rate};
use crate::ffmpeg::{self, Input};
use crate::photo_tags::GPS_FIELDS;
use crate::worker::Work;
use crate::{picture, sound_tags, streams};

/// The longest excerpts, in seconds.
const SOUND_EXCERPT: f64 = 30.0;
const FILM_EXCERPT: f64 = 15.0;

/// The longer side of a film's preview.
const FILM_SIDE: u32 = 640;

/// The tags that are about one file, and not about the folder that it is in.
const TAGS_OF_ONE_FILE: [&str; 6] = ["title", "description", "track", "disc", "isrc", "composer"];

pub fn describe(
    content: &MainContent,
    previews: &[PreviewKind],
    gps: bool,
    work: &mut Work<'_>,
) -> Result<()> {
    let (mut facts, embedded_cover) = match (&content.sequence, content.kind) {
        (Some(sequence), _) => (sequence_facts(content, sequence, work.deadline)?, None),
        (None, MediaKind::Image) => (still_facts(&content.file, work.deadline)?, None),
        (None, kind) => timed_facts(&content.file, kind, work.deadline)?,
    };
    let length = facts.duration;
    if !gps {
        GPS_FIELDS.iter().for_each(|field| facts.tags.0.remove(field));
    }
    if content.is_one_of_many {
        describe_folder(content, &mut facts);
    }
    work.reading.fields = facts.fields();
    // An MP4 or an Ogg file may hold only sound, whatever its name says.
    let is_sound = content.kind != MediaKind::Image && facts.picture.is_none();
    let media = if is_sound { MediaKind::Audio } else { content.kind };
    work.reading.fields.push("media", media.name().to_owned());
    work.save()?;

    let mut wanted = previews.to_vec();
    if wanted.contains(&PreviewKind::Thumbnail) {
        let beside = content.cover.as_ref().and_then(|path| picture::load(path).ok());
        if let Some(cover) = beside.or_else(|| picture::load_bytes(&embedded_cover?).ok()) {
            picture::write(&cover, PreviewKind::Thumbnail, u32::MAX, work)?;
            wanted.retain(|kind| *kind != PreviewKind::Thumbnail);
        }
    }
    let half = facts.picture.as_ref().map_or(0, |it| it.width.max(it.height) / 2);
    match media {
        _ if wanted.is_empty() => Ok(()),
        MediaKind::Image => {
            let still = load_still(&content.file, work)?;
            wanted.iter().try_for_each(|kind| picture::write(&still, *kind, half, work))
        }
        MediaKind::Audio if wanted.contains(&PreviewKind::Preview) => {
            sound_preview(&content.file, excerpt(length, SOUND_EXCERPT, content)?, work)
        }
        MediaKind::Audio => Ok(()),
        MediaKind::Video => film_previews(content, &facts, half, &wanted, work),
    }
}

/// Tries a second reader, and keeps the first one's error unless the second knows better.
fn or_else<T>(first: Result<T>, second: impl FnOnce() -> Result<T>) -> Result<T> {
    first.or_else(|first| {
        second().map_err(
            |second| if matches!(second, MediaError::NeedsFfmpeg) { first } else { second },
        )
    })
}

fn still_facts(path: &Path, deadline: Instant) -> Result<Facts> {
    let probed = || {
        let mut facts = Facts { duration: None, ..ffmpeg::probe(path, deadline)? };
        facts.picture.iter_mut().for_each(|picture| picture.frame_rate = None);
        Ok(facts)
    };
    if image::ImageFormat::from_path(path).is_ok_and(|format| format.reading_enabled()) {
        or_else(picture::read(path).map(|(facts, _)| facts), probed)
    } else {
        probed()
    }
}

pub fn load_still(path: &Path, work: &Work<'_>) -> Result<DynamicImage> {
    let longest = picture::longest_side(PreviewKind::Preview);
    or_else(picture::load(path), || ffmpeg::frame(path, 0.0, longest, work))
}

/// The facts and the cover art of sound or a film. ffprobe knows more kinds of video, so it has the first
/// word on those.
pub fn timed_facts(
    path: &Path,
    kind: MediaKind,
    deadline: Instant,
) -> Result<(Facts, Option<Vec<u8>>)> {
    let probed = || ffmpeg::probe(path, deadline);
    let mut facts = match kind {
        MediaKind::Video => probed().or_else(|error| match error {
            MediaError::NeedsFfmpeg => {
                streams::read(path).ok().filter(|it| it.picture.is_some()).ok_or(error)
            }
            _ => Err(error),
        }),
        _ => or_else(streams::read(path), probed),
    }?;
    let (mut tags, cover) = sound_tags::read(path);
    tags.extend(&facts.tags);
    facts.tags = tags;
    Ok((facts, cover))
}

/// Frames do not say how fast they run. Sound of the right length does.
fn sequence_facts(content: &MainContent, sequence: &Sequence, deadline: Instant) -> Result<Facts> {
    let mut facts =
        Facts { picture: still_facts(&content.file, deadline)?.picture, ..Facts::default() };
    facts.tags.offer("frames", [sequence.frames.to_string()]);
    let stem =
        content.sound.first().and_then(|path| timed_facts(path, MediaKind::Audio, deadline).ok());
    if let Some((stem, _)) = stem {
        let frames = sequence.frames as f64;
        let rate = stem.duration.and_then(|seconds| usual_rate(frames / seconds, 0.005));
        facts.picture.iter_mut().for_each(|picture| picture.frame_rate = rate);
        facts.duration = rate.map(|rate| frames / rate);
        facts.sound = stem.sound;
    }
    Ok(facts)
}

/// Turns the facts of one file into those of its folder. Tracks with an album tag add up to that album.
fn describe_folder(content: &MainContent, facts: &mut Facts) {
    let tags = &mut facts.tags;
    TAGS_OF_ONE_FILE.iter().for_each(|field| tags.0.remove(field));
    let album = tags.0.get("album").to_vec();
    if content.kind == MediaKind::Audio && !album.is_empty() {
        tags.offer("title", album);
        let artists = tags.0.get("album_artist").to_vec();
        if !artists.is_empty() {
            tags.0.remove("creator");
            tags.offer("creator", artists);
        }
        let others = content.sound.iter().map(|path| streams::read(path).ok()?.duration);
        facts.duration = others.chain([facts.duration]).sum();
        facts.duration.take_if(|_| content.sound.is_empty());
    }
}

/// The seconds of an excerpt. It starts after the first third, past titles and introductions.
fn excerpt(length: Option<f64>, longest: f64, content: &MainContent) -> Result<Range<f64>> {
    let length = length.filter(|length| *length > 0.0);
    let length = length.ok_or(MediaError::unreadable("its length is unknown"))?;
    let start = if content.is_partial { 0.0 } else { length / 3.0 };
    Ok(start..start + longest.min(length / 4.0))
}

fn sound_preview(path: &Path, excerpt: Range<f64>, work: &mut Work<'_>) -> Result<()> {
    match ffmpeg::sound(path, excerpt.clone(), work) {
        Err(MediaError::NeedsFfmpeg) => {
            streams::write_excerpt(path, excerpt, &work.path(PreviewKind::Preview))?;
            work.add(PreviewKind::Preview, "audio/wav")
        }
        made => made,
    }
}

fn film_previews(
    content: &MainContent,
    facts: &Facts,
    half: u32,
    wanted: &[PreviewKind],
    work: &mut Work<'_>,
) -> Result<()> {
    let rate = facts.picture.as_ref().and_then(|picture| picture.frame_rate);
    let frames = content.sequence.as_ref().map(|sequence| Input::Frames(sequence, rate));
    let input = frames.unwrap_or(Input::File(&content.file));
    let excerpt = excerpt(input.duration().or(facts.duration), FILM_EXCERPT, content);
    if wanted.contains(&PreviewKind::Thumbnail) {
        let at = excerpt.as_ref().map_or(0.0, |excerpt| excerpt.start);
        let longest = picture::longest_side(PreviewKind::Thumbnail);
        let still = match frames {
            Some(_) => load_still(&content.file, work),
            None => ffmpeg::frame(&content.file, at, longest, work),
        };
        picture::write(&still?, PreviewKind::Thumbnail, half, work)?;
    }
    match frames {
        _ if !wanted.contains(&PreviewKind::Preview) => Ok(()),
        Some(_) if content.is_partial => still_preview(content, half, work),
        Some(_) => ffmpeg::film(input, excerpt?, half.min(FILM_SIDE), work)
            .or_else(|_| still_preview(content, half, work)),
        None => ffmpeg::film(input, excerpt?, half.min(FILM_SIDE), work),
    }
}

fn still_preview(content: &MainContent, half: u32, work: &mut Work<'_>) -> Result<()> {
    picture::write(&load_still(&content.file, work)?, PreviewKind::Preview, half, work)
}
