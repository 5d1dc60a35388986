//! Delivering an event to a webhook or a command.

use std::path::Path;
use std::sync::OnceLock;
use std::time::Duration;

use axep_core::object::{Axoid, Record};
use axep_net::http::{http_builder, redacted_origin};
use axep_net::link::{Proxy, root_cause, with_proxy};
use axep_store::{EventKind, NodeEvent};
use reqwest::header::{HeaderMap, HeaderName, HeaderValue};
use reqwest::redirect::Policy;
use serde_json::Value;
use url::Url;

use super::fields::{Field, Fields, FileProblem};
use super::file::MIN_TIMEOUT;
use super::{Action, Command, Rule, synthetic_record};

const TIMEOUT: Duration = Duration::from_secs(30);

/// The delay between attempts doubles from one second up to this many.
const MAX_BACKOFF_S: i64 = 600;

const EVENTS: &str = "new-version, withdrawn, transfer-done and transfer-failed";
const KEYS: [&str; 11] = [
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

struct Webhook {
    url: Url,
    headers: HeaderMap,
    timeout: Duration,
    /// The client is built at the first event, because the proxy is not known when the rule is
    /// parsed.
    http: OnceLock<Result<reqwest::Client, String>>,
}

impl Webhook {
    fn client(&self, proxy: Option<&Proxy>) -> Result<reqwest::Client, String> {
        let builder = with_proxy(proxy, http_builder().map_err(|why| why.to_string())?);
        // A redirect would turn the POST into a GET, whose success would not mean that the event
        // arrived.
        let builder = builder.redirect(Policy::none()).default_headers(self.headers.clone());
        let http = builder.read_timeout(self.timeout).timeout(self.timeout).build();
        http.map_err(|why| why.to_string())
    }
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
            (Some(url), None) => webhook(table, url, timeout)?,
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
        let (http, url) = match &self.receiver {
            Receiver::Command(command) => return command.run(event).await,
            Receiver::Webhook(hook) => {
                (hook.http.get_or_init(|| hook.client(proxy)).clone()?, &hook.url)
            }
        };
        // Messages show only the site, because the rest of the URL is often a secret.
        let site = redacted_origin(url.as_str());
        match http.post(url.clone()).json(event).send().await {
            Ok(response) if response.status().is_success() => Ok(()),
            Ok(response) => Err(format!("{site} answered {}", response.status())),
            Err(error) => {
                Err(format!("{site} did not answer: {}", root_cause(&error.without_url())))
            }
        }
    }
}

fn webhook(table: &Fields, field: &Field, timeout: Duration) -> Result<Receiver, FileProblem> {
    let url = field.one(|text| {
        let url = Url::parse(text).ok().filter(|url| ["http", "https"].contains(&url.scheme()));
        url.ok_or("write a URL such as https://cms.example/hooks/axep")
    })?;
    let mut headers = HeaderMap::new();
    for (name, header) in table.group("headers") {
        let name = HeaderName::try_from(name).map_err(|why| header.problem(why))?;
        headers.append(name, header.one(HeaderValue::from_str)?);
    }
    Ok(Receiver::Webhook(Box::new(Webhook { url, headers, timeout, http: OnceLock::new() })))
}

impl Rule {
    /// Whether this rule subscribes to `event`.
    pub fn listens_to(&self, event: &NodeEvent) -> bool {
        let Action::Notify(notify) = &self.action else { return false };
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
        notify.events.contains(&event.event)
            && self.schedule.inactive_reason(time).is_none()
            && self.selection.matches(&record())
    }
}
