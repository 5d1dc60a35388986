//! Looking after a home: backup and restore, moving its database, verifying its content, diagnosing
//! problems and reading the audit log.

mod audit;
mod backup;
mod database_move;
pub mod doctor;
mod verify;

pub use audit::read_audit_log;
pub use backup::Backup;
pub use database_move::Moved;
pub use verify::{Flaw, IntegrityCheck, Verified};
