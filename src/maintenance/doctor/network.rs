//! The checks that ask other members: WebCaches, hubs, and whether a hub can dial this machine.

use std::collections::HashSet;
use std::net::{Ipv6Addr, SocketAddr};
use std::path::Path;
use std::time::SystemTime;

use axep_certs::{Identity, Role};
use axep_core::tasks::Tasks;
use axep_net::link::{LinkError, MemberSockets, Proxy, TcpEndpoint, dialable, port_of};
use axep_proto::messages::Refusal;
use axep_webcache::Client;
use futures_util::future::join_all;

use super::{Check, CheckState, NodeState, machine};
use crate::error::Error;
use crate::home::config::Config;
use crate::home::files::ADDRESS_BOOK;
use crate::listener::accept;
use crate::overlay::{
    AddressBook, ConnectionReport, ConnectionTester, OverlayError, listed_address,
};

/// The limit on hubs that are tried. Those that are linked or configured come first.
const MAX_HUBS_TRIED: usize = 8;

struct NetworkChecks<'a> {
    config: &'a Config,
    identity: &'a Identity,
    node_state: &'a NodeState,
    listen: SocketAddr,
    visitor: ConnectionTester,
    book: AddressBook,
}

pub async fn examine(
    dir: &Path,
    config: &Config,
    identity: &Identity,
    node_state: &NodeState,
) -> Result<Vec<Check>, Error> {
    let listen = match node_state {
        NodeState::Up(status, _) => status.listen,
        _ => machine::next_listen(dir, config),
    };
    // Binding the node's own address, if possible, makes QUIC take the same route as the node does.
    let ports = MemberSockets::bind((listen.ip(), 0).into());
    let ports = ports.or_else(|_| MemberSockets::bind((Ipv6Addr::UNSPECIFIED, 0).into()));
    let visitor = ports.and_then(|ports| {
        let tcp =
            TcpEndpoint::new(identity, false)?.with_proxy(config.connectivity.proxy(Some(listen)));
        ConnectionTester::new(identity, ports.udp, tcp)
    });
    let visitor =
        visitor.map_err(|error| Error::failed(format!("cannot open a socket: {error}")))?;
    let book = AddressBook::read(&dir.join(ADDRESS_BOOK));
    let probe = NetworkChecks { config, identity, node_state, listen, visitor, book };

    let (mut caches, listed) = probe.webcaches().await?;
    let addresses = probe.hubs_to_try(listed);
    let tried = join_all(addresses.iter().map(|address| probe.try_hub(address))).await;
    let (mut hubs, visits): (Vec<_>, Vec<_>) = tried.into_iter().unzip();
    let answered =
        addresses.iter().zip(&visits).filter_map(|(at, visit)| Some((at, visit.as_ref()?)));
    let others: Vec<_> = answered.filter(|(_, hub)| hub.name != identity.member().name).collect();
    if hubs.is_empty() {
        let remedy = "repair a WebCache, or name a hub in `hubs`";
        hubs.push(match identity.member().role {
            Role::Hub => Check::ok("hubs", "no other hub is known"),
            _ => Check::problem("hubs", "no hub is known", remedy),
        });
    }
    downgrade_if_any_works(&mut caches);
    downgrade_if_any_works(&mut hubs);

    let mut checks = Vec::from_iter(probe.advertised().await);
    checks.push(probe.reachable(&others).await);
    let clocks = others.iter().filter_map(|(_, hub)| Some((hub.ahead_ms?, &*hub.name)));
    checks.push(machine::clock(identity, SystemTime::now(), clocks.collect()));
    Ok(checks.into_iter().chain(caches).chain(hubs).collect())
}

/// Turns problems into warnings if at least one of the alternatives works.
fn downgrade_if_any_works(checks: &mut [Check]) {
    if checks.iter().any(|check| matches!(check.state, CheckState::Ok | CheckState::Warning)) {
        let failed = checks.iter_mut().filter(|check| check.state == CheckState::Problem);
        failed.for_each(|check| check.state = CheckState::Warning);
    }
}

impl NetworkChecks<'_> {
    /// Checks each WebCache, and also returns the addresses of the other hubs that they list.
    async fn webcaches(&self) -> Result<(Vec<Check>, Vec<String>), Error> {
        let proxy = self.visitor.tcp.proxy();
        let client =
            Client::through(self.identity, proxy.map(Proxy::for_http)).map_err(Error::failed)?;
        let serves = self.config.serve_webcache && matches!(self.node_state, NodeState::Up(..));
        let own = serves.then(|| format!("https://{}/gwc", dialable(&self.listen.to_string())));
        let urls: Vec<_> = own.iter().chain(&self.config.webcaches).collect();
        let mut checks = Vec::new();
        let mut listed = Vec::new();
        let ask = async |url: &String| {
            let listing = client.hubs(url).await;
            if listing.is_err()
                && let Some(moved) = self.book.moved_webcache(url)
                && let Ok(listing) = client.hubs(&moved).await
            {
                return (moved, Ok(listing));
            }
            (url.clone(), listing)
        };
        let answers = join_all(urls.iter().map(|url| ask(url))).await;
        for (configured, (url, listing)) in urls.into_iter().zip(answers) {
            checks.push(match listing {
                Ok(listing) => {
                    let finding = format!("{url} answers; hubs listed: {}", listing.hubs.len());
                    let others = listing.hubs.into_iter();
                    let others = others.filter(|hub| hub.name != self.identity.member().name);
                    listed.extend(others.map(|hub| listed_address(&url, hub.address)));
                    if url == *configured {
                        Check::ok("webcache", finding)
                    } else {
                        let finding = format!("{configured} has moved, and {finding}");
                        Check::warning("webcache", finding, "put the new URL in `webcaches`")
                    }
                }
                Err(error) => {
                    let way = proxy
                        .map_or("a firewall", |_| "the proxy and its credentials in `proxy.url`");
                    let remedy = format!("check that it runs, its URL in `webcaches`, and {way}");
                    Check::problem("webcache", error, remedy)
                }
            });
        }
        if checks.is_empty() {
            checks.push(if self.config.serve_webcache {
                Check::unknown("webcache", "the only one is this node's own")
            } else {
                Check::ok("webcache", "none is configured")
            });
        }
        Ok((checks, listed))
    }

    fn hubs_to_try(&self, listed: Vec<String>) -> Vec<String> {
        let links = if let NodeState::Up(_, links) = self.node_state { &links[..] } else { &[] };
        let linked = links.iter().filter(|link| link.role == Role::Hub && link.outgoing);
        let all = linked.map(|link| link.address.clone()).chain(self.config.hubs.clone());
        let mut seen = HashSet::new();
        let moved = self.config.hubs.iter().filter_map(|pinned| self.book.other_address(pinned));
        all.chain(moved.map(str::to_owned))
            .chain(listed)
            .filter(|address| seen.insert(address.clone()))
            .take(MAX_HUBS_TRIED)
            .collect()
    }

    async fn try_hub(&self, address: &str) -> (Check, Option<ConnectionReport>) {
        let visitor = &self.visitor;
        let proxied = self.visitor.tcp.is_proxied(address);
        let quic = async {
            if proxied || self.config.connectivity.tcp_only {
                None
            } else {
                Some(visitor.by_quic(address).await)
            }
        };
        let answers =
            |hub: &ConnectionReport, how: &str| format!("{} answers at {address} {how}", hub.name);
        let (check, hub) = match tokio::join!(visitor.by_tcp(address), quic) {
            (Ok(hub), None) => {
                let how = if proxied { "through the proxy" } else { "over TCP" };
                (Check::ok("hubs", answers(&hub, how)), hub)
            }
            (Ok(hub), Some(Ok(_))) => (Check::ok("hubs", answers(&hub, "over QUIC and TCP")), hub),
            (Ok(hub), Some(Err(error))) => {
                let finding = answers(&hub, &format!("over TCP, but not over UDP ({error})"));
                let remedy = "open UDP to it, or set `links.transport = \"tcp\"` to stop trying";
                (Check::warning("hubs", finding, remedy), hub)
            }
            (Err(error), Some(Ok(hub))) => {
                let finding = answers(&hub, &format!("over QUIC, but not over TCP ({error})"));
                (Check::warning("hubs", finding, "open TCP to it, which feeds and files need"), hub)
            }
            (Err(error), _) => {
                let remedy = match error {
                    LinkError::Resolve(_) => "correct its name, or this machine's DNS",
                    LinkError::Handshake(_) => {
                        "check the clock, and ask the authority whether both are still members"
                    }
                    LinkError::Proxy(_) => "check `proxy.url`, and that the proxy allows that port",
                    _ => "check that it runs, and open TCP to it or set `proxy.url`",
                };
                let finding = format!("cannot reach {address}: {error}");
                return (Check::problem("hubs", finding, remedy), None);
            }
        };
        (check, Some(hub))
    }

    /// A warning if the name in `advertise` does not resolve.
    async fn advertised(&self) -> Option<Check> {
        let advertise = self.config.advertise.as_ref()?;
        let address = self.config.advertised(self.listen);
        let error = tokio::net::lookup_host(address).await.err()?;
        let finding = format!("`advertise` is {advertise}, which does not resolve here ({error})");
        Some(Check::warning("ports", finding, "correct it, or enter that name in DNS"))
    }

    /// Asks a hub to connect to the members' port. If the node is down, the doctor listens there
    /// itself.
    async fn reachable(&self, hubs: &[(&String, &ConnectionReport)]) -> Check {
        let unknown = |why| Check::unknown("ports", &format!("whether others can dial in: {why}"));
        let Some((address, hub)) = hubs.iter().find(|(at, _)| !self.visitor.tcp.is_proxied(at))
        else {
            return unknown("no other hub has answered without a proxy".to_owned());
        };
        let responder = Tasks::default();
        if matches!(self.node_state, NodeState::Down) {
            let bound = MemberSockets::bind(self.listen).and_then(|ports| ports.tcp.try_into());
            let Ok(listener) = bound else { return unknown("the port is not free".to_owned()) };
            let tcp = self.visitor.tcp.clone();
            let tasks = responder.clone();
            let answer = move |stream, _| {
                let tcp = tcp.clone();
                async move { drop(tcp.accept(stream).await) }
            };
            responder.spawn(async move { accept(listener, &tasks, answer).await });
        }
        let port = port_of(&self.config.advertised(self.listen)).filter(|port| *port != 0);
        let Some(port) = port else {
            responder.stop().await;
            return unknown("the port is chosen when the node first runs".to_owned());
        };
        let found = self.visitor.probe(address, port).await;
        responder.stop().await;
        match found {
            Ok(at) => Check::ok("ports", format!("{} can dial this node at {at}", hub.name)),
            Err(OverlayError::Refused { refusal, .. }) if refusal.code == Refusal::FAILED => {
                let meanwhile = match self.identity.member().role {
                    Role::Hub => "leaves outside cannot link to this hub",
                    _ => "files go over reverse connections, or through a hub's relay",
                };
                let finding = format!("{} cannot dial this node: {refusal}", hub.name);
                let remedy =
                    format!("open or forward TCP and UDP port {port}; until then {meanwhile}");
                Check::warning("ports", finding, remedy)
            }
            Err(error) => unknown(error.to_string()),
        }
    }
}
