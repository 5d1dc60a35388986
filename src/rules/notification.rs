//! Delivering an event to a webhook or a command.

use std::path::Path;

use axep_core::object::{Axoid, Record};
use axep_net::link::Proxy;
use axep_store::{EventKind, NodeEvent};
use serde_json::Value;

use super::fields::{Field, Fields, FileProblem};
use super::file::MIN_TIMEOUT;
use super::webhook::{TIMEOUT, Webhook};
use super::{Action, Command, Rule, synthetic_record};

/// The delay between attempts doubles from one second up to this many.
const MAX_BACKOFF_S: i64 = 600;

const EVENTS: &str = "new-version, withdrawn, transfer-done, transfer-failed, requested, licensed, \
                      delivery-offered, received, declined and expired";
const KEYS: [&str; 15] = [
    "id",
    "event",
    "time",
    "axoid",
    "version",
    "publisher",
    "name",
    "info_hash",
    "url",
    "path",
    "error",
    "request",
    "delivery",
    "member",
    "note",
];

/// The seconds to wait before the next attempt, after this many failures.
pub fn retry_delay(failures: u32) -> i64 {
    (1 << failures.saturating_sub(1).min(20)).min(MAX_BACKOFF_S)
}

pub struct Notify {
    events: Vec<EventKind>,
    receiver: Receiver,
}

enum Receiver {
    Webhook(Box<Webhook>),
    Command(Command),
}

impl Notify {
    pub(super) fn read(table: &Fields, action: &Field, base: &Path) -> Result<Self, FileProblem> {
        let listed = table.field("events").filter(|events| !events.values.is_empty());
        let listed =
            listed.ok_or_else(|| action.problem(format!("give `events`, a list of {EVENTS}")))?;
        let kind = |name: &String| {
            serde_json::from_value(name.trim().into())
                .map_err(|_| listed.problem(format!("there is no {name:?}, only {EVENTS}")))
        };
        let events = listed.values.iter().map(kind).collect::<Result<_, _>>()?;
        let timeout = table.duration("timeout", MIN_TIMEOUT)?.unwrap_or(TIMEOUT);
        let receiver = match (table.field("webhook"), table.field("command")) {
            (Some(url), None) => Receiver::Webhook(Webhook::read(table, url, timeout)?),
            (None, Some(command)) => match table.group("headers").next() {
                Some((_, header)) => return Err(header.problem("only a webhook has headers")),
                None => Receiver::Command(Command::read(command, base, &KEYS, timeout)?),
            },
            (_, command) => {
                return Err(command.unwrap_or(action).problem("give a webhook or else a command"));
            }
        };
        Ok(Self { events, receiver })
    }

    pub(super) fn command(&self) -> Option<&Command> {
        match &self.receiver {
            Receiver::Command(command) => Some(command),
            Receiver::Webhook(..) => None,
        }
    }

    /// Delivers one event. Only a status of 2xx, or an exit status of 0, counts as received.
    pub async fn deliver(&self, event: &Value, proxy: Option<&Proxy>) -> Result<(), String> {
        match &self.receiver {
            Receiver::Command(command) => command.run(event).await,
            Receiver::Webhook(hook) => hook.post(event, proxy).await.map(drop),
        }
    }
}

impl Rule {
    /// Whether this rule subscribes to `event`.
    pub fn listens_to(&self, event: &NodeEvent) -> bool {
        let is_wanted = match &self.action {
            Action::Notify(notify) => notify.events.contains(&event.event),
            Action::Decide(decide) => decide.covers(event),
            Action::Accept(accept) => accept.covers(event),
            _ => return false,
        };
        let time = chrono::DateTime::parse_from_rfc3339(&event.time).map_or(0, |t| t.timestamp());
        let record = || {
            let axoid = event.axoid.unwrap_or(Axoid::from(uuid::Uuid::nil()));
            let file = event.name.as_deref().map(|name| (name, event.size.unwrap_or(0)));
            Record {
                version: event.version.unwrap_or(0),
                metadata: event.metadata.clone(),
                grants: event.grants.clone(),
                ..synthetic_record(
                    event.publisher.as_deref().unwrap_or_default(),
                    axoid,
                    time,
                    file,
                )
            }
        };
        is_wanted
            && self.schedule.inactive_reason(time).is_none()
            && self.selection.matches(&record())
    }
}
