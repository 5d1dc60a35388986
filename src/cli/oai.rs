//! `oai`: the URLs at which harvesters reach the hubs.

use super::outcome::Outcome;
use super::output::Output;
use crate::api::Client;
use crate::harvest::Endpoint;

pub async fn endpoints(node: &Client, out: &mut Output) -> Outcome {
    let endpoints: Vec<Endpoint> = node.get(&["oai"], &()).await?;
    // A table would shorten the URLs, so they are printed as lines.
    out.result(&endpoints, |out| {
        endpoints.iter().try_for_each(|Endpoint { hub, url, public }| {
            out.line(format!("{hub}, for this member's harvester: {url}"))?;
            public.iter().try_for_each(|url| out.line(format!("{hub}, for anybody: {url}")))
        })
    })
}
