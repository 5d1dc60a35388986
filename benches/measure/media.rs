//! A page of thumbnails two hubs away, and how soon a film plays while it downloads.

use std::process::Command;
use std::time::Instant;

use serde_json::Value;

use crate::harness::{Output, Sandbox, random_bytes};
use crate::http::{receive, send};

const HITS: usize = 50;

/// As many connections as a browser opens to one host.
const CONNECTIONS: usize = 6;

pub fn run() {
    let sandbox = Sandbox::new();
    let hubs = sandbox.chain(&["north", "south"], &[]);
    let studio = sandbox.attach(&hubs[0], "studio", "leaf", &[&hubs[0]], &["limits.upload=8MiB"]);
    let viewer = sandbox.attach(&hubs[0], "viewer", "consumer", &[&hubs[1]], &[]);
    for number in 0..HITS {
        let path = sandbox.path(&format!("{number}.png"));
        let noise = image::RgbImage::from_raw(800, 600, random_bytes(number as u64, 800 * 600 * 3));
        noise.unwrap().save(&path).unwrap();
        studio.publish(&[&path]);
    }
    viewer.await_hits("media=image", HITS);

    let origin = format!("http://{}", viewer.status()["api"].as_str().unwrap());
    let token = std::fs::read_to_string(viewer.home.join("api.token")).unwrap();
    let headers = format!("Authorization: Bearer {token}\r\nContent-Type: application/json\r\n");
    let start = Instant::now();
    let (_, page) = receive(send(
        "POST",
        &format!("{origin}/api/v1/search"),
        &headers,
        br#"{"query": "media=image"}"#,
    ));
    let page: Value = serde_json::from_slice(&page).unwrap();
    let fetch = |hit: &Value| {
        let (head, _) = receive(send(
            "GET",
            &format!("{origin}{}", hit["thumbnail"]["url"].as_str().unwrap()),
            "",
            &[],
        ));
        assert!(head.contains(" 200 "), "{head}");
    };
    std::thread::scope(|scope| {
        for hits in page["hits"].as_array().unwrap().chunks(HITS.div_ceil(CONNECTIONS)) {
            scope.spawn(move || hits.iter().for_each(fetch));
        }
    });
    println!("a search and its {HITS} thumbnails: {:.0?}", start.elapsed());

    // Its index is at the end, so a player has to seek before it can start.
    let film = sandbox.path("film.mp4");
    ffmpeg(
        "-f lavfi -i color=size=320x180:rate=25:duration=10,noise=alls=60:allf=t -c:v libx264 -preset ultrafast -g 25 -b:v 8M",
        &sandbox.path("reel.mp4"),
    );
    ffmpeg(
        &format!("-stream_loop -1 -i {} -c copy -fs {}", sandbox.path("reel.mp4"), 1 << 30),
        &film,
    );
    let axoid = studio.publish(&[&film, "--in-place"]);
    viewer.await_hits("media=video", 1);
    let start = Instant::now();
    let url = viewer.json(&["stream", &axoid])["url"].as_str().unwrap().to_owned();
    ffmpeg(&format!("-i {url} -frames:v 1 -f null"), "-");
    println!("from `stream` to the first frame of 1 GiB, at 8 MiB/s: {:.1?}", start.elapsed());
    let start = Instant::now();
    ffmpeg(&format!("-ss 600 -i {url} -frames:v 1 -f null"), "-");
    println!("a second player, which starts at minute 10: {:.1?}", start.elapsed());
}

fn ffmpeg(arguments: &str, out: &str) {
    let output = Output::of(
        Command::new("ffmpeg").args(["-v", "error"]).args(arguments.split(' ')).arg(out),
    );
    assert_eq!(output.code, 0, "{output:?}");
}
