//! Scheduled selections.
