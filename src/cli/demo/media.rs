//! Draws the demo's pictures and its film, and synthesises its sound.

use std::f32::consts::TAU;
use std::fs;
use std::path::Path;

use axep_store::FileError;
use image::{Rgb, RgbImage};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use crate::error::Error;

const FILM_SIZE: (u32, u32) = (320, 180);
const FILM_FRAMES: u32 = 146;
const SAMPLE_RATE: u32 = 16_000;
const SOUND_SECONDS: u32 = 12;

/// The colours of the zenith, the horizon and the sea, at several times of day.
const PALETTES: [[[f32; 3]; 3]; 6] = [
    [[70.0, 120.0, 175.0], [240.0, 222.0, 190.0], [45.0, 100.0, 115.0]],
    [[10.0, 18.0, 50.0], [70.0, 80.0, 130.0], [12.0, 25.0, 50.0]],
    [[75.0, 60.0, 115.0], [250.0, 150.0, 90.0], [50.0, 45.0, 85.0]],
    [[150.0, 160.0, 165.0], [220.0, 222.0, 218.0], [105.0, 125.0, 130.0]],
    [[25.0, 80.0, 100.0], [170.0, 215.0, 195.0], [15.0, 65.0, 75.0]],
    [[185.0, 110.0, 95.0], [255.0, 215.0, 140.0], [110.0, 75.0, 70.0]],
];

fn mix(from: [f32; 3], to: [f32; 3], share: f32) -> [f32; 3] {
    [0, 1, 2].map(|channel| from[channel] + (to[channel] - from[channel]) * share.clamp(0.0, 1.0))
}

/// The colour of a seascape with a lighthouse, at a point whose coordinates run from 0 to 1.
fn seascape(scene: usize, x: f32, y: f32) -> [f32; 3] {
    let [zenith, haze, sea] = PALETTES[scene % PALETTES.len()];
    let horizon = 0.58 + 0.04 * (scene % 3) as f32;
    let tower = 0.2 + 0.15 * (scene * 3 % 5) as f32;
    let sun = (tower + 0.45) % 1.0;
    let from_tower = (x - tower).abs();
    let lamp = horizon - 0.3;
    let is_rock = y > horizon - 0.05 + from_tower * from_tower * 3.0 && y < horizon + 0.03;
    if is_rock || (lamp..horizon).contains(&y) && from_tower < 0.008 + (y - lamp) * 0.04 {
        mix(sea, [0.0; 3], 0.6)
    } else if y < horizon {
        let glow = 0.035 / ((x - sun) * 1.5).hypot(y - horizon + 0.14);
        let beam = 0.012 / (from_tower * 0.4).hypot(y - lamp + 0.01);
        mix(mix(zenith, haze, y / horizon), [255.0, 248.0, 225.0], (glow * glow).max(beam * beam))
    } else {
        let depth = y - horizon + 0.02;
        let ripple = (6.0 / depth + (x * 9.0).sin()).sin() * 0.5 + 0.5;
        mix(
            sea,
            haze,
            0.1 * ripple + ripple * 0.5 * (1.0 - (x - sun).abs() / (0.04 + depth * 0.4)).max(0.0),
        )
    }
}

/// Writes one of the seascapes as a JPEG of this width.
pub fn write_picture(path: &Path, scene: usize, width: u32) -> Result<(), Error> {
    let height = width * 2 / 3;
    let pixel = |x, y| {
        Rgb(seascape(scene, x as f32 / width as f32, y as f32 / height as f32).map(|it| it as u8))
    };
    RgbImage::from_fn(width, height, pixel).save(path).map_err(Error::failed)
}

/// Writes an uncompressed film in black and white, with `opening` more frames before it. The grain makes
/// every frame differ.
pub fn write_film(path: &Path, opening: u32) -> Result<(), Error> {
    let (width, height) = FILM_SIZE;
    let points = (0..height)
        .flat_map(|y| (0..width).map(move |x| (x as f32 / width as f32, y as f32 / height as f32)));
    let still = Vec::from_iter(points.map(|(x, y)| seascape(2, x, y)[1] as u8));
    let mut film = format!("YUV4MPEG2 W{width} H{height} F24:1 Ip A1:1 C420jpeg\n").into_bytes();
    let mut grain = vec![0; still.len()];
    for frame in (FILM_FRAMES..FILM_FRAMES + opening).chain(0..FILM_FRAMES) {
        StdRng::seed_from_u64(frame.into()).fill_bytes(&mut grain);
        film.extend(b"FRAME\n");
        film.extend(still.iter().zip(&grain).map(|(level, grain)| level.saturating_add(grain % 8)));
        film.resize(film.len() + still.len() / 2, 128);
    }
    Ok(fs::write(path, film).map_err(FileError::on("write", path))?)
}

/// Writes a foghorn as a WAV file.
pub fn write_sound(path: &Path) -> Result<(), Error> {
    let sample = |index: u32| {
        let time = index as f32 / SAMPLE_RATE as f32;
        let tone: f32 = [1.0, 2.0, 3.0]
            .iter()
            .map(|overtone| (TAU * 110.0 * overtone * time).sin() / overtone)
            .sum();
        (tone * (TAU * time / 4.0).sin().max(0.0) * 9000.0) as i16
    };
    let format = hound::WavSpec {
        channels: 1,
        sample_rate: SAMPLE_RATE,
        bits_per_sample: 16,
        sample_format: hound::SampleFormat::Int,
    };
    let mut writer = hound::WavWriter::create(path, format).map_err(Error::failed)?;
    (0..SAMPLE_RATE * SOUND_SECONDS)
        .try_for_each(|index| writer.write_sample(sample(index)))
        .and_then(|()| writer.finalize())
        .map_err(Error::failed)
}
