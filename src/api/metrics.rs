//! A node's metrics in the OpenMetrics text format, which Prometheus reads.

use axum::http::StatusCode;
use prometheus_client::metrics::counter::{ConstCounter, Counter};
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::metrics::info::Info;
use prometheus_client::registry::Registry;

use super::Api;
use crate::error::Error;
use crate::status::{Counters, Fault};

pub const MEDIA_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

/// Requests to the API's port, by the status of their response.
#[derive(Default)]
pub struct Requests(Family<[(&'static str, u16); 1], Counter>);

impl Requests {
    pub fn count(&self, status: StatusCode) {
        self.0.get_or_create(&[("status", status.as_u16())]).inc();
    }
}

pub async fn text(api: &Api) -> Result<String, Error> {
    let status = api.status();
    let mut registry = Registry::with_prefix("axep");
    let has = |fault| status.faults.contains(&fault);
    let is_healthy = !status.faults.iter().any(|fault| fault.is_unhealthy());
    // Transfers are skipped while the database fails, because the other metrics matter most then.
    let active = if has(Fault::DatabaseUnreachable) || has(Fault::DatabaseDamaged) {
        Vec::new()
    } else {
        api.node.downloader().active_transfers().await?
    };
    let faults = Family::<[(&str, &str); 1], Gauge>::default();
    for (fault, name) in Fault::ALL {
        faults.get_or_create(&[("kind", name)]).set(has(fault).into());
    }
    registry.register("fault", "1 while the node has this fault", faults);
    let downloads = active.iter().filter(|transfer| !transfer.state.has_ended()).count();
    let expires = chrono::DateTime::parse_from_rfc3339(&status.certificate_expires);
    let expires = expires.map_err(Error::failed)?.timestamp().cast_unsigned();
    let count = |count: usize| Some(count as u64);
    for (name, help, value) in [
        ("healthy", "1 while /healthz succeeds", Some(is_healthy.into())),
        ("ready", "1 while /readyz succeeds", Some(status.faults.is_empty().into())),
        ("warnings", "What `axep status` warns of", count(status.warnings.len())),
        ("linked_hubs", "Hubs that are linked", count(status.hubs.len())),
        ("linked_leaves", "Leaves and consumers that are linked", count(status.leaves)),
        (
            "reachable_hubs",
            "Other hubs that this hub can reach",
            status.reachable_hubs.and_then(count),
        ),
        (
            "current_summaries",
            "Reachable hubs whose summary is up to date",
            status.current_summaries.and_then(count),
        ),
        ("published_objects", "Objects that this member has published", Some(status.published)),
        ("pending_records", "Records that no hub has acknowledged", Some(status.pending)),
        ("downloads", "Downloads that have not ended", count(downloads)),
        ("peers", "Connections in swarms", count(active.iter().map(|it| it.peers).sum())),
        ("certificate_expiry_timestamp_seconds", "When the certificate expires", Some(expires)),
    ] {
        if let Some(value) = value {
            registry.register(name, help, ConstGauge::new(value.cast_signed()));
        }
    }
    let Counters { queries_received, payload_uploaded, payload_downloaded, relayed } =
        status.counters;
    for (name, help, value) in [
        ("queries_received", "Queries that came over a link", queries_received),
        ("uploaded_bytes", "Content sent", payload_uploaded),
        ("downloaded_bytes", "Content received", payload_downloaded),
        ("relayed_bytes", "Bytes relayed between members", relayed),
    ] {
        registry.register(name, help, ConstCounter::new(value));
    }
    registry.register("api_requests", "Requests to the API's port", api.requests.0.clone());
    let labels =
        [("member", status.name), ("role", status.role.to_string()), ("release", status.release)];
    registry.register("node", "Who this is", Info::new(labels));
    let mut text = String::new();
    prometheus_client::encoding::text::encode(&mut text, &registry).map_err(Error::failed)?;
    Ok(text)
}
