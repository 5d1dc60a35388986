//! Collections: an album or a season is an object, and each of its parts names it in a field.

use std::collections::BTreeSet;

use super::{Axoid, Metadata, Record};

/// The field that has the AXOID of a part's collection.
pub const PART_OF: &str = "part_of";

/// The field that has a part's position in its collection.
pub const PART_NUMBER: &str = "part_number";

/// The field in which the publisher's node lists all collections around a part, such as the season and
/// the series. One query thus finds the parts at any depth.
pub const IN_COLLECTION: &str = "in_collection";

/// The most collections around one part.
pub const MAX_COLLECTIONS: usize = 16;

impl Metadata {
    /// The values of a field that are AXOIDs in their full form.
    pub fn axoids(&self, field: &str) -> impl Iterator<Item = Axoid> {
        let parse = |text: &String| text.parse().ok().filter(|it: &Axoid| it.to_string() == *text);
        self.get(field).iter().filter_map(parse)
    }
}

impl Record {
    /// Sets the collections around this part. A licence for any of them then covers it.
    pub fn set_collections(&mut self, collections: BTreeSet<Axoid>) {
        if self.metadata.axoids(IN_COLLECTION).next().is_some() || !collections.is_empty() {
            self.metadata.remove(IN_COLLECTION);
        }
        collections.iter().for_each(|axoid| self.metadata.push(IN_COLLECTION, axoid.to_string()));
        self.terms.collections = if self.terms.licensed { collections } else { BTreeSet::new() };
    }
}
