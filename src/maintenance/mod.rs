//! Looking after a home: backup and restore, moving its database or its content, verifying that, diagnosing
//! problems, and reading and archiving the audit log.

mod archive;
mod audit;
mod audit_export;
mod backup;
mod bucket_move;
mod database_monitor;
mod database_move;
pub mod doctor;
mod storage_move;
mod storage_use;
mod verify;

pub use archive::Archiver;
pub use audit::read_audit_log;
pub use audit_export::{AuditCheck, export_audit_log, verify_audit_export};
pub use backup::Backup;
pub use database_monitor::DatabaseMonitor;
pub use database_move::Moved;
pub use storage_move::MovedStorage;
pub use storage_use::{StorageUse, StoredContent, measure_storage};
pub use verify::{Flaw, IntegrityCheck, Verified};
