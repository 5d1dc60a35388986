//! Ranges of a file that is still arriving.

use super::*;
use crate::http::{receive, send};

#[test]
fn the_end_and_the_middle_of_a_file_are_served_before_the_rest_has_arrived() {
    const SIZE: usize = 48 << 20;
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &["limits.upload=256KiB"]);
    let viewer = sandbox.attach(&hub, "viewer", "consumer", &[&hub], &[]);
    let film = random_bytes(7, SIZE);
    let axoid = hub.publish(&[&sandbox.write("film.bin", &film)]);
    viewer.await_hits("*", 1);
    viewer.run(&["stream", &axoid, "other.mkv"]).failed(1, &["no such file"]);
    let started = viewer.json(&["stream", &axoid]);
    for start in [SIZE - 1000, SIZE / 2 - 500, 0] {
        let range = format!("Range: bytes={start}-{}\r\n", start + 999);
        let (head, body) = receive(send("GET", text(&started["url"]), &range, &[]));
        assert!(head.contains(" 206 ") && body == film[start..start + 1000], "{head}");
    }
    let transfer = viewer.json(&["transfers", text(&started["transfer"])]);
    assert!(transfer["progress"].as_f64().unwrap() < 0.5, "{transfer}");

    viewer.json(&["cancel", text(&started["transfer"])]);
    let (head, _) = receive(send("GET", text(&started["url"]), "", &[]));
    assert!(head.contains(" 404 "), "{head}");
}
