//! `--prune`: withdrawing what a catalogue has had and has no longer, unless there is a doubt.

use axep_catalog::Catalog;
use axep_core::object::Axoid;

use super::sending::Sender;
use crate::api::Client;
use crate::node::{Catalogued, Error};

/// Gives the reason if it holds back. `catalog` has been read to its end.
pub async fn prune(
    sender: &mut Sender<'_>,
    catalog: &mut Catalog,
) -> Result<Option<String>, Error> {
    if catalog.understanding().is_partial {
        return Ok(Some("this is only a part of the catalogue".into()));
    }
    if let Some(place) = sender.summary.unidentified {
        return Ok(Some(format!("{place} is refused and may be any object; mend it")));
    }
    let Some(name) = sender.summary.catalogue.clone().filter(|_| sender.summary.taken() > 0) else {
        return Ok(Some("no row has gone in, which is taken for a mistake".into()));
    };
    sender.bar.set_message("looking for what is gone");
    let node = sender.node;
    // A few corrections in a file of their own are not all that is left of a catalogue, and other
    // rows at the same path are likelier another catalogue, or this one without its --map.
    let is_all_new = sender.summary.added == sender.summary.taken() && !sender.is_named();
    if sender.has_joined || is_all_new {
        let (mut all, mut gone) = (0, 0);
        let count = async |objects: usize, lost: Vec<Axoid>| {
            (all, gone) = (all + objects, gone + lost.len());
            Ok(())
        };
        each_page(node, &name, catalog, count).await?;
        let (is_doubtful, doubt) = match is_all_new {
            true => (gone > 0, "it has no row in common with the catalogue that it stands for"),
            false => (gone * 2 > all, "its rows belong to a catalogue from another file"),
        };
        if is_doubtful {
            return Ok(Some(format!(
                "{doubt}, which would lose {gone} of its {all} objects; if that is meant, give \
                 --catalogue {name:?}"
            )));
        }
    }
    let withdraw = async |_, lost: Vec<Axoid>| match lost.is_empty() {
        true => Ok(()),
        false => sender.withdraw(lost).await,
    };
    each_page(node, &name, catalog, withdraw).await.map(|()| None)
}

/// Calls `take` with the size of each page of the node's catalogue, and with what `catalog` lacks.
async fn each_page(
    node: &Client,
    name: &str,
    catalog: &mut Catalog,
    mut take: impl AsyncFnMut(usize, Vec<Axoid>) -> Result<(), Error>,
) -> Result<(), Error> {
    let mut next = Some(0);
    while let Some(after) = next {
        let query = [("catalogue", name), ("after", &after.to_string())];
        let page: Catalogued = node.get(&["imports"], &query).await?;
        let mut lost = Vec::new();
        for object in &page.objects {
            if !catalog.has(*object)? {
                lost.push(*object);
            }
        }
        take(page.objects.len(), lost).await?;
        next = page.next;
    }
    Ok(())
}
