//! Merges the records that hubs hold of a publisher into that publisher's own.
//!
//! Mostly they are simply later. If the node has also changed an object since the fork, neither
//! side knew of the other, and the object gets one more record that is no wider than either.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use axep_core::cbor;
use axep_core::object::{Axoid, Record, SignedRecord};

/// What a publisher has of one of its objects.
#[derive(Clone, Debug, Default)]
pub struct OwnObject {
    /// Its records, by precedence.
    pub records: BTreeMap<u64, SignedRecord>,
    /// The highest precedence that a recovery has taken into account. What the publisher has signed
    /// since then is meant to replace those records.
    pub reconciled: u64,
}

impl OwnObject {
    /// Whether this very record is among them.
    pub fn has(&self, signed: &SignedRecord) -> bool {
        let own = self.records.get(&signed.record.precedence());
        own.is_some_and(|own| own.sealed.body == signed.sealed.body)
    }

    /// Whether a record that is not among them was signed without knowing the newest, or the other
    /// way round.
    fn conflicts_with(&self, theirs: &Record) -> bool {
        let Some(newest) = self.records.values().next_back() else { return false };
        let newest = &newest.record;
        // A higher version cannot have been meant to undo a retraction that was made after it.
        let predates_retraction = newest.is_retraction() && theirs.published < newest.published;
        theirs.precedence() > self.reconciled
            && (theirs.precedence() <= newest.precedence() || predates_retraction)
    }
}

/// How a conflict ends.
#[derive(Debug)]
pub struct Resolution {
    /// The other side's records, to be appended as history.
    pub history: Vec<SignedRecord>,
    /// The record to sign and append after them, if the highest one is not right already.
    pub merged: Option<Record>,
    /// The new value of [`OwnObject::reconciled`].
    pub reconciled: u64,
}

/// Works through the records of one hub's copy.
#[derive(Default)]
pub struct Reconciler {
    /// The other side's records of each object that is in conflict, by precedence.
    conflicts: BTreeMap<Axoid, BTreeMap<u64, SignedRecord>>,
}

impl Reconciler {
    /// Takes a page of records, and returns those to append at once. `ours` needs to have every
    /// object of the page that the publisher has, and is updated.
    pub fn add_page(
        &mut self,
        mut page: Vec<SignedRecord>,
        ours: &mut HashMap<Axoid, OwnObject>,
    ) -> Vec<SignedRecord> {
        page.sort_by_key(|signed| signed.record.precedence());
        let mut missing = Vec::new();
        for signed in page {
            let axoid = signed.record.axoid;
            let precedence = signed.record.precedence();
            let object = ours.entry(axoid).or_default();
            if object.has(&signed) {
                continue;
            }
            if self.conflicts.contains_key(&axoid) || object.conflicts_with(&signed.record) {
                self.conflicts.entry(axoid).or_default().insert(precedence, signed);
            } else if !object.records.contains_key(&precedence) {
                object.reconciled = object.reconciled.max(precedence);
                object.records.insert(precedence, signed.clone());
                missing.push(signed);
            }
        }
        missing
    }

    /// The objects that wait for [`Reconciler::resolve`], once all pages have been added.
    pub fn conflicts(&self) -> Vec<Axoid> {
        self.conflicts.keys().copied().collect()
    }

    /// Ends the conflict of one object.
    pub fn resolve(&mut self, axoid: Axoid, ours: &OwnObject) -> Option<Resolution> {
        let theirs = self.conflicts.remove(&axoid)?;
        let (reconciled, their_newest) = theirs.last_key_value()?;
        let reconciled = ours.reconciled.max(*reconciled);
        let merged = merge(&ours.records.values().next_back()?.record, &their_newest.record);
        let mut history = Vec::from_iter(theirs.into_values());
        history.retain(|signed| !ours.records.contains_key(&signed.record.precedence()));
        Some(Resolution { history, merged, reconciled })
    }
}

/// The record that outranks two concurrent ones, unless one of them serves as that. It is the same
/// whichever side computes it, so two running copies of a home agree.
fn merge(a: &Record, b: &Record) -> Option<Record> {
    let to = common_readers(a, b);
    let terms = a.terms.intersection(&b.terms);
    let published = a.published.max(b.published);
    let highest = if a.precedence() >= b.precedence() { a } else { b };
    if a.withdrawn || b.withdrawn {
        // A later version inherits the readers of the withdrawal, so those matter too.
        if highest.withdrawn
            && highest.to == to
            && highest.terms == terms
            && (a.precedence() != b.precedence() || a.to == b.to && a.terms == b.terms)
        {
            return None;
        }
        let version = highest.version.saturating_add(highest.withdrawn.into());
        let mut withdrawal = Record { version, terms, ..highest.withdrawal(published) };
        withdrawal.restrict(to);
        return Some(withdrawal);
    }
    // An open record cannot be restricted, because outsiders know its torrent.
    let preference = |record: &&Record| {
        let can_be_restricted = to.is_empty() || !record.to.is_empty();
        let can_be_licensed = !terms.licensed || record.terms.licensed;
        (can_be_restricted, can_be_licensed, record.published, cbor::encode(record))
    };
    let base = std::cmp::max_by_key(a, b, preference);
    if a.precedence() != b.precedence() && base == highest && base.to == to && base.terms == terms {
        return None;
    }
    let version = highest.version.saturating_add(1);
    let mut merged = Record { version, published, terms, ..base.clone() };
    merged.restrict(to);
    Some(merged)
}

/// The `to` of a record for those who may see both of these.
fn common_readers(a: &Record, b: &Record) -> BTreeSet<String> {
    if a.to.is_empty() || b.to.is_empty() {
        return &a.to | &b.to;
    }
    let common = &a.to & &b.to;
    // An empty list would mean all members.
    if common.is_empty() { [a.member.clone()].into() } else { common }
}

#[cfg(test)]
mod tests {
    use axep_certs::Certificate;
    use axep_core::object::SealedRecord;

    use super::*;

    fn film() -> Axoid {
        Axoid::derived("studio", "film")
    }

    /// A version for the members whose names are the letters of `to`.
    fn version(version: u32, published: i64, to: &str) -> Record {
        let mut record = Record { version, ..Record::new("studio", film(), published) };
        record.restrict(to.chars().map(String::from).collect());
        record
    }

    fn signed(record: &Record) -> SignedRecord {
        let signer = Certificate::from_der(Vec::new());
        let sealed = SealedRecord { body: cbor::encode(record), signature: "".into(), signer };
        SignedRecord { record: record.clone(), sealed }
    }

    fn object(records: &[Record]) -> OwnObject {
        let records = records.iter().map(|record| (record.precedence(), signed(record)));
        OwnObject { records: records.collect(), reconciled: 0 }
    }

    /// Merges `theirs` into `ours`, and returns the newest record.
    fn reconcile(ours: &mut OwnObject, theirs: &[Record]) -> Record {
        let mut reconciler = Reconciler::default();
        let mut all = [(film(), ours.clone())].into();
        reconciler.add_page(theirs.iter().map(signed).collect(), &mut all);
        *ours = all.remove(&film()).unwrap();
        if let Some(Resolution { history, merged, reconciled }) = reconciler.resolve(film(), ours) {
            let new = history.into_iter().chain(merged.as_ref().map(signed));
            ours.records.extend(new.map(|signed| (signed.record.precedence(), signed)));
            ours.reconciled = reconciled;
        }
        ours.records.values().next_back().unwrap().record.clone()
    }

    #[test]
    fn later_records_are_taken_as_they_are_in_whatever_order_they_come() {
        let [first, narrowed, widened] =
            [version(1, 1, "ab"), version(2, 2, "a"), version(3, 3, "")];
        let mut ours = object(std::slice::from_ref(&first));
        assert_eq!(reconcile(&mut ours, &[widened.clone(), first]), widened);
        assert_eq!(reconcile(&mut ours, &[narrowed]), widened);
        assert_eq!(ours.records.len(), 3);
    }

    #[test]
    fn of_concurrent_changes_the_narrower_wins_on_either_side() {
        let first = version(1, 1, "abc");
        let open = Record { open: true, ..version(2, 9, "") };
        for (one, other, readers, is_withdrawn) in [
            (vec![version(2, 2, "ab")], vec![version(2, 3, "bc")], vec!["b"], false),
            (vec![version(2, 2, "a")], vec![version(2, 3, "c")], vec!["studio"], false),
            (
                vec![version(2, 2, "a")],
                vec![version(2, 3, ""), version(3, 4, "")],
                vec!["a"],
                false,
            ),
            (vec![version(2, 2, "a")], vec![open], vec!["a"], false),
            (vec![first.withdrawal(5)], vec![version(2, 3, "ab")], vec!["a", "b"], true),
            (
                vec![version(2, 2, "a")],
                vec![version(2, 3, "ab"), version(2, 3, "ab").withdrawal(4)],
                vec!["a"],
                true,
            ),
        ] {
            let merge = |ours: &[Record], theirs: &[Record]| {
                reconcile(&mut object(&[std::slice::from_ref(&first), ours].concat()), theirs)
            };
            let merged = merge(&one, &other);
            assert_eq!(merged, merge(&other, &one));
            assert_eq!(Vec::from_iter(&merged.to), readers);
            assert_eq!((merged.withdrawn, merged.open), (is_withdrawn, false));
            assert!(one.iter().chain(&other).all(|each| each.precedence() < merged.precedence()));
        }
    }

    #[test]
    fn a_conflict_is_resolved_once_so_that_a_later_decision_stands() {
        let theirs = [version(2, 2, "a")];
        let mut ours = object(&[version(1, 1, "ab"), version(2, 3, "ab")]);
        assert_eq!(reconcile(&mut ours, &theirs), version(3, 3, "a"));
        ours.records.insert(8, signed(&version(4, 4, "ab")));
        assert_eq!(reconcile(&mut ours, &theirs), version(4, 4, "ab"));
    }
}
