//! From the inbox into the library.

use super::objects::the_one;
use super::search::Found;
use super::{Error, Hit, Node, Source};
use crate::store::Shelf;

impl Node {
    /// Takes the newest version of an object in the inbox into the library, as it was signed.
    pub async fn load(&self, id: &str, from: Option<&str>) -> Result<Hit, Error> {
        let (pattern, store) = (id.parse()?, &self.0.store);
        let missing = || {
            Error::not_found(format!(
                "the inbox has no object {id}: fetch it with `axep get` first"
            ))
        };
        let key = the_one(&pattern, store.objects(Shelf::Inbox, from, &pattern).await?)?
            .ok_or_else(missing)?;
        let signed = store.versions(Shelf::Inbox, &key).await?.pop().ok_or_else(missing)?;
        store.shelve(Shelf::Library, &signed, None).await?;
        Ok(Hit::new(Found::here(signed, Source::Library)))
    }
}
