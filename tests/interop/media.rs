//! What axep reads from media that ffmpeg has made, against MediaInfo and ExifTool.

use std::process::Command;

use serde_json::{Value, json};

use crate::harness::{Node, Output, Sandbox};
use crate::namespace::Isolated;

const PICTURES: &str = "-f lavfi -i testsrc=size=720x576:rate=25:duration=2";
const SOUND: &str = "-f lavfi -i sine=sample_rate=48000:duration=2 -ac 2";

/// Runs a program with these words and then a path, and returns what it prints.
#[track_caller]
fn run(words: &str, path: &str) -> String {
    let mut words = words.split(' ');
    let output = Output::of(Command::new(words.next().unwrap()).args(words).arg(path));
    assert_eq!(output.code, 0, "{output:?}");
    output.out
}

fn make(sandbox: &Sandbox, name: &str, arguments: &str) -> String {
    let path = sandbox.path(name);
    std::fs::create_dir_all(std::path::Path::new(&path).parent().unwrap()).unwrap();
    run(&format!("ffmpeg -v error {arguments}"), &path);
    path
}

/// A number from the first of MediaInfo's tracks that has it.
fn measured(path: &str, key: &str) -> Option<f64> {
    let report: Value = serde_json::from_str(&run("mediainfo --Output=JSON", path)).unwrap();
    report["media"]["track"]
        .as_array()
        .unwrap()
        .iter()
        .find_map(|track| track[key].as_str()?.parse().ok())
}

#[track_caller]
fn publish_and_compare(hub: &Node, path: &str) -> Value {
    let shown = hub.json(&["show", &hub.publish(&[path])]);
    for (field, key) in [
        ("duration", "Duration"),
        ("width", "Width"),
        ("height", "Height"),
        ("channels", "Channels"),
        ("sample_rate", "SamplingRate"),
    ] {
        let ours = shown["metadata"][field][0].as_str().map(|it| it.parse::<f64>().unwrap());
        let theirs = measured(path, key);
        let agrees =
            ours.zip(theirs).map_or(ours == theirs, |(ours, theirs)| (ours - theirs).abs() < 0.1);
        assert!(agrees, "{field} of {path}: {ours:?}, and MediaInfo says {theirs:?}");
    }
    shown
}

#[test]
#[ignore = "needs ffmpeg and mediainfo"]
fn facts_agree_with_mediainfo_and_previews_are_short_and_small_with_ffmpeg_or_without() {
    Isolated::check();
    let sandbox = Sandbox::new();
    let mut hub = sandbox.found("hub", &[]);
    let both = format!("{PICTURES} {SOUND} -pix_fmt");
    let common = [
        (
            make(&sandbox, "a.mp4", &format!("{both} yuv420p -c:v libx264 -preset ultrafast")),
            "h264",
        ),
        (
            make(
                &sandbox,
                "a.mkv",
                &format!("{both} yuv420p -c:v libx264 -preset ultrafast -c:a flac"),
            ),
            "h264",
        ),
        (
            make(
                &sandbox,
                "a.flac",
                &format!("{SOUND} -metadata title=Ebb -metadata ISRC=ZZAAA2600001"),
            ),
            "flac",
        ),
        (make(&sandbox, "a.mp3", SOUND), "mp3"),
    ];
    let masters = [
        (
            make(&sandbox, "a.mov", &format!("{both} yuv422p10le -c:v prores -c:a pcm_s24le")),
            "prores",
        ),
        (make(&sandbox, "a.mxf", &format!("{both} yuv422p -c:v mpeg2video")), "mpeg2video"),
    ];
    for (path, codec) in common.iter().chain(&masters) {
        let shown = publish_and_compare(&hub, path);
        assert_eq!(shown["metadata"]["codec"][0], *codec);
        let saved =
            hub.json(&["preview", shown["axoid"].as_str().unwrap(), "--out", &sandbox.path("out")]);
        let preview = saved["preview"].as_str().unwrap_or_else(|| panic!("{path}: {saved}"));
        assert!(
            measured(preview, "Duration").unwrap() < 0.7
                && measured(preview, "Width") <= Some(360.0),
            "{path}"
        );
        assert_eq!(
            saved["thumbnail"].is_string(),
            shown["metadata"]["frame_rate"] == json!(["25"]),
            "{path}"
        );
    }
    hub.await_hits("title=Ebb AND isrc=ZZAAA2600001", 1);

    make(&sandbox, "scan/reel.%04d.dpx", "-f lavfi -i testsrc=size=128x72:rate=25:duration=2");
    make(&sandbox, "scan/mix.wav", SOUND);
    let scan = hub.json(&["show", &hub.publish(&[&sandbox.path("scan")])]);
    assert_eq!(
        ["media", "frame_rate", "codec"].map(|it| &scan["metadata"][it][0]),
        ["video", "25", "dpx"]
    );

    // MediaInfo describes a file in two of the trades' formats.
    for format in ["EBUCore", "PBCore2"] {
        let xml =
            sandbox.write("about.xml", run(&format!("mediainfo --Output={format}"), &masters[1].0));
        let read = hub.json(&["import", &xml, "--dry-run"])["records"].clone();
        assert_eq!(
            [&read[0]["metadata"]["width"], &read[0]["metadata"]["duration"], &read[1]],
            [&json!(["720"]), &json!(["2"]), &Value::Null],
            "{format}"
        );
    }

    hub.stop();
    hub.wrapper = vec!["/usr/bin/env".into(), "PATH=/nowhere".into()];
    hub.start();
    for (path, codec) in &common {
        assert_eq!(publish_and_compare(&hub, path)["metadata"]["codec"][0], *codec);
    }
}

#[test]
#[ignore = "needs ffmpeg and exiftool"]
fn tags_that_exiftool_writes_are_read_and_a_position_only_on_request() {
    Isolated::check();
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &[]);
    let photo = make(&sandbox, "a.jpg", &format!("{PICTURES} -frames:v 1"));
    let tags = "-EXIF:Artist=Harbour -IPTC:ObjectName=Quay -IPTC:Keywords=sea -IPTC:Keywords=nets -GPSLatitude=51.5 \
                -GPSLatitudeRef=N -GPSLongitude=3.25 -GPSLongitudeRef=W";
    run(&format!("exiftool -q -overwrite_original {tags}"), &photo);
    let shown = publish_and_compare(&hub, &photo);
    let fields = &shown["metadata"];
    assert_eq!(
        ["title", "creator", "subject"].map(|it| fields[it].clone()),
        [json!(["Quay"]), json!(["Harbour"]), json!(["sea", "nets"])]
    );
    assert!(!fields.to_string().contains("51.5"), "{fields}");
    let axoid = shown["axoid"].as_str().unwrap();
    let saved = hub.json(&["preview", axoid, "--out", &sandbox.path("out")]);
    assert_eq!(run("exiftool -q -GPSLatitude", saved["preview"].as_str().unwrap()), "");
    hub.json(&["describe", axoid, "--gps"]);
    let fields = hub.json(&["show", axoid])["metadata"].to_string();
    assert!(fields.contains("51.5") && fields.contains("-3.25"), "{fields}");
}
