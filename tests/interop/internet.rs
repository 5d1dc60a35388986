//! A small internet of network namespaces. Each is held by a process that ends with the test, and
//! no interface is ever made in the namespace of the tests themselves.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};

use crate::harness::Output;
use crate::namespace::Isolated;

/// A network namespace.
pub struct Host(Child);

impl Host {
    pub fn new(_: Isolated) -> Self {
        // `cat` ends when its input does, so also if the tests are killed.
        let mut holder = Command::new("unshare");
        holder.args(["--net", "sh", "-c", "ip link set lo up && echo ready && exec cat"]);
        let mut holder = holder.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let mut line = String::new();
        BufReader::new(holder.stdout.as_mut().unwrap()).read_line(&mut line).unwrap();
        assert_eq!(line, "ready\n", "cannot make a network namespace: run this as root");
        Self(holder)
    }

    /// The process that holds it.
    pub fn id(&self) -> u32 {
        self.0.id()
    }

    /// The words that run a program on this host.
    pub fn enter(&self) -> Vec<String> {
        vec!["nsenter".into(), format!("--net=/proc/{}/ns/net", self.id())]
    }

    /// Runs a script that has to succeed, and gives what it printed.
    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        let enter = self.enter();
        let output =
            Output::of(Command::new(&enter[0]).args(&enter[1..]).args(["sh", "-ec", script]));
        assert_eq!(output.code, 0, "{script}: {output:?}");
        output.out
    }

    /// A cable from the interface `here` to the interface `eth0` of `other`.
    fn wire(&self, here: &str, other: &Self) {
        let other_id = other.id();
        self.sh(&format!(
            "ip link add {here} type veth peer name eth0 netns {other_id}; ip link set {here} up"
        ));
        other.sh("ip link set eth0 up");
    }

    /// Drops and counts the packets that come in from outside and meet `condition`.
    pub fn block(&self, condition: &str) {
        self.sh(&format!(
            "nft 'add table inet wall; \
             add chain inet wall in {{ type filter hook input priority 0; }}; \
             add rule inet wall in iifname eth0 {condition} counter drop'"
        ));
    }

    /// Whether any packet was dropped.
    pub fn has_blocked(&self) -> bool {
        let rules = self.sh("nft list table inet wall");
        rules.lines().any(|rule| rule.contains("counter") && !rule.contains("packets 0 "))
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// A bridge between hosts with the addresses that are set aside for documentation.
pub struct Internet(Host, Isolated);

impl Internet {
    pub fn new() -> Self {
        let isolated = Isolated::check();
        let backbone = Host::new(isolated);
        backbone.sh("ip link add backbone type bridge; ip link set backbone up");
        Self(backbone, isolated)
    }

    fn plug(&self, number: u8, address: &str) -> Host {
        let host = Host::new(self.1);
        self.0.wire(&format!("port{number}"), &host);
        self.0.sh(&format!("ip link set port{number} master backbone"));
        host.sh(&format!("ip address add dev eth0 {address}"));
        host
    }

    /// The host at 192.0.2.`number`.
    pub fn host(&self, number: u8) -> Host {
        self.plug(number, &format!("192.0.2.{number}/24"))
    }

    /// The host at 2001:db8::`number`, which has no IPv4 address.
    pub fn host6(&self, number: u8) -> Host {
        self.plug(number, &format!("2001:db8::{number}/64 nodad"))
    }

    /// A host with a private address, and its router at 192.0.2.`number`, which lets nothing in.
    pub fn behind_nat(&self, number: u8) -> (Host, Host) {
        let host = Host::new(self.1);
        let router = self.host(number);
        router.wire("lan", &host);
        router.sh("ip address add dev lan 10.0.0.1/24; echo 1 >/proc/sys/net/ipv4/ip_forward
             nft 'add table ip nat; add chain ip nat out { type nat hook postrouting priority 100; }
                  add rule ip nat out oifname eth0 masquerade'");
        router.block("ct state new");
        host.sh("ip address add dev eth0 10.0.0.2/24; ip route add default via 10.0.0.1");
        (host, router)
    }
}
