//! The tags of a picture: XMP, IPTC's older IIM, and EXIF, in that order of precedence.

use std::fs::File;
use std::io::BufReader;
use std::path::Path;

use exif::{Context, Exif, In, Tag, Value};
use image::ImageDecoder;

use crate::facts::Tags;

/// The fields of a position.
pub const GPS_FIELDS: [&str; 2] = ["latitude", "longitude"];

const DUBLIN_CORE: &str = "http://purl.org/dc/elements/1.1/";
const PHOTOSHOP: &str = "http://ns.adobe.com/photoshop/1.0/";

/// Each field with the XMP properties and the IIM datasets that give it.
const FIELDS: [(&str, &str, &[&str], &[u8]); 8] = [
    ("title", DUBLIN_CORE, &["title"], &[5]),
    ("title", PHOTOSHOP, &["Headline"], &[105]),
    ("creator", DUBLIN_CORE, &["creator"], &[80]),
    ("description", DUBLIN_CORE, &["description"], &[120]),
    ("subject", DUBLIN_CORE, &["subject"], &[25]),
    ("rights", DUBLIN_CORE, &["rights"], &[116]),
    ("credit", PHOTOSHOP, &["Credit"], &[110]),
    ("coverage", PHOTOSHOP, &["City", "State", "Country"], &[90, 95, 101]),
];
const IIM_DATE: u8 = 55;

/// The Photoshop resource of a JPEG, and the tag of a TIFF, that hold IIM.
const IIM_RESOURCE: &[u8] = b"8BIM\x04\x04";
const IIM_TAG: Tag = Tag(Context::Tiff, 33723);

/// A tag that cannot be read is left out.
pub fn read(path: &Path, decoder: &mut impl ImageDecoder) -> Tags {
    let exif = read_exif(path);
    let xmp = decoder.xmp_metadata().ok().flatten().unwrap_or_default();
    let xmp = String::from_utf8_lossy(&xmp);
    let xmp = roxmltree::Document::parse(xmp.trim_end_matches('\0')).ok();
    let of_xmp = |namespace, name| xmp.iter().flat_map(move |it| property(it, namespace, name));
    let resources = decoder.iptc_metadata().ok().flatten().unwrap_or_default();
    let iim = iim_resource(&resources).map(Vec::from).or_else(|| iim_of_tiff(exif.as_ref()?));
    let datasets = datasets(&iim.unwrap_or_default());
    let of_iim = |number| datasets.iter().filter(move |it| it.0 == number).map(|it| &it.1);

    let mut tags = Tags::default();
    for (field, namespace, names, numbers) in FIELDS {
        tags.offer(field, names.iter().flat_map(|name| of_xmp(namespace, name)));
        tags.offer(field, numbers.iter().copied().flat_map(of_iim));
    }
    tags.offer("date", of_xmp(PHOTOSHOP, "DateCreated").filter_map(|it| it.split('T').next()));
    tags.offer("date", of_iim(IIM_DATE).filter_map(|date| day(date)));
    if let Some(exif) = &exif {
        offer_exif(exif, &mut tags);
    }
    tags
}

/// The values of an XMP property, which is an attribute, an element or a list. Of a text in several
/// languages, the first is the default.
fn property<'a>(xmp: &'a roxmltree::Document<'_>, namespace: &str, name: &str) -> Vec<&'a str> {
    let name = (namespace, name);
    let Some(element) = xmp.descendants().find(|node| node.has_tag_name(name)) else {
        return Vec::from_iter(xmp.descendants().find_map(|node| node.attribute(name)));
    };
    let texts = element.descendants().filter(|node| node.is_text()).filter_map(|node| node.text());
    let is_translated = element.children().any(|child| child.tag_name().name() == "Alt");
    texts
        .filter(|text| !text.trim().is_empty())
        .take(if is_translated { 1 } else { usize::MAX })
        .collect()
}

fn iim_resource(resources: &[u8]) -> Option<&[u8]> {
    let start = resources.windows(IIM_RESOURCE.len()).position(|bytes| bytes == IIM_RESOURCE)?;
    let named = &resources[start + IIM_RESOURCE.len()..];
    // A name of even length comes first, and then the size.
    named.get((usize::from(*named.first()?) + 1).next_multiple_of(2) + 4..)
}

fn iim_of_tiff(exif: &Exif) -> Option<Vec<u8>> {
    let bytes =
        |word: &u32| if exif.little_endian() { word.to_le_bytes() } else { word.to_be_bytes() };
    match &exif.get_field(IIM_TAG, In::PRIMARY)?.value {
        Value::Long(words) => Some(words.iter().flat_map(bytes).collect()),
        Value::Byte(bytes) | Value::Undefined(bytes, _) => Some(bytes.clone()),
        _ => None,
    }
}

/// The datasets of IIM's application record, by their numbers.
fn datasets(mut iim: &[u8]) -> Vec<(u8, String)> {
    let mut datasets = Vec::new();
    while let [0x1c, record, number, high, low, rest @ ..] = iim
        && let Some((value, rest)) = rest.split_at_checked(u16::from_be_bytes([*high, *low]).into())
    {
        if *record == 2 {
            datasets.push((*number, text(value)));
        }
        iim = rest;
    }
    datasets
}

/// Programs write UTF-8 without saying so, and older ones Latin-1.
fn text(bytes: &[u8]) -> String {
    str::from_utf8(bytes)
        .map_or_else(|_| encoding_rs::WINDOWS_1252.decode(bytes).0.into(), Into::into)
}

/// The ISO form of a day that starts like `20240131` or `2024:01:31`.
fn day(text: &str) -> Option<String> {
    let digits = String::from_iter(text.chars().filter(char::is_ascii_digit).take(8));
    let is_set = digits.len() == 8 && !digits.starts_with("0000");
    is_set.then(|| format!("{}-{}-{}", &digits[..4], &digits[4..6], &digits[6..]))
}

fn read_exif(path: &Path) -> Option<Exif> {
    let mut file = BufReader::new(File::open(path).ok()?);
    let read = exif::Reader::new().continue_on_error(true).read_from_container(&mut file);
    read.or_else(|error| error.distill_partial_result(drop)).ok()
}

fn offer_exif(exif: &Exif, tags: &mut Tags) {
    let value = |tag| exif.get_field(tag, In::PRIMARY).map(|field| &field.value);
    let string = |tag| match value(tag)? {
        Value::Ascii(strings) => Some(text(strings.first()?).trim().to_owned()),
        _ => None,
    };
    tags.offer("description", string(Tag::ImageDescription));
    tags.offer("creator", string(Tag::Artist));
    tags.offer("rights", string(Tag::Copyright));
    tags.offer("date", string(Tag::DateTimeOriginal).and_then(|time| day(&time)));
    let model = string(Tag::Model);
    let make =
        string(Tag::Make).filter(|make| !model.as_ref().is_some_and(|it| it.starts_with(make)));
    tags.offer("camera", [Vec::from_iter(make.into_iter().chain(model)).join(" ")]);

    let coordinates =
        [(Tag::GPSLatitude, Tag::GPSLatitudeRef), (Tag::GPSLongitude, Tag::GPSLongitudeRef)];
    for (field, (angle, hemisphere)) in GPS_FIELDS.into_iter().zip(coordinates) {
        let Some(Value::Rational(parts)) = value(angle) else { continue };
        let degrees: f64 =
            parts.iter().zip([1.0, 60.0, 3600.0]).map(|(part, per)| part.to_f64() / per).sum();
        let sign =
            if string(hemisphere).is_some_and(|it| it == "S" || it == "W") { -1.0 } else { 1.0 };
        tags.offer(field, degrees.is_finite().then(|| format!("{:.6}", sign * degrees)));
    }
}
