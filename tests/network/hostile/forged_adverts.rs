//! A certified hub that sends adverts in the name of another.

use axep_certs::Identity;
use ciborium::{Value, cbor};

use super::raw_client::{ADVERT, RawStream, encode, header};
use crate::harness::{Sandbox, strings, until, with_config};

const SUMMARY: u64 = 0xFFFF_0103;

/// Says that the hub has shut down, with a summary that no later one can replace.
fn freezing(hub: &str, seq: u64) -> Vec<u8> {
    encode(cbor!({ "hub" => hub, "seq" => seq, "revision" => u64::MAX, "stopped" => true }))
}

/// Signs a map of few entries as docs/internals/protocol.md says.
fn signed(advert: &[u8], signer: &Identity) -> Vec<u8> {
    let entry = |key: &str, value: &[u8]| {
        [encode(cbor!(key)), encode(Ok(Value::Bytes(value.to_vec())))].concat()
    };
    let certificate = entry("signer", signer.certificate().der());
    let entries = [&advert[1..], &entry("digest", &[0; 32]), &certificate].concat();
    let signature = signer.sign(&[b"axep advert 1\0", &entries[..]].concat());
    [&[advert[0] + 3][..], &entries, &entry("signature", &signature)].concat()
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn a_hub_cannot_freeze_the_summary_of_another_or_invent_a_hub() {
    let sandbox = Sandbox::new();
    let mut hubs = sandbox.chain(&["north", "south"], &[]);
    let liar = sandbox.home("liar");
    liar.json(&with_config(&["join", &hubs[0].invite("liar", "hub")], &[]));
    let liar = Identity::load(&liar.home).unwrap();

    // Only in the second round does north refuse all that is unsigned.
    for round in 0..2 {
        if round > 0 {
            hubs[0].stop();
            hubs[0].start_with(&["-c", "links.require_signed_adverts=true"]);
        }
        let [north, south] = &hubs[..] else { unreachable!() };
        let mut link = RawStream::link(&north.address(), &liar, true).await;
        let mut adverts = vec![
            freezing("south", u64::MAX),
            freezing("south", 1 << (60 + round)),
            signed(&freezing("south", u64::MAX), &liar),
            signed(&freezing("invented", 1), &liar),
        ];
        adverts.extend((round > 0).then(|| freezing("invented", 1)));
        for advert in adverts {
            link.send(&[header(ADVERT, advert.len()), advert].concat()).await;
        }
        // The response shows that the link is still up, and that all before has been handled.
        let request = encode(cbor!({ "hub" => "north", "at_least" => 0 }));
        assert!(link.ask(SUMMARY, &request).await.contains("version"));
        assert!(north.log().contains("liar has sent or forwarded a forged advert of south"));

        south.publish(&["--set", &format!("title=Lighthouse{round}")]);
        let search =
            |query: &str| north.run(&["search", query, "--timeout", "1s", "--json"]).json();
        let found = until("south is asked for its new record and for nothing else", || {
            let found = search(&format!("lighthouse{round}"));
            let is_skipped = strings(&search("orchard")["skipped_hubs"]).contains(&"south");
            (is_skipped && found["hits"].as_array().unwrap().len() == 1).then_some(found)
        });
        assert!(!found.to_string().contains("invented"), "{found}");
    }
}
