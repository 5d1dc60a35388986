//! The checks that ask other members: WebCaches, hubs, and whether a hub can dial this machine.

use std::collections::HashSet;
use std::net::{Ipv6Addr, SocketAddr};
use std::path::Path;
use std::time::SystemTime;

use axep_certs::{Identity, Role};
use axep_core::tasks::Tasks;
use axep_net::link::{LinkError, Ports, Proxy, Tcp, dialable, port_of};
use axep_proto::messages::Refusal;
use axep_webcache::Client;
use futures_util::future::join_all;

use super::{Check, Pulse, Verdict, machine};
use crate::error::Error;
use crate::home::config::Config;
use crate::listener::accept;
use crate::overlay::{OverlayError, Visit, Visitor, listed_address};

/// Hubs that are tried: those that are linked or named in the configuration come first.
const HUBS_TRIED: usize = 8;

struct Patient<'a> {
    config: &'a Config,
    identity: &'a Identity,
    pulse: &'a Pulse,
    listen: SocketAddr,
    visitor: Visitor,
}

pub async fn examine(
    dir: &Path,
    config: &Config,
    identity: &Identity,
    pulse: &Pulse,
) -> Result<Vec<Check>, Error> {
    let listen = match pulse {
        Pulse::Up(status, _) => status.listen,
        _ => machine::next_listen(dir, config),
    };
    // From the node's own address if that can be had, so that QUIC takes the node's way out.
    let ports = Ports::bind((listen.ip(), 0).into());
    let ports = ports.or_else(|_| Ports::bind((Ipv6Addr::UNSPECIFIED, 0).into()));
    let visitor = ports.and_then(|ports| {
        let tcp = Tcp::new(identity, false)?.through(config.reach.proxy(Some(listen)));
        Visitor::new(identity, ports.udp, tcp)
    });
    let visitor =
        visitor.map_err(|error| Error::failed(format!("cannot open a socket: {error}")))?;
    let patient = Patient { config, identity, pulse, listen, visitor };

    let (mut caches, listed) = patient.webcaches().await?;
    let addresses = patient.hubs_to_try(listed);
    let tried = join_all(addresses.iter().map(|address| patient.try_hub(address))).await;
    let (mut hubs, visits): (Vec<_>, Vec<_>) = tried.into_iter().unzip();
    let answered =
        addresses.iter().zip(&visits).filter_map(|(at, visit)| Some((at, visit.as_ref()?)));
    let others: Vec<_> = answered.filter(|(_, hub)| hub.name != identity.member().name).collect();
    if hubs.is_empty() {
        let remedy = "mend a WebCache, or name a hub in `hubs`";
        hubs.push(match identity.member().role {
            Role::Hub => Check::ok("hubs", "no other hub is known"),
            _ => Check::problem("hubs", "no hub is known", remedy),
        });
    }
    excuse_some(&mut caches);
    excuse_some(&mut hubs);

    let mut checks = Vec::from_iter(patient.advertised().await);
    checks.push(patient.reachable(&others).await);
    let clocks = others.iter().filter_map(|(_, hub)| Some((hub.ahead_ms?, &*hub.name)));
    checks.push(machine::clock(identity, SystemTime::now(), clocks.collect()));
    Ok(checks.into_iter().chain(caches).chain(hubs).collect())
}

/// One that fails is no problem while another works.
fn excuse_some(checks: &mut [Check]) {
    if checks.iter().any(|check| matches!(check.state, Verdict::Ok | Verdict::Warning)) {
        let failed = checks.iter_mut().filter(|check| check.state == Verdict::Problem);
        failed.for_each(|check| check.state = Verdict::Warning);
    }
}

impl Patient<'_> {
    /// Also gives the addresses of the other hubs that are listed.
    async fn webcaches(&self) -> Result<(Vec<Check>, Vec<String>), Error> {
        let proxy = self.visitor.tcp.proxy();
        let client =
            Client::through(self.identity, proxy.map(Proxy::for_http)).map_err(Error::failed)?;
        let serves = self.config.serve_webcache && matches!(self.pulse, Pulse::Up(..));
        let own = serves.then(|| format!("https://{}/gwc", dialable(&self.listen.to_string())));
        let urls: Vec<_> = own.iter().chain(&self.config.webcaches).collect();
        let (mut checks, mut listed) = (Vec::new(), Vec::new());
        for (url, listing) in
            urls.iter().zip(join_all(urls.iter().map(|url| client.hubs(url))).await)
        {
            checks.push(match listing {
                Ok(listing) => {
                    let finding = format!("{url} answers; hubs listed: {}", listing.hubs.len());
                    let others = listing.hubs.into_iter();
                    let others = others.filter(|hub| hub.name != self.identity.member().name);
                    listed.extend(others.map(|hub| listed_address(url, hub.address)));
                    Check::ok("webcache", finding)
                }
                Err(error) => {
                    let way =
                        proxy.map_or("a firewall", |_| "the proxy and its login in `proxy.url`");
                    let remedy = format!("check that it runs, its URL in `webcaches`, and {way}");
                    Check::problem("webcache", error, remedy)
                }
            });
        }
        if checks.is_empty() {
            checks.push(match self.config.serve_webcache {
                true => Check::unknown("webcache", "the only one is this node's own"),
                false => Check::ok("webcache", "none is configured"),
            });
        }
        Ok((checks, listed))
    }

    fn hubs_to_try(&self, listed: Vec<String>) -> Vec<String> {
        let links = if let Pulse::Up(_, links) = self.pulse { &links[..] } else { &[] };
        let linked = links.iter().filter(|link| link.role == Role::Hub && link.outgoing);
        let all = linked.map(|link| link.address.clone()).chain(self.config.hubs.clone());
        let mut seen = HashSet::new();
        all.chain(listed).filter(|address| seen.insert(address.clone())).take(HUBS_TRIED).collect()
    }

    async fn try_hub(&self, address: &str) -> (Check, Option<Visit>) {
        let (visitor, proxied) = (&self.visitor, self.visitor.tcp.is_proxied(address));
        let quic = async {
            if proxied || self.config.reach.tcp_only {
                None
            } else {
                Some(visitor.by_quic(address).await)
            }
        };
        let answers = |hub: &Visit, how: &str| format!("{} answers at {address} {how}", hub.name);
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

    /// A finding if `advertise` is a name that leads nowhere.
    async fn advertised(&self) -> Option<Check> {
        let advertise = self.config.advertise.as_ref()?;
        let address = self.config.advertised(self.listen);
        let error = tokio::net::lookup_host(address).await.err()?;
        let finding = format!("`advertise` is {advertise}, which does not resolve here ({error})");
        Some(Check::warning("ports", finding, "correct it, or enter that name in DNS"))
    }

    /// Has a hub dial the members' port. For a node that is down, the doctor answers there itself.
    async fn reachable(&self, hubs: &[(&String, &Visit)]) -> Check {
        let unknown = |why| Check::unknown("ports", &format!("whether others can dial in: {why}"));
        let Some((address, hub)) = hubs.iter().find(|(at, _)| !self.visitor.tcp.is_proxied(at))
        else {
            return unknown("no other hub has answered without a proxy".to_owned());
        };
        let stand_in = Tasks::default();
        if matches!(self.pulse, Pulse::Down) {
            let bound = Ports::bind(self.listen).and_then(|ports| ports.tcp.try_into());
            let Ok(listener) = bound else { return unknown("the port is not free".to_owned()) };
            let (tcp, tasks) = (self.visitor.tcp.clone(), stand_in.clone());
            let answer = move |stream, _| {
                let tcp = tcp.clone();
                async move { drop(tcp.accept(stream).await) }
            };
            stand_in.spawn(async move { accept(listener, &tasks, answer).await });
        }
        let port = port_of(&self.config.advertised(self.listen)).filter(|port| *port != 0);
        let Some(port) = port else {
            stand_in.stop().await;
            return unknown("the port is chosen when the node first runs".to_owned());
        };
        let found = self.visitor.probe(address, port).await;
        stand_in.stop().await;
        match found {
            Ok(at) => Check::ok("ports", format!("{} can dial this node at {at}", hub.name)),
            Err(OverlayError::Refused { refusal, .. }) if refusal.code == Refusal::FAILED => {
                let meanwhile = match self.identity.member().role {
                    Role::Hub => "leaves outside cannot link to this hub",
                    _ => "files go by connecting back, or through a hub's relay",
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
