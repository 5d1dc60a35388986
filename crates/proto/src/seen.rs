//! The ids of recent messages, so that none is handled twice and a response finds its way back.

use hashlink::LinkedHashMap;

use crate::Name;

/// This covers half a minute at a thousand messages a second, which is longer than the default
/// timeout of any request.
const CAPACITY: usize = 32_768;

/// Recent message ids, each with the link that it came from.
#[derive(Default)]
pub struct SeenCache(LinkedHashMap<u64, Name>);

impl SeenCache {
    /// Remembers a message, and returns whether it is new.
    pub fn insert(&mut self, id: u64, from: &Name) -> bool {
        if self.0.contains_key(&id) {
            return false;
        }
        if self.0.len() == CAPACITY {
            self.0.pop_front();
        }
        self.0.insert(id, from.clone());
        true
    }

    /// Where a message came from.
    pub fn source(&self, id: u64) -> Option<&Name> {
        self.0.get(&id)
    }
}
