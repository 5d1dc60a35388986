//! Reads, reduces and writes still pictures.

use std::fs;
use std::io::{BufRead, Cursor, Seek};
use std::path::Path;

use axep_core::object::PreviewKind;
use image::codecs::jpeg::JpegEncoder;
use image::{DynamicImage, ImageDecoder, ImageFormat, ImageReader, Limits, Rgb, RgbImage};

use crate::error::{MediaError, Result};
use crate::facts::{Facts, PictureFacts};
use crate::photo_tags;
use crate::worker::Work;

/// The memory for the pixels of one picture. That is 170 megapixels at 16 bits a colour.
const MAX_PIXEL_BYTES: u64 = 1 << 30;

/// The qualities of a JPEG, in the order in which they are tried until it is small enough.
const QUALITIES: [u8; 4] = [82, 65, 40, 10];

/// The longest side of a picture that is made here.
pub const fn longest_side(kind: PreviewKind) -> u32 {
    match kind {
        PreviewKind::Thumbnail => 360,
        PreviewKind::Preview => 1200,
    }
}

/// A decoder for the format that the content shows, whatever the file's name.
fn decoder<'a>(bytes: impl BufRead + Seek + 'a) -> Result<(impl ImageDecoder + 'a, ImageFormat)> {
    let mut reader = ImageReader::new(bytes).with_guessed_format()?;
    let format = reader.format().ok_or(MediaError::unreadable("its format is unknown"))?;
    reader.limits(limits());
    Ok((reader.into_decoder()?, format))
}

fn limits() -> Limits {
    let mut limits = Limits::default();
    limits.max_alloc = Some(MAX_PIXEL_BYTES);
    limits
}

fn open(path: &Path) -> Result<impl BufRead + Seek + use<>> {
    Ok(std::io::BufReader::new(fs::File::open(path)?))
}

/// A picture's facts, its tags with any position, and its format. No pixel is decoded.
pub fn read(path: &Path) -> Result<(Facts, ImageFormat)> {
    let (mut decoder, format) = decoder(open(path)?)?;
    let (width, height) = decoder.dimensions();
    let codec = format.to_mime_type().strip_prefix("image/").map(str::to_owned);
    let picture = Some(PictureFacts { codec, width, height, frame_rate: None });
    Ok((Facts { picture, tags: photo_tags::read(path, &mut decoder), ..Facts::default() }, format))
}

/// The pixels of a file, turned upright.
pub fn load(path: &Path) -> Result<DynamicImage> {
    upright(decoder(open(path)?)?.0)
}

pub fn load_bytes(bytes: &[u8]) -> Result<DynamicImage> {
    upright(decoder(Cursor::new(bytes))?.0)
}

fn upright(mut decoder: impl ImageDecoder) -> Result<DynamicImage> {
    limits().reserve(decoder.total_bytes())?;
    let orientation = decoder.orientation();
    let mut picture = DynamicImage::from_decoder(decoder)?;
    orientation.into_iter().for_each(|orientation| picture.apply_orientation(orientation));
    Ok(picture)
}

/// Writes a JPEG without any tag. Its longer side has at most `longest` pixels.
pub fn write(
    picture: &DynamicImage,
    kind: PreviewKind,
    longest: u32,
    work: &mut Work<'_>,
) -> Result<()> {
    let side = longest.min(longest_side(kind)).min(picture.width().max(picture.height())).max(1);
    let reduced = picture.thumbnail(side, side).into_rgba8();
    let on_white = RgbImage::from_fn(reduced.width(), reduced.height(), |x, y| {
        let [red, green, blue, alpha] = reduced.get_pixel(x, y).0.map(u32::from);
        Rgb([red, green, blue].map(|colour| (colour * alpha / 255 + 255 - alpha) as u8))
    });
    let mut jpeg = Vec::new();
    for quality in QUALITIES {
        jpeg.clear();
        JpegEncoder::new_with_quality(&mut jpeg, quality).encode_image(&on_white)?;
        if jpeg.len() as u64 <= kind.max_bytes() {
            break;
        }
    }
    fs::write(work.path(kind), jpeg)?;
    work.add(kind, "image/jpeg")
}
