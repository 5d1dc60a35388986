//! The checks that need no other member: certificate, clock, free ports and disk.

use std::io;
use std::io::Write;
use std::net::{SocketAddr, TcpListener};
use std::path::Path;
use std::time::{Duration, SystemTime};

use axep_certs::Identity;
use axep_core::object::format_rfc3339;
use axep_net::link::MemberSockets;

use super::Check;
use super::NodeState;
use crate::home::config::Config;
use crate::home::disk::{DiskSpace, MAKE_ROOM};
use crate::home::files::addresses;
use crate::membership::time::unix_seconds;
use crate::status::Fault;
use axep_net::http::bucket_client;
use axep_store::{BucketUrl, Buckets};

/// This leaves time to reach whoever operates the authority.
const EXPIRY_WARNING: Duration = Duration::from_secs(14 * 86_400);

/// Clock skew matters because records are dated, and certificates are checked, by this clock.
const SKEW_WARNING_S: u64 = 30;
const SKEW_PROBLEM_S: u64 = 300;
const SET_THE_CLOCK: &str = "set this machine's clock, and keep it set by NTP";

/// This leaves room for a few downloads.
const DISK_WARNING: u64 = 1 << 30;

pub fn certificate(identity: &Identity, now: SystemTime) -> Check {
    let member = identity.member();
    let who = &member.name;
    let until = format_rfc3339(unix_seconds(member.expires));
    match member.expires.duration_since(now) {
        _ if identity.trust().is_revoked(member) => Check::problem(
            "certificate",
            format!("the certificate of {who} has been revoked"),
            "ask the authority for a new invitation, and join again in this home",
        ),
        Ok(left) if left > EXPIRY_WARNING => {
            let role = member.role;
            let network = &member.network;
            Check::ok("certificate", format!("{who} is a {role} of {network} until {until}"))
        }
        Ok(_) => Check::warning(
            "certificate",
            format!("the certificate of {who} expires at {until}"),
            "have the authority renew it before then",
        ),
        Err(_) => Check::problem(
            "certificate",
            format!("the certificate of {who} expired at {until}"),
            "check the clock; if that is right, ask the authority for a new certificate",
        ),
    }
}

/// Judges the clock by the certificate's start, and by how far it is ahead of each hub's.
pub fn clock(identity: &Identity, now: SystemTime, mut ahead_ms: Vec<(i64, &str)>) -> Check {
    let parsed = x509_parser::parse_x509_certificate(identity.certificate().der());
    let starts = parsed.map_or(0, |(_, parsed)| parsed.validity().not_before.timestamp());
    if unix_seconds(now) < starts {
        let now = format_rfc3339(unix_seconds(now));
        let starts = format_rfc3339(starts);
        let finding = format!("it reads {now}, and the certificate begins only at {starts}");
        return Check::problem("clock", finding, SET_THE_CLOCK);
    }
    // The median is used, so that one hub with a wrong clock is outvoted.
    ahead_ms.sort_unstable();
    let Some(&(ahead_ms, hub)) = ahead_ms.get(ahead_ms.len() / 2) else {
        return Check::unknown("clock", "no other hub has answered to compare it with");
    };
    let skew = ahead_ms.unsigned_abs() / 1000;
    let way = if ahead_ms > 0 { "ahead of" } else { "behind" };
    let finding = format!("it is {skew} s {way} the clock of {hub}");
    let remedy = format!("{SET_THE_CLOCK}; if it is right, tell the operator of {hub}");
    match skew {
        SKEW_PROBLEM_S.. => Check::problem("clock", finding, remedy),
        SKEW_WARNING_S.. => Check::warning("clock", finding, remedy),
        _ => Check::ok("clock", format!("it agrees with the clock of {hub}")),
    }
}

/// The members' port as the next start will try it.
pub fn next_listen(dir: &Path, config: &Config) -> SocketAddr {
    let kept = if config.listen.port() == 0 { addresses(dir).remove("listen") } else { None };
    SocketAddr::new(config.listen.ip(), kept.unwrap_or(config.listen).port())
}

/// Whether a node that is down could bind its ports.
pub fn free_ports(dir: &Path, config: &Config) -> Vec<Check> {
    let ports = [
        ("listen", Some(config.listen)),
        ("api.listen", Some(config.api_listen)),
        ("public.listen", config.public_listen),
        ("public.peer_listen", config.peer_listen),
    ];
    let bind_problem = |(key, address): (&str, Option<SocketAddr>)| {
        let address = address?;
        let error = match key {
            "api.listen" => TcpListener::bind(address).err()?,
            _ => MemberSockets::bind(address).err()?,
        };
        let remedy = match error.kind() {
            io::ErrorKind::AddrInUse => {
                format!("stop the program that has it, or set another `{key}`")
            }
            _ => format!("set `{key}` to an address of this machine and a port above 1023"),
        };
        Some(Check::problem("ports", format!("cannot listen on {address} ({error})"), remedy))
    };
    let mut checks: Vec<_> = ports.into_iter().filter_map(bind_problem).collect();
    if checks.is_empty() {
        checks.push(Check::ok(
            "ports",
            format!("the node can listen on {}", next_listen(dir, config)),
        ));
    }
    checks
}

pub fn disk(dir: &Path) -> Check {
    let tried = || {
        let mut file = tempfile::tempfile_in(dir)?;
        file.write_all(&[0; 4096])?;
        file.sync_all()?;
        DiskSpace::at(dir)
    };
    match tried() {
        Ok(space) => free_space(dir, &space),
        Err(error) => Check::problem(
            "disk",
            format!("cannot write in {} ({error})", dir.display()),
            "make room there, and let this user write to it",
        ),
    }
}

/// Whether the content's disk is there and has room, if that is not the home's.
pub fn storage(dir: &Path, configured: Option<&Path>) -> Option<Check> {
    let root = crate::home::storage::last_used(dir).unwrap_or_else(|| dir.to_owned());
    let folders = axep_store::Folders::new(dir, &root);
    if let Err(away) = folders.check_present() {
        return Some(Check::from_message("storage", &away.to_string()));
    }
    let root = configured.filter(|root| root.is_dir())?;
    Some(Check { check: "storage", ..disk(root) })
}

/// Whether the storage's bucket can be used. A node that runs is asked, because its credentials may not
/// be those of this process.
pub async fn bucket(url: &BucketUrl, config: &Config, node_state: &NodeState) -> Check {
    let usable = Check::ok("storage", format!("{url} can be used"));
    if matches!(node_state, NodeState::Up(..)) {
        return node_state.problem("storage", Fault::StorageAway).unwrap_or(usable);
    }
    let checked = async {
        let http = bucket_client(config.connectivity.proxy(None).as_ref());
        let buckets = Buckets::new(http.map_err(|error| error.to_string())?, Default::default());
        buckets.check(url).await.map_err(|error| error.to_string())
    };
    checked.await.map_or_else(
        |cause| Check::problem("storage", cause, "correct that, or wait until the bucket is back"),
        |()| usable,
    )
}

fn free_space(dir: &Path, space: &DiskSpace) -> Check {
    let finding = space.describe(dir);
    if space.is_full() {
        Check::problem("disk", finding, MAKE_ROOM)
    } else if space.free < DISK_WARNING {
        Check::warning("disk", finding, MAKE_ROOM)
    } else {
        Check::ok("disk", finding)
    }
}

#[cfg(test)]
mod tests {
    use axep_certs::Role;
    use axep_core::fixture::TestNetwork;

    use super::super::CheckState;
    use super::*;

    #[test]
    fn warns_before_a_certificate_expires() {
        let leaf = TestNetwork::new().member("studio", Role::Leaf);
        let ends = leaf.member().expires;
        let second = Duration::from_secs(1);
        let states = [ends - EXPIRY_WARNING - second, ends - second, ends + second]
            .map(|now| certificate(&leaf, now).state);
        assert_eq!(states, [CheckState::Ok, CheckState::Warning, CheckState::Problem]);
    }

    #[test]
    fn a_clock_is_judged_by_most_hubs_and_by_the_certificate() {
        let leaf = TestNetwork::new().member("studio", Role::Leaf);
        let now = SystemTime::now();
        let judged = |hubs: &[(i64, &str)]| clock(&leaf, now, hubs.to_vec());
        assert_eq!(judged(&[(900_000, "odd"), (20, "a"), (-20, "b")]).state, CheckState::Ok);
        assert_eq!(judged(&[(31_000, "a")]).state, CheckState::Warning);
        let behind = judged(&[(-400_000, "a")]);
        assert_eq!(
            (behind.state, &*behind.finding),
            (CheckState::Problem, "it is 400 s behind the clock of a")
        );
        assert_eq!(judged(&[]).state, CheckState::Unknown);
        assert_eq!(clock(&leaf, SystemTime::UNIX_EPOCH, Vec::new()).state, CheckState::Problem);
    }

    #[test]
    fn reports_a_full_or_unwritable_disk() {
        let dir = tempfile::tempdir().unwrap();
        let state = |free, total| free_space(dir.path(), &DiskSpace { free, total }).state;
        assert_eq!(
            state(1 << 20, 12 << 20),
            CheckState::Warning,
            "a small disk is not always full"
        );
        let states = [2 << 30, 100 << 20, 1 << 20].map(|free| state(free, 100 << 30));
        assert_eq!(states, [CheckState::Ok, CheckState::Warning, CheckState::Problem]);
        assert!(disk(&dir.path().join("gone")).finding.contains("cannot write"));
    }
}
