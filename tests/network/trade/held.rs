//! Deliveries that a hub holds for a recipient that is away.

use super::*;
use crate::process::tree;

fn parcels(node: &Node) -> Vec<Vec<u8>> {
    let folder = node.home.join("deliveries");
    if folder.exists() { tree(folder).into_values().collect() } else { Vec::new() }
}

fn await_no_parcel(node: &Node) {
    let folder = node.home.join("deliveries");
    wait("its parcels are deleted", || fs::read_dir(&folder).into_iter().flatten().count() == 0);
}

#[test]
fn a_hub_holds_it_unreadably_and_across_restarts_while_sender_and_recipient_take_turns() {
    let mut market = Market::new(&["mailbox.size=100MiB", "limits.download=2MiB"]);
    let Market { hubs, studio, buyer, sandbox } = &mut market;
    let secret = b"THE BUTLER DID IT. ";
    sandbox.write("secret-cut/reel.mxf", secret.repeat(300_000));
    sandbox.write("secret-cut/subs/it.srt", "ciao");
    let folder = sandbox.path("secret-cut");
    buyer.stop();

    let sending =
        Process::start(&mut studio.command(&["send", &folder, "--to", "buyer", "--hold"]));
    wait("the upload has begun", || hubs[0].counter("payload_downloaded") > 2 << 20);
    hubs[0].stop();
    hubs[0].start();
    let sent = sending.ended();
    assert!(sent.code == 0 && sent.err.contains("It is safe to stop this node"), "{sent:?}");
    assert!(hubs[0].counter("payload_downloaded") < 5_000_000, "the upload started again");
    let id = id_of(await_row(studio, &["deliveries"], json!({ "state": "held" })));
    await_no_parcel(studio);
    studio.kill();
    hubs[0].kill();
    hubs[0].start();
    let held = parcels(&hubs[0]).concat();
    let has = |text: &[u8]| held.windows(text.len()).any(|part| part == text);
    assert!(held.len() > 5_700_000 && !has(secret) && !has(b"it.srt"));

    buyer.start();
    await_row(buyer, &["deliveries"], json!({ "id": id }));
    buyer.json(&["accept", &id, "--out", &sandbox.path("in"), "--timeout", "100s"]);
    assert_eq!(tree(sandbox.path("in/secret-cut")), tree(&folder));
    let fetches = each(&buyer.json(&["audit", "--action", "fetched"]), "detail");
    assert_eq!(fetches, json!(["the encrypted copy that north holds", "secret-cut"]));
    await_no_parcel(&hubs[0]);
    await_no_parcel(buyer);
    wait("a hub holds the receipt", || buyer.status()["unsent_messages"] == 0);
    buyer.kill();
    studio.start();
    await_delivery(studio, &id, "received");
}

#[test]
fn a_hub_keeps_to_its_quota_and_its_time_and_the_sender_is_told_to_stay() {
    let mut market = Market::new(&["mailbox.size=1MiB", "mailbox.time=4s"]);
    let Market { hubs, studio, buyer, sandbox } = &mut market;
    buyer.stop();
    let send = |name, size| {
        let file = sandbox.write(name, random_bytes(1, size));
        let sent = studio.json(&["send", &file, "--to", "buyer"]);
        assert_eq!(sent["warnings"], json!([]), "an absent member is taken for a misspelled one");
        id_of(sent)
    };
    let await_reason = |id: &str, words: &str| {
        wait(words, || await_delivery(studio, id, "offered")["reason"].to_string().contains(words))
    };
    let large = send("large", 2 << 20);
    let small = send("small", 1000);
    await_reason(&large, "none has room");
    await_delivery(studio, &small, "held");
    await_reason(&small, "does not hold it");
    await_no_parcel(&hubs[0]);

    buyer.start();
    for id in [large, small] {
        await_row(buyer, &["deliveries"], json!({ "id": id }));
        buyer.json(&["accept", &id, "--timeout", "100s"]);
        await_delivery(studio, &id, "received");
    }
}
