//! Sending to named members, and their receipts.

use super::*;
use crate::process::tree;

#[test]
fn each_recipient_accepts_or_declines_and_the_receipt_is_checked_without_a_node() {
    let mut market = Market::new(&[]);
    let festival = market.member("festival", &[]);
    let Market { studio, buyer, sandbox, hubs } = &mut market;
    sandbox.write("dcp/reel.mxf", random_bytes(1, 300_000));
    sandbox.write("dcp/subs/it.srt", "ciao");
    let dcp = sandbox.path("dcp");
    let send = ["send", &dcp, "--to", "buyer", "--to", "festival", "--note", "Final", "--wait"];
    let sending = Process::start(&mut studio.command(&send));

    let offer = await_row(buyer, &["deliveries"], json!({ "state": "offered", "note": "Final" }));
    let id = id_of(offer.clone());
    wait("its status says so", || buyer.run(&["status"]).out.contains("1 to answer"));
    buyer.run(&["receipt", &id]).failed(1, &["no receipt"]);
    buyer.json(&["accept", &id, "--out", &sandbox.path("in")]);
    assert_eq!(tree(sandbox.path("in/dcp")), tree(&dcp));
    await_delivery(&festival, &id, "offered");
    festival.json(&["decline", &id, "--reason", "Wrong cut"]);
    let sent = sending.ended();
    assert!(sent.code == 3 && sent.err.contains("festival has declined it: Wrong cut"), "{sent:?}");
    festival.run(&["accept", &id]).failed(1, &["declined"]);
    hubs[1].await_hits("*", 0);

    studio.json(&["unpublish", offer["axoid"].as_str().unwrap(), "--delete"]);
    studio.kill();
    studio.start();
    let file = sandbox.path("receipt.txt");
    studio.json(&["receipt", &id, "--member", "buyer", "-o", &file]);
    let text = fs::read_to_string(&file).unwrap();
    assert_eq!(buyer.run(&["receipt", &id]).out, text);

    let verify = |text: &str, authority: &Node| {
        let file = sandbox.write("copy.txt", text);
        let pem = authority.home.join("authority.pem");
        let command =
            ["receipt", "--verify", &file, "--authority", pem.to_str().unwrap(), "--json"];
        sandbox.home("none").run(&command)
    };
    for saved in [text.clone(), format!("\u{feff}{}", text.replace('\n', "\r\n"))] {
        let receipt = verify(&saved, buyer).json();
        assert_eq!((&receipt["member"], &receipt["axoid"]), (&json!("buyer"), &offer["axoid"]));
    }
    assert_ne!(verify(&text.replace("\"version\":1", "\"version\":2"), buyer).code, 0);
    assert_ne!(verify(&text, &sandbox.found("stranger", &[])).code, 0);
}

#[test]
fn a_partial_download_gives_no_receipt_and_resumes_after_both_sides_were_killed() {
    let mut market = Market::new(&[]);
    let mut slow = market.member("slow", &["limits.download=200KiB"]);
    let bytes = random_bytes(1, 6 << 20);
    let studio = &mut market.studio;
    let id = id_of(studio.json(&["send", &market.sandbox.write("film", &bytes), "--to", "slow"]));
    await_delivery(&slow, &id, "offered");
    slow.json(&["accept", &id, "--detach", "--out", &market.sandbox.path("in")]);
    wait("the sender sees progress", || {
        await_delivery(studio, &id, "receiving")["progress"].as_f64() > Some(0.0)
    });
    slow.kill();
    studio.kill();
    studio.start();
    studio.run(&["receipt", &id]).failed(1, &["no receipt"]);
    slow.start_with(&["-c", "limits.download=100MiB"]);
    await_delivery(studio, &id, "received");
    assert_eq!(fs::read(market.sandbox.path("in/film")).unwrap(), bytes);
}

#[test]
fn an_offer_ends_when_it_expires_is_cancelled_or_its_object_is_withdrawn() {
    let market = Market::new(&[]);
    let Market { studio, buyer, sandbox, .. } = &market;
    let file = sandbox.write("film", "frames");
    let send = |flags: &[&str]| studio.json(&[&["send", &file, "--to", "buyer"], flags].concat());
    let expiring = id_of(send(&["--expires", "3s"]));
    let cancelled = id_of(send(&[]));
    let withdrawn = send(&[]);
    await_delivery(buyer, &id_of(withdrawn.clone()), "offered");
    studio.json(&["deliveries", "cancel", &cancelled]);
    studio.json(&["unpublish", withdrawn["axoid"].as_str().unwrap()]);
    for id in [expiring, cancelled, id_of(withdrawn)] {
        await_delivery(studio, &id, "expired");
        await_delivery(buyer, &id, "expired");
        buyer.run(&["accept", &id]).failed(1, &["expired", "send it again"]);
    }

    studio.run(&["send", &file, "--to", "studio"]).failed(2, &["this member itself"]);
    studio.run(&["send", &file, "--to", "buyer", "--expires", "2y"]).failed(2, &["a year"]);
    let warnings = studio.json(&["send", &file, "--to", "bayer"])["warnings"].clone();
    assert!(strings(&warnings).join("").contains("check the spelling"), "{warnings}");
}

#[test]
fn a_dropped_recipient_gets_nothing_from_one_that_was_away_or_accepts_the_old_offer() {
    let mut market = Market::new(&[]);
    let [mut depot, lab] = ["depot", "lab"].map(|name| market.member(name, &[]));
    let Market { studio, buyer, sandbox, .. } = &mut market;
    let file = sandbox.write("film", "frames");
    let sent = studio.json(&["send", &file, "--to", "buyer", "--to", "depot", "--to", "lab"]);
    let film = sent["axoid"].as_str().unwrap();
    let id = id_of(sent.clone());
    for node in [&*buyer, &depot, &lab] {
        await_delivery(node, &id, "offered");
    }
    depot.json(&["accept", &id]);
    depot.stop();
    studio.json(&["pause", &id_of(studio.json(&["transfers"])[0].clone())]);
    await_object(buyer, film);
    buyer.json(&["get", film, "--detach"]);

    studio.publish(&["--id", film, "--remove-reader", "buyer"]);
    assert_eq!(await_delivery(buyer, &id, "expired")["reason"], "it is for other members");
    studio.kill();
    depot.start();
    lab.json(&["accept", &id, "--timeout", "100s"]);
    await_delivery(&lab, &id, "received");
    assert_eq!(buyer.json(&["transfers"])[0]["downloaded_bytes"], 0);
}

#[test]
fn an_offered_version_outlasts_pruning_and_an_offer_ends_with_its_licence() {
    let market = Market::new(&[]);
    let Market { buyer, sandbox, .. } = &market;
    let frugal = market.member("frugal", &["keep.published=1"]);
    let film = frugal.publish(&[&sandbox.write("film", "first cut"), "--licensed"]);
    let first = id_of(frugal.json(&["send", &film, "--to", "buyer"]));
    frugal.publish(&[&sandbox.write("film", "second cut"), "--id", &film]);
    await_delivery(buyer, &first, "offered");
    let path = buyer.json(&["accept", &first, "--timeout", "100s"])["path"].clone();
    assert_eq!(fs::read(path.as_str().unwrap()).unwrap(), b"first cut");

    let second = id_of(frugal.json(&["send", &film, "--to", "buyer"]));
    await_delivery(buyer, &second, "offered");
    frugal.json(&["licence", "revoke", &film, "buyer"]);
    assert_eq!(await_delivery(buyer, &second, "expired")["reason"], "it needs a licence");
}
