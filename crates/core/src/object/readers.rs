//! Restricted objects, which only the members that their record names may see.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::{Record, RecordError};

/// The feature that a restricted record lists in `requires`. A node that does not know it rejects
/// the record, and so cannot show it to everybody.
const FEATURE: &str = "to";

/// The most members that one record may name.
pub const MAX_READERS: usize = 1000;

/// The members that may see a restricted object, including its publisher.
pub type AllowedReaders = Arc<BTreeSet<String>>;

impl Record {
    /// Restricts the record to these members and its publisher. An empty set removes the
    /// restriction.
    pub fn restrict(&mut self, to: BTreeSet<String>) {
        self.requires.retain(|feature| feature != FEATURE);
        self.requires.extend((!to.is_empty()).then(|| FEATURE.to_owned()));
        self.to = to;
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
        self.requires.iter().filter(|feature| *feature != FEATURE).cloned().collect()
    }

    /// Rejects a record that requires an unknown feature, or whose restriction is inconsistent.
    pub(super) fn check_restrictions(&self) -> Result<(), RecordError> {
        let unknown = self.unknown_features();
        if !unknown.is_empty() {
            return Err(RecordError::TooNew(unknown));
        }
        let is_public = self.open || self.content.as_ref().is_some_and(|c| c.outside.is_some());
        let cause = if self.to.is_empty() != self.requires.is_empty() {
            format!("it has to require {FEATURE:?} if and only if it names members")
        } else if is_public && !self.to.is_empty() {
            "it is restricted to named members, but is also open to outsiders".to_owned()
        } else if self.to.len() > MAX_READERS {
            format!("it names more than {MAX_READERS} members")
        } else if let Err(error) = self.to.iter().try_for_each(|name| axep_certs::check_name(name))
        {
            format!("it is restricted to an invalid member name: {error}")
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
