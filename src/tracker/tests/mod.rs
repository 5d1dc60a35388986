//! The open tracker and its client.
