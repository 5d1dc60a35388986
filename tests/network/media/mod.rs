//! Technical metadata, previews, streaming, collections and the trades' catalogues. None of it needs ffmpeg.

mod catalogues;
mod collections;
mod previews;
mod streaming;

use std::fs;
use std::path::Path;

use serde_json::{Value, json};

use crate::api_client::ApiClient;
use crate::harness::{Node, Sandbox, each, random_bytes, until, wait};

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_else(|| panic!("{value} is not text"))
}

/// A picture of noise, in the format of its extension.
fn picture(sandbox: &Sandbox, name: &str, width: u32, height: u32) -> String {
    let path = sandbox.write(name, "");
    let pixels = random_bytes(width.into(), (width * height * 3) as usize);
    image::RgbImage::from_raw(width, height, pixels).unwrap().save(&path).unwrap();
    path
}

/// A WAV file of noise, in stereo at 8 kHz.
fn sound(sandbox: &Sandbox, name: &str, seconds: usize) -> String {
    let path = sandbox.write(name, "");
    let format = hound::WavSpec {
        channels: 2,
        sample_rate: 8000,
        bits_per_sample: 16,
        sample_format: hound::SampleFormat::Int,
    };
    let mut writer = hound::WavWriter::create(&path, format).unwrap();
    random_bytes(seconds as u64, seconds * 16_000)
        .into_iter()
        .for_each(|it| writer.write_sample(i16::from(it)).unwrap());
    writer.finalize().unwrap();
    path
}

/// Two hubs, a publisher on the first and a consumer on the second.
fn far_apart(sandbox: &Sandbox) -> (Vec<Node>, Node, Node) {
    let hubs = sandbox.chain(&["north", "south"], &[]);
    let studio = sandbox.attach(&hubs[0], "studio", "leaf", &[&hubs[0]], &[]);
    let viewer = sandbox.attach(&hubs[0], "viewer", "consumer", &[&hubs[1]], &[]);
    (hubs, studio, viewer)
}

fn fields(node: &Node, axoid: &str) -> Value {
    node.json(&["show", axoid])["metadata"].clone()
}
