//! `status`, `who`, `connections`, `connect` and `ping`.

use std::time::Duration;

use super::outcome::{Completion, Outcome};
use super::output::{Output, counted, note, size};
use crate::api::Client;
use crate::api::routes::network::{Address, Name};
use crate::overlay::Connection;
use crate::status::{Pong, Status, Who};

pub async fn status(node: &Client, out: &mut Output) -> Outcome {
    let status: Status = node.get(&["status"], &()).await?;
    let Status { name, role, network, counters, .. } = &status;
    let hubs =
        if status.hubs.is_empty() { "none linked".to_owned() } else { status.hubs.join(", ") };
    let up = size(counters.payload_uploaded);
    let down = size(counters.payload_downloaded);
    let unanswered =
        |count: u64, list| (count > 0).then(|| format!("{count} to answer: see `axep {list}`"));
    let rows = [
        ("member", Some(format!("{name}, a {role} of {network}"))),
        ("listen", Some(format!("{} (reached at {})", status.listen, status.address))),
        ("api", status.api.map(|api| api.to_string())),
        ("public", status.public.map(|at| format!("HTTP and tracker on {at}"))),
        ("peers", status.public_peers.map(|at| format!("plain BitTorrent on {at}"))),
        ("hubs", Some(hubs)),
        (
            "hub mesh",
            status.reachable_hubs.map(|hubs| format!("{} reachable", counted(hubs, "other hub"))),
        ),
        ("leaves", status.reachable_hubs.map(|_| status.leaves.to_string())),
        ("published", role.may_publish().then(|| counted(status.published, "object"))),
        (
            "pending",
            (status.pending > 0)
                .then(|| format!("{} not yet on any hub", counted(status.pending, "record"))),
        ),
        (
            "unsent",
            (status.unsent_messages > 0).then(|| {
                format!("{} not yet on any hub", counted(status.unsent_messages, "message"))
            }),
        ),
        ("requests", unanswered(status.unanswered_requests, "requests")),
        ("deliveries", unanswered(status.unanswered_deliveries, "deliveries")),
        (
            "queries",
            status.reachable_hubs.map(|_| format!("{} received", counters.queries_received)),
        ),
        ("content", Some(format!("{up} sent, {down} received"))),
        ("relayed", (counters.relayed > 0).then(|| size(counters.relayed))),
        (
            "certificate",
            Some(if status.revoked {
                "revoked".to_owned()
            } else if status.faults.contains(&crate::status::Fault::CertificateExpired) {
                format!("expired at {}", status.certificate_expires)
            } else {
                format!("valid until {}", status.certificate_expires)
            }),
        ),
        (
            "revocations",
            status.revocations.as_ref().map(|list| {
                format!("{} as of {}", counted(list.certificates, "certificate"), list.issued)
            }),
        ),
    ];
    let rows = rows.into_iter().chain(status.warnings.iter().map(|w| ("warning", Some(w.clone()))));
    let rows = rows.filter_map(|(label, value)| Some([label.to_owned(), value?]));
    out.result(&status, |out| out.table(["", ""], rows))
}

pub async fn who(node: &Client, out: &mut Output) -> Outcome {
    let Who { members, silent_hubs } = node.get(&["who"], &()).await?;
    let rows = members.iter().map(|member| {
        [
            member.name.clone(),
            member.role.to_string(),
            member.address.clone(),
            member.release.clone().unwrap_or_else(|| "unknown".to_owned()),
            member.features.join(", "),
        ]
    });
    out.result(&members, |out| {
        out.table(["NAME", "ROLE", "ADDRESS", "RELEASE", "FEATURES"], rows)
    })?;
    if !silent_hubs.is_empty() {
        note(format!("Incomplete: {} did not answer.", silent_hubs.join(", ")));
    }
    Ok(Completion::complete_if(silent_hubs.is_empty()))
}

pub async fn connections(node: &Client, out: &mut Output) -> Outcome {
    let links: Vec<Connection> = node.get(&["connections"], &()).await?;
    let rows = links.iter().map(|link| {
        [
            link.name.clone(),
            link.role.to_string(),
            link.address.clone(),
            if link.outgoing { "out" } else { "in" }.to_owned(),
            link.transport.to_string(),
            format!("{:.1} ms", link.round_trip_ms),
            humantime::format_duration(Duration::from_secs(link.seconds)).to_string(),
        ]
    });
    out.result(&links, |out| {
        out.table(
            ["NAME", "ROLE", "ADDRESS", "DIRECTION", "TRANSPORT", "ROUND TRIP", "UP FOR"],
            rows,
        )
    })
}

pub async fn connect(node: &Client, address: String, out: &mut Output) -> Outcome {
    let link: Connection = node.post(&["connections"], &Address { address }).await?;
    out.result(&link, |out| {
        out.line(format!("Linked to the hub {} at {}.", link.name, link.address))
    })
}

pub async fn ping(node: &Client, name: String, out: &mut Output) -> Outcome {
    let pong: Pong = node.post(&["ping"], &Name { name }).await?;
    out.result(&pong, |out| {
        out.line(format!("{} answered in {:.2} ms.", pong.name, pong.round_trip_ms))
    })
}
