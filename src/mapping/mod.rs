//! Mapping tables.
