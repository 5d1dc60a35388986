//! What each SOAP operation does, in terms of the node.

use std::path::{Path, PathBuf};
use std::time::Duration;

use axep_bittorrent::discovery::{is_link, is_torrent_path, read_torrent};
use axep_core::object::AxoidPattern;
use axep_core::query::Query;
use axep_core::query::xml_tree::Element;
use axep_core::tasks::blocking;

use super::Value;
use crate::api::auth::{Publisher, Reader};
use crate::api::json::Json;
use crate::api::routes::{publishing, transfers};
use crate::downloads::Get;
use crate::error::Error;
use crate::node::Node;
use crate::publishing::Draft;
use crate::search::{Search, Source};
use crate::transfers::{Adjustment, Transfer, TransferState};

/// The text of a child, unless it is missing or empty.
fn optional_text<'a>(parent: &'a Element, name: &str) -> Option<&'a str> {
    let child = parent.children.iter().find(|child| child.is(name))?;
    Some(child.text.trim()).filter(|text| !text.is_empty())
}

fn required_text<'a>(request: &'a Element, name: &str) -> Result<&'a str, Error> {
    optional_text(request, name)
        .ok_or_else(|| Error::usage(format!("{} needs {name}", request.name)))
}

pub async fn perform(node: Reader, name: &str, request: &Element) -> Result<Value, Error> {
    let select = async |scope| select(&node, request, scope).await;
    Ok(match name {
        "getVersion" => Value::text(format!("axep {}", node.status().release)),
        "getPublishedObjectList" => list(&node, Scope::Published).await?,
        "getDownloadingObjectList" => list(&node, Scope::Downloads).await?,
        "getStatus" => state(&select(Scope::All).await?),
        "getDownloadStatus" => download_status(select(Scope::Downloads).await?),
        "getPublicationStatus" => publication_status(select(Scope::Published).await?),
        "getDownloadedObjectURL" => {
            let Transfer { name, path, .. } = select(Scope::Downloads).await?;
            let url = path.and_then(|path| url::Url::from_file_path(path).ok());
            let early =
                || Error::conflict(format!("{name:?} has not arrived: see getDownloadStatus"));
            Value::text(url.ok_or_else(early)?)
        }
        _ => change(node.require(Some(name))?, name, request).await.map(|()| Value::text(true))?,
    })
}

async fn change(node: Publisher, name: &str, request: &Element) -> Result<(), Error> {
    let download =
        async |node, id: &str| transfers::download(node, Json(Get::new(id))).await.map(drop);
    match name {
        "publishObject" => publish(node, request).await,
        "downloadObject" => download(node, required_text(request, "torrentFile")?).await,
        "downloadObjectURL" => download(node, required_text(request, "torrentURL")?).await,
        "downloadObject1" => {
            let id = axoid_of(&node, required_text(request, "axoidfn")?).await?;
            download(node, &id).await
        }
        "controlDownloadingObject" => {
            let paused = Some(match &*required_text(request, "startstop")?.to_ascii_lowercase() {
                "start" | "true" | "1" => false,
                "stop" | "false" | "0" => true,
                _ => return Err(Error::usage("startstop is start or stop, or true or false")),
            });
            let id = select(&node, request, Scope::Downloads).await?.id;
            node.adjust(&id, Adjustment { paused, ..Adjustment::default() }).await.map(drop)
        }
        "removePublishedObject" => {
            let axoid = select(&node, request, Scope::Published).await?.axoid;
            node.unpublish(&axoid.map(|id| id.to_string()).unwrap_or_default(), false)
                .await
                .map(drop)
        }
        "removeDownloadedObject" => {
            node.cancel(&select(&node, request, Scope::Downloads).await?.id, true).await.map(drop)
        }
        _ => Err(Error::usage(format!("there is no operation {name}"))),
    }
}

async fn publish(node: Publisher, request: &Element) -> Result<(), Error> {
    let mut draft =
        Draft { id: Some(required_text(request, "AXOID")?.to_owned()), ..Draft::default() };
    let path = PathBuf::from(required_text(request, "localBitTorrent")?);
    node.check_path(&path).await?;
    let is_torrent = is_torrent_path(&path.to_string_lossy());
    draft.path =
        Some(if is_torrent { blocking(move || content_beside(&path)).await? } else { path });
    publishing::publish(node, Json(draft)).await.map(drop)
}

/// The file or folder that a `.torrent` file describes, which is in the same folder.
fn content_beside(torrent: &Path) -> Result<PathBuf, Error> {
    let file = read_torrent(torrent).map_err(Error::usage)?;
    Ok(torrent.with_file_name(file.metainfo.name()))
}

/// Returns `name` if it is an AXOID, and otherwise the AXOID of the one object with that file name.
async fn axoid_of(node: &Node, name: &str) -> Result<String, Error> {
    if matches!(name.parse(), Ok(AxoidPattern::Whole(_))) {
        return Ok(name.to_owned());
    }
    let name = if is_link(name) { name.strip_suffix(".torrent").unwrap_or(name) } else { name };
    let query = Query::equals("filename", name).to_string();
    let found =
        node.search(Search { sources: vec![Source::Network], ..Search::new(&query) }).await?;
    match &found.hits[..] {
        [one] => Ok(one.axoid.to_string()),
        [] if name.parse::<AxoidPattern>().is_ok() => Ok(name.to_owned()),
        [] => Err(Error::not_found(format!("no object has the AXOID or the file name {name:?}"))),
        _ => Err(Error::conflict(format!("several objects are called {name:?}: give an AXOID"))),
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Scope {
    Published,
    Downloads,
    All,
}

/// The transfer of each object's latest version.
async fn transfers_in(node: &Node, scope: Scope) -> Result<Vec<Transfer>, Error> {
    let me = node.status().name;
    let mut all = node.transfers().await?;
    all.retain(|it| {
        let is_own = it.publisher.as_ref() == Some(&me);
        scope == Scope::All || is_own == (scope == Scope::Published)
    });
    let object =
        |it: &Transfer| (it.axoid, it.publisher.clone(), it.axoid.is_none().then(|| it.id.clone()));
    all.sort_by_cached_key(|it| (object(it), std::cmp::Reverse(it.version)));
    all.dedup_by_key(|it| object(it));
    Ok(all)
}

async fn list(node: &Node, scope: Scope) -> Result<Value, Error> {
    let optional = |text: Option<String>| Value::Text(text.unwrap_or_default());
    let item = |transfer: Transfer| {
        Value::Elements(vec![
            ("AXOID", optional(transfer.axoid.map(|axoid| axoid.to_string()))),
            ("infoHash", optional(transfer.info_hash.map(|hash| hash.to_string()))),
            ("localFileName", Value::Text(transfer.name)),
        ])
    };
    Ok(Value::list("item", transfers_in(node, scope).await?.into_iter().map(item)))
}

/// The one transfer that `selectedMedia` names, with its peers.
async fn select(node: &Node, request: &Element, scope: Scope) -> Result<Transfer, Error> {
    let media = request.children.iter().find(|child| child.is("selectedMedia"));
    let name = media.and_then(|media| {
        let own = Some(media.text.trim()).filter(|text| !text.is_empty());
        optional_text(media, "AXOID").or(optional_text(media, "localFileName")).or(own)
    });
    let name =
        name.ok_or_else(|| Error::usage("give selectedMedia an AXOID or a localFileName"))?;
    let mut all = transfers_in(node, scope).await?;
    all.retain(|it| {
        let is_object = matches!(name.parse(), Ok(AxoidPattern::Whole(id)) if it.axoid == Some(id));
        is_object || it.name == name || it.path.as_deref() == Some(Path::new(name))
    });
    match &all[..] {
        [one] => node.transfer(&one.id, Duration::ZERO).await,
        [] => {
            Err(Error::not_found(format!("{name:?} is not in the list that this operation is for")))
        }
        _ => Err(Error::conflict(format!("{name:?} could mean several objects: give an AXOID"))),
    }
}

fn state(transfer: &Transfer) -> Value {
    Value::text(serde_json::json!(transfer.state).as_str().unwrap_or_default())
}

fn peers(transfer: &Transfer) -> Value {
    Value::list("peer", transfer.peer_list.iter().map(|peer| Value::text(&peer.name)))
}

fn download_status(transfer: Transfer) -> Value {
    let is_whole = matches!(
        transfer.state,
        TransferState::Seeding | TransferState::Done | TransferState::Withdrawn
    );
    let eta = if is_whole { Some(0) } else { transfer.seconds_left };
    Value::Elements(vec![
        ("downloadPercentage", Value::text((transfer.progress * 1000.0).floor() / 10.0)),
        ("downloadedKBytes", Value::text((transfer.progress * transfer.size as f64) as u64 / 1024)),
        ("elapsed", Value::text(transfer.elapsed_s.unwrap_or(0))),
        ("eta", Value::text(eta.map_or(-1, u64::cast_signed))),
        ("numberofSeeds", Value::text(transfer.seeds)),
        ("peersList", peers(&transfer)),
        ("status", state(&transfer)),
    ])
}

fn publication_status(transfer: Transfer) -> Value {
    let segments = transfer.peer_list.iter().map(|peer| {
        let runs =
            peer.pieces.iter().map(|(first, end)| format!("{first}-{}", end.saturating_sub(1)));
        let runs = Value::text(Vec::from_iter(runs).join(","));
        Value::Elements(vec![("peer", Value::text(&peer.name)), ("segments", runs)])
    });
    Value::Elements(vec![
        ("numberOfSeeds", Value::text(transfer.seeds + 1)),
        ("peersList", peers(&transfer)),
        ("segmentsPeers", Value::list("item", segments)),
        ("uploadedKBytes", Value::text(transfer.uploaded_bytes / 1024)),
    ])
}
