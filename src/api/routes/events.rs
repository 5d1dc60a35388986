//! What happens on the node, as server-sent events.

use std::convert::Infallible;
use std::time::Duration;

use axep_core::quota::QuotaPermit;
use axep_store::NodeEvent;
use axum::response::IntoResponse;
use axum::response::sse::{Event as Message, KeepAlive, Sse};
use futures_util::{StreamExt, stream};
use serde_json::{Value, json};
use tokio::sync::{broadcast, watch};
use tokio::time::{Interval, MissedTickBehavior};

use crate::api::auth::Reader;
use crate::api::openapi::{Media, Raw};
use crate::api::route_table::routes;
use crate::error::{Error, ErrorKind};

routes! { "events" under "/api/v1":
    GET "/events" events "A stream of what happens from now on";
}

const PERIOD: Duration = Duration::from_secs(1);

struct EventStream;

impl Media for EventStream {
    const TYPES: &[&str] = &["text/event-stream"];
}

struct EventSubscription {
    node: Reader,
    happened: broadcast::Receiver<(i64, NodeEvent)>,
    written: watch::Receiver<()>,
    ticks: Interval,
    /// The status and the transfers, as they were last sent.
    last_sent: [Value; 2],
    _slot: QuotaPermit<String>,
}

fn message(name: &str, data: &Value) -> Message {
    Message::default().event(name).data(data.to_string())
}

impl EventSubscription {
    /// Waits for the next messages. `None` ends the stream.
    async fn next(&mut self) -> Option<Vec<Message>> {
        let messages = tokio::select! {
            () = self.node.api.draining.cancelled() => return None,
            _ = self.ticks.tick() => self.changes().await,
            event = self.happened.recv() => vec![match event {
                Ok((id, mut event)) => {
                    event.url.iter_mut().for_each(|url| self.node.redact_url(url));
                    let data = json!(event);
                    message(data["event"].as_str()?, &data).id(id.to_string())
                }
                Err(broadcast::error::RecvError::Lagged(count)) => {
                    message("missed", &json!({ "count": count }))
                }
                Err(broadcast::error::RecvError::Closed) => return None,
            }],
        };
        self.node.api.operators.is_still_valid(&self.node.operator).then_some(messages)
    }

    async fn changes(&mut self) -> Vec<Message> {
        let transfers = self.node.downloader().active_transfers().await.map(|active| json!(active));
        let now = [("status", Some(json!(self.node.api.status()))), ("transfers", transfers.ok())];
        let mut messages = Vec::new();
        for ((name, now), last_sent) in now.into_iter().zip(&mut self.last_sent) {
            if let Some(now) = now.filter(|now| now != last_sent) {
                messages.push(message(name, &now));
                *last_sent = now;
            }
        }
        if self.written.borrow_and_update().has_changed() {
            messages.push(message("changed", &json!({})));
        }
        messages
    }
}

async fn events(node: Reader) -> Result<Raw<EventStream>, Error> {
    let full = || Error::new(ErrorKind::Unavailable, "too many event streams are open: close one");
    let _slot = node.api.streams.try_acquire(node.operator.name.clone(), 1).ok_or_else(full)?;
    let happened = node.store().subscribe();
    let written = node.store().watch_records();
    let mut ticks = tokio::time::interval(PERIOD);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let watch =
        EventSubscription { node, happened, written, ticks, last_sent: Default::default(), _slot };
    let batches = stream::unfold(watch, async |mut watch| Some((watch.next().await?, watch)));
    let messages = batches.flat_map(stream::iter).map(Ok::<_, Infallible>);
    Ok(Raw(EventStream, Sse::new(messages).keep_alive(KeepAlive::default()).into_response()))
}
