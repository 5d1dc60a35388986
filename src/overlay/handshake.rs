//! Sets up links: dialling, accepting, and the HELLO exchange in which both sides agree to keep
//! one.
//!
//! A connection that is not kept as a link is a visit. It may send a few small requests such as
//! ECHO, and is then closed.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axep_certs::Role;
use axep_core::cbor;
use axep_core::frame::{Frame, FrameKind, Function};
use axep_net::link::{
    Link, LinkDriver, LinkError, PendingLink, QuicHandshake, Transport, on_host_of, with_fallback,
    with_observed_host,
};
use axep_proto::Name;
use axep_proto::messages::{Hello, MAX_REASON_CHARS, MemberList, Notice, Refusal};
use axep_proto::release::Release;
use axep_proto::topology::AddressSource;
use axep_store::{AuditAction, AuditEvent};
use tokio::time::timeout;

use super::links::ActiveLink;
use super::session::LinkPeer;
use super::topology::LinkRejection;
use super::{Overlay, OverlayError};

/// How often a hub, or a leaf that needs more hubs, runs its timers.
const TICK: Duration = Duration::from_millis(100);

/// QUIC's head start over TCP: longer than its handshake takes between continents.
const QUIC_HEAD_START: Duration = Duration::from_millis(500);

/// How long a visit may last, for the client to read why it was rejected or to send its ECHO.
const VISIT_TIMEOUT: Duration = Duration::from_secs(10);

/// How many messages a visit may send.
const MAX_VISIT_MESSAGES: usize = 64;
const MAX_VISIT_MESSAGE_BYTES: u64 = 64 << 10;

/// How many connections of one member may be in their HELLO or on a visit. It needs one on each
/// transport, and one for each `ping` and `doctor` that is running.
pub(super) const MAX_HANDSHAKES_PER_MEMBER: usize = 16;

const DUPLICATE_HOME: &str = "another running copy of the same home is linked";

/// While a hub has no more links than this, its leaves are told of each new one: in so small a
/// network they may be waiting for their second hub.
const FEW_HUBS: usize = 3;

impl Overlay {
    /// Links to the hub at `address` and keeps that link for as long as the node runs.
    pub async fn connect(self: &Arc<Self>, address: &str) -> Result<String, OverlayError> {
        let name = self.link_to_hub(address, true).await?;
        self.topology
            .with_mesh(|mesh, now| mesh.learn(now, Some(&name), address, AddressSource::Pinned));
        Ok(name.to_string())
    }

    /// Has `member` echo `text`, over the link to it or else over a connection made for this.
    pub async fn echo(
        self: &Arc<Self>,
        member: &str,
        text: &str,
    ) -> Result<Duration, OverlayError> {
        let echo = async |link: Arc<Link>| {
            let start = Instant::now();
            let sent = bytes::Bytes::from(text.to_owned());
            match link.request(Function::ECHO, sent.clone(), self.settings.request_timeout).await? {
                echoed if echoed == sent => Ok(start.elapsed()),
                _ => Err(LinkError::Protocol("its echo differs from what was sent".into())),
            }
        };
        if let Some(link) = self.links.link_to(member) {
            return echo(link).await.map_err(OverlayError::link(member));
        }
        let found = self.who().await?.0.into_iter().find(|found| found.name == member);
        let address = found.ok_or_else(|| OverlayError::Absent(member.to_owned()))?.address;
        let (greeting, _) = self.exchange_hello(&address, true).await?;
        let (link, pump) = greeting.into_link();
        let outcome = match &link.member.name {
            other if other != member => Err(LinkError::Protocol(format!("{other} answers there"))),
            _ => tokio::select! {
                echoed = echo(link.clone()) => echoed,
                ended = pump.run(async |_| Ok(())) => Err(ended),
            },
        };
        link.close("the visit is over");
        outcome.map_err(OverlayError::link(&format!("{member} at {address}")))
    }

    /// Runs the timers of the router and the mesh, and dials what the mesh asks for.
    pub(super) async fn maintain_links(self: Arc<Self>) {
        let mut hub_count = self.topology.hub_count.subscribe();
        let mut webcaches_polled = self.topology.failing_webcaches.subscribe();
        loop {
            for address in self.topology.tick() {
                self.tasks.spawn(self.clone().dial(address));
            }
            let is_satisfied =
                self.hub.is_none() && !self.topology.with_mesh(|mesh, _| mesh.needs_links());
            tokio::select! {
                _ = hub_count.changed() => {}
                _ = webcaches_polled.changed() => {}
                () = tokio::time::sleep(if is_satisfied { TICK * 20 } else { TICK }) => {}
            }
        }
    }

    async fn dial(self: Arc<Self>, address: String) {
        let reached = self.link_to_hub(&address, false).await;
        self.topology
            .with_mesh(|mesh, now| mesh.handle_dial_result(now, &address, reached.as_ref().ok()));
        if let Err(error) = reached {
            tracing::debug!(peer = %address, %error, "cannot link to a hub");
            self.topology.set_last_failure(error);
        }
    }

    /// Connects by QUIC, or by TCP where that gets through first or is the only way.
    pub(super) async fn open(&self, address: &str) -> Result<PendingLink, LinkError> {
        let tcp = self.tcp.dial_link(address);
        if self.settings.tcp_only || self.tcp.is_proxied(address) {
            return tcp.await;
        }
        let opened = with_fallback(self.quic.dial(address), QUIC_HEAD_START, tcp).await;
        opened.map_err(|(quic, tcp)| if matches!(quic, LinkError::Timeout) { tcp } else { quic })
    }

    /// Connects and exchanges HELLO.
    async fn exchange_hello(
        &self,
        address: &str,
        visit: bool,
    ) -> Result<(PendingLink, Hello), OverlayError> {
        let exchange = async {
            let mut greeting = self.open(address).await?;
            let hello = Hello { visit, ..self.hello(&greeting) };
            greeting
                .send(&Frame::request(rand::random(), Function::HELLO, cbor::encode(&hello)))
                .await?;
            let welcome = read_hello(&greeting.receive().await?, FrameKind::Response)?;
            self.check_hello(&greeting.member, &welcome, true).await?;
            Ok((greeting, welcome))
        };
        exchange.await.map_err(OverlayError::link(address)).inspect_err(|e| self.note_refusal(e))
    }

    pub(super) fn hello(&self, to: &PendingLink) -> Hello {
        // Through a proxy, this node does not see where the other is.
        let seen_at = (to.transport() != Transport::Proxy).then(|| to.remote().to_string());
        let address = self.settings.address.clone();
        let seen_at = seen_at.unwrap_or_default();
        let Release { version, features } = Release::current();
        Hello {
            release: version,
            features,
            address,
            seen_at,
            public: self.settings.public.clone(),
            instance: self.instance,
            time_ms: Some(chrono::Utc::now().timestamp_millis()),
            revocations: self.revocation_list(),
            ..Hello::default()
        }
    }

    /// Dials a hub. Its name is returned even if it turns out to be linked already or not needed.
    async fn link_to_hub(
        self: &Arc<Self>,
        address: &str,
        manual: bool,
    ) -> Result<Name, OverlayError> {
        let (greeting, welcome) = self.exchange_hello(address, false).await?;
        let name = Name::from(&*greeting.member.name);
        self.topology.handle_observed_address(&welcome.seen_at);
        for hub in &welcome.hubs {
            self.topology.learn(&hub.name, &hub.address);
        }
        self.topology.handle_welcome(&greeting.member, address, &welcome.hubs);
        let needed =
            manual || self.hub.is_some() || self.topology.with_mesh(|mesh, _| mesh.needs(address));
        let refused = |why: &dyn ToString| OverlayError::Refused {
            peer: format!("{name} at {address}"),
            refusal: Refusal::new(Refusal::FORBIDDEN, why.to_string()),
        };
        if welcome.duplicate && greeting.member.role == Role::Hub {
            self.notices.receive(Notice::DUPLICATE);
        }
        match &welcome.refused {
            Some(_) if self.links.is_linked(&name) || (name == self.name && !manual) => {
                return Ok(name);
            }
            Some(why) => return Err(refused(&format!("{why:.MAX_REASON_CHARS$}"))),
            None if greeting.member.role != Role::Hub => return Err(refused(&"it is not a hub")),
            None if !needed && !self.links.is_linked(&name) => return Ok(name),
            None if self.notices.is_duplicate(&name, welcome.instance) => {
                return Err(refused(&DUPLICATE_HOME));
            }
            None => {}
        }
        let (link, pump) = greeting.into_link();
        let linked = ActiveLink {
            link: link.clone(),
            address: address.to_owned(),
            public: welcome.public.as_deref().map(|public| on_host_of(public, address)),
            instance: welcome.instance,
            release: welcome.stated_release(),
            outgoing: true,
            since: Instant::now(),
        };
        let peer = LinkPeer::of(&linked);
        match self.topology.admit(linked, || {}) {
            Ok(()) => self.tasks.spawn(self.clone().run_link(peer, pump)),
            Err(LinkRejection::Duplicate) => link.close("the two are linked already"),
            Err(full) => return Err(OverlayError::Setup(format!("this node refuses: {full}"))),
        }
        Ok(name)
    }

    pub(super) async fn accept_links(self: Arc<Self>) {
        while let Some((from, handshake)) = self.quic.accept().await {
            match handshake {
                QuicHandshake::Link(handshake) => self.accept_link(from, handshake),
                QuicHandshake::Swarm(handshake) => {
                    let overlay = self.clone();
                    self.tasks.spawn(async move {
                        match handshake.await {
                            Ok(caller) => overlay.hand_over(caller).await,
                            Err(error) => overlay.log_rejection(from, "a swarm", &error),
                        }
                    });
                }
            }
        }
    }

    /// Accepts an incoming connection for a link, over either transport.
    pub fn accept_link(
        self: &Arc<Self>,
        from: IpAddr,
        handshake: impl Future<Output = Result<PendingLink, LinkError>> + Send + 'static,
    ) {
        let overlay = self.clone();
        self.tasks.spawn(async move {
            // Boxed, so that a link does not hold its handshake's memory for all its life.
            match Box::pin(async { overlay.answer_hello(handshake.await?).await }).await {
                Ok(Some((peer, pump))) => overlay.run_link(peer, pump).await,
                Ok(None) => {}
                Err(error) => overlay.log_rejection(from, "a link", &error),
            }
        });
    }

    fn log_rejection(&self, from: IpAddr, wanted: &str, error: &LinkError) {
        if matches!(error, LinkError::Handshake(_) | LinkError::Protocol(_)) {
            let why = format!("on the members' port, for {wanted}: {error}");
            self.store.audit(AuditEvent::from_address(AuditAction::Refused, from, why));
        } else {
            tracing::debug!(peer = %from, %error, "rejected a connection");
        }
    }

    /// Responds to a client's HELLO, and returns the link if it is to be kept.
    async fn answer_hello(
        &self,
        mut greeting: PendingLink,
    ) -> Result<Option<(LinkPeer, LinkDriver)>, LinkError> {
        let too_many =
            || LinkError::Closed("it has too many connections in their handshake".into());
        let _permit =
            self.handshakes.try_acquire(greeting.member.name.clone(), 1).ok_or_else(too_many)?;
        let request = greeting.receive().await?;
        let hello = read_hello(&request, FrameKind::Request)?;
        self.check_hello(&greeting.member, &hello, false).await?;
        let address = with_observed_host(&hello.address, greeting.remote().ip());
        axep_webcache::check_address(&address).map_err(|e| LinkError::Protocol(e.to_string()))?;
        self.topology.handle_move_notice(&greeting.member, &address, &hello.hubs);
        let ours = self.hello(&greeting);
        let (link, pump) = greeting.into_link();
        let duplicate = !hello.visit && self.is_duplicate(&link.member.name, hello.instance);
        let respond = |refused| {
            let hubs = self.topology.suggest_hubs();
            let welcome = Hello { refused, hubs, duplicate, ..ours.clone() };
            link.send(request.reply(cbor::encode(&welcome)));
        };
        let refused = if hello.visit {
            None
        } else if self.hub.is_none() {
            Some(format!("it is a {}, and only hubs take links", self.identity.member().role))
        } else if duplicate {
            Some(DUPLICATE_HOME.to_owned())
        } else if *link.member.name == *self.name {
            Some("that is this node itself".to_owned())
        } else {
            self.topology.handle_observed_address(&hello.seen_at);
            let linked = ActiveLink {
                link: link.clone(),
                address,
                public: None,
                instance: hello.instance,
                release: hello.stated_release(),
                outgoing: false,
                since: Instant::now(),
            };
            let peer = LinkPeer::of(&linked);
            match self.topology.admit(linked, || respond(None)) {
                Ok(()) => return Ok(Some((peer, pump))),
                Err(rejection) => Some(rejection.to_string()),
            }
        };
        if let Some(reason) = &refused {
            tracing::debug!(
                peer = %link.remote,
                member = %link.member.name,
                %reason,
                "rejected a link"
            );
        }
        respond(refused);
        let mut messages_left = 0..MAX_VISIT_MESSAGES;
        let visit = pump.with_max_payload(MAX_VISIT_MESSAGE_BYTES).run(|frame| {
            let answered = messages_left.next().map(|_| self.serve_basic_request(&link, frame));
            let over = || {
                LinkError::Protocol(format!("a visit has {MAX_VISIT_MESSAGES} messages at most"))
            };
            std::future::ready(answered.ok_or_else(over))
        });
        let _ = timeout(VISIT_TIMEOUT, visit).await;
        link.close("the visit is over");
        Ok(None)
    }

    /// Whether the client that asks for a link is a second running copy of a member, or of this node.
    fn is_duplicate(&self, member: &str, instance: u64) -> bool {
        if *member != *self.name {
            return self.hub.is_some() && self.notices.is_duplicate(&member.into(), instance);
        }
        if instance != self.instance {
            self.notices.receive(Notice::DUPLICATE);
        }
        instance != self.instance
    }

    /// Tells this hub's leaves of a new neighbour, if they may be short of hubs.
    pub(super) fn announce_hubs(&self) {
        if self.hub.is_none() || *self.topology.hub_count.borrow() > FEW_HUBS {
            return;
        }
        let hubs =
            MemberList { members: self.topology.suggest_hubs(), coverage: Default::default() };
        let payload = cbor::encode(&hubs);
        for leaf in self.links.leaves() {
            leaf.link.send(Frame::generic(rand::random(), Function::HUBS, payload.clone()));
        }
    }
}

pub(super) fn read_hello(frame: &Frame, kind: FrameKind) -> Result<Hello, LinkError> {
    if (frame.function, frame.kind) != (Function::HELLO, kind) {
        return Err(LinkError::Protocol("a link has to start with HELLO".into()));
    }
    cbor::decode(&frame.payload).map_err(|e| LinkError::Protocol(format!("malformed HELLO: {e}")))
}
