//! `demo`: a whole network that publishes, searches, downloads, updates, licenses and delivers.
//! Each line reports what was observed.

mod media;
mod testbed;
mod trade;

use std::fs;
use std::path::Path;
use std::time::{Duration, Instant};

use axep_catalog::{Catalog, ImportOptions, Row};
use axep_certs::{Identity, Role};
use axep_core::object::{Axoid, Metadata};
use axep_net::link::LinkError;
use axep_store::FileError;
use media::write_film;
use testbed::{Testbed, until};

use super::daemon;
use super::outcome::{Completion, Failure, Outcome};
use super::output::{Output, counted, note, size};
use crate::downloads::Get;
use crate::error::Error;
use crate::node::Node;
use crate::publishing::Draft;
use crate::search::{Results, Search};
use crate::subscriptions::Follow;
use crate::transfers::Transfer;

const CATALOGUE: &str = include_str!("catalogue.csv");
const NEW_OPENING_FRAMES: u32 = 6;
const QUERY: &str =
    "subject=lighthouse AND date:1990..2004 AND (media=audio OR media=video) AND NOT language=de";

struct Members {
    hubs: [Node; 3],
    studio: Node,
    archive: Node,
    viewer: Node,
    webcache: String,
}

/// Prints each step as it happens, and collects the lines for the JSON result.
struct Narrator<'a> {
    out: &'a mut Output,
    lines: Vec<String>,
}

impl Narrator<'_> {
    fn say(&mut self, step: &str, text: impl Into<String>) -> Result<(), Failure> {
        let line = format!("{step:<10}{}", text.into());
        if !self.out.json {
            self.out.line(&line)?;
            self.out.flush()?;
        }
        self.lines.push(line);
        Ok(())
    }
}

fn expect(holds: bool, what: &str) -> Result<(), Error> {
    if holds { Ok(()) } else { Err(Error::failed(format!("the demo expected that {what}"))) }
}

pub async fn run(keep: bool, out: &mut Output) -> Outcome {
    super::log::start_logging("error", Default::default());
    let mut interrupted = std::pin::pin!(daemon::interruption()?);
    let mut testbed = Testbed::new()?;
    let outcome = tokio::select! {
        outcome = run_steps(&mut testbed, out) => outcome,
        () = &mut interrupted => Err(Error::failed("the demo was interrupted").into()),
    };
    if keep && outcome.is_ok() {
        note(
            "The network runs until Ctrl-C. Each of these links signs in to a member's web UI once:",
        );
        for name in ["north", "viewer"] {
            note(format!("  {name:<7}{}", testbed.sign_in_link(name)?));
        }
        note("Or try in another terminal:");
        note(format!("  axep --home {} search 'subject=sea'", testbed.path("viewer").display()));
        interrupted.await;
    }
    testbed.shut_down().await;
    outcome
}

async fn run_steps(testbed: &mut Testbed, out: &mut Output) -> Outcome {
    let start = Instant::now();
    let mut narrator = Narrator { out, lines: Vec::new() };
    let members = start_network(testbed, &mut narrator).await?;
    let film = publish(testbed, &members, &mut narrator).await?;
    search(testbed, &members, &mut narrator).await?;
    download(testbed, &members, film, &mut narrator).await?;
    update(testbed, &members, film, &mut narrator).await?;
    trade::license(testbed, &members, &mut narrator).await?;
    trade::deliver(testbed, &members, &mut narrator).await?;
    reject_outsider(testbed, &members, &mut narrator).await?;
    let seconds = start.elapsed().as_secs_f64();
    narrator.say("Done", format!("Every step worked, in {seconds:.1} s."))?;
    let report = serde_json::json!({ "steps": narrator.lines, "seconds": seconds });
    out.result(&report, |_| Ok(())).map(|_| Completion::Complete)
}

async fn start_network(
    testbed: &mut Testbed,
    narrator: &mut Narrator<'_>,
) -> Result<Members, Failure> {
    let (north, webcache) = testbed.create_network("north", "films").await?;
    let east = testbed.add(&north, "east", Role::Hub, &[]).await?;
    let south = testbed.add(&north, "south", Role::Hub, &[]).await?;
    let on = |a: &Node, b: &Node| [format!("hubs={},{}", a.status().listen, b.status().listen)];
    let studio = testbed.add(&north, "studio", Role::Leaf, &on(&north, &east)).await?;
    let archive = testbed.add(&north, "archive", Role::Leaf, &on(&east, &south)).await?;
    let viewer = testbed.add(&north, "viewer", Role::Consumer, &[]).await?;
    let all = [&north, &east, &south, &studio, &archive, &viewer];
    let linked =
        |node: &&Node| node.status().hubs.len() == 2 && node.status().current_summaries != Some(1);
    until("every node had two hubs", async || Ok(all.iter().all(linked).then_some(()))).await?;

    narrator.say("Network", "north created \"films\", and each member joined by an invitation.")?;
    narrator.say("", format!("The hubs found each other through the WebCache at {webcache}."))?;
    let links = all.map(|node| {
        let status = node.status();
        format!("{} {} links to {}", status.role, status.name, status.hubs.join(" and "))
    });
    let (hubs, others) = links.split_at(3);
    for (hub, other) in hubs.iter().zip(others) {
        narrator.say("", format!("  {hub:<37} {other}"))?;
    }
    Ok(Members { hubs: [north, east, south], studio, archive, viewer, webcache })
}

/// Gives each row a poster, or its file if it is a picture or a sound.
fn add_media(testbed: &Testbed, rows: &mut [Row]) -> Result<(), Error> {
    for (scene, row) in rows.iter_mut().enumerate() {
        let picture = testbed.path(&format!("picture-{scene}.jpg"));
        let kind = row.metadata.first("media");
        media::write_picture(&picture, scene, if kind == Some("image") { 960 } else { 360 })?;
        if kind == Some("audio") {
            media::write_sound(row.path.insert(testbed.path("fog-signals.wav")))?;
        }
        *(if kind == Some("image") { &mut row.path } else { &mut row.thumbnail }) = Some(picture);
    }
    Ok(())
}

async fn publish(
    testbed: &Testbed,
    members: &Members,
    narrator: &mut Narrator<'_>,
) -> Result<Axoid, Failure> {
    let sheet = testbed.path("catalogue.csv");
    let film = testbed.path("beacon.y4m");
    fs::write(&sheet, CATALOGUE).map_err(FileError::on("write", &sheet))?;
    let mut rows = Catalog::rows(&sheet, ImportOptions::default(), usize::MAX)?;
    add_media(testbed, &mut rows)?;
    let imported = members.studio.import(rows).await?;
    write_film(&film, 0)?;
    let mut metadata = Metadata::default();
    for (field, value) in
        [("title", "The Beacon"), ("subject", "lighthouse"), ("date", "2004"), ("media", "video")]
    {
        metadata.add(field, value).map_err(Error::failed)?;
    }
    let published = members
        .studio
        .publish(Draft {
            path: Some(film),
            metadata,
            thumbnail: Some(testbed.path("picture-2.jpg")),
            ..Draft::default()
        })
        .await?;
    let crate::overlay::Delivery::Indexed { hubs } = &published.delivery else {
        return Err(Error::failed(format!(
            "no hub accepted the demo's records: {:?}",
            published.delivery
        ))
        .into());
    };
    let records = counted(imported.added, "record");
    let bytes = size(published.size.unwrap_or(0));
    narrator.say(
        "Publish",
        format!("studio imported {records} and published \"The Beacon\" ({bytes})."),
    )?;
    narrator
        .say("", format!("They are signed, and held under a lease by {}.", hubs.join(" and ")))?;
    Ok(published.axoid)
}

async fn search(
    testbed: &Testbed,
    members: &Members,
    narrator: &mut Narrator<'_>,
) -> Result<(), Failure> {
    let settled = |results: &Results| {
        results.complete && results.hits.len() == 3 && !results.skipped_hubs.is_empty()
    };
    let ask = async || Ok(Some(members.viewer.search(Search::new(QUERY)).await?).filter(settled));
    let results = until("a search found three records and skipped a hub", ask).await?;
    let (first, second) = QUERY.split_once(" AND (").unwrap_or((QUERY, ""));
    narrator.say("Search", format!("viewer: {first}"))?;
    narrator.say("", format!("        AND ({second}"))?;
    for hit in &results.hits {
        let field = |name| hit.metadata.first(name).unwrap_or_default();
        narrator.say(
            "",
            format!(
                "  {:<22} {}  {:<5}  signed by {}, with a thumbnail",
                field("title"),
                field("date"),
                field("media"),
                hit.publisher
            ),
        )?;
    }
    for hit in &results.hits {
        let saved =
            members.viewer.preview(&hit.axoid.to_string(), None, &testbed.path("previews")).await?;
        expect(saved.thumbnail.is_some(), "every hit has a thumbnail")?;
    }
    let asked = results.answered_hubs.join(" and ");
    let skipped = results.skipped_hubs.join(" and ");
    narrator
        .say("", format!("Searched {asked}. Skipped {skipped}, whose Bloom filter shows no match."))
}

/// Waits for a download, and checks it against the original.
async fn finished(node: &Node, id: &str, original: &Path) -> Result<Transfer, Error> {
    let ended = async || {
        Ok(Some(node.transfer(id, Duration::from_secs(1)).await?).filter(|t| t.state.has_ended()))
    };
    let transfer = until("a download had ended", ended).await?;
    let path = transfer
        .path
        .as_ref()
        .ok_or_else(|| Error::failed(transfer.error.clone().unwrap_or_default()))?;
    let read = |path: &Path| fs::read(path).map_err(FileError::on("read", path));
    expect(read(path)? == read(original)?, "the copy is the same as the original")?;
    Ok(transfer)
}

fn shares(transfer: &Transfer) -> String {
    let each =
        transfer.sources.iter().map(|(member, bytes)| format!("{} from {member}", size(*bytes)));
    each.collect::<Vec<_>>().join(" and ")
}

async fn download(
    testbed: &Testbed,
    members: &Members,
    film: Axoid,
    narrator: &mut Narrator<'_>,
) -> Result<(), Failure> {
    let original = testbed.path("beacon.y4m");
    let started = members.archive.get(Get::new(film)).await?;
    let first = finished(&members.archive, &started.id, &original).await?;
    narrator
        .say("Download", format!("archive downloaded {}, and now seeds it too.", shares(&first)))?;
    let started = members.viewer.get(Get::new(film)).await?;
    let second = finished(&members.viewer, &started.id, &original).await?;
    expect(second.sources.len() == 2, "both sources take part")?;
    narrator.say("", format!("viewer downloaded {} in parallel.", shares(&second)))?;
    narrator
        .say("", "Every piece was verified, and the whole file checked against the signed record.")
}

async fn update(
    testbed: &Testbed,
    members: &Members,
    film: Axoid,
    narrator: &mut Narrator<'_>,
) -> Result<(), Failure> {
    let original = testbed.path("beacon.y4m");
    members.viewer.follow(Follow { download: true, ..Follow::new(film) }).await?;
    write_film(&original, NEW_OPENING_FRAMES)?;
    let draft =
        Draft { id: Some(film.to_string()), path: Some(original.clone()), ..Draft::default() };
    let version = members.studio.publish(draft).await?.version;
    let start = Instant::now();
    let news =
        until("the viewer heard of version 2", async || Ok(members.viewer.news(1).await?.pop()))
            .await?;
    expect(news.version == Some(2) && version == 2, "the news is of version 2")?;
    let waited = start.elapsed().as_millis();
    narrator.say(
        "Update",
        format!(
            "studio published version {version}. viewer read it in the RSS feed {waited} ms later,"
        ),
    )?;
    let transfer = until("the viewer started to download version 2", async || {
        let all = members.viewer.transfers().await?;
        Ok(all.into_iter().find(|transfer| transfer.version == Some(version)))
    })
    .await?;
    let transfer = finished(&members.viewer, &transfer.id, &original).await?;
    expect(transfer.reused_bytes > transfer.downloaded_bytes, "most of version 1 is reused")?;
    let kept = size(transfer.reused_bytes);
    narrator.say("", format!("automatically downloaded {}, and reused {kept}.", shares(&transfer)))
}

async fn reject_outsider(
    testbed: &mut Testbed,
    members: &Members,
    narrator: &mut Narrator<'_>,
) -> Result<(), Failure> {
    let outsider = testbed.init("outsider", "films", &[]).await?;
    let north = members.hubs[0].status();
    let refusal =
        outsider.connect(&north.listen.to_string()).await.err().map(|error| error.to_string());
    let handshake = LinkError::Handshake(String::new()).to_string();
    let failed = handshake.trim_end_matches([' ', '(', ')']);
    expect(
        refusal.is_some_and(|refusal| refusal.contains(failed)),
        "TLS keeps the outsider from linking",
    )?;
    let client = axep_webcache::Client::new(&Identity::load(testbed.path("outsider"))?)
        .map_err(Error::failed)?;
    expect(
        client.hubs(&members.webcache).await.is_err(),
        "the WebCache gives the outsider no list",
    )?;
    expect(outsider.search(Search::new("*")).await?.hits.is_empty(), "the outsider finds nothing")?;
    narrator.say(
        "Outsider",
        "A node certified by another authority, also called \"films\", tried north:",
    )?;
    narrator.say("", format!("{failed}. The WebCache gave it no list, and it found nothing."))
}
