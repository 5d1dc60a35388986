//! Choosing a database, moving to another, and PostgreSQL with all that can happen to it.

mod outages;
mod proxy;
mod server;
mod transfer;

use std::fs;

use crate::harness::databases::Database;
use crate::harness::{Node, Sandbox};

fn setting(url: &str) -> String {
    format!("database={url}")
}

fn config(node: &Node) -> String {
    fs::read_to_string(node.home.join("config.toml")).unwrap()
}

/// Edits `config.toml` as an operator would.
fn point_at(node: &Node, place: &str) {
    let mut document: toml_edit::DocumentMut = config(node).parse().unwrap();
    document["database"] = toml_edit::value(place);
    fs::write(node.home.join("config.toml"), document.to_string()).unwrap();
}

fn password(database: &Database) -> String {
    let url = url::Url::parse(&database.url).unwrap();
    url.password().expect("AXEP_TEST_POSTGRES has to have a password").to_owned()
}

/// The running first hub of a network, on a database of its own.
fn found_on_server(sandbox: &Sandbox, name: &str) -> (Node, Database) {
    let database = Database::new();
    (sandbox.found(name, &[&setting(&database.url)]), database)
}
