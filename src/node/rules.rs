//! Rules at work on a node.

use super::{Error, Node};

#[derive(Default)]
pub(super) struct Rulebook {}

impl Node {
    pub(super) async fn start_rules(&self) -> Result<(), Error> {
        Ok(())
    }
}
