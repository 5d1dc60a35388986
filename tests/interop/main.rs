//! axep with standard programs: libtorrent, aria2, Transmission, opentracker, feed readers, Sickle,
//! Chromium, zeep, schemathesis, bagit, ascmhl, MinIO, rclone, ffmpeg, MediaInfo and ExifTool.
//! And axep behind firewalls and NAT, made
//! with nftables.
//!
//! Every test is ignored by default, fails if its program is missing, and refuses to run outside a
//! network namespace that has only loopback. `.ci/run` shows the command.

#![cfg(target_os = "linux")]

mod buckets;
mod checksums;
mod clients;
mod firewalls;
mod full_disk;
#[expect(dead_code, reason = "the network tests use more of it")]
#[path = "../network/harness.rs"]
mod harness;
mod harvesters;
mod interfaces;
mod internet;
mod libtorrent;
mod media;
mod minio;
mod namespace;
mod open;
#[expect(dead_code, reason = "the network tests use more of it")]
#[path = "../network/process.rs"]
mod process;
mod readers;
mod trackers;
mod transfers;
mod tutorial;
mod v2;
