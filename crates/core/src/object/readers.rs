//! Restricted objects: the members that a record is for.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::{Record, RecordError};

/// What a restricted record `requires`. A node that does not know it refuses the record, and so
/// cannot show it to everybody.
const FEATURE: &str = "to";

/// Members that one record may name.
pub const MAX_READERS: usize = 1000;

/// The members that may have something restricted, its publisher among them.
pub type Readers = Arc<BTreeSet<String>>;

impl Record {
    /// Restricts it to these members and its publisher, or with none lets every member have it.
    pub fn restrict(&mut self, to: BTreeSet<String>) {
        self.requires.retain(|feature| feature != FEATURE);
        self.requires.extend((!to.is_empty()).then(|| FEATURE.to_owned()));
        self.to = to;
    }

    /// Whether `member` may see this record.
    pub fn is_for(&self, member: &str) -> bool {
        self.to.is_empty() || self.member == member || self.to.contains(member)
    }

    /// Those that may, unless that is every member.
    pub fn readers(&self) -> Option<Readers> {
        let all = self.to.iter().chain([&self.member]).cloned();
        (!self.to.is_empty()).then(|| Arc::new(all.collect()))
    }

    /// Refuses a record that means more than this release can tell, or that contradicts itself on
    /// who may have it.
    pub(super) fn check_terms(&self) -> Result<(), RecordError> {
        let unknown: Vec<_> = self.requires.iter().filter(|f| *f != FEATURE).cloned().collect();
        if !unknown.is_empty() {
            return Err(RecordError::TooNew(unknown));
        }
        let is_outside = self.open || self.content.as_ref().is_some_and(|c| c.outside.is_some());
        let flaw = if self.to.is_empty() != self.requires.is_empty() {
            format!("it has to require {FEATURE:?} if and only if it names members")
        } else if is_outside && !self.to.is_empty() {
            "it names members, and is for outsiders too".to_owned()
        } else if self.to.len() > MAX_READERS {
            format!("it names more than {MAX_READERS} members")
        } else if let Err(error) = self.to.iter().try_for_each(|name| axep_certs::check_name(name))
        {
            format!("it is for a member that there cannot be: {error}")
        } else {
            return Ok(());
        };
        Err(RecordError::Malformed(flaw))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::object::Axoid;

    #[test]
    fn a_record_that_an_older_node_or_an_outsider_would_take_for_theirs_is_malformed() {
        let mut sound = Record::new("studio", Axoid::random(), 0);
        sound.restrict(["buyer".to_owned()].into());
        assert!(sound.check_terms().is_ok() && sound.requires == ["to"]);
        assert_eq!(
            ["studio", "buyer", "rival"].map(|name| sound.is_for(name)),
            [true, true, false]
        );
        for flawed in [
            Record { requires: Vec::new(), ..sound.clone() },
            Record { to: BTreeSet::new(), ..sound.clone() },
            Record { open: true, ..sound.clone() },
            Record { to: ["a,b".to_owned()].into(), ..sound.clone() },
            Record { to: (0..=MAX_READERS).map(|n| n.to_string()).collect(), ..sound.clone() },
        ] {
            assert!(matches!(flawed.check_terms(), Err(RecordError::Malformed(_))), "{flawed:?}");
        }
    }
}
