//! Carries out the actions of a publisher's [`Recovery`](crate::recovery::Recovery).

use std::collections::HashMap;

use axep_core::object::Axoid;

use super::publisher::{PublisherDisk, SimPublisher};
use super::record::{HUB_PUBLISHERS, LogEntry, axoid_of, object_number};
use super::transport::SimHub;
use super::world::{SimNode, World};
use crate::messages::LogCopy;
use crate::recovery::{
    CheckResult, OwnObject, Reconciler, Recovery, RecoveryAction, Renumbering, Resolution,
};

fn own_objects(disk: &PublisherDisk, number: usize) -> HashMap<Axoid, OwnObject> {
    let mut objects = HashMap::<_, OwnObject>::new();
    for entry in &disk.stored.entries {
        let object = objects.entry(axoid_of(entry.object)).or_default();
        object.records.insert(entry.precedence, entry.to_signed(number));
        object.reconciled = disk.reconciled.get(&entry.object).copied().unwrap_or_default();
    }
    objects
}

impl World {
    /// The result of an action reaches the publisher, if that is still in the same run.
    pub fn recover(&mut self, number: usize, run: u64, action: RecoveryAction) {
        if self.publisher(number).running.as_ref().is_none_or(|running| running.run != run) {
            return;
        }
        let is_done = match action {
            RecoveryAction::Check { .. } => self.check_copies(number),
            RecoveryAction::Merge(copy) => self.merge_copy(number, &copy),
            RecoveryAction::Renumber(plan) => self.renumber(number, plan),
        };
        if is_done.is_none() {
            let now = self.now;
            self.with_recovery(number, |recovery| recovery.handle_failure(now));
        }
        self.drive_publisher(number);
    }

    /// A hub tells a publisher that the network seems to be ahead of it.
    pub fn notify(&mut self, hub: usize, number: usize) {
        let is_linked = self.publishers.get(&number).is_some_and(|it| it.is_linked_to(hub));
        if is_linked || self.publishers.contains_key(&number) && number == HUB_PUBLISHERS + hub {
            let now = self.now;
            self.with_recovery(number, |recovery| _ = recovery.request_check(now));
            self.drive_publisher(number);
        }
    }

    fn with_recovery(&mut self, number: usize, work: impl FnOnce(&mut Recovery)) -> Option<()> {
        self.publisher(number).running.as_mut().map(|running| work(&mut running.recovery))
    }

    fn can_ask(&self, number: usize, hub: usize) -> bool {
        self.has_entry_hub(number) && self.can_reach(SimNode::Publisher(number), hub)
    }

    fn has_entry_hub(&self, number: usize) -> bool {
        number >= HUB_PUBLISHERS || self.publishers[&number].has_link()
    }

    fn check_copies(&mut self, number: usize) -> Option<()> {
        if !self.has_entry_hub(number) {
            return None;
        }
        let own = &self.publishers[&number].disk.stored;
        let mut result = CheckResult { copies: Vec::new(), is_complete: true, own: own.log };
        for (hub, SimHub { name, store, .. }) in self.hubs.iter().enumerate() {
            let Some(stored) = store.logs.get(&number) else { continue };
            if !self.can_ask(number, hub) {
                result.is_complete = false;
            } else if number != HUB_PUBLISHERS + hub {
                let copy = LogCopy { hub: Some(name.clone()), ..LogCopy::of(stored.log, None) };
                let end = own.entry_up_to(copy.last).map(LogEntry::position);
                let is_prefix = copy.ends_at(end.unwrap_or_default());
                result.copies.push((copy, is_prefix));
            }
        }
        let now = self.now;
        self.with_recovery(number, |recovery| recovery.handle_copies(now, result))
    }

    fn merge_copy(&mut self, number: usize, copy: &LogCopy) -> Option<()> {
        let hub = SimHub::number(copy.hub.as_ref()?);
        let theirs =
            self.hubs[hub].store.logs.get(&number).filter(|_| self.can_ask(number, hub))?;
        let disk = &self.publishers[&number].disk;
        let is_shared = |entry: &&LogEntry| {
            disk.stored.entry_up_to(entry.seq).map(LogEntry::position) == Some(entry.position())
        };
        let end = disk.stored.entry_up_to(copy.last).map(LogEntry::position).unwrap_or_default();
        let mut common = match copy.whole {
            0 => disk.acknowledged.min(copy.last),
            _ => theirs.entries.iter().take_while(is_shared).last().map_or(0, |entry| entry.seq),
        };
        let mut ours = own_objects(disk, number);
        let mut reconciler = Reconciler::default();
        let page = theirs.records().map(|entry| entry.to_signed(number)).collect();
        let missing = reconciler.add_page(page, &mut ours);
        let mut records = Vec::from_iter(missing.into_iter().map(|signed| signed.record));
        let conflicts = reconciler.conflicts();
        for axoid in &conflicts {
            let object = ours.get_mut(axoid)?;
            let Resolution { history, merged, reconciled } = reconciler.resolve(*axoid, object)?;
            records.extend(history.into_iter().map(|signed| signed.record).chain(merged));
            object.reconciled = reconciled;
        }
        if !(records.is_empty() && conflicts.is_empty()) {
            self.recovered += records.len() as u64;
            self.conflicts += conflicts.len() as u64;
            self.with_recovery(number, Recovery::handle_missing_record);
            self.append_own(
                number,
                records.iter().map(|it| LogEntry::from_record(0, it)).collect(),
            );
            let reconciled =
                ours.iter().map(|(axoid, own)| (object_number(*axoid), own.reconciled));
            self.publisher(number).disk.reconciled = reconciled.collect();
        } else if copy.whole == 0 && copy.ends_at(end) {
            common = copy.last;
        }
        self.with_recovery(number, |recovery| recovery.handle_merged(common))
    }

    fn renumber(&mut self, number: usize, plan: Renumbering) -> Option<()> {
        let now_ms = 1_000_000 + (self.now - self.began).as_millis() as u64;
        let SimPublisher { disk, .. } = self.publisher(number);
        disk.is_restored = false;
        let head = disk.stored.log.position.seq;
        let keep_through = plan.keep_through.min(head.saturating_sub(1)).min(disk.acknowledged);
        if let Some(first) = disk.stored.entries_after(keep_through).first() {
            let first_seq = plan.first_seq(head, now_ms);
            let offset = first_seq - first.seq;
            let moved = disk.stored.entries.iter_mut().filter(|entry| entry.seq > keep_through);
            moved.for_each(|entry| entry.seq += offset);
            disk.stored.log.position.seq += offset;
            disk.acknowledged = first_seq - 1;
            self.share_with_host(number);
        }
        self.with_recovery(number, Recovery::handle_renumbered)
    }
}
