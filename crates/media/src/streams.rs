//! Reads sound files, MP4, QuickTime and Matroska with Symphonia, and cuts an excerpt of sound.

use std::fs::File;
use std::ops::Range;
use std::path::Path;

use symphonia::core::codecs::audio::{AudioCodecParameters, well_known as audio};
use symphonia::core::codecs::video::well_known as video;
use symphonia::core::formats::probe::Hint;
use symphonia::core::formats::{FormatReader, SeekMode, SeekTo, Track, TrackType};
use symphonia::core::io::MediaSourceStream;
use symphonia::core::meta::StandardTag;
use symphonia::core::units::{Duration, Time, TimeBase};

use crate::error::{MediaError, Result};
use crate::facts::{Facts, PictureFacts, SoundFacts, Tags, usual_rate};

/// How much of a film is read to measure its frame rate.
const MAX_TIMED_FRAMES: usize = 300;
const MAX_TIMED_BYTES: usize = 64 << 20;

/// Frames are stored out of order, but by no more than this many.
const MAX_REORDERED_FRAMES: usize = 16;

/// The highest sample rate of an excerpt that is not compressed.
const MAX_EXCERPT_RATE: u32 = 24_000;

fn open(path: &Path) -> Result<Box<dyn FormatReader>> {
    let source = MediaSourceStream::new(Box::new(File::open(path)?), Default::default());
    let probe = symphonia::default::get_probe();
    Ok(probe.probe(&Hint::new(), source, Default::default(), Default::default())?)
}

fn seconds(base: Option<TimeBase>, duration: Option<Duration>) -> Option<f64> {
    Some(base?.calc_duration(duration?)?.as_secs_f64())
}

fn sound_of(track: &Track) -> Option<&AudioCodecParameters> {
    track.codec_params.as_ref()?.audio()
}

pub fn read(path: &Path) -> Result<Facts> {
    let mut format = open(path)?;
    let sound = format.default_track(TrackType::Audio).cloned();
    let film = format.first_track(TrackType::Video).cloned();
    if sound.is_none() && film.is_none() {
        return Err(MediaError::unreadable("it has no known stream"));
    }
    // A sound track's own length leaves out the encoder's padding.
    let of_sound =
        sound.iter().filter(|_| film.is_none()).find_map(|it| seconds(it.time_base, it.duration));
    let whole = format.media_info();
    Ok(Facts {
        duration: of_sound.filter(|it| *it > 0.0).or(seconds(whole.time_base, whole.duration)),
        tags: container_title(&mut *format),
        sound: sound.as_ref().and_then(sound_of).map(sound_facts),
        picture: film.and_then(|track| picture_facts(&track, &mut *format)),
    })
}

fn container_title(format: &mut dyn FormatReader) -> Tags {
    let mut tags = Tags::default();
    for tag in format.metadata().skip_to_latest().iter().flat_map(|revision| &revision.media.tags) {
        if let Some(StandardTag::TrackTitle(title) | StandardTag::MovieTitle(title)) = &tag.std {
            tags.offer("title", [title.as_str()]);
        }
    }
    tags
}

fn sound_facts(parameters: &AudioCodecParameters) -> SoundFacts {
    let decoder = symphonia::default::get_codecs().get_audio_decoder(parameters.codec);
    let codec = decoder.map(|it| it.codec.info.short_name).or(match parameters.codec {
        audio::CODEC_ID_OPUS => Some("opus"),
        audio::CODEC_ID_AC3 => Some("ac3"),
        audio::CODEC_ID_EAC3 => Some("eac3"),
        audio::CODEC_ID_DCA => Some("dts"),
        _ => None,
    });
    SoundFacts {
        codec: codec.map(str::to_owned),
        channels: parameters.channels.as_ref().map(|channels| channels.count() as u32),
        sample_rate: parameters.sample_rate,
    }
}

fn picture_facts(track: &Track, format: &mut dyn FormatReader) -> Option<PictureFacts> {
    let parameters = track.codec_params.as_ref()?.video()?;
    let codec = match parameters.codec {
        video::CODEC_ID_H264 => Some("h264"),
        video::CODEC_ID_HEVC => Some("hevc"),
        video::CODEC_ID_AV1 => Some("av1"),
        video::CODEC_ID_VP8 => Some("vp8"),
        video::CODEC_ID_VP9 => Some("vp9"),
        video::CODEC_ID_MPEG2 => Some("mpeg2video"),
        video::CODEC_ID_MPEG4 => Some("mpeg4"),
        video::CODEC_ID_THEORA => Some("theora"),
        _ => None,
    };
    Some(PictureFacts {
        codec: codec.map(str::to_owned),
        width: parameters.width?.into(),
        height: parameters.height?.into(),
        frame_rate: frame_rate(track, format),
    })
}

/// Measures the rate of the first frames. Matroska has their times in whole milliseconds.
fn frame_rate(track: &Track, format: &mut dyn FormatReader) -> Option<f64> {
    let mut times = Vec::new();
    let mut bytes = 0;
    let mut is_at_end = false;
    while times.len() < MAX_TIMED_FRAMES && bytes < MAX_TIMED_BYTES && !is_at_end {
        let packet = format.next_packet().ok().flatten();
        is_at_end = packet.is_none();
        bytes += packet.as_ref().map_or(0, |packet| packet.data.len());
        let frame = packet.filter(|packet| packet.track_id == track.id);
        times.extend(frame.and_then(|it| Some(track.time_base?.calc_time(it.pts)?.as_secs_f64())));
    }
    times.sort_by(f64::total_cmp);
    if !is_at_end {
        times.truncate(times.len().saturating_sub(MAX_REORDERED_FRAMES).max(2));
    }
    let span = times.last()? - times.first()?;
    let rate = (span > 0.0).then(|| (times.len() - 1) as f64 / span)?;
    Some(usual_rate(rate, 0.001 / span).unwrap_or(rate))
}

/// Writes some seconds of a file's sound as a WAV with one channel and a low sample rate.
pub fn write_excerpt(path: &Path, excerpt: Range<f64>, to: &Path) -> Result<()> {
    let mut format = open(path)?;
    let track = format.default_track(TrackType::Audio).ok_or(MediaError::NeedsFfmpeg)?.clone();
    let parameters = sound_of(&track).ok_or(MediaError::NeedsFfmpeg)?;
    let decoder =
        symphonia::default::get_codecs().make_audio_decoder(parameters, &Default::default());
    let mut decoder = decoder.map_err(|_| MediaError::NeedsFfmpeg)?;
    if let Some(time) = Time::try_from_secs_f64(excerpt.start).filter(|_| excerpt.start > 0.0) {
        format.seek(SeekMode::Coarse, SeekTo::Time { time, track_id: Some(track.id) })?;
    }
    let rate = parameters.sample_rate.filter(|rate| *rate > 0);
    let rate = rate.ok_or(MediaError::unreadable("it has no sample rate"))?;
    let step = rate.div_ceil(MAX_EXCERPT_RATE);
    let wanted = (f64::from(rate) * (excerpt.end - excerpt.start)) as usize;
    let mut mono = Vec::new();
    let mut samples = Vec::<f32>::new();
    while mono.len() < wanted
        && let Ok(Some(packet)) = format.next_packet()
    {
        // The first packets after a seek may refer to earlier ones.
        if packet.track_id == track.id
            && let Ok(decoded) = decoder.decode(&packet)
        {
            decoded.copy_to_vec_interleaved(&mut samples);
            mono.extend(samples.chunks(decoded.num_planes().max(1)).map(mean));
        }
    }
    mono.truncate(wanted);
    if mono.is_empty() {
        return Err(MediaError::unreadable("none of its sound can be decoded"));
    }
    let sample_format = hound::SampleFormat::Int;
    let spec = hound::WavSpec {
        channels: 1,
        sample_rate: rate / step,
        bits_per_sample: 16,
        sample_format,
    };
    let mut wav = hound::WavWriter::create(to, spec)?;
    for sample in mono.chunks(step as usize).map(mean) {
        wav.write_sample((sample * f32::from(i16::MAX)) as i16)?;
    }
    Ok(wav.finalize()?)
}

fn mean(samples: &[f32]) -> f32 {
    samples.iter().sum::<f32>() / samples.len() as f32
}
