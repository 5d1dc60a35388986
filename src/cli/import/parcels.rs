//! A catalogue in parcels, each of which is read while the one before is dealt with.

use axep_catalog::{Catalog, CatalogError, Entry, Item, Place, Row};
use axep_core::object::Axoid;
use axep_core::tasks::blocking;
use serde::{Deserialize, Serialize};

use crate::node::Error;

/// Entries and bytes to a request, which is one transaction.
const MAX_ENTRIES: usize = 2000;
const MAX_BYTES: usize = 4 << 20;

/// Files take their time, and wait in the node's staging folder until their parcel is done.
const MAX_FILES: usize = 100;

#[derive(Default, Serialize, Deserialize)]
pub struct Parcel {
    pub rows: Vec<Row>,
    /// The place of each row, and whether it says which object it is.
    pub places: Vec<(Place, bool)>,
    /// Each with its identifier.
    pub deletions: Vec<(Place, String, Axoid)>,
    /// Each with its reason, and whether it is known which object it is about.
    pub refusals: Vec<(Place, String, bool)>,
    pub progress: (u64, u64),
}

impl Parcel {
    /// Takes in the next, which has no refusals.
    pub fn append(&mut self, next: Self) {
        self.rows.extend(next.rows);
        self.places.extend(next.places);
        self.deletions.extend(next.deletions);
        self.progress = next.progress;
    }

    /// None at the end.
    fn read(catalog: &mut Catalog) -> Result<Option<Self>, CatalogError> {
        let (mut parcel, mut entries, mut bytes, mut files) = (Self::default(), 0, 0, 0);
        while entries < MAX_ENTRIES
            && bytes < MAX_BYTES
            && files < MAX_FILES
            && let Some((Entry { place, item }, object)) = catalog.next_entry()?
        {
            entries += 1;
            match item {
                Item::Row(row) => {
                    let values = row.metadata.iter().flat_map(|(_, values)| values);
                    bytes += values.map(|value| value.len() + 4).sum::<usize>();
                    files += usize::from(row.path.is_some());
                    parcel.places.push((place, row.is_identified()));
                    parcel.rows.push(row);
                }
                Item::Deletion(id) => {
                    parcel.deletions.extend(object.map(|axoid| (place, id, axoid)))
                }
                Item::Refusal { reason, .. } => {
                    parcel.refusals.push((place, reason, object.is_some()))
                }
            }
        }
        parcel.progress = catalog.progress();
        Ok((entries > 0).then_some(parcel))
    }
}

/// Has `take` deal with each parcel, and gives the catalogue back at its end.
pub async fn each<E: From<Error>>(
    catalog: Catalog,
    mut take: impl AsyncFnMut(Parcel) -> Result<(), E>,
) -> Result<Catalog, E> {
    let read = |mut catalog: Catalog| {
        blocking(move || Ok::<_, Error>((Parcel::read(&mut catalog)?, catalog)))
    };
    let mut next = read(catalog).await;
    loop {
        match next? {
            (None, catalog) => return Ok(catalog),
            (Some(parcel), catalog) => {
                let reading = async { Ok(read(catalog).await) };
                (next, ()) = tokio::try_join!(reading, take(parcel))?;
            }
        }
    }
}
