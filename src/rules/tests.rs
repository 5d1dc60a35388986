//! Rules without a node.
