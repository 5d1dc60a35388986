//! Restricted objects, which only the members that their record names may see, and the features that
//! a record requires of a node.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::{Record, RecordError, Terms};

/// What a record can list in `requires`. A node that does not know such a feature rejects the record,
/// and so cannot give its files to the wrong member.
pub mod feature {
    /// It is restricted to named members.
    pub const RESTRICTED: &str = "to";
    /// Its files need a licence.
    pub const LICENSED: &str = "licensed";
    /// Its files have an embargo or an expiry.
    pub const DATES: &str = "dates";
    /// All that this release knows.
    pub const ALL: [&str; 3] = [RESTRICTED, LICENSED, DATES];
}

/// The most members that one record may name.
pub const MAX_READERS: usize = 1000;

/// The members that may see a restricted object, including its publisher.
pub type AllowedReaders = Arc<BTreeSet<String>>;

impl Record {
    /// Restricts the record to these members and its publisher. An empty set removes the
    /// restriction.
    pub fn restrict(&mut self, to: BTreeSet<String>) {
        self.to = to;
        self.update_requires();
    }

    /// Sets who may have the files, and when.
    pub fn set_terms(&mut self, terms: Terms) {
        self.terms = terms;
        self.update_requires();
    }

    fn update_requires(&mut self) {
        let needed = self.needed_features().map(str::to_owned);
        self.requires = needed.chain(self.unknown_features()).collect();
    }

    /// Any node can act on a withdrawal, whatever its terms.
    fn needed_features(&self) -> impl Iterator<Item = &'static str> + use<> {
        let Terms { licensed, not_before, expires, .. } = self.terms;
        let features = [
            (feature::RESTRICTED, !self.to.is_empty()),
            (feature::LICENSED, licensed && !self.withdrawn),
            (feature::DATES, not_before.or(expires).is_some() && !self.withdrawn),
        ];
        features.into_iter().filter(|(_, is_needed)| *is_needed).map(|(name, _)| name)
    }

    /// Whether `member` may see this record.
    pub fn is_visible_to(&self, member: &str) -> bool {
        self.to.is_empty() || self.member == member || self.to.contains(member)
    }

    /// The members that may see this record, or `None` if all may.
    pub fn readers(&self) -> Option<AllowedReaders> {
        let all = self.to.iter().chain([&self.member]).cloned();
        (!self.to.is_empty()).then(|| Arc::new(all.collect()))
    }

    /// Whether this record may take the object from somebody who had an earlier version. That is
    /// so for a withdrawal, and for a later version that requires any feature, as a restricted one
    /// does.
    pub fn is_retraction(&self) -> bool {
        self.withdrawn || self.version > 1 && !self.requires.is_empty()
    }

    /// The features that this record requires and this release lacks.
    pub fn unknown_features(&self) -> Vec<String> {
        self.requires
            .iter()
            .filter(|name| !feature::ALL.contains(&name.as_str()))
            .cloned()
            .collect()
    }

    /// Rejects a record that requires an unknown feature, or whose restriction is inconsistent.
    pub(super) fn check_restrictions(&self) -> Result<(), RecordError> {
        let unknown = self.unknown_features();
        if !unknown.is_empty() {
            return Err(RecordError::TooNew(unknown));
        }
        let is_public = self.open || self.content.as_ref().is_some_and(|c| c.outside.is_some());
        let needed = BTreeSet::from_iter(self.needed_features());
        let mut names = self.to.iter().chain(&self.terms.distributors);
        let cause = if needed != self.requires.iter().map(String::as_str).collect() {
            format!("its audience and its terms require exactly the features {needed:?}")
        } else if is_public && self.terms.licensed {
            "it needs a licence, but is also open to outsiders".to_owned()
        } else if is_public && !self.to.is_empty() {
            "it is restricted to named members, but is also open to outsiders".to_owned()
        } else if self.to.len().max(self.terms.distributors.len()) > MAX_READERS {
            format!("it names more than {MAX_READERS} members")
        } else if let Err(error) = names.try_for_each(|name| axep_certs::check_name(name)) {
            format!("it has an invalid member name: {error}")
        } else {
            return Ok(());
        };
        Err(RecordError::Malformed(cause))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::object::Axoid;

    #[test]
    fn a_restricted_record_that_could_leak_to_old_nodes_or_outsiders_is_malformed() {
        let mut valid = Record::new("studio", Axoid::random(), 0);
        valid.restrict(["buyer".to_owned()].into());
        assert!(valid.check_restrictions().is_ok() && valid.requires == ["to"]);
        assert_eq!(
            ["studio", "buyer", "rival"].map(|name| valid.is_visible_to(name)),
            [true, true, false]
        );
        for invalid in [
            Record { requires: Vec::new(), ..valid.clone() },
            Record { to: BTreeSet::new(), ..valid.clone() },
            Record { open: true, ..valid.clone() },
            Record { terms: Terms { licensed: true, ..Terms::default() }, ..valid.clone() },
            Record { terms: Terms { expires: Some(9), ..Terms::default() }, ..valid.clone() },
            Record { to: ["a,b".to_owned()].into(), ..valid.clone() },
            Record { to: (0..=MAX_READERS).map(|n| n.to_string()).collect(), ..valid.clone() },
        ] {
            assert!(
                matches!(invalid.check_restrictions(), Err(RecordError::Malformed(_))),
                "{invalid:?}"
            );
        }
    }
}
