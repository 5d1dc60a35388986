//! The list of the objects that the authority has taken down.

use axep_core::document::Takedown;
use axep_core::object::{Axoid, format_rfc3339};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Licensing;

/// An object that the authority has taken down.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct TakenDown {
    /// The object.
    pub axoid: Axoid,
    /// The member that had published it.
    pub publisher: String,
    /// When it was taken down, in RFC 3339.
    pub time: String,
    /// Why, if the authority has said so.
    pub reason: String,
}

impl From<Takedown> for TakenDown {
    fn from(Takedown { publisher, axoid, time, reason }: Takedown) -> Self {
        Self { axoid, publisher, time: format_rfc3339(time), reason }
    }
}

impl Licensing {
    /// All takedowns, oldest first.
    pub fn takedowns(&self) -> Vec<TakenDown> {
        let mut all = self.overlay.bulletins().takedowns();
        all.sort_by_key(|takedown| takedown.time);
        all.into_iter().map(TakenDown::from).collect()
    }
}
