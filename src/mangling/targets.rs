//! Every parser of what others send, with valid input for it and what has to hold on any input.

use crate::{index, link, overlay, query, swarm, tracker};

use super::texts;

/// One parser, or a few that belong together.
pub struct Target {
    /// As `fuzz/run` takes it.
    pub name: &'static str,
    /// Makes input that the parser takes.
    pub samples: fn() -> Vec<Vec<u8>>,
    /// Says whether the parser takes the input, and panics if anything is wrong with the outcome.
    pub judge: fn(&[u8]) -> bool,
}

/// Declares [`TARGETS`], and a seeded test of each with so many rounds.
macro_rules! targets {
    ($($name:ident: $samples:path, $judge:path, $rounds:literal;)*) => {
        /// All targets.
        pub static TARGETS: &[Target] =
            &[$(Target { name: stringify!($name), samples: $samples, judge: $judge }),*];

        #[cfg(test)]
        mod holds_on_damaged {
            use super::*;
            $(#[test] fn $name() { damage(&$samples(), $judge, $rounds) })*
        }
    };
}

targets! {
    frame: link::fuzzing::frames, link::fuzzing::frame, 3000;
    payload: overlay::fuzzing::payloads, overlay::fuzzing::payload, 3000;
    record: index::fuzzing::records, index::fuzzing::record, 1000;
    routing: overlay::fuzzing::conversations, overlay::fuzzing::conversation, 500;
    summary: overlay::fuzzing::summaries, overlay::fuzzing::summary, 3000;
    query_text: query::fuzzing::texts, query::fuzzing::text, 2000;
    query_xml: query::fuzzing::documents, query::fuzzing::document, 2000;
    bencode: swarm::fuzzing::torrents, swarm::fuzzing::bencode, 3000;
    metainfo: swarm::fuzzing::torrents, swarm::fuzzing::torrent, 3000;
    magnet: texts::magnets, texts::magnet, 3000;
    peer_wire: swarm::fuzzing::streams, swarm::fuzzing::stream, 2000;
    extension: swarm::fuzzing::extensions, swarm::fuzzing::extension, 3000;
    tracker_http: tracker::fuzzing::queries, tracker::fuzzing::query, 3000;
    tracker_udp: tracker::fuzzing::datagrams, tracker::fuzzing::datagram, 3000;
    invitation: texts::invitations, texts::invitation, 3000;
    name: texts::names, texts::name, 3000;
}

/// Has `judge` take every sample, and then see damaged copies, of which it has to refuse some.
#[cfg(test)]
fn damage(samples: &[Vec<u8>], judge: fn(&[u8]) -> bool, rounds: usize) {
    for sample in samples {
        assert!(judge(sample), "{}", sample.escape_ascii());
    }
    let ((mut mangler, rounds), mut counts) = (super::Mangler::new(rounds), [0; 2]);
    for _ in rounds {
        let sample = mangler.pick(samples);
        counts[usize::from(judge(&mangler.cbor(sample)))] += 1;
    }
    assert!(counts.iter().all(|count| *count > 10), "refused and taken: {counts:?}");
}
