//! Whose a server's database is, its password, TLS, backups and the doctor.

use serde_json::{Value, json};

use super::*;
use crate::corruption::verify;
use crate::harness::{ON_SQLITE, Output, random_bytes, with_config};
use crate::process::tree;

/// What the doctor says of the database.
fn diagnosis(node: &Node, url: &str) -> Value {
    let said = node.run(&["doctor", "--json", "-c", &setting(url)]).json();
    let mut checks = said["checks"].as_array().unwrap().iter();
    checks.find(|check| check["check"] == "database").unwrap().clone()
}

#[test]
#[ignore = "needs the PostgreSQL server of AXEP_TEST_POSTGRES"]
fn a_database_serves_one_process_of_one_member_of_a_release_that_knows_it() {
    let sandbox = Sandbox::new();
    let (mut hub, database) = found_on_server(&sandbox, "hub");
    let twin = sandbox.home("twin");
    let on_it = setting(&database.url);
    for (path, bytes) in tree(&hub.home) {
        sandbox.write(&format!("twin/{}", path.display()), bytes);
    }
    fs::remove_file(twin.home.join("addresses.json")).unwrap();
    twin.run(&["run"]).failed(1, &["in use by another process"]);
    twin.run(&["database", "move", "own.db"]).failed(1, &["in use by another process"]);
    let mut studio = sandbox.join(&hub, "studio", "leaf", &[ON_SQLITE]);
    studio.stop();
    hub.stop();

    let state = || database.ask("SELECT holder::text FROM holder").unwrap();
    let before = state();
    let namesake = sandbox.home("namesake");
    studio.run(&["run", "-c", &on_it]).failed(1, &["belongs to hub:"]);
    studio.run(&["database", "move", &database.url]).failed(1, &["belongs to hub:"]);
    namesake.json(&with_config(&["init", "hub", "--network", "films"], &[&on_it]));
    namesake.run(&["run"]).failed(1, &["belongs to hub of another network"]);
    assert_eq!(state(), before);

    database.ask("UPDATE holder SET migrations = 999").unwrap();
    let before = state();
    for command in [&["run"][..], &["backup", &sandbox.path("backup")], &["database", "move", "x"]]
    {
        hub.run(command).failed(1, &["newer release"]);
    }
    assert_eq!(state(), before);

    database.ask("DROP SCHEMA public CASCADE; CREATE SCHEMA public").unwrap();
    hub.run(&["run"]).failed(1, &["is empty", "restore a backup"]);
    database.ask("CREATE TABLE customers (name TEXT)").unwrap();
    namesake.run(&["run"]).failed(1, &["another program's tables"]);
}

#[test]
#[ignore = "needs the PostgreSQL server of AXEP_TEST_POSTGRES"]
fn a_backup_of_a_node_on_a_server_restores_without_it() {
    let sandbox = Sandbox::new();
    let (mut hub, database) = found_on_server(&sandbox, "hub");
    let backup = sandbox.path("backup");
    hub.publish(&[&sandbox.write("film", random_bytes(1, 90_000))]);
    let sound = json!({"records": 1, "contents": 1, "bytes": 90_000, "flaws": []});
    assert_eq!(verify(&hub, 0), sound);
    assert_eq!(hub.json(&["backup", &backup])["contents"], 1);
    let label = fs::read_to_string(sandbox.path("backup/backup.json")).unwrap();
    assert!(!label.contains(&password(&database)));
    hub.stop();
    database.ask("UPDATE records SET signature = '\\x00'").unwrap();
    hub.start();
    assert_eq!(verify(&hub, 3)["flaws"][0]["name"], "record 1");
    drop((hub, database));

    let mut restored = sandbox.home("restored");
    let next = Database::new();
    restored.json(&["restore", &backup]);
    restored.json(&["database", "move", &next.url]);
    restored.start();
    restored.await_hits("film", 1);
    assert_eq!(verify(&restored, 0), sound);
}

#[test]
#[ignore = "needs the PostgreSQL server of AXEP_TEST_POSTGRES"]
fn a_password_can_stay_out_of_the_configuration_and_is_never_shown() {
    let sandbox = Sandbox::new();
    let database = Database::new();
    let mut hub = sandbox.home("hub");
    let secret = password(&database);
    let bare = database.url.replace(&format!(":{secret}@"), "@");
    hub.json(&with_config(&["init", "hub"], &[&setting(&bare)]));
    let wrong = database.url.replace(&secret, "s3cret");
    let refused =
        Output::of(hub.command(&["run", "-c", &setting(&wrong)]).env("AXEP_LOG", "trace"));
    assert!(refused.err.contains("password authentication failed"), "{refused:?}");
    let check = diagnosis(&hub, &wrong);
    assert_eq!(check["state"], "problem");
    assert!(!format!("{refused:?}{check}").contains("s3cret"));

    hub.start_as(hub.command(&["run"]).env("PGPASSWORD", &secret));
    hub.stop();
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, format!("*:*:*:*:{secret}\n")).unwrap();
    hub.start_as(hub.command(&["run"]).env("PGPASSFILE", file.path()).env("AXEP_LOG", "trace"));
    let said = format!("{}{}{}", hub.status(), hub.log(), diagnosis(&hub, &database.url));
    assert!(!said.contains(&secret));
}

#[test]
#[ignore = "needs the PostgreSQL server of AXEP_TEST_POSTGRES"]
fn sslmode_decides_whether_tls_is_used_and_the_certificate_checked() {
    let sandbox = Sandbox::new();
    let database = Database::new();
    let hub = sandbox.home("hub");
    let mut url = url::Url::parse(&database.url).unwrap();
    hub.json(&with_config(&["init", "hub"], &[]));
    for (query, state, words) in [
        (None, "ok", "with TLS"),
        (Some("sslmode=disable"), "ok", "without TLS"),
        (Some("sslmode=require"), "ok", "with TLS"),
        (Some("sslmode=verify-full"), "problem", "certificate"),
    ] {
        url.set_query(query);
        let check = diagnosis(&hub, url.as_str());
        let says_so = check["finding"].as_str().unwrap().contains(words);
        assert!(check["state"] == state && says_so, "{check}");
    }
}
