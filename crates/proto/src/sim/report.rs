//! The result of a simulation.

/// What a run showed. Each count of faults should be 0.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Report {
    /// Searches that were judged.
    pub searches: u64,
    /// Those that said that they were incomplete.
    pub incomplete: u64,
    /// Hits that those searches had to have.
    pub hits_due: u64,
    /// Fault: searches that were called complete and lacked a record.
    pub falsely_complete: u64,
    /// Fault: searches that lacked a record on a hub within reach, once broken links were noticed.
    pub missed_reachable: u64,
    /// Searches that lacked one while dead links still seemed alive, or before the adverts had
    /// crossed a link that had just joined two parts of the mesh. They said so.
    pub missed_before_notice: u64,
    /// Fault: searches that returned a record which was withdrawn, or restricted to others.
    pub stale: u64,
    /// Fault: searches that returned a record whose lease had expired.
    pub expired: u64,
    /// Fault: retractions that their publisher did not have after recovery.
    pub forgotten: u64,
    /// Records that publishers took back after a restore or a rollback, or signed to end a conflict.
    pub recovered: u64,
    /// Objects that had been changed on two branches of a log.
    pub conflicts: u64,
    /// Searches that were judged by a change made during a crash, a partition or a rollback.
    pub judged_during_faults: u64,
    /// Fault: searches that were incomplete in a network without faults.
    pub needlessly_incomplete: u64,
    /// Fault: times that the mesh was split, or a publisher was not on two hubs, after recovery.
    pub unrepaired: u64,
    /// The mean number of a hub's links to hubs, at the end.
    pub mean_links: f64,
    /// The most such links that any hub was seen to have.
    pub most_links: usize,
    /// Requests and responses for a search that one hub can answer.
    pub messages_per_search: f64,
    /// The requests alone of flooding that search over the same links.
    pub messages_per_flood: f64,
    /// Bytes of adverts and summaries sent to one hub while the network starts.
    pub start_bytes_per_hub: u64,
    /// The same for each record that is published or withdrawn later.
    pub change_bytes_per_hub: u64,
    /// Bytes of other hubs' summaries that one hub holds.
    pub summary_bytes_per_hub: u64,
}

impl Report {
    /// The sum of all counts that should be 0.
    pub fn faults(&self) -> u64 {
        self.falsely_complete
            + self.missed_reachable
            + self.stale
            + self.expired
            + self.forgotten
            + self.needlessly_incomplete
            + self.unrepaired
    }
}
