//! Starting and stopping a node: its sockets, its database, its overlay and its background tasks.

use std::sync::Arc;

use axep_certs::Role;
use axep_core::tasks::{Tasks, blocking};
use axep_net::http::AddressFilter;
use axep_net::link::{MemberSockets, TcpEndpoint};
use axep_webcache::WebCache;
use axum::Router;

use super::adapters::{MailRouter, overlay_settings, transfer_options};
use super::assembly::Foundation;
use super::members_port::MembersPort;
use super::{Node, Parts};
use crate::error::Error;
use crate::home::files::INDEXES;
use crate::home::{Home, database, storage};
use crate::maintenance::DatabaseMonitor;
use crate::membership::{MembershipService, admission};
use crate::overlay::{MemberHosts, Overlay};
use crate::search::Indexes;
use crate::subscriptions::feed::Follower;
use crate::transfers::Transfers;

/// The sockets that a node has bound.
struct Sockets {
    members: MemberSockets,
    /// HTTP and the tracker, for outsiders.
    public: Option<MemberSockets>,
    /// Plain BitTorrent, for outsiders.
    public_peers: Option<MemberSockets>,
}

impl Sockets {
    fn bind(home: &Home) -> Result<Self, Error> {
        let open = |wanted| {
            let ports = MemberSockets::bind(wanted)?;
            let bound = ports.address;
            Ok((ports, bound))
        };
        let bind = |key, wanted| home.bind(key, wanted, open).map(|(ports, _)| ports);
        let config = &home.config;
        Ok(Self {
            members: bind("listen", config.listen)?,
            public: config.public_listen.map(|at| bind("public.listen", at)).transpose()?,
            public_peers: config
                .peer_listen
                .map(|at| bind("public.peer_listen", at))
                .transpose()?,
        })
    }
}

impl Node {
    /// Binds the members' port, opens the database, and starts linking, seeding and following.
    pub async fn start(home: Home) -> Result<Self, Error> {
        let home = Arc::new(home);
        let Home { config, identity, .. } = &*home;

        let tasks = Tasks::default();

        let sockets = Sockets::bind(&home)?;
        let MemberSockets { tcp: listener, udp, address: listen } = sockets.members;
        let listener = tokio::net::TcpListener::from_std(listener).map_err(Error::failed)?;
        let public = sockets.public.as_ref().map(|ports| ports.address);
        let public_peers = sockets.public_peers.as_ref().map(|ports| ports.address);

        let store = database::open(&home.dir, &config.database).await?;
        let folders = blocking({
            let home = home.clone();
            move || storage::open(&home.dir, &home.config, home.identity.member())
        });
        let folders = folders.await?;
        let indexes = Indexes::open(&store, &home.dir.join(INDEXES)).await?;
        let membership = MembershipService::prepare(&home, &store, &tasks).await?;
        let tcp =
            TcpEndpoint::new(identity, membership.register.is_some()).map_err(Error::failed)?;
        let tcp = tcp.with_proxy(config.connectivity.proxy(Some(listen)));
        #[cfg(feature = "full")]
        let provider = crate::harvest::open_provider(&home, &store).await?;
        #[cfg(feature = "full")]
        let relay = crate::oai::OaiProxy::new(identity, tcp.proxy()).map_err(Error::failed)?;

        let overlay = Overlay::start(
            identity,
            overlay_settings(&home, listen, public),
            udp,
            tcp.clone(),
            &store,
            &indexes.published,
        )
        .await?;
        let hosts = MemberHosts::new(overlay.clone());
        let guard =
            Arc::new(AddressFilter::new(config.allowed.clone(), config.api_listen.port(), hosts));
        let options = transfer_options(&home, sockets.public_peers, guard.clone(), tcp.proxy());
        let own_feeds = (identity.member().role == Role::Hub).then(|| listen.to_string());
        let above_overlay = async {
            let follower = Follower::new(
                identity,
                own_feeds.as_deref(),
                config.feeds_poll,
                overlay.clone(),
                store.clone(),
                tasks.clone(),
                guard,
            );
            let follower = follower.map_err(Error::failed)?;

            let transfers = Transfers::start(
                &identity.member().name,
                overlay.clone(),
                store.clone(),
                folders,
                options,
            )
            .await?;
            Ok::<_, Error>((transfers, Arc::new(follower)))
        };
        let (transfers, follower) = match above_overlay.await {
            Ok(started) => started,
            Err(error) => {
                overlay.stop().await;
                return Err(error);
            }
        };

        let foundation = Foundation {
            #[cfg(feature = "full")]
            oai: crate::harvest::OaiGateway {
                member: identity.member().name.clone(),
                listen,
                provider,
                relay,
                overlay: overlay.clone(),
            },
            home,
            listen,
            public,
            public_peers,
            store,
            indexes,
            membership,
            overlay,
            transfers,
            follower,
            tasks,
        };
        let node = Self(Arc::new(foundation.assemble()));
        node.serve_members(tcp, listener);
        if let Err(error) = node.start_tasks(sockets.public).await {
            node.stop().await;
            return Err(error);
        }
        Ok(node)
    }

    /// Starts accepting TCP connections on the members' port.
    fn serve_members(&self, tcp: TcpEndpoint, listener: tokio::net::TcpListener) {
        let Parts { home, store, overlay, transfers, membership, tasks, .. } = &*self.0;
        let mut members = Router::new();
        if home.config.serve_webcache {
            let cache = WebCache::new(home.config.max_age).with_trust(home.identity.trust());
            members = members.merge(cache.router());
        }
        #[cfg(feature = "full")]
        let members = members.merge(self.start_hub_services());
        let register = membership.register.clone();
        let joining = register.map(|register| admission::router(register, &home.config));
        let port = MembersPort {
            tcp,
            overlay: overlay.clone(),
            transfers: transfers.clone(),
            members,
            joining: joining.unwrap_or_default(),
            store: store.clone(),
            tasks: tasks.clone(),
        };
        tasks.spawn_critical("members' port", port.listen(listener));
    }

    /// Starts the background work of every part, and serves the public port if there is one.
    async fn start_tasks(&self, public: Option<MemberSockets>) -> Result<(), Error> {
        let parts = &*self.0;
        let Parts { store, tasks, .. } = parts;
        // The parts keep working if the `Node` is dropped without `stop`, so the home stays locked.
        let home = parts.home.clone();
        tasks.spawn(async move {
            let _locked = home;
            std::future::pending().await
        });
        let audit_writer = store.clone().run_audit_writer(tasks.stopping().clone());
        tasks.spawn_critical_draining("audit writer", audit_writer);
        let monitor = DatabaseMonitor::new(&parts.home.dir, store, tasks);
        tasks.spawn_critical_draining("database monitor", monitor.run());
        tasks.spawn_critical("archiver", parts.archiver.clone().run());
        parts.membership.start(parts.overlay.clone());

        let routes = parts.subscriptions.feeds().for_outsiders();
        #[cfg(feature = "full")]
        let routes = routes
            .merge(parts.oai.provider.clone().map(|it| it.for_outsiders()).unwrap_or_default());
        parts.public_tracker.start(public, routes, tasks).await?;
        parts.subscriptions.follower.start().await?;
        let downloads = parts.downloads.clone();
        let home = parts.home.clone();
        tasks.spawn_critical_draining("announced downloads", async move {
            let _locked = home;
            downloads.download_announced().await;
        });

        if !parts.home.config.keep_withdrawn {
            tasks.spawn_critical("withdrawn copies", parts.library.clone().delete_withdrawn());
        }
        parts.licensing.mail.start(MailRouter(parts.deliveries.clone()));
        tasks.spawn_critical("download reports", parts.licensing.clone().report_fetches());
        tasks.spawn_critical("requests", parts.licensing.clone().watch_pending_requests());
        tasks.spawn_critical("deliveries", parts.deliveries.clone().drive());

        #[cfg(feature = "full")]
        {
            parts.licensing.renew_licences().await?;
            let recovery = crate::publishing::RecoveryDriver::new(parts.publisher.clone());
            tasks.spawn_critical("log recovery", recovery.run());
            parts.rules.start().await
        }
        #[cfg(not(feature = "full"))]
        super::consumer::skip_rules(store, tasks).await
    }

    /// Closes all links and ends all work. What was acknowledged is on disk already. The home is
    /// free for another node once the last clone has been dropped.
    pub async fn stop(&self) {
        self.0.store.stop_waiting();
        self.0.tasks.stop().await;
        tokio::join!(self.0.transfers.stop(), self.0.overlay.stop());
        if let Err(error) = self.0.public_tracker.save_download_counts().await {
            tracing::warn!("cannot save the download counts: {error}");
        }
        self.0.store.close().await;
    }
}
