//! Signed records, in the table `records`.
//!
//! A row's `precedence` is twice its version, plus one for a withdrawal. `current` is 1 on an
//! object's newest record in a collection, unless that is a withdrawal or is kept only as a
//! retraction. Only current records are searchable. One that stops being current is *retired*: it
//! is listed in the table `retired` until the search index has dropped it.

pub mod access;
pub mod changes;
pub mod library;
pub(super) mod logs;
pub mod read;
mod recovery;
mod retractions;
mod revocation;
pub mod signers;
pub mod swarm_access;
pub mod write;

use axep_core::object::Axoid;

use super::allocate_ids;
use crate::error::StoreError;
use crate::sql::{Sql, Transaction};

/// One of the three sets of records on a node. The column `shelf` stores the discriminant.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Collection {
    /// AXDBOUT: what this member has published and, on a hub, what its leaves have.
    Published = 0,
    /// AXDBIN: what has been downloaded and verified.
    Inbox = 1,
    /// AXDB: the member's own library.
    Library = 2,
}

/// Appends the condition that a record belongs to one of these objects.
pub(crate) fn push_objects(sql: &mut Sql, collection: Collection, member: &str, axoids: &[Axoid]) {
    sql.push("shelf = ").push_bind(collection as i64).push(" AND axoid IN ");
    sql.push_list(axoids.iter().map(|axoid| axoid.to_bytes()));
    // The concatenation keeps the planner from scanning the member's whole log.
    sql.push(" AND member || '' = ").push_bind(member);
}

/// Queues the records that meet `condition` for removal from the search index.
///
/// If there are any, this uses up a record id. An index that has dropped them is then ahead of
/// every earlier state of the database, and so notices when such a state is restored.
pub(crate) async fn retire(tx: &mut Transaction, mut condition: Sql) -> Result<(), StoreError> {
    let insert = "INSERT INTO retired (record, shelf) SELECT id, shelf FROM records WHERE ";
    condition.text.to_mut().insert_str(0, insert);
    if condition.execute(&mut *tx).await? > 0 {
        allocate_ids(tx, "last_record", 1).await?;
    }
    Ok(())
}
