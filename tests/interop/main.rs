//! axep with stock BitTorrent programs: libtorrent, aria2, Transmission and opentracker.
//!
//! Every test is ignored by default, fails if its program is missing, and refuses to run outside a
//! network namespace that has only loopback. `.ci/run` shows the command.

#![cfg(target_os = "linux")]

#[expect(dead_code, reason = "the network tests use more of it")]
#[path = "../network/harness.rs"]
mod harness;
mod libtorrent;
mod namespace;
mod open;
#[expect(dead_code, reason = "the network tests use more of it")]
#[path = "../network/running.rs"]
mod running;
mod stock;
mod trackers;
mod transfers;
