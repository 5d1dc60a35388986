//! The choice of a folder's main content, and what is made of files that need no other program.

use std::path::{Path, PathBuf};

use axep_core::object::{PreviewFailure, PreviewKind};
use image::{Rgb, RgbImage};
use tokio_util::sync::CancellationToken;

use crate::{Job, MainContent, MediaKind, Reading, run, streams};

fn main_of(files: &[(String, u64)]) -> Option<(MediaKind, String, u64)> {
    let content = MainContent::of(files.iter().map(|(path, size)| (Path::new(path), *size)))?;
    let frames = content.sequence.map_or(0, |sequence| sequence.frames);
    Some((content.kind, content.file.display().to_string(), frames))
}

fn numbered(prefix: &str, count: u32, suffix: &str, size: u64) -> Vec<(String, u64)> {
    (1..=count).map(|number| (format!("{prefix}{number:04}{suffix}"), size)).collect()
}

fn with(mut files: Vec<(String, u64)>, name: &str, size: u64) -> Vec<(String, u64)> {
    files.push((name.to_owned(), size));
    files
}

#[test]
fn a_folder_is_described_by_its_main_content() {
    use MediaKind::{Audio, Image, Video};
    let cases = [
        (
            with(numbered("r/a_", 9, ".dpx", 10), "r/mix.wav", 9000),
            Some((Video, "r/a_0004.dpx", 9)),
        ),
        (with(numbered("r/", 6, ".png", 10), "r/mix.wav", 9000), Some((Video, "r/0003.png", 6))),
        (numbered("r/shot.", 30, ".tif", 10), Some((Video, "r/shot.0011.tif", 30))),
        (numbered("r/IMG_", 90, ".JPG", 10), Some((Image, "r/IMG_0001.JPG", 0))),
        (numbered("r/page", 300, ".tif", 10), Some((Image, "r/page0001.tif", 0))),
        (
            with(numbered("r/scan", 12, ".jpg", 10), "r/side.wav", 900),
            Some((Audio, "r/side.wav", 0)),
        ),
        (with(numbered("r/", 3, ".flac", 10), "r/cover.tif", 90), Some((Audio, "r/0001.flac", 0))),
        (with(numbered("r/stem", 6, ".wav", 10), "r/cut.mov", 20), Some((Video, "r/cut.mov", 0))),
        (with(numbered("r/", 3, ".jpg", 10), "r/book.pdf", 900), None),
        (with(Vec::new(), "list.m3u8", 10), None),
        (with(Vec::new(), "empty.mkv", 0), None),
    ];
    for (files, expected) in cases {
        let expected = expected.map(|(kind, file, frames)| (kind, file.to_owned(), frames));
        assert_eq!(main_of(&files), expected, "{files:?}");
    }
}

fn in_folder(job: &Job, dir: &Path) -> Reading {
    let scratch = tempfile::tempdir_in(dir).unwrap().keep();
    run(job, &scratch, &CancellationToken::new())
}

fn describe(file: &Path) -> Reading {
    let content = MainContent::of([(file, 1)]).unwrap();
    let job = Job::Describe { content, previews: PreviewKind::ALL.into(), gps: false };
    in_folder(&job, file.parent().unwrap())
}

fn noise(path: PathBuf, width: u32, height: u32) -> PathBuf {
    let pixel =
        |x: u32, y: u32| (x * 7919 + y).wrapping_mul(2_654_435_761).wrapping_pow(3).to_be_bytes();
    let picture = RgbImage::from_fn(width, height, |x, y| Rgb([0, 1, 2].map(|at| pixel(x, y)[at])));
    picture.save_with_format(&path, image::ImageFormat::Png).unwrap();
    path
}

fn sides(reading: &Reading) -> Vec<(u32, u32)> {
    let pictures = reading.made.iter().map(|made| crate::picture::load(&made.path).unwrap());
    pictures.map(|picture| (picture.width(), picture.height())).collect()
}

#[test]
fn a_picture_is_read_whatever_its_name_and_is_never_shown_at_over_half_its_size() {
    let dir = tempfile::tempdir().unwrap();
    let reading = describe(&noise(dir.path().join("misnamed.jpg"), 800, 400));
    let fields = ["width", "height", "codec", "media"].map(|it| reading.fields.first(it).unwrap());
    assert_eq!(fields, ["800", "400", "png", "image"]);
    assert_eq!(sides(&reading), [(360, 180), (400, 200)]);
    assert_eq!(sides(&describe(&noise(dir.path().join("icon.png"), 40, 64))), [(20, 32); 2]);
}

#[test]
fn a_given_picture_stays_as_it_is_unless_it_is_too_large() {
    let dir = tempfile::tempdir().unwrap();
    let take = |file: &Path| {
        in_folder(&Job::Take { file: file.into(), kind: PreviewKind::Thumbnail }, dir.path())
    };
    let small = noise(dir.path().join("small.png"), 60, 90);
    assert_eq!(std::fs::read(&take(&small).made[0].path).unwrap(), std::fs::read(small).unwrap());
    let poster = take(&noise(dir.path().join("poster.png"), 400, 400));
    assert_eq!((sides(&poster), &*poster.made[0].media_type), (vec![(360, 360)], "image/jpeg"));
}

#[test]
fn sound_is_read_and_cut_without_any_other_program() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("tone.wav");
    let sample_format = hound::SampleFormat::Int;
    let spec =
        hound::WavSpec { channels: 2, sample_rate: 48_000, bits_per_sample: 16, sample_format };
    let mut wav = hound::WavWriter::create(&path, spec).unwrap();
    // Each second has a level of its own.
    (0..4 * 96_000).for_each(|at| wav.write_sample((at / 96_000 * 1000) as i16).unwrap());
    wav.finalize().unwrap();

    let fields = streams::read(&path).unwrap().fields();
    let read = ["duration", "codec", "channels", "sample_rate"].map(|it| fields.first(it).unwrap());
    assert_eq!(read, ["4", "pcm_s16le", "2", "48000"]);
    let excerpt = dir.path().join("excerpt");
    streams::write_excerpt(&path, 2.25..2.75, &excerpt).unwrap();
    let mut excerpt = hound::WavReader::open(excerpt).unwrap();
    assert_eq!((excerpt.spec().sample_rate, excerpt.duration()), (24_000, 12_000));
    assert!(excerpt.samples::<i16>().all(|sample| (sample.unwrap() - 2000).abs() <= 1));
}

#[test]
fn a_picture_that_is_cut_short_keeps_its_fields_and_says_why_it_has_no_preview() {
    let dir = tempfile::tempdir().unwrap();
    let path = noise(dir.path().join("cut.png"), 200, 200);
    let bytes = std::fs::read(&path).unwrap();
    std::fs::write(&path, &bytes[..100]).unwrap();
    let reading = describe(&path);
    assert_eq!(reading.fields.first("width"), Some("200"));
    assert!(reading.made.is_empty());
    assert_eq!(reading.failure.unwrap().0, PreviewFailure::Unreadable);
}
