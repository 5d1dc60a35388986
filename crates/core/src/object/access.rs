//! Who may have an object's files now. Every seeder, download and route asks [`Access::check`].

use std::collections::BTreeSet;
use std::sync::Arc;

use super::{AllowedReaders, Axoid, MAX_COLLECTIONS, ObjectKey, Record, Terms, format_rfc3339};
use crate::document::Licence;

/// What the signed documents that a node knows say about the files of one version.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Access {
    /// The object.
    pub key: ObjectKey,
    /// The first version that has these files.
    pub version: u32,
    /// The precedence of the newest record that this is based on.
    pub as_of: u64,
    /// The members that may see them, or `None` if all may.
    pub readers: Option<AllowedReaders>,
    /// The terms in force.
    pub terms: Terms,
    /// Whether the authority has taken the object down.
    pub is_taken_down: bool,
}

/// Why somebody may not have an object's files.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Denial {
    /// The authority has taken the object down.
    #[error("the authority has taken it down")]
    TakenDown,
    /// The publisher has withdrawn it.
    #[error("its publisher has withdrawn it")]
    Withdrawn,
    /// It is restricted to others.
    #[error("it is for other members")]
    NotNamed,
    /// It expired at this time.
    #[error("it expired at {}", format_rfc3339(*.0))]
    Expired(i64),
    /// It needs a licence, and there is none that counts.
    #[error("it needs a licence")]
    Unlicensed,
    /// It is under embargo until this time.
    #[error("it is under embargo until {}", format_rfc3339(*.0))]
    Embargoed(i64),
}

impl Access {
    /// The access that one record gives, if no later one is known.
    pub fn of(record: &Record) -> Self {
        Self {
            key: record.key(),
            version: record.version,
            as_of: record.precedence(),
            readers: record.readers(),
            terms: record.terms.clone(),
            is_taken_down: false,
        }
    }

    /// Why nobody at all may have the files, if that is so.
    pub fn removal(&self) -> Option<Denial> {
        if self.is_taken_down {
            Some(Denial::TakenDown)
        } else {
            (self.as_of % 2 == 1).then_some(Denial::Withdrawn)
        }
    }

    /// Whether `member`, or an outsider, may have the files at the time `now`. The `licences` must
    /// have been verified, and must not be revoked.
    pub fn check<'a>(
        &self,
        member: Option<&str>,
        licences: impl IntoIterator<Item = &'a Licence>,
        now: i64,
    ) -> Result<(), Denial> {
        let Terms { licensed, not_before, expires, .. } = self.terms;
        if let Some(denial) = self.removal() {
            return Err(denial);
        }
        if member == Some(&self.key.member) {
            return Ok(());
        }
        if let Some(readers) = &self.readers
            && !member.is_some_and(|member| readers.contains(member))
        {
            return Err(Denial::NotNamed);
        }
        if let Some(expires) = expires.filter(|expires| *expires <= now) {
            return Err(Denial::Expired(expires));
        }
        if member.is_some_and(|member| self.is_supplier(member)) {
            return Ok(());
        }
        let counts = |licence: &&Licence| {
            member == Some(&licence.member)
                && self.is_covered_by(licence)
                && !licence.has_ended(now)
        };
        let is_early = licences.into_iter().filter(counts).map(|licence| licence.early).max();
        if licensed && is_early.is_none() {
            return Err(Denial::Unlicensed);
        }
        match not_before {
            Some(date) if now < date && is_early != Some(true) => Err(Denial::Embargoed(date)),
            _ => Ok(()),
        }
    }

    /// Whether a licence is for this version, or for all versions of a collection around it.
    pub fn is_covered_by(&self, licence: &Licence) -> bool {
        let is_for_collection =
            licence.last_version.is_none() && self.terms.collections.contains(&licence.axoid);
        let is_for_version = licence.axoid == self.key.axoid && licence.covers(self.version);
        licence.publisher == self.key.member && (is_for_version || is_for_collection)
    }

    /// The objects whose licences can cover it.
    pub fn licensable_objects(&self) -> impl Iterator<Item = Axoid> {
        [self.key.axoid]
            .into_iter()
            .chain(self.terms.collections.iter().copied().take(MAX_COLLECTIONS))
    }

    /// Whether this is the publisher or one of its distributors.
    pub fn is_supplier(&self, member: &str) -> bool {
        member == self.key.member || self.terms.distributors.contains(member)
    }

    /// Whether licensees must not learn of each other.
    pub fn hides_licensees(&self) -> bool {
        self.terms.licensed && !self.terms.shared
    }

    /// Whether two members may be peers, given that both may have the files.
    pub fn may_meet(&self, one: &str, other: &str) -> bool {
        !self.hides_licensees() || self.is_supplier(one) || self.is_supplier(other)
    }

    /// The members that may learn that `member` is in the swarm, or `None` if all may.
    pub fn listed_for(&self, member: &str) -> Option<AllowedReaders> {
        if !self.hides_licensees() || self.is_supplier(member) {
            return self.readers.clone();
        }
        let mut names = BTreeSet::from([self.key.member.clone(), member.to_owned()]);
        names.extend(self.terms.distributors.iter().cloned());
        Some(Arc::new(names))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::object::{Axoid, Digest};

    fn access(terms: Terms) -> Access {
        let record = Record::new("studio", Axoid::derived("studio", "film"), 0);
        Access { version: 2, terms, ..Access::of(&record) }
    }

    fn licence() -> Licence {
        Licence {
            publisher: "studio".into(),
            axoid: Axoid::derived("studio", "film"),
            member: "buyer".into(),
            grant: None,
            issued_ms: 0,
            until: Some(50),
            last_version: Some(2),
            early: false,
            title: None,
            tag: Digest::of(b""),
        }
    }

    #[test]
    fn a_licence_counts_only_for_its_holder_object_versions_and_time() {
        let film = access(Terms { licensed: true, ..Terms::default() });
        assert_eq!(film.check(Some("buyer"), [&licence()], 49), Ok(()));
        for (member, licence, now) in [
            (Some("rival"), licence(), 0),
            (None, licence(), 0),
            (Some("buyer"), licence(), 50),
            (Some("buyer"), Licence { last_version: Some(1), ..licence() }, 0),
            (Some("buyer"), Licence { axoid: Axoid::random(), ..licence() }, 0),
            (Some("buyer"), Licence { publisher: "buyer".into(), ..licence() }, 0),
        ] {
            assert_eq!(film.check(member, [&licence], now), Err(Denial::Unlicensed), "{licence:?}");
        }
    }

    #[test]
    fn dates_hold_for_all_but_the_publisher_and_removal_even_for_that() {
        let distributors = ["depot".to_owned()].into();
        let terms =
            Terms { not_before: Some(10), expires: Some(20), distributors, ..Terms::default() };
        let film = access(terms);
        let at = |member, now| film.check(member, [&licence()], now);
        for member in [Some("buyer"), None] {
            let expected = [Err(Denial::Embargoed(10)), Ok(()), Err(Denial::Expired(20))];
            assert_eq!([9, 10, 20].map(|now| at(member, now)), expected);
        }
        assert_eq!([9, 20].map(|now| at(Some("depot"), now).is_ok()), [true, false]);
        assert_eq!([9, 20].map(|now| at(Some("studio"), now).is_ok()), [true, true]);
        let early = Licence { early: true, ..licence() };
        assert_eq!(film.check(Some("buyer"), [&licence(), &early], 9), Ok(()));

        let withdrawn = Access { as_of: 5, ..film.clone() };
        assert_eq!(withdrawn.check(Some("studio"), [], 10), Err(Denial::Withdrawn));
        let taken_down = Access { is_taken_down: true, ..film };
        assert_eq!(taken_down.check(Some("depot"), [], 10), Err(Denial::TakenDown));
    }

    #[test]
    fn licensees_meet_only_suppliers_unless_they_share() {
        let distributors = ["depot".to_owned()].into();
        let terms = Terms { licensed: true, distributors, ..Terms::default() };
        let film = access(terms.clone());
        assert!(film.may_meet("buyer", "depot") && !film.may_meet("buyer", "other"));
        assert_eq!(
            Vec::from_iter(&*film.listed_for("buyer").unwrap()),
            ["buyer", "depot", "studio"]
        );
        assert_eq!(film.listed_for("depot"), None);
        let shared = access(Terms { shared: true, ..terms });
        assert!(shared.may_meet("buyer", "other") && shared.listed_for("buyer").is_none());
    }
}
