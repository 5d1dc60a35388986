//! The audit log, download counts and the publisher's report.

use super::*;
use crate::api_client::ApiClient;

#[test]
fn the_log_names_operators_and_whole_downloads_and_its_export_shows_any_change() {
    let market = Market::new(&[]);
    let Market { studio, buyer, sandbox, .. } = &market;
    let film = market.offer("Master", &["--licensed"]);
    let licence = json!({ "id": film, "member": "buyer" });
    ApiClient::operator(studio, "publish").call("POST licences", licence).json();
    await_row(studio, &["audit"], json!({ "action": "licensed", "operator": "publish" }));
    await_row(buyer, &["licence", "list"], json!({ "title": "Master" }));
    studio.publish(&[&sandbox.write("Master", "Second cut"), "--id", &film]);
    buyer.fetch(&[&film]);
    let fetched = json!({ "action": "fetched", "version": 2, "bytes": 10, "complete": true });
    for node in [studio, buyer] {
        await_row(node, &["audit", "--who", "buyer"], fetched.clone());
    }

    let reader = ApiClient::operator(buyer, "read");
    let files = reader.ask(&format!("GET objects/{film}/files")).json();
    let url = format!("{}{}", reader.origin, files["files"][0]["url"].as_str().unwrap());
    assert_eq!(crate::http::fetch(&url, "").body, "Second cut");
    await_row(buyer, &["audit"], json!({ "action": "opened", "operator": "read", "axoid": film }));

    let export = sandbox.path("audit.log");
    studio.json(&["audit", "--export", &export]);
    let text = fs::read_to_string(&export).unwrap();
    let authority = buyer.home.join("authority.pem");
    let verify = |text: &str| {
        let file = sandbox.write("copy.log", text);
        let command = ["audit", "--verify", &file, "--authority", authority.to_str().unwrap()];
        sandbox.home("none").run(&command).code
    };
    assert_eq!(verify(&text), 0);
    assert_eq!(verify(&text.replace('\n', "\r\n")), 0);
    let without = |action| text.replace(text.lines().find(|it| it.contains(action)).unwrap(), "");
    for changed in [text.replace("buyer", "rival"), without("licensed"), without("published")] {
        assert_ne!(verify(&changed), 0, "{changed}");
    }
}

#[test]
fn counts_and_the_report_include_other_hubs_and_other_seeders_and_survive_restarts() {
    let mut market = Market::new(&[]);
    let title = "=cmd|'/c calc'!A1";
    let file = market.sandbox.write("film", "frames");
    let film = market.hubs[0].publish(&[&file, "--set", &format!("title={title}")]);
    let Market { hubs, buyer, sandbox, .. } = &mut market;
    await_object(&hubs[1], &film);
    sandbox.write("taken/film", "other frames");
    hubs[1].run(&["get", &film, "--out", &sandbox.path("taken")]).failed(1, &["exists"]);
    hubs[0].kill();
    buyer.fetch(&[&film]);
    hubs[0].start();
    await_row(&hubs[0], &["report", "--by", "object"], json!({ "fetches": 2, "bytes": 12 }));
    hubs[0].kill();
    hubs[0].start();
    assert_eq!(each(&hubs[0].json(&["report"]), "member"), json!(["buyer", "south"]));
    let api = ApiClient::owner(&hubs[0]);
    assert_eq!(api.ask("GET swarms").json()[0]["downloads"], 2);

    let csv = hubs[0].run(&["report", "--by", "object", "--format", "csv"]).out;
    assert!(csv.contains(&format!("{film},'{title},,0,0,2,12,")), "{csv}");
    assert_eq!(api.ask("GET report.csv?by=object").text, csv);
}
