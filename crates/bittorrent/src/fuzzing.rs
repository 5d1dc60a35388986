//! This crate's fuzz targets. Each runs as a seeded test, and under libFuzzer by `fuzz/run`.

use crate::{swarm, tracker};

axep_core::fuzz_targets! {
    bencode: swarm::fuzzing::torrents, swarm::fuzzing::bencode, 3000;
    metainfo: swarm::fuzzing::torrents, swarm::fuzzing::torrent, 3000;
    peer_wire: swarm::fuzzing::streams, swarm::fuzzing::stream, 2000;
    extension: swarm::fuzzing::extensions, swarm::fuzzing::extension, 3000;
    tracker_http: tracker::fuzzing::queries, tracker::fuzzing::query, 3000;
    tracker_udp: tracker::fuzzing::datagrams, tracker::fuzzing::datagram, 3000;
}
