//! What it costs to keep a hub's summary current on all others, while it publishes new versions.
//!
//! Real routers and the real summary maintenance run on virtual time, so the byte counts depend
//! neither on the machine nor on the build. They include the adverts that all idle hubs repeat.

use std::collections::{BTreeSet, HashMap};
use std::time::{Duration, Instant};

use axep_certs::Role;
use axep_core::fixture::TestNetwork;
use axep_core::frame::Function;
use axep_core::object::{Axoid, InfoHash, Record};
use axep_proto::Name;
use axep_proto::hub::{IndexUpdate, Leases, MaintenanceAction, SummaryMaintenance, swarm_key};
use axep_proto::log::Log;
use axep_proto::routing::{CertifiedKeyring, Router, RouterAction, SizedFilter};
use axep_proto::summary::Probe;
use axep_proto::summary::keys::term_keys;
use axep_proto::summary::terms::analyse;

use crate::data::tate;

const HUBS: usize = 10;
/// Each hub is linked to this many on either side of it in a ring, which gives the usual six links.
const REACH: usize = 3;
const HOURS: u64 = 8;
const LEASE: Duration = Duration::from_secs(600);
/// Every version has new files. One in this many also has a new title.
const RETITLED: usize = 5;
/// The baseline rebuilds its filter this long after any removal.
const BASELINE_DELAY: Duration = Duration::from_secs(600);

pub fn run() {
    let records = tate_records();
    println!("bytes an hour that each of {HUBS} hubs receives while one publishes for {HOURS} h");
    for step in [10, 1] {
        let catalogue = Catalogue::of(records.iter().step_by(step).cloned().collect());
        let filter = SizedFilter::of(&catalogue.keys());
        let mut network = Network::new();
        network.routers[0].own.replace_filter(filter);
        println!(
            "{} records, {} keys, a summary of {} bytes",
            catalogue.records.len(),
            catalogue.uses.len(),
            network.routers[0].own.summary().byte_len()
        );
        for per_hour in [0, 6, 60, 600] {
            for is_baseline in [false, true] {
                let policy =
                    if is_baseline { "ten minutes after a removal" } else { "by stale share" };
                let Traffic { adverts, summaries, rebuilds } =
                    publish(catalogue.clone(), per_hour, is_baseline);
                let each = |bytes: u64| bytes / HOURS / (HUBS as u64 - 1);
                println!(
                    "  {per_hour:3} versions an hour, {policy:27}: {:8} in all, {:8} in adverts, {:8} \
                     in whole summaries, {rebuilds:2} rebuilds",
                    each(adverts + summaries),
                    each(adverts),
                    each(summaries)
                );
            }
        }
    }
}

fn tate_records() -> Vec<Record> {
    let table = tate();
    let mut reader = csv::Reader::from_reader(&table[..]);
    let fields = reader.headers().unwrap().clone();
    let record = |row: csv::StringRecord| {
        let mut record = Record::new("hub0", Axoid::derived("hub0", &row[0]), 0);
        for (field, cell) in fields.iter().zip(&row).filter(|(_, cell)| !cell.is_empty()) {
            record.metadata.add_cell(field, cell).unwrap();
        }
        record
    };
    reader.records().map(|row| record(row.unwrap())).collect()
}

/// The records of a hub that seeds each of them, in place of its index and its tracker.
#[derive(Clone)]
struct Catalogue {
    records: Vec<Record>,
    /// How often each key occurs in them.
    uses: HashMap<u64, u32>,
}

fn keys_of(record: &Record) -> Vec<u64> {
    let content = format!("{} {}", record.axoid, record.version);
    let mut keys = vec![swarm_key(&InfoHash::of(content.as_bytes()))];
    analyse(record, |term| term_keys(term, |key| keys.push(key)));
    keys
}

impl Catalogue {
    fn of(records: Vec<Record>) -> Self {
        let mut uses = HashMap::new();
        records.iter().flat_map(keys_of).for_each(|key| *uses.entry(key).or_default() += 1);
        Self { records, uses }
    }

    fn keys(&self) -> Vec<u64> {
        self.uses.keys().copied().collect()
    }

    /// Publishes the version with this running number, and returns its keys.
    fn publish(&mut self, number: usize) -> Vec<u64> {
        // A prime stride spreads the versions over the catalogue.
        let at = number * 7919 % self.records.len();
        let record = &mut self.records[at];
        for key in keys_of(record) {
            let uses = self.uses.remove(&key).unwrap() - 1;
            self.uses.extend((uses > 0).then_some((key, uses)));
        }
        record.version += 1;
        if number.is_multiple_of(RETITLED) {
            let title = format!("{}, state {number}", record.metadata.first("title").unwrap_or(""));
            record.metadata.remove("title");
            record.metadata.add("title", &title).unwrap();
        }
        let keys = keys_of(record);
        keys.iter().for_each(|key| *self.uses.entry(*key).or_default() += 1);
        keys
    }
}

/// The bytes that the hubs other than the publisher have received, with frame headers.
#[derive(Default)]
struct Traffic {
    adverts: u64,
    summaries: u64,
    rebuilds: u64,
}

struct Network {
    names: Vec<Name>,
    routers: Vec<Router>,
    now: Instant,
    traffic: Traffic,
}

impl Network {
    fn new() -> Self {
        let authority = TestNetwork::new();
        let names = Vec::from_iter((0..HUBS).map(|hub| Name::from(format!("hub{hub}"))));
        let now = Instant::now();
        let start = |(hub, name): (usize, &Name)| {
            let keyring = Box::new(CertifiedKeyring::new(authority.member(name, Role::Hub)));
            // Real numbers are microseconds since 1970, and take as many bytes.
            let mut router = Router::new(keyring, 1 << 50, LEASE, hub as u64);
            router.set_address(&format!("{name}.example.org:4444"));
            for other in (1..=REACH).flat_map(|step| [hub + step, hub + HUBS - step]) {
                router.link_up(now, &names[other % HUBS]);
            }
            router
        };
        let routers = names.iter().enumerate().map(start).collect();
        Self { names, routers, now, traffic: Traffic::default() }
    }

    /// Lets a second pass, and delivers frames in the order in which they are sent.
    fn advance(&mut self) {
        self.now += Duration::from_secs(1);
        self.routers.iter_mut().for_each(|router| router.tick(self.now));
        loop {
            let mut in_flight = Vec::new();
            for (from, router) in self.routers.iter_mut().enumerate() {
                in_flight.extend(std::iter::from_fn(|| router.poll()).map(|action| (from, action)));
            }
            if in_flight.is_empty() {
                return;
            }
            for (from, action) in in_flight {
                let RouterAction::Send { to, frame } = action else { continue };
                let to = self.names.iter().position(|name| *name == to).unwrap();
                let bytes = if to == 0 { 0 } else { frame.wire_len() as u64 };
                match frame.function {
                    Function::ADVERT => self.traffic.adverts += bytes,
                    _ => self.traffic.summaries += bytes,
                }
                let router = &mut self.routers[to];
                if let Some(job) = router.handle_frame(self.now, &self.names[from], frame).unwrap()
                {
                    router.handle_summary_job(self.now, job.run()).unwrap();
                }
            }
        }
    }
}

fn publish(mut catalogue: Catalogue, per_hour: u64, is_baseline: bool) -> Traffic {
    /// The seconds in which all hubs get the first summary, and at the end the last one.
    const SETTLING: u64 = 60;
    let mut network = Network::new();
    let mut maintenance = SummaryMaintenance::new(network.now);
    let leases = Leases::new(LEASE, 1);
    let mut log = Log::default();
    log.position.seq = catalogue.records.len() as u64;
    let mut published = 0;
    let mut first_removal = None;
    for second in 0..SETTLING * 2 + HOURS * 3600 {
        if second == SETTLING {
            network.traffic = Traffic::default();
        }
        let remaining = catalogue.records.len() as u64;
        let mut update = IndexUpdate { remaining, ..IndexUpdate::default() };
        if published < second.saturating_sub(SETTLING).min(HOURS * 3600) * per_hour / 3600 {
            published += 1;
            update.keys = catalogue.publish(published as usize);
            update.removed = 1;
            log.position.seq += 1;
            first_removal.get_or_insert(network.now);
        }
        update.is_rebuilt = is_baseline
            && second < SETTLING + HOURS * 3600
            && first_removal.take_if(|first| network.now > *first + BASELINE_DELAY).is_some();
        maintenance.start_round(&leases, &network.names[0], log);
        while let Some(action) = maintenance.poll(network.now, &mut network.routers[0]) {
            match action {
                MaintenanceAction::UpdateIndex => {
                    maintenance.handle_index_update(std::mem::take(&mut update))
                }
                MaintenanceAction::ReadFields => maintenance.handle_fields(BTreeSet::new()),
                MaintenanceAction::BuildFilter => {
                    maintenance.handle_filter(SizedFilter::of(&catalogue.keys()))
                }
                MaintenanceAction::AddServiceKeys => network.traffic.rebuilds += 1,
            }
        }
        network.advance();
    }
    assert_eq!(published, per_hour * HOURS);
    let digest = network.routers[0].own.summary().digest();
    for router in &network.routers[1..] {
        let copy = router.map().hubs[&network.names[0]].current_summary();
        assert_eq!(copy.map(|copy| copy.digest()), Some(digest));
    }
    let found = |key: &u64| network.routers[1].may_match(&network.names[0], &Probe::key(*key));
    assert!(catalogue.uses.keys().all(found));
    network.traffic
}
