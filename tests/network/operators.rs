//! Several operators on one node, and what keeps other sites away from it.

use std::collections::BTreeSet;
use std::fs;

use serde_json::{Value, json};

use crate::api_client::ApiClient;
use crate::harness::{Output, Sandbox, each};
use crate::http::Server;

/// What needs more than reading. Every other operation is for all operators.
const NEEDS: [(&str, &str); 2] = [
    (
        "publish",
        "abandon_upload accept add_licence adjust approve begin_upload cancel cancel_delivery decline_delivery \
         decline_request download download_many follow import load pin publish request_licence revoke_licences run_rule \
         save_previews send unfollow unload unpin unpublish upload write_manifest",
    ),
    (
        "admin",
        "add_mapping add_operator add_rule audit back_up cancel_invitations change_operator change_setting connect \
         doctor export_audit install invite list_harvest_urls list_invitations list_operators list_settings make_link \
         measure_storage preview_rule remove_mapping remove_operator remove_rule revoke take_down verify",
    ),
];

#[test]
fn every_route_admits_just_the_access_that_it_is_meant_for() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &[]);
    let levels = ["read", "publish", "admin"];
    let clients = levels.map(|access| ApiClient::operator(&hub, access));
    let document = clients[0].with("").ask("GET /openapi.json").json();
    let manual = ["reference/api", "guides/rules"].map(|page| {
        fs::read_to_string(format!("{}/docs/{page}.md", env!("CARGO_MANIFEST_DIR"))).unwrap()
    });
    let manual = manual.concat().to_lowercase().replace(['{', '}'], "");
    let mut ids = BTreeSet::new();
    let mut open = Vec::new();
    for (path, methods) in document["paths"].as_object().unwrap() {
        for (method, operation) in methods.as_object().unwrap() {
            let id = operation["operationId"].as_str().unwrap();
            let method = method.to_uppercase();
            assert!(ids.insert(id), "{id} names two operations");
            let written = path.replace("/api/v1", "").replace(['{', '}'], "");
            let written = format!("`{method} {written}`").to_lowercase();
            assert!(manual.contains(&written), "{written} is undocumented");
            if operation["security"] == json!([]) {
                open.push(id);
                continue;
            }
            let needed = NEEDS.iter().find(|(_, ids)| ids.split(' ').any(|it| it == id));
            let needed = needed.map_or("read", |(access, _)| access);
            assert_eq!(operation["x-access"], needed, "{id}");
            // The wrong parameter and the missing body keep an admitted call from doing anything.
            let route = format!("{method} {}?wrong=1", path.replace(['{', '}'], ""));
            assert_eq!(clients[0].with("").ask(&route).status, 401, "{route}");
            let least = levels.iter().position(|access| *access == needed).unwrap();
            // The event stream has no end to wait for.
            if id == "events" {
                continue;
            }
            for (level, client) in clients.iter().enumerate() {
                assert_eq!(client.ask(&route).status == 403, level < least, "{route} as {level}");
            }
        }
    }
    assert_eq!(open, ["health", "readiness", "sign_in"]);
    assert!(NEEDS.iter().flat_map(|(_, ids)| ids.split(' ')).all(|id| ids.contains(id)));
}

fn sign_in(client: &ApiClient, proof: Value) -> ApiClient {
    client.with(client.with("").call("POST /sign-in", proof).json()["token"].as_str().unwrap())
}

#[test]
fn a_session_survives_a_restart_but_no_sign_out_new_secret_or_removal() {
    let sandbox = Sandbox::new();
    let mut hub = sandbox.found("hub", &[]);
    let typed = fs::File::open(sandbox.write("password", "correct horse\r\n")).unwrap();
    let add = ["operator", "add", "ana", "--access", "publish", "--password", "--json"];
    let added = Output::of(hub.command(&add).stdin(typed)).json();
    let ana = ApiClient::owner(&hub).with(added["token"].as_str().unwrap());
    let by_password = json!({ "name": "Ana", "password": "correct horse" });
    let [first, second] = [(); 2].map(|()| sign_in(&ana, by_password.clone()));
    let kept = fs::read_to_string(hub.home.join("operators.json")).unwrap();
    assert!(
        ["correct horse", &ana.token, &first.token].iter().all(|secret| !kept.contains(secret))
    );

    hub.kill();
    hub.start();
    assert_eq!(first.ask("GET session").json()["operator"], "ana");
    let prolonged = ana.call("POST /sign-in", json!({ "name": "ana", "password": first.token }));
    prolonged.refused(403, "is wrong");
    first.ask("DELETE session").json();
    first.ask("GET status").refused(401, "token");
    hub.json(&["operator", "change", "ana", "--access", "read"]);
    assert_eq!(second.ask("GET session").json()["access"], "read");

    let change =
        |old| second.call("POST session/password", json!({ "old": old, "new": "battery staple" }));
    change("wrong horse").refused(403, "old password");
    change("correct horse").json();
    assert_eq!([&second, &ana].map(|it| it.ask("GET status").status), [401, 200]);

    let third = sign_in(&ana, json!({ "name": "ana", "password": ana.token }));
    let renewed = ana
        .with(hub.json(&["operator", "change", "ana", "--new-token"])["token"].as_str().unwrap());
    assert_eq!([&third, &ana, &renewed].map(|it| it.ask("GET status").status), [401, 401, 200]);
    hub.json(&["operator", "remove", "ana"]);
    assert_eq!(renewed.ask("GET status").status, 401);
    assert_eq!(hub.json(&["operator", "list"]), json!([]));
    hub.run(&["operator", "add", "owner", "--access", "read"]).failed(1, &["owner"]);
}

#[test]
fn a_link_signs_in_once_and_passwords_cannot_be_guessed_at_speed() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &[]);
    let owner = ApiClient::owner(&hub);
    let link = hub.run(&["open"]).out;
    let code = link.trim().strip_prefix(&format!("{}/#/sign-in/", owner.origin)).unwrap();
    assert_eq!(
        sign_in(&owner, json!({ "code": code })).ask("GET session").json()["access"],
        "admin"
    );
    owner.call("POST /sign-in", json!({ "code": code })).refused(403, "axep open");
    let admin = ApiClient::operator(&hub, "admin");
    admin.call("POST links", json!({ "operator": "owner" })).refused(403, "axep open");
    hub.run(&["open", "--operator", "nobody"]).failed(1, &["nobody"]);

    let add = |password| {
        owner.call(
            "POST operators",
            json!({ "name": "ana", "access": "read", "password": password }),
        )
    };
    add("short").refused(400, "10 to");
    add("correct horse").json();
    let guess =
        |password| owner.call("POST /sign-in", json!({ "name": "ana", "password": password }));
    (0..5).for_each(|_| guess("wrong horse").refused(403, "is wrong"));
    guess("correct horse").refused(403, "too many");
    assert!(hub.json(&["audit", "--action", "refused"]).to_string().contains("sign-in"));
}

#[test]
fn only_an_administrator_names_paths_beyond_uploads_and_the_shared_folders() {
    let sandbox = Sandbox::new();
    let shared = sandbox.write("shared/film.mkv", "frames");
    let secret = sandbox.write("secret", "key");
    let hub = sandbox.found("hub", &[&format!("api.folders={}", sandbox.path("shared"))]);
    let owner = ApiClient::owner(&hub);
    let editor = ApiClient::operator(&hub, "publish");
    let publish = |path: &Value| editor.call("POST objects", json!({ "path": path }));
    let film = publish(&json!(shared)).json()["axoid"].clone();

    let mut beyond = vec![
        json!(secret),
        json!(sandbox.path("shared/../secret")),
        json!(sandbox.path("hub/inbox")),
    ];
    beyond.push(owner.upload(&[("theirs", "x")]));
    #[cfg(unix)]
    {
        std::os::unix::fs::symlink(&secret, sandbox.path("shared/link")).unwrap();
        beyond.push(json!(sandbox.path("shared/link")));
    }
    for path in &beyond {
        publish(path).refused(403, "api.folders");
        let rows = json!([{ "metadata": { "title": ["x"] }, "path": path }]);
        editor.call("POST imports", json!({ "rows": rows })).refused(403, "api.folders");
        editor
            .call("POST transfers", json!({ "id": film, "out": path }))
            .refused(403, "api.folders");
    }
    editor
        .call("POST transfers", json!({ "id": sandbox.path("a.torrent") }))
        .refused(403, "api.folders");
    editor
        .call("POST transfers", json!({ "id": film, "out": sandbox.path("shared/new/copy") }))
        .json();
    assert_eq!(hub.status()["published"], 1);

    hub.json(&["follow", "--query", "tide"]);
    let readers =
        [owner, editor].map(|it| each(&it.ask("GET follows").json(), "reader")[0].is_null());
    assert_eq!(readers, [false, true]);
}

#[test]
fn only_an_administrator_sees_the_secrets_in_a_feeds_url() {
    let sandbox = Sandbox::new();
    let web = Server::new();
    let hub = sandbox.found("hub", &[]);
    let item =
        format!("<item><title>x</title><enclosure url=\"{}/a.torrent?key=hush\"/></item>", web.url);
    let feed = format!("<rss version=\"2.0\"><channel>{item}</channel></rss>");
    hub.json(&["follow", &web.put("/feed?key=hush", feed)]);
    let owner = ApiClient::owner(&hub);
    let editor = ApiClient::operator(&hub, "publish");
    for route in ["GET follows", "GET news"] {
        let told = [&owner, &editor].map(|it| it.ask(route).text);
        assert!(
            told[0].contains("hush") && told[1].contains("/feed") && !told[1].contains("hush"),
            "{told:?}"
        );
    }
    editor.ask(&format!("DELETE follows?target={}/feed", web.url)).json();
    assert_eq!(hub.json(&["follow"]), json!([]));
}

#[test]
fn a_page_of_another_site_gets_nothing_even_with_a_token() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &["api.hosts=Axep.Acme.example"]);
    let owner = ApiClient::owner(&hub);
    for route in ["GET status", "GET /", "GET /openapi.json", "POST /sign-in", "GET /feeds"] {
        owner.raw(route, "Host: rebound.example:7780\r\n", &[]).refused(403, "api.hosts");
        for origin in
            ["http://other.example", "http://127.0.0.1:1", "null", "https://axep.acme.example:8080"]
        {
            owner.raw(route, &format!("Origin: {origin}\r\n"), &[]).refused(403, "another site");
        }
    }
    let own = format!("Origin: {}\r\n", owner.origin);
    let proxied = "Origin: https://axep.acme.example\r\n";
    for headers in
        ["Host: localhost:1\r\n", "Host: [::1]\r\n", "Host: axep.acme.EXAMPLE\r\n", &own, proxied]
    {
        owner.raw("GET status", headers, &[]).json();
    }
    let page = owner.with("").ask("GET /").head;
    for part in ["default-src 'none'; script-src 'self';", "frame-ancestors 'none'", "nosniff"] {
        assert!(page.contains(part) && !page.contains("access-control"), "{page}");
    }
}
