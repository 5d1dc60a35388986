//! Licences, deliveries, dates, takedowns and the evidence of them.

mod crashes;
mod dates;
mod deliveries;
mod evidence;
mod held;
mod licences;
mod takedowns;

use std::fs;

use serde_json::{Value, json};

use crate::harness::{Node, Output, Sandbox, each, random_bytes, strings, until, wait};
use crate::process::Process;

/// A studio on one hub, and a buyer on another.
struct Market {
    hubs: Vec<Node>,
    studio: Node,
    buyer: Node,
    sandbox: Sandbox,
}

impl Market {
    fn new(hub_config: &[&str]) -> Self {
        let sandbox = Sandbox::new();
        let hubs = sandbox.chain(&["north", "south"], hub_config);
        let studio = sandbox.attach(&hubs[0], "studio", "leaf", &[&hubs[0]], &[]);
        let buyer = sandbox.attach(&hubs[0], "buyer", "consumer", &[&hubs[1]], &[]);
        Self { hubs, studio, buyer, sandbox }
    }

    /// Another member on the buyer's hub.
    fn member(&self, name: &str, config: &[&str]) -> Node {
        self.sandbox.attach(&self.hubs[0], name, "leaf", &[&self.hubs[1]], config)
    }

    /// Publishes a file that holds its own name.
    fn offer(&self, name: &str, flags: &[&str]) -> String {
        let file = self.sandbox.write(name, name);
        self.publish(&[&[&*file, "--set", &format!("title={name}")], flags].concat())
    }

    /// Publishes on the studio, and waits until the buyer finds the object.
    fn publish(&self, arguments: &[&str]) -> String {
        let axoid = self.studio.publish(arguments);
        await_object(&self.buyer, &axoid);
        axoid
    }

    /// Gives a licence, and waits until its holder has it.
    fn license(&self, axoid: &str, holder: &Node, flags: &[&str]) {
        self.studio.json(&[&["licence", "add", axoid, &holder.name], flags].concat());
        await_row(holder, &["licence", "list"], json!({ "axoid": axoid, "revoked": false }));
    }
}

/// Waits until a new object is in the summary that the node's hub has of its publisher's hub.
#[track_caller]
fn await_object(node: &Node, axoid: &str) {
    wait(&format!("{} finds {axoid}", node.name), || node.run(&["show", axoid]).code == 0);
}

/// Waits until a list has a row with all of these values, and gives it.
#[track_caller]
pub fn await_row(node: &Node, command: &[&str], wanted: Value) -> Value {
    let matches =
        |row: &&Value| wanted.as_object().unwrap().iter().all(|(key, value)| row[key] == *value);
    until(&format!("{command:?} on {} had {wanted}", node.name), || {
        node.json(command).as_array().unwrap().iter().find(matches).cloned()
    })
}

/// Waits until a delivery is in a state on this node, and gives it.
#[track_caller]
pub fn await_delivery(node: &Node, id: &str, state: &str) -> Value {
    await_row(node, &["deliveries"], json!({ "id": id, "state": state }))
}

pub fn id_of(result: Value) -> String {
    result["id"].as_str().unwrap().to_owned()
}

fn get(node: &Node, axoid: &str) -> Output {
    node.run(&["get", axoid, "--timeout", "100s"])
}

/// Starts a download, and waits until a part of it has arrived.
fn start_slow_get(node: &Node, axoid: &str) -> Process {
    let getting = Process::start(&mut node.command(&["get", axoid]));
    wait("a part has arrived", || {
        let transfers = node.json(&["transfers"]);
        let mut all = transfers.as_array().unwrap().iter();
        all.any(|it| it["axoid"] == axoid && it["downloaded_bytes"].as_u64() > Some(0))
    });
    getting
}
