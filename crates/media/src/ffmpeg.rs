//! Calls `ffprobe` and `ffmpeg`, where they are on the path.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::io::ErrorKind;
use std::ops::Range;
use std::path::Path;
use std::process::Command;
use std::time::Instant;

use axep_core::object::PreviewKind;
use image::DynamicImage;
use serde::Deserialize;
use tokio_util::sync::CancellationToken;

use crate::content::Sequence;
use crate::error::{MediaError, Result};
use crate::facts::{Facts, PictureFacts, SoundFacts};
use crate::worker::Work;
use crate::{picture, program};

/// The containers that may be opened. A file that poses as a film could otherwise be a playlist, and
/// bring the node's other files into its preview.
const FORMATS: &str = "aac,ac3,aiff,amr,ape,asf,au,avi,caf,dts,dv,eac3,flac,flv,gxf,h264,hevc,m4v,\
    matroska,mov,mp3,mpeg,mpegts,mpegvideo,mxf,ogg,rm,w64,wav,wv,yuv4mpegpipe,image2,bmp_pipe,\
    dpx_pipe,exr_pipe,gif,j2k_pipe,jpeg_pipe,png_pipe,tiff_pipe,webp_pipe";

/// The container's tags that give a field.
const TAGS: [(&str, &str); 10] = [
    ("title", "title"),
    ("creator", "artist"),
    ("album", "album"),
    ("isrc", "isrc"),
    ("subject", "genre"),
    ("date", "date"),
    ("description", "description"),
    ("description", "synopsis"),
    ("rights", "copyright"),
    ("composer", "composer"),
];

/// The encoders for a film, with their media types. Builds of ffmpeg differ in which they have.
const VIDEO_ENCODERS: [(&str, &str); 3] = [
    (
        "video/mp4",
        "-c:v libx264 -preset veryfast -crf 27 -maxrate 1500k -bufsize 3M -c:a aac -movflags +faststart -f mp4",
    ),
    ("video/mp4", "-c:v libopenh264 -b:v 800k -c:a aac -movflags +faststart -f mp4"),
    ("video/webm", "-c:v libvpx -deadline realtime -b:v 800k -c:a libvorbis -f webm"),
];

/// The frame rate of an image sequence's preview, if its own is unknown.
const DEFAULT_FRAME_RATE: f64 = 24.0;

/// What ffmpeg is to read.
#[derive(Clone, Copy)]
pub enum Input<'a> {
    File(&'a Path),
    /// An image sequence, with its frame rate.
    Frames(&'a Sequence, Option<f64>),
}

fn words(text: &str) -> impl Iterator<Item = OsString> {
    text.split_whitespace().map(OsString::from)
}

/// The protocol keeps a name from being taken for an option or a URL.
fn file_url(path: &Path) -> OsString {
    OsString::from_iter(["file:".as_ref(), path.as_os_str()])
}

impl Input<'_> {
    /// The arguments that open it at this second.
    fn arguments(self, start: f64) -> Vec<OsString> {
        let (options, url) = match self {
            Self::File(path) if start > 0.0 => (format!("-ss {start:.3}"), file_url(path)),
            Self::File(path) => (String::new(), file_url(path)),
            Self::Frames(Sequence { prefix, suffix, digits, first, .. }, rate) => {
                let rate = rate.unwrap_or(DEFAULT_FRAME_RATE);
                let first = first + (start * rate) as u64;
                let prefix = prefix.to_string_lossy().replace('%', "%%");
                let options = format!("-f image2 -framerate {rate} -start_number {first}");
                (options, format!("file:{prefix}%0{digits}d{suffix}").into())
            }
        };
        let safety = format!("-v error -protocol_whitelist file -format_whitelist {FORMATS}");
        words(&safety).chain(words(&options)).chain(["-i".into(), url]).collect()
    }

    /// The length of a sequence in seconds.
    pub fn duration(self) -> Option<f64> {
        let Self::Frames(sequence, rate) = self else { return None };
        Some(sequence.frames as f64 / rate.unwrap_or(DEFAULT_FRAME_RATE))
    }
}

fn run(command: &mut Command, deadline: Instant) -> Result<Vec<u8>> {
    match program::run(command, deadline, &CancellationToken::new()) {
        Ok(finished) if finished.status.success() => Ok(finished.stdout),
        Ok(finished) => {
            // The last line has the cause, after the file's path.
            let line = finished.stderr.lines().last().unwrap_or("ffmpeg has failed");
            Err(MediaError::unreadable(line.rsplit(": ").next().unwrap_or(line)))
        }
        Err(error) if error.kind() == ErrorKind::NotFound => Err(MediaError::NeedsFfmpeg),
        Err(error) if error.kind() == ErrorKind::TimedOut => Err(MediaError::TimedOut),
        Err(error) => Err(error.into()),
    }
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Probed {
    format: Section,
    streams: Vec<Section>,
}

/// A stream, or the container.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Section {
    codec_type: String,
    codec_name: Option<String>,
    width: u32,
    height: u32,
    r_frame_rate: String,
    avg_frame_rate: String,
    channels: Option<u32>,
    sample_rate: String,
    duration: String,
    disposition: BTreeMap<String, u8>,
    tags: BTreeMap<String, String>,
}

fn ratio(text: &str) -> Option<f64> {
    let (above, below) = text.split_once('/')?;
    Some(above.parse::<f64>().ok()? / below.parse::<f64>().ok()?).filter(|it| it.is_normal())
}

pub fn probe(path: &Path, deadline: Instant) -> Result<Facts> {
    let mut command = Command::new("ffprobe");
    command
        .args(words("-of json -show_format -show_streams"))
        .args(Input::File(path).arguments(0.0));
    let Probed { format, streams } = serde_json::from_slice(&run(&mut command, deadline)?)?;
    let of_type = |kind| streams.iter().filter(move |stream| stream.codec_type == kind);
    let is_cover = |stream: &Section| stream.disposition.get("attached_pic") == Some(&1);
    let film = of_type("video").find(|stream| !is_cover(stream) && stream.width > 0);
    let sound = of_type("audio").find(|stream| stream.channels > Some(0));
    if film.is_none() && sound.is_none() {
        return Err(MediaError::unreadable("it has neither picture nor sound"));
    }
    let mut facts = Facts {
        duration: format.duration.parse().ok(),
        picture: film.map(|stream| {
            // The nominal rate counts fields in interlaced video, and ticks in that of some phones.
            let average = ratio(&stream.avg_frame_rate);
            let is_near = |rate: &f64| average.is_none_or(|it| (rate / it - 1.0).abs() < 0.1);
            PictureFacts {
                codec: stream.codec_name.clone(),
                width: stream.width,
                height: stream.height,
                frame_rate: ratio(&stream.r_frame_rate).filter(is_near).or(average),
            }
        }),
        sound: sound.map(|stream| {
            // Broadcast masters have one stream for each channel.
            let is_split = of_type("audio").all(|stream| stream.channels == Some(1));
            SoundFacts {
                codec: stream.codec_name.clone(),
                channels: if is_split {
                    Some(of_type("audio").count() as u32)
                } else {
                    stream.channels
                },
                sample_rate: stream.sample_rate.parse().ok(),
            }
        }),
        ..Facts::default()
    };
    for (field, tag) in TAGS {
        let tags = format.tags.iter().filter(|(name, _)| name.eq_ignore_ascii_case(tag));
        facts.tags.offer(field, tags.map(|(_, value)| value));
    }
    Ok(facts)
}

/// A filter that gives square pixels, even sides, and a longer side of at most `longest`.
fn scale(longest: u32) -> String {
    let factor = format!("min(1,{longest}/max(iw*sar,ih))");
    format!("scale='max(2,trunc(iw*sar*{factor}/2)*2)':'max(2,trunc(ih*{factor}/2)*2)',setsar=1")
}

fn ffmpeg(input: Input<'_>, start: f64, options: &str, to: &Path, deadline: Instant) -> Result<()> {
    let mut command = Command::new("ffmpeg");
    command.args(words("-nostdin -y")).args(input.arguments(start));
    command.args(words("-map_metadata -1 -map_chapters -1")).args(words(options)).arg(file_url(to));
    run(&mut command, deadline).map(drop)
}

/// The frame at this second, with a longer side of at most `longest`.
pub fn frame(path: &Path, at: f64, longest: u32, work: &Work<'_>) -> Result<DynamicImage> {
    let still = work.dir.join("frame");
    let options = format!(
        "-map 0:V:0 -frames:v 1 -vf {} -pix_fmt rgb24 -c:v bmp -f image2pipe",
        scale(longest)
    );
    ffmpeg(Input::File(path), at, &options, &still, work.deadline)?;
    picture::load(&still)
}

/// Makes the preview of a film from these seconds.
pub fn film(
    input: Input<'_>,
    excerpt: Range<f64>,
    longest: u32,
    work: &mut Work<'_>,
) -> Result<()> {
    let to = work.path(PreviewKind::Preview);
    let common = format!(
        "-t {:.3} -map 0:V:0 -map 0:a:0? -vf yadif=deint=interlaced,{} -pix_fmt yuv420p -ac 2 -ar 44100 -b:a 96k",
        excerpt.end - excerpt.start,
        scale(longest),
    );
    let mut failure = MediaError::NeedsFfmpeg;
    for (media_type, encoder) in VIDEO_ENCODERS {
        match ffmpeg(input, excerpt.start, &format!("{common} {encoder}"), &to, work.deadline) {
            Ok(()) => return work.add(PreviewKind::Preview, media_type),
            Err(error @ (MediaError::NeedsFfmpeg | MediaError::TimedOut)) => return Err(error),
            Err(error) => failure = error,
        }
    }
    Err(failure)
}

/// Makes the preview of sound from these seconds.
pub fn sound(path: &Path, excerpt: Range<f64>, work: &mut Work<'_>) -> Result<()> {
    let options = format!(
        "-t {:.3} -map 0:a:0 -ac 2 -ar 44100 -c:a aac -aac_coder fast -b:a 96k -movflags +faststart -f mp4",
        excerpt.end - excerpt.start,
    );
    let to = work.path(PreviewKind::Preview);
    ffmpeg(Input::File(path), excerpt.start, &options, &to, work.deadline)?;
    work.add(PreviewKind::Preview, "audio/mp4")
}
