//! Remembers which version of an object was last copied to each destination.

use std::path::Path;

use axep_bittorrent::swarm::{Metainfo, NameRules};
use axep_core::object::{Digest, ObjectKey, unix_time};
use axep_store::{LedgerChange, LedgerEntry, LedgerKey, StoreError};
use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::transfers::{DownloadOrigin, Transfers};

/// It has the whole info dictionary, because the version itself may be pruned.
#[derive(Serialize, Deserialize)]
struct LastExport {
    id: String,
    publisher: String,
    info: Bytes,
}

impl LedgerEntry for LastExport {
    const KIND: &str = "export";

    fn key(&self) -> LedgerKey {
        let id = self.id.clone();
        let member = self.publisher.clone();
        LedgerKey { id, member, axoid: None, is_pending: false, time: unix_time() }
    }
}

fn export_id(object: &ObjectKey, out: &Path) -> String {
    let out = std::path::PathBuf::from_iter(out.components());
    format!("{} {}", object.axoid.uuid(), Digest::of(out.as_os_str().as_encoded_bytes()))
}

impl Transfers {
    /// The versions that may have put files into `out`: the last that was copied there, and for copies
    /// from before that was noted, the nearest that are held.
    pub(in crate::transfers) async fn exported_versions(
        &self,
        origin: &DownloadOrigin,
        out: &Path,
        names: NameRules,
    ) -> Result<Vec<Metainfo>, StoreError> {
        let Some((signed, _)) = origin.object() else { return Ok(Vec::new()) };
        let id = export_id(&signed.record.key(), out);
        Ok(match self.store.ledger_entry::<LastExport>(&id, &signed.record.member).await? {
            Some(last) => Vec::from_iter(Metainfo::from_stored(last.info)),
            None => self
                .other_versions(origin)
                .await?
                .iter()
                .flat_map(|it| it.metainfo.with_names(names))
                .collect(),
        })
    }

    /// Notes that a folder has been copied to `out` whole.
    pub(in crate::transfers) async fn note_export(
        &self,
        origin: &DownloadOrigin,
        metainfo: &Metainfo,
        out: &Path,
    ) -> Result<(), StoreError> {
        let Some((signed, _)) = origin.object() else { return Ok(()) };
        let mut change = LedgerChange::default();
        change.put(&LastExport {
            id: export_id(&signed.record.key(), out),
            publisher: signed.record.member.clone(),
            info: metainfo.to_stored(),
        });
        self.store.change_ledger(&change).await
    }
}
