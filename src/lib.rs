//! A private content network.

pub mod object;
