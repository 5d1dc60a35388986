//! What the statements on a database have revealed about its health.

use tokio::sync::watch;

use crate::error::StoreError;

/// The lasting problems of a database, each with its cause.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct DatabaseHealth {
    /// The first damage that was found.
    pub damage: Option<String>,
    /// Why a write has failed for lack of space.
    pub out_of_space: Option<String>,
}

/// Collects the problems that a database's connections run into. Clones share them.
#[derive(Clone, Default)]
pub struct HealthRecorder(pub watch::Sender<DatabaseHealth>);

impl HealthRecorder {
    /// Records `error` if it is a sign of damage or of a full disk.
    pub fn observe(&self, error: &StoreError) {
        match error {
            StoreError::Damaged(cause) => self.set(|health| &mut health.damage, cause),
            StoreError::Sql(cause) if error.is_out_of_space() => self.out_of_space(cause),
            _ => {}
        }
    }

    pub fn out_of_space(&self, cause: impl ToString) {
        self.set(|health| &mut health.out_of_space, cause);
    }

    fn set(&self, field: fn(&mut DatabaseHealth) -> &mut Option<String>, cause: impl ToString) {
        self.0.send_if_modified(|health| {
            let is_new = field(health).is_none();
            field(health).get_or_insert_with(|| cause.to_string());
            is_new
        });
    }
}
