//! A node under a memory cap against input that is too large or too deep, and against clients that
//! never finish or never read. All the while an honest member is served.

mod escapes;
mod forged_adverts;
mod oversized;
mod raw_client;
mod slow_clients;

use axep_certs::Identity;

use crate::harness::{Node, Sandbox, random_bytes, wait, with_config};

/// Of the node's data, in KiB. Most of it is threads' stacks and room that is never touched.
const MEMORY_CAP: usize = 768 << 10;

/// More than a socket's buffers take.
const FILM_BYTES: usize = 12 << 20;

/// A capped hub with every port open and an open object, and an honest member.
struct Target {
    hub: Node,
    honest: Node,
    film: serde_json::Value,
    sandbox: Sandbox,
}

impl Target {
    fn new() -> Self {
        rlimit::increase_nofile_limit(8192).unwrap();
        let sandbox = Sandbox::new();
        let mut hub = sandbox.home("hub");
        // A hub that has been thrown out is missed in searches for one lease.
        let config = ["public.listen=127.0.0.1:0", "public.peer_listen=127.0.0.1:0", "lease=8s"];
        hub.json(&with_config(&["init", "hub", "--network", "films"], &config));
        // The soft limit on open files is the one that macOS gives.
        let capped = format!("ulimit -d {MEMORY_CAP} && ulimit -Sn 256 && exec \"$@\"");
        hub.wrapper = ["sh", "-c", &capped, "sh"].map(String::from).into();
        let mut run = hub.command(&["run"]);
        hub.wrapper.clear();
        hub.start_as(run.env("AXEP_LOG", "axep=debug").env("TOKIO_WORKER_THREADS", "2"));
        let film =
            hub.json(&["publish", &sandbox.write("film", random_bytes(1, FILM_BYTES)), "--open"]);
        let honest = sandbox.join(&hub, "honest", "leaf", &[]);
        wait("the honest leaf is linked", || !honest.hubs().is_empty());
        Self { honest, hub, film, sandbox }
    }

    /// The address under this key of `status`.
    fn port(&self, key: &str) -> String {
        self.hub.status()[key].as_str().unwrap().to_owned()
    }

    fn film(&self, key: &str) -> &str {
        self.film[key].as_str().unwrap()
    }

    /// The keys of a new member that runs no node.
    fn member(&self, name: &str, role: &str) -> Identity {
        let member = self.sandbox.home(name);
        member.json(&with_config(&["join", &self.hub.invite(name, role)], &[]));
        Identity::load(&member.home).unwrap()
    }

    /// The honest member finds and fetches something new, which takes a link and a new stream.
    #[track_caller]
    fn assert_serves(&self, title: &str) {
        let axoid = self.hub.publish(&[&self.sandbox.write(title, title)]);
        self.honest.await_hits(&format!("axoid={axoid}"), 1);
        assert_eq!(self.honest.fetch(&[&axoid]), title.as_bytes());
    }
}
