//! Pinning and unpinning objects by what an operator types.

use axep_core::object::AxoidPattern;

use super::service::Downloader;
use crate::error::Error;
use crate::search::single_match;
use crate::transfers::Pin;

impl Downloader {
    pub async fn pin(&self, id: &str, from: Option<&str>) -> Result<Pin, Error> {
        let key = self.search.resolve(id, from).await?.0.signed.record.key();
        Ok(self.transfers.set_pinned(key, true).await?)
    }

    /// It needs no hub, and the object may have been withdrawn.
    pub async fn unpin(&self, id: &str, from: Option<&str>) -> Result<Pin, Error> {
        let pattern: AxoidPattern = id.parse()?;
        let (low, high) = pattern.bounds();
        let mut keys = Vec::from_iter(self.transfers.pins().await?.iter().map(Pin::object));
        keys.retain(|key| {
            (low..=high).contains(&key.axoid) && from.is_none_or(|from| key.member == from)
        });
        let key = single_match(&pattern, keys)?;
        let key = key.ok_or_else(|| {
            Error::not_found(format!("no object {id} is pinned: `axep pin` lists those that are"))
        })?;
        Ok(self.transfers.set_pinned(key, false).await?)
    }
}
