//! What the API has beyond the commands: uploads, files, paging, events, metrics and settings.

use std::fs;
use std::io::{BufRead, BufReader};

use serde_json::{Value, json};

use crate::api_client::ApiClient;
use crate::harness::{Sandbox, each, random_bytes, until, wait};
use crate::http::send;

#[test]
fn an_uploaded_folder_is_published_and_its_files_come_back_unable_to_run_script() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &[]);
    let viewer = sandbox.join(&hub, "viewer", "consumer", &[]);
    let editor = ApiClient::operator(&hub, "publish");
    let script = "<script>alert(1)</script>";
    let path = editor.upload(&[
        ("set/a%20%3F.png", "pixels"),
        ("set/b.html", script),
        ("set/c/d.svg", script),
    ]);
    editor.call("POST objects", json!({ "path": path, "in_place": true })).refused(400, "in_place");
    let axoid = editor.call("POST objects", json!({ "path": path })).json()["axoid"].clone();
    assert_eq!(hub.home.join("staging").read_dir().unwrap().count(), 0);
    let id = editor.call("POST uploads", json!({})).json()["id"].clone();
    for name in ["", "..", "../key.pem", "/etc/x", "a//b", "a%5Cb", "a%00"] {
        let route = format!("PUT uploads/{}?name={name}", id.as_str().unwrap());
        editor.raw(&route, "", b"x").refused(400, "cannot name a file");
    }

    let route = format!("GET objects/{}/files", axoid.as_str().unwrap());
    let far = ApiClient::owner(&viewer).ask(&route).json()["files"].clone();
    assert_eq!(each(&far, "path"), json!(["set/a ?.png", "set/b.html", "set/c/d.svg"]));
    assert_eq!(each(&far, "url"), json!([null, null, null]));
    let urls = each(&editor.ask(&route).json()["files"], "url");
    let get = |index: usize, headers| {
        editor.with("").raw(&format!("GET {}", urls[index].as_str().unwrap()), headers, &[])
    };
    let part = get(0, "Range: bytes=1-2\r\n");
    assert!(part.text == "ix" && part.head.contains("image/png"), "{part:?}");
    for file in [get(1, ""), get(2, "")] {
        let guards = ["application/octet-stream", "attachment", "nosniff", "policy: sandbox;"];
        assert!(file.text == script && guards.iter().all(|it| file.head.contains(it)), "{file:?}");
    }
    let later = urls[0].as_str().unwrap().replace("until=", "until=1");
    editor.ask(&format!("GET {later}")).refused(403, "link");
    hub.json(&["operator", "remove", "publish"]);
    get(0, "").refused(403, "link");
}

#[test]
fn lists_come_in_pages_and_a_query_in_three_forms_with_its_facets() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &[]);
    let owner = ApiClient::owner(&hub);
    let reader = ApiClient::operator(&hub, "read");
    for name in ["a", "b", "c/?"] {
        reader.call("POST saved-queries", json!({ "name": name, "query": "tide" })).json();
    }
    reader.call("POST saved-queries", json!({ "name": "d", "query": "(" })).refused(400, "");
    let first = reader.ask("GET saved-queries?limit=2");
    let next = "/api/v1/saved-queries?limit=2&offset=2";
    assert!(
        first.head.contains(&format!("link: <{next}>; rel=\"next\""))
            && first.head.contains("x-total-count: 3")
    );
    let last = reader.ask(&format!("GET {next}"));
    assert!(each(&last.json(), "name") == json!(["c/?"]) && !last.head.contains("link:"));
    reader.ask("DELETE saved-queries?name=c%2F%3F").json();
    assert_eq!(
        [&reader, &owner].map(|it| each(&it.ask("GET saved-queries").json(), "name")),
        [json!(["a", "b"]), json!([])]
    );

    let text = "creator:turner AND NOT (media=audio OR date:1990..2004)";
    let forms = reader.call("POST conversions", json!({ "query": text })).json();
    assert_eq!(each(&forms["tree"]["parts"], "kind"), json!(["test", "not"]));
    for form in ["tree", "xml"] {
        assert_eq!(reader.call("POST conversions", json!({ form: forms[form] })).json(), forms);
    }

    let rows = "title,creator,date\nA,Miró,1921\nB,MIRO|Klee,c. 1929\nC,\"O\"\"Keeffe OR\",1930\n";
    hub.json(&["import", &sandbox.write("works.csv", rows)]);
    hub.await_hits("*", 3);
    let facets = reader.call("POST facets", json!({ "query": "*" })).json()["facets"].clone();
    assert_eq!(each(&facets, "field"), json!(["member", "date", "creator"]));
    assert_eq!(each(&facets[1]["values"], "value"), json!(["1920–1929", "1930–1939"]));
    assert_eq!(each(&facets[2]["values"], "hits"), json!([2, 1, 1]));
    for value in facets.as_array().unwrap().iter().flat_map(|it| it["values"].as_array().unwrap()) {
        hub.await_hits(value["query"].as_str().unwrap(), value["hits"].as_u64().unwrap() as usize);
    }
}

#[test]
fn the_event_stream_tells_of_a_new_version_and_its_download_and_ends_with_its_operator() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &[]);
    let viewer = sandbox.join(&hub, "viewer", "consumer", &[]);
    let reader = ApiClient::operator(&viewer, "read");
    let stream =
        send("GET", &format!("{}/api/v1/events", reader.origin), &reader.authorization(), &[]);
    let mut lines = BufReader::new(stream).lines().map(Result::unwrap).take(5000);
    let mut next = |name: &str| -> Value {
        lines.find(|line| *line == format!("event: {name}")).unwrap();
        serde_json::from_str(lines.next().unwrap().strip_prefix("data: ").unwrap()).unwrap()
    };
    assert_eq!(next("status")["name"], "viewer");
    viewer.json(&["follow", "hub", "--download"]);
    let film = hub.publish(&[
        &sandbox.write("film.mkv", random_bytes(1, 300_000)),
        "--set",
        "title=a\n\nevent: b",
    ]);
    assert_eq!(next("new-version")["metadata"]["title"][0], "a\n\nevent: b");
    assert_eq!(next("transfer-done")["axoid"], film);
    let transfer = viewer.json(&["transfers", &film]);
    assert_eq!(transfer["held_pieces"], json!([[0, transfer["pieces"]]]));
    viewer.json(&["operator", "remove", "read"]);
    assert!(lines.count() < 100);
}

#[test]
fn the_topology_has_every_link_and_shows_leases_and_traffic_to_hubs_and_their_owner() {
    let sandbox = Sandbox::new();
    let hubs = sandbox.chain(&["north", "east"], &[]);
    let mut studio = sandbox.attach(&hubs[0], "studio", "leaf", &[&hubs[0], &hubs[1]], &[]);
    let baseline = sandbox.attach(&hubs[0], "rival", "leaf", &[&hubs[1]], &[]);
    let film = studio.publish(&[&sandbox.write("film.mkv", random_bytes(1, 50_000))]);
    baseline.await_hits("*", 1);
    baseline.fetch(&[&film]);
    let seen_by = |node| ApiClient::owner(node).ask("GET network").json()["members"].clone();
    let all = until("the totals are known", || {
        let moved = |all: &Value| {
            all[2]["traffic"]["downloaded"] == 50_000 && all[3]["traffic"]["uploaded"] == 50_000
        };
        Some(seen_by(&hubs[0])).filter(moved)
    });
    assert_eq!(each(&all, "name"), json!(["east", "north", "rival", "studio"]));
    assert_eq!(each(&all, "hubs"), json!([["north"], ["east"], ["east"], ["east", "north"]]));
    assert_eq!(each(&all[3]["leases"], "objects"), json!([1, 1]));
    let own = seen_by(&baseline);
    assert_eq!(
        each(&own, "traffic"),
        json!([null, null, { "uploaded": 0, "downloaded": 50_000 }, null])
    );
    assert_eq!((each(&own, "hubs"), &own[3]["leases"]), (each(&all, "hubs"), &json!([])));
    studio.stop();
    wait("the leaf is away, with its leases", || {
        let studio = &seen_by(&hubs[0])[3];
        studio["address"] == "" && each(&studio["leases"], "hub") == json!(["east", "north"])
    });
}

#[test]
fn monitoring_gets_health_metrics_and_a_log_in_json() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &[]);
    let mut studio = sandbox.join(&hub, "studio", "leaf", &[]);
    studio.stop();
    fs::write(studio.home.with_extension("log"), "").unwrap();
    studio.start_with(&["--log-format", "json"]);
    studio.publish(&["--set", "title=Tide"]);
    let reader = ApiClient::operator(&studio, "read");
    assert_eq!(reader.with("").ask("GET /healthz").json(), json!({ "status": "ok" }));
    assert_eq!(reader.with("").ask("GET /metrics").status, 401);
    let figures = reader.ask("GET /metrics").text;
    for line in [
        "axep_healthy 1",
        "axep_published_objects 1",
        "axep_uploaded_bytes_total 0",
        "axep_api_requests_total{status=\"401\"} 1",
        "# EOF",
    ] {
        assert!(figures.lines().any(|it| it == line), "{line}: {figures}");
    }
    hub.json(&["revoke", "studio"]);
    wait("it is unwell", || reader.ask("GET /healthz").status == 503);
    assert!(reader.ask("GET /metrics").text.contains("axep_healthy 0"));
    studio.stop();
    let log =
        Vec::from_iter(studio.log().lines().map(|it| serde_json::from_str::<Value>(it).unwrap()));
    assert!(
        log.iter().any(|line| line["level"] == "INFO" && line["message"] == "stopping"),
        "{log:?}"
    );
}

#[test]
fn a_setting_is_checked_written_beside_the_comments_and_in_effect_after_a_restart() {
    let sandbox = Sandbox::new();
    let mut hub = sandbox.found("hub", &[]);
    let owner = ApiClient::owner(&hub);
    let file = hub.home.join("config.toml");
    let set = |key: &str, value: Value| {
        owner.call(&format!("POST settings/{key}"), json!({ "value": value }))
    };
    let before = fs::read_to_string(&file).unwrap();
    set("lease", json!("soon")).refused(400, "with its unit");
    set("leese", json!("1m")).refused(400, "did you mean lease");
    set("database", json!("other.db")).refused(400, "database move");
    assert_eq!(fs::read_to_string(&file).unwrap(), before);

    assert!(!set("proxy.url", json!("http://me:hush@127.0.0.1:1")).text.contains("hush"));
    set("proxy.url", Value::Null).json();
    let mut all =
        set("api.hosts", json!("a.example, b.example")).json().as_array().unwrap().clone();
    all.retain(|it| it["changed"] == true);
    assert_eq!(each(&json!(all), "value"), json!(["a.example,b.example"]));
    let after = fs::read_to_string(&file).unwrap();
    assert!(before.lines().all(|line| after.contains(line)) && !after.contains("hush"), "{after}");
    let by_name = || owner.raw("GET status", "Host: b.example\r\n", &[]).status;
    assert_eq!(by_name(), 403);
    hub.stop();
    hub.start();
    assert_eq!(by_name(), 200);

    assert!(each(&owner.ask("GET doctor").json()["checks"], "check").to_string().contains("disk"));
    owner.call("POST backups", json!({ "path": sandbox.path("copy") })).json();
    sandbox.home("again").json(&["restore", &sandbox.path("copy")]);
}
