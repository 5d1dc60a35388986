//! Rules that answer requests and deliveries, and that delete withdrawn objects.

use axum::response::IntoResponse;

use super::events::Hook;
use super::*;
use crate::harness::each;
use crate::http::Server;
use crate::trade::{await_delivery, await_row, id_of};

#[test]
fn requests_are_decided_by_member_and_grant_by_a_shop_and_by_a_script() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("acme", &[]);
    let [cinema, bar, school] = ["cinema", "bar", "school"]
        .map(|name| sandbox.attach(&hub, name, "consumer", &[&hub], &[]));
    let film = video(&sandbox, &hub, "Alba", &["--licensed", "--grant", "adapt"]);
    let shop = Server::answering(|_, earlier| match earlier {
        0 => axum::http::StatusCode::BAD_GATEWAY.into_response(),
        _ => r#"{"decision": "decline", "reason": "Unpaid"}"#.into_response(),
    });
    add(&hub, &example(&sandbox, "decide.toml"), &[]);
    add(&hub, &example(&sandbox, "shop.toml"), &["members=bar", &format!("webhook={}", shop.url)]);
    let script = "if (axep.request.note === 'Class 4') axep.approve(axep.request)";
    let rule = format!("action = 'decide'\nmembers = ['school']\nscript = \"{script}\"");
    add(&hub, &sandbox.write("schools.toml", rule), &[]);

    let adapting = id_of(cinema.json(&["request", &film, "--grant", "2"]));
    cinema.fetch(&[&film, "--request", "--grant", "1"]);
    assert!(cinema.json(&["licence", "list"])[0]["until"].is_string());
    school.fetch(&[&film, "--request", "--note", "Class 4"]);
    bar.json(&["request", &film]);
    await_row(&bar, &["requests"], json!({ "state": "declined", "reason": "Unpaid" }));
    await_row(&hub, &["requests"], json!({ "id": adapting, "state": "pending" }));
}

#[test]
fn deliveries_of_named_senders_land_in_a_folder_and_a_webhook_hears_of_all_trade() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("acme", &[]);
    let [studio, lab] =
        ["studio", "lab"].map(|name| sandbox.attach(&hub, name, "leaf", &[&hub], &[]));
    let hook = Hook::new(204);
    let events =
        "events=['requested', 'licensed', 'delivery-offered', 'received', 'declined', 'expired']";
    add(&hub, &example(&sandbox, "webhook.toml"), &[&hook.setting, events]);
    fs::create_dir(sandbox.path("ingest")).unwrap();
    add(&hub, &example(&sandbox, "accept.toml"), &[]);

    let file = sandbox.write("master.mov", "frames");
    studio.json(&["send", &file, "--to", "acme", "--wait", "--timeout", "100s"]);
    assert_eq!(fs::read(sandbox.path("ingest/master.mov")).unwrap(), b"frames");
    let unasked = id_of(lab.json(&["send", &file, "--to", "acme"]));
    await_delivery(&hub, &unasked, "offered");
    lab.json(&["deliveries", "cancel", &unasked]);
    await_delivery(&hub, &unasked, "expired");
    let film = video(&sandbox, &hub, "Alba", &["--licensed"]);
    for (buyer, answer) in [(&studio, "approve"), (&lab, "decline")] {
        let id = id_of(buyer.json(&["request", &film]));
        await_row(&hub, &["requests"], json!({ "id": id }));
        hub.json(&[answer, &id]);
    }
    let heard =
        "delivery-offered received delivery-offered expired requested licensed requested declined";
    let calls = json!(hook.await_calls(204, 8));
    assert_eq!(each(&calls, "event"), json!(Vec::from_iter(heard.split(' '))));
    assert_eq!((&calls[3]["delivery"], &calls[5]["member"]), (&json!(unasked), &json!("studio")));
}

#[test]
fn a_rule_deletes_the_withdrawn_copies_that_it_selects() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("acme", &[]);
    let shop = sandbox.attach(&hub, "shop", "leaf", &[&hub], &[]);
    let text = hub.publish(&[&sandbox.write("notes.txt", "words"), "--set", "title=Notes"]);
    let [gone, offered] = ["Alba", "Brina"].map(|title| video(&sandbox, &hub, title, &[]));
    for axoid in [&text, &gone, &offered] {
        shop.fetch(&[axoid]);
    }
    for axoid in [&text, &gone] {
        hub.json(&["unpublish", axoid]);
        await_row(&shop, &["transfers"], json!({ "axoid": axoid, "state": "withdrawn" }));
    }
    add_manual(&shop, &example(&sandbox, "delete.toml"), &[]);
    assert_eq!(run(&shop, "delete", 0)["done"], 1);
    assert_eq!(each(&json!(collection(&shop, "inbox")), "axoid"), json!([offered, text]));
}

#[test]
fn a_download_rule_passes_over_an_object_until_it_has_a_licence() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("acme", &[]);
    let shop = sandbox.attach(&hub, "shop", "leaf", &[&hub], &[]);
    let film = video(&sandbox, &hub, "Alba", &["--licensed"]);
    add_manual(&shop, &sandbox.write("all.toml", "action = 'download'\nselection = '*'"), &[]);
    let passed = run(&shop, "all", 0);
    assert_eq!((&passed["done"], &passed["steps"][0]["outcome"]), (&json!(0), &json!("note")));

    hub.json(&["licence", "add", &film, "shop"]);
    await_row(&shop, &["licence", "list"], json!({ "axoid": film }));
    assert_eq!(run(&shop, "all", 0)["done"], 1);
}
