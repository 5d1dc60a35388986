//! What has been read from a file, and the fields that it gives.

use axep_core::object::Metadata;

/// Limits on the tags of one file, which keep its record small.
const MAX_VALUE_CHARS: usize = 2000;
const MAX_VALUES: usize = 50;
const MAX_FIELD_BYTES: usize = 4000;

/// The frame rates of cinema, television and cameras.
const USUAL_RATES: [f64; 13] =
    [12.0, 15.0, 16.0, 18.0, 23.976, 24.0, 25.0, 29.97, 30.0, 48.0, 50.0, 59.94, 60.0];

#[derive(Clone, Debug, Default)]
pub struct Facts {
    /// In seconds.
    pub duration: Option<f64>,
    pub picture: Option<PictureFacts>,
    pub sound: Option<SoundFacts>,
    pub tags: Tags,
}

#[derive(Clone, Debug, Default)]
pub struct PictureFacts {
    /// Codecs have the names that ffmpeg gives them.
    pub codec: Option<String>,
    pub width: u32,
    pub height: u32,
    pub frame_rate: Option<f64>,
}

#[derive(Clone, Debug, Default)]
pub struct SoundFacts {
    pub codec: Option<String>,
    pub channels: Option<u32>,
    pub sample_rate: Option<u32>,
}

/// Descriptive fields. A file often has the same one in several standards, and the first counts.
#[derive(Clone, Debug, Default)]
pub struct Tags(pub Metadata);

impl Tags {
    /// Sets a field, unless it has a value.
    pub fn offer(&mut self, field: &str, values: impl IntoIterator<Item = impl AsRef<str>>) {
        if !self.0.get(field).is_empty() {
            return;
        }
        let mut bytes = 0;
        for value in values.into_iter().take(MAX_VALUES) {
            let visible = value.as_ref().chars().filter(|c| !c.is_control() || *c == '\n');
            let value = String::from_iter(visible.take(MAX_VALUE_CHARS)).trim().to_owned();
            if bytes < MAX_FIELD_BYTES && !self.0.get(field).contains(&value) {
                bytes += value.len();
                self.0.push(field, value);
            }
        }
    }

    /// Takes the fields of `other` that are not set.
    pub fn extend(&mut self, other: &Self) {
        other.0.iter().for_each(|(field, values)| self.offer(field, values));
    }
}

/// The usual frame rate that is nearest to `rate`, if it differs by no more than this share.
pub fn usual_rate(rate: f64, tolerance: f64) -> Option<f64> {
    let distance = |usual: &f64| (usual / rate - 1.0).abs();
    let nearest = USUAL_RATES.into_iter().min_by(|a, b| distance(a).total_cmp(&distance(b)));
    nearest.filter(|usual| distance(usual) <= tolerance)
}

/// A positive number with up to three decimals.
fn decimal(number: f64) -> Option<String> {
    (0.0005..1e9).contains(&number).then(|| ((number * 1000.0).round() / 1000.0).to_string())
}

impl Facts {
    /// All fields. A film's `codec` is that of its pictures, and `audio_codec` that of its sound.
    pub fn fields(&self) -> Metadata {
        let mut tags = self.tags.clone();
        let positive = |number: u32| (number > 0).then(|| number.to_string());
        tags.offer("duration", self.duration.and_then(decimal));
        if let Some(picture) = &self.picture {
            tags.offer("codec", &picture.codec);
            tags.offer("width", positive(picture.width));
            tags.offer("height", positive(picture.height));
            tags.offer("frame_rate", picture.frame_rate.and_then(decimal));
        }
        if let Some(sound) = &self.sound {
            tags.offer(if self.picture.is_some() { "audio_codec" } else { "codec" }, &sound.codec);
            tags.offer("channels", sound.channels.and_then(positive));
            tags.offer("sample_rate", sound.sample_rate.and_then(positive));
        }
        tags.0
    }
}
