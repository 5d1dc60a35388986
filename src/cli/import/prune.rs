//! `--prune`: withdraws the objects that are no longer in a catalogue, unless that looks unintended.

use axep_catalog::Catalog;
use axep_core::object::Axoid;

use super::sender::Sender;
use crate::api::Client;
use crate::error::Error;
use crate::publishing::Catalogued;

/// Returns the reason if pruning is skipped. `catalog` must have been read to its end.
pub async fn prune(
    sender: &mut Sender<'_>,
    catalog: &mut Catalog,
) -> Result<Option<String>, Error> {
    if catalog.interpretation().is_partial {
        return Ok(Some("this is only a part of the catalogue".into()));
    }
    if let Some(place) = sender.report.unidentified {
        return Ok(Some(format!("{place} was refused and could be any object; fix it first")));
    }
    let name = match &sender.report.catalogue {
        Some(name) if sender.report.accepted() > 0 => name.clone(),
        _ => return Ok(Some("no row was imported, which looks like a mistake".into())),
    };
    sender.bar.set_message("looking for removed objects");
    let node = sender.node;
    // Two mistakes would withdraw most of a catalogue: importing a small file of corrections, and
    // importing entirely different rows from the same path, for example after forgetting `--map`.
    let is_all_new = sender.report.added == sender.report.accepted() && !sender.is_named();
    if sender.has_other_name || is_all_new {
        let mut all = 0;
        let mut gone = 0;
        let count = async |objects: usize, missing: Vec<Axoid>| {
            all += objects;
            gone += missing.len();
            Ok(())
        };
        each_page(node, &name, catalog, count).await?;
        let (is_doubtful, doubt) = if is_all_new {
            (gone > 0, "it has no row in common with the catalogue that it replaces")
        } else {
            (gone * 2 > all, "its rows belong to a catalogue from another file")
        };
        if is_doubtful {
            return Ok(Some(format!(
                "{doubt}, which would lose {gone} of its {all} objects; if that is intended, use \
                 --catalogue {name:?}"
            )));
        }
    }
    let withdraw = async |_, missing: Vec<Axoid>| {
        if missing.is_empty() { Ok(()) } else { sender.withdraw(missing).await }
    };
    each_page(node, &name, catalog, withdraw).await.map(|()| None)
}

/// Calls `handle` for each page of the node's catalogue, with the page's size and those of its
/// objects that `catalog` lacks.
async fn each_page(
    node: &Client,
    name: &str,
    catalog: &mut Catalog,
    mut handle: impl AsyncFnMut(usize, Vec<Axoid>) -> Result<(), Error>,
) -> Result<(), Error> {
    let mut next = Some(0);
    while let Some(after) = next {
        let query = [("catalogue", name), ("after", &after.to_string())];
        let page: Catalogued = node.get(&["imports"], &query).await?;
        let mut missing = Vec::new();
        for object in &page.objects {
            if !catalog.contains(*object)? {
                missing.push(*object);
            }
        }
        handle(page.objects.len(), missing).await?;
        next = page.next;
    }
    Ok(())
}
