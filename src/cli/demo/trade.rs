//! The demo's trade: a master that is listed, found, requested and approved, and a delivery.

use std::fs;
use std::time::Duration;

use axep_core::object::Metadata;
use axep_store::FileError;

use super::testbed::{Testbed, until};
use super::{Members, Narrator, expect, finished};
use crate::cli::outcome::Failure;
use crate::deliveries::{Accept, NewDelivery, verify_receipt};
use crate::downloads::Get;
use crate::error::{Error, ErrorKind};
use crate::home::read_text;
use crate::licensing::{LicenceTerms, NewRequest, RequestState};
use crate::publishing::{Draft, TermsChange};
use crate::search::Search;

const GRANT: &str = "broadcast,price=1500,currency=EUR,territory=IT";

pub async fn license(
    testbed: &Testbed,
    Members { studio, viewer, .. }: &Members,
    narrator: &mut Narrator<'_>,
) -> Result<(), Failure> {
    let master = testbed.path("harbour.mov");
    fs::write(&master, vec![7; 1 << 20]).map_err(FileError::on("write", &master))?;
    let mut metadata = Metadata::default();
    metadata.add("title", "Harbour Lights").map_err(Error::failed)?;
    let draft = Draft {
        path: Some(master.clone()),
        metadata,
        grants: Some(vec![GRANT.parse().map_err(Error::failed)?]),
        terms: TermsChange { licensed: Some(true), ..TermsChange::default() },
        ..Draft::default()
    };
    studio.publish(draft).await?;
    narrator.say("License", format!("studio listed \"Harbour Lights\" for {GRANT}."))?;

    let query = "grant(action=broadcast AND price<=2000) AND harbour";
    let find = async || Ok(viewer.search(Search::new(query)).await?.hits.pop());
    let axoid = until("the viewer found the master", find).await?.axoid;
    let refusal = viewer.get(Get::new(axoid)).await.err().map(|error| error.kind());
    expect(refusal == Some(ErrorKind::Forbidden), "the master needs a licence")?;
    let id = viewer.request_licence(NewRequest::new(axoid)).await?.id;

    until("the studio had the request", async || Ok(studio.requests().await?.pop())).await?;
    studio.approve(&id, LicenceTerms::default()).await?;
    let answer = viewer.request(&id, Duration::from_secs(15)).await?;
    expect(answer.state == RequestState::Approved, "the viewer hears of the approval")?;
    finished(viewer, &viewer.get(Get::new(axoid)).await?.id, &master).await?;
    narrator.say(
        "",
        "viewer found it, was refused, and requested a licence. Once approved, it downloaded it.",
    )
}

pub async fn deliver(
    testbed: &Testbed,
    Members { studio, viewer, .. }: &Members,
    narrator: &mut Narrator<'_>,
) -> Result<(), Failure> {
    let subtitles = testbed.path("harbour.it.srt");
    fs::write(&subtitles, "Buonasera.").map_err(FileError::on("write", &subtitles))?;
    let to = vec![viewer.status().name];
    let id = studio.send(NewDelivery { path: Some(subtitles), to, ..Default::default() }).await?.id;
    let offered = async || Ok(viewer.deliveries(None).await?.pop());
    let offer = until("the viewer had the offer", offered).await?;
    viewer.accept(&id, Accept::default()).await?;

    let signed = async || Ok(studio.receipt(&id, None).await.ok());
    let text = until("the studio had the receipt", signed).await?.text;
    let receipt = verify_receipt(&text, &read_text(&testbed.path("north").join("authority.pem"))?)?;
    let line = format!(
        "studio sent {} to {}, whose signed receipt was checked without a node.",
        offer.name, receipt.member
    );
    narrator.say("Deliver", line)
}
