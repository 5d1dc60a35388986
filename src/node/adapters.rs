//! Connects the overlay and the transfers to the configuration, to membership and to the address
//! filter, none of which knows of them, and hands each message to the part that it is for.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axep_bittorrent::discovery;
use axep_certs::{Authority, Certificate, Member, Role};
use axep_net::http::AddressFilter;
use axep_net::link::{MemberSockets, Proxy, dialable};
use axep_proto::mail::Message;
use bytes::Bytes;
use futures_util::future::BoxFuture;

use crate::deliveries::Deliveries;
use crate::error::Error;
use crate::home::Home;
use crate::mail::{MailHandler, Transaction};
use crate::membership::OverlayHandle;
use crate::overlay::{MemberHosts, Overlay, RelayLimits};
use crate::transfers::Retention;
use crate::{overlay, transfers};

/// The number of hubs that a hub and a leaf link to, unless `links.hubs` is set.
const HUB_LINKS: usize = 6;
const LEAF_LINKS: usize = 2;

/// The URL of the WebCache of a node that listens on `listen`, if it serves one.
pub fn own_webcache(listen: SocketAddr) -> String {
    format!("https://{}/gwc", dialable(&listen.to_string()))
}

pub fn overlay_settings(
    home: &Home,
    listen: SocketAddr,
    public: Option<SocketAddr>,
) -> overlay::OverlaySettings {
    let config = &home.config;
    let is_hub = home.identity.member().role == Role::Hub;
    overlay::OverlaySettings {
        address: config.advertised(listen),
        moving_to: config.next_address(listen),
        address_book: home.dir.join(crate::home::files::ADDRESS_BOOK),
        previews: (home.dir.clone(), config.preview_cache),
        public: public.map(|address| address.to_string()),
        webcaches: config
            .serve_webcache
            .then(|| own_webcache(listen))
            .into_iter()
            .chain(config.webcaches.clone())
            .collect(),
        pinned_hubs: config.hubs.clone(),
        hub_links: config.hub_links.unwrap_or(if is_hub { HUB_LINKS } else { LEAF_LINKS }),
        replicas: config.replicas,
        tcp_only: config.connectivity.tcp_only,
        quic_from: if config.connectivity.tcp_only { None } else { config.connectivity.quic_from },
        relay: RelayLimits {
            streams: config.connectivity.relay_streams,
            rate: config.connectivity.relay_rate,
            per_day: config.connectivity.relay_per_day,
        },
        lease: config.lease,
        max_leaves: config.max_leaves,
        records_per_leaf: config.records_per_leaf,
        queries_per_second: config.queries_per_second,
        require_signed_adverts: config.require_signed_adverts,
        request_timeout: config.search_timeout,
        // The authority's node has the newest list, so it need not wait for one.
        revocations_wait: if Authority::exists(&home.dir) {
            Duration::ZERO
        } else {
            config.revocations_wait
        },
    }
}

impl axep_net::http::MemberAddresses for MemberHosts {
    fn contains(&self, address: SocketAddr, on_this_machine: bool) -> BoxFuture<'_, bool> {
        Box::pin(MemberHosts::contains(self, address, on_this_machine))
    }
}

pub(super) fn transfer_options(
    home: &Home,
    peer_ports: Option<MemberSockets>,
    guard: Arc<AddressFilter>,
    proxy: Option<&Proxy>,
) -> transfers::TransferOptions {
    let config = &home.config;
    let storage = transfers::StorageOptions {
        bucket: config
            .bucket
            .clone()
            .map(|url| (url, crate::home::storage::owner(home.identity.member()))),
        cache: config.cache,
        quota: config.quota,
        names: config.names,
    };
    let dht = discovery::DhtOptions {
        listen: config.dht_listen,
        bootstrap: config.dht_bootstrap.clone(),
    };
    let outside = discovery::DiscoveryOptions {
        listen: peer_ports.map(|ports| ports.tcp),
        dht: Some(dht).filter(|dht| !dht.bootstrap.is_empty()),
        guard: Some(guard),
        proxy: proxy.cloned(),
    };
    transfers::TransferOptions {
        upload_limit: config.upload,
        download_limit: config.download,
        outside,
        retention: Retention { inbox: config.keep_inbox, published: config.keep_published },
        storage,
        revalidation_period: config.feeds_poll,
    }
}

impl OverlayHandle for Overlay {
    fn revocation_notice(&self) -> Option<String> {
        self.check_membership().err().map(|revoked| revoked.to_string())
    }

    fn request_renewal(&self, request: Bytes) -> BoxFuture<'_, Result<Certificate, Error>> {
        Box::pin(async move { Ok(self.recertify(request).await?) })
    }
}

pub(super) struct MailRouter(pub Deliveries);

impl MailHandler for MailRouter {
    fn handle<'a>(
        &'a self,
        from: &'a Member,
        message: Message,
        change: &'a mut Transaction,
    ) -> BoxFuture<'a, Result<(), Error>> {
        let Self(deliveries) = self;
        let licensing = &deliveries.licensing;
        Box::pin(async move {
            match message {
                Message::Licensing(message) => licensing.handle(&from.name, message, change).await,
                Message::Delivery(message) => deliveries.handle(from, message, change).await,
                #[cfg(feature = "full")]
                Message::Fetched(fetches) => {
                    licensing.handle_fetched(&from.name, fetches, change).await
                }
                _ => Ok(()),
            }
        })
    }
}
