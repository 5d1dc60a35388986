//! The log on standard error, as text or as JSON.
//!
//! Each event is one line with its message, its own fields and those of its enclosing spans. A line
//! may quote what a peer has sent, so it is sanitized and its size is limited.

use std::any::Any;
use std::backtrace::{Backtrace, BacktraceStatus};
use std::fmt::{self, Write as _};
use std::io::{self, Write as _};
use std::panic::{self, Location};

use axep_core::sanitize;
use axep_core::tasks::panic_message;
use serde_json::Value;
use tracing::field::{Field, Visit};
use tracing::span::{Attributes, Id, Record};
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::EnvFilter;
use tracing_subscriber::layer::{Context, Layer, SubscriberExt as _};
use tracing_subscriber::registry::LookupSpan;
use tracing_subscriber::util::SubscriberInitExt as _;

use super::output::sanitized;

/// The default filter of a node. A target matches by prefix, so `axep` covers every `axep_*` crate.
pub const NODE_FILTER: &str = "error,axep=info";

/// The limit for a text line. In JSON it applies to the message, and to the other fields together.
const MAX_LINE_BYTES: usize = 4096;

/// The limit for one field, so that a long one leaves room for the others.
const MAX_FIELD_BYTES: usize = 1024;

/// The keys that every JSON line has. A field with one of these names gets the prefix `field_`.
const RESERVED_KEYS: [&str; 4] = ["time", "level", "target", "message"];

#[derive(Clone, Copy, Default, clap::ValueEnum)]
pub enum LogFormat {
    /// Human-readable lines
    #[default]
    Text,
    /// One object per line, with time, level, target, message and the event's fields
    Json,
}

/// Logs what `AXEP_LOG` selects, or else what `default_filter` does.
pub fn start_logging(default_filter: &str, format: LogFormat) {
    let filter =
        EnvFilter::try_from_env("AXEP_LOG").unwrap_or_else(|_| EnvFilter::new(default_filter));
    // One write per line keeps the lines of processes that share a log from mixing.
    let write = |line: String| drop(io::stderr().write_all((line + "\n").as_bytes()));
    subscriber(filter, format, write).init();
    // The hook bypasses the subscriber, whose filter could hide the panic and whose locks may be
    // held.
    panic::set_hook(Box::new(move |panic| {
        panic_lines(format, panic.payload(), panic.location(), &Backtrace::capture(), write);
    }));
}

/// Logs a panic, and each line of its backtrace if `RUST_BACKTRACE` has asked for one.
fn panic_lines(
    format: LogFormat,
    payload: &(dyn Any + Send),
    location: Option<&Location<'_>>,
    backtrace: &Backtrace,
    mut write: impl FnMut(String),
) {
    let mut log = |text: &str| {
        let message = truncated(&sanitized(text), MAX_LINE_BYTES).to_owned();
        write(LogRecord::new(Level::ERROR, "panic", message, LogFields::default()).line(format));
    };
    let location = location.map(|at| format!(" at {at}")).unwrap_or_default();
    log(&format!("panicked{location}: {}", panic_message(payload)));
    if backtrace.status() == BacktraceStatus::Captured {
        backtrace.to_string().lines().for_each(log);
    }
}

fn subscriber(
    filter: EnvFilter,
    format: LogFormat,
    write: impl Fn(String) + Send + Sync + 'static,
) -> impl Subscriber + Send + Sync {
    tracing_subscriber::registry().with(filter).with(LineLayer { format, write })
}

/// Formats each event, and passes the line to `write`.
struct LineLayer<W> {
    format: LogFormat,
    write: W,
}

impl<S, W> Layer<S> for LineLayer<W>
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    W: Fn(String) + 'static,
{
    fn on_new_span(&self, attributes: &Attributes<'_>, id: &Id, context: Context<'_, S>) {
        let mut fields = LogFields::default();
        attributes.record(&mut fields);
        if let Some(span) = context.span(id) {
            span.extensions_mut().insert(fields);
        }
    }

    fn on_record(&self, id: &Id, values: &Record<'_>, context: Context<'_, S>) {
        if let Some(span) = context.span(id)
            && let Some(fields) = span.extensions_mut().get_mut::<LogFields>()
        {
            values.record(fields);
        }
    }

    fn on_event(&self, event: &Event<'_>, context: Context<'_, S>) {
        let mut fields = LogFields::default();
        event.record(&mut fields);
        let message = fields.take_message();
        // The scope starts at the innermost span, so the value nearest to the event wins.
        for span in context.event_scope(event).into_iter().flatten() {
            if let Some(outer) = span.extensions().get::<LogFields>() {
                fields.inherit(outer);
            }
        }
        let metadata = event.metadata();
        let record = LogRecord::new(*metadata.level(), metadata.target(), message, fields);
        (self.write)(record.line(self.format));
    }
}

/// The sanitized values of an event or a span, in the order in which they were recorded.
#[derive(Default)]
struct LogFields(Vec<(&'static str, Value)>);

impl LogFields {
    fn set(&mut self, field: &Field, value: impl Into<Value>) {
        self.0.retain(|(name, _)| *name != field.name());
        self.0.push((field.name(), value.into()));
    }

    /// Adds those of `outer` whose names are not taken.
    fn inherit(&mut self, outer: &Self) {
        for (name, value) in &outer.0 {
            if self.0.iter().all(|(taken, _)| taken != name) {
                self.0.push((name, value.clone()));
            }
        }
    }

    fn take_message(&mut self) -> String {
        match self.0.extract_if(.., |(name, _)| *name == "message").next() {
            Some((_, Value::String(text))) => text,
            Some((_, other)) => other.to_string(),
            None => String::new(),
        }
    }
}

impl Visit for LogFields {
    fn record_str(&mut self, field: &Field, value: &str) {
        let limit = if field.name() == "message" { MAX_LINE_BYTES } else { MAX_FIELD_BYTES };
        self.set(field, truncated(&sanitized(value), limit));
    }

    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        self.record_str(field, &format!("{value:?}"));
    }

    fn record_bool(&mut self, field: &Field, value: bool) {
        self.set(field, value);
    }

    fn record_i64(&mut self, field: &Field, value: i64) {
        self.set(field, value);
    }

    fn record_u64(&mut self, field: &Field, value: u64) {
        self.set(field, value);
    }

    fn record_f64(&mut self, field: &Field, value: f64) {
        self.set(field, value);
    }
}

/// All that is logged of one event.
struct LogRecord {
    time: String,
    level: Level,
    target: &'static str,
    message: String,
    fields: LogFields,
}

impl LogRecord {
    fn new(level: Level, target: &'static str, message: String, fields: LogFields) -> Self {
        let time = chrono::Utc::now().to_rfc3339_opts(chrono::SecondsFormat::Micros, true);
        Self { time, level, target, message, fields }
    }

    fn line(self, format: LogFormat) -> String {
        match format {
            LogFormat::Text => self.into_text(),
            LogFormat::Json => self.into_json(),
        }
    }

    fn into_text(self) -> String {
        let mut line = format!("{} {:>5} {}", self.time, self.level, self.message);
        for (name, value) in &self.fields.0 {
            // Any value that could be mistaken for further fields is quoted.
            let _ = match value.as_str() {
                Some(word) if !word.is_empty() && !word.contains([' ', '"', '=']) => {
                    write!(line, " {name}={word}")
                }
                _ => write!(line, " {name}={value}"),
            };
        }
        truncated(&line, MAX_LINE_BYTES).trim_end().to_owned()
    }

    fn into_json(self) -> String {
        let mut object = serde_json::json!({
            "time": self.time,
            "level": self.level.as_str(),
            "target": self.target,
            "message": self.message,
        });
        let mut room = MAX_LINE_BYTES;
        for (name, value) in self.fields.0 {
            let size = name.len() + value.to_string().len();
            if size <= room {
                room -= size;
                let prefix = if RESERVED_KEYS.contains(&name) { "field_" } else { "" };
                object[format!("{prefix}{name}")] = value;
            }
        }
        sanitize::json(&object).unwrap_or_default()
    }
}

fn truncated(text: &str, max_bytes: usize) -> &str {
    &text[..text.floor_char_boundary(max_bytes)]
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use serde_json::json;
    use tracing::{debug, info, info_span};

    use super::*;

    /// The lines that `work` logs.
    fn capture(filter: &str, format: LogFormat, work: impl FnOnce()) -> Vec<String> {
        let (sender, lines) = mpsc::channel();
        let write = move |line| sender.send(line).unwrap();
        tracing::subscriber::with_default(subscriber(EnvFilter::new(filter), format, write), work);
        lines.try_iter().collect()
    }

    fn only_line(format: LogFormat, work: impl FnOnce()) -> String {
        let [line] = capture(NODE_FILTER, format, work).try_into().unwrap();
        line
    }

    fn only_object(work: impl FnOnce()) -> Value {
        serde_json::from_str(&only_line(LogFormat::Json, work)).unwrap()
    }

    #[test]
    fn a_line_has_the_fields_of_its_event_and_of_all_enclosing_spans() {
        let log = || {
            let link = info_span!("link", member = tracing::field::Empty, peer = %"192.0.2.1:4444");
            link.record("member", "studio");
            let _link = link.entered();
            let _query = info_span!("query", query_id = 7, hops = 1).entered();
            info!(target: "axep_net", hops = 2, reason = "timed out", "link {}", "down");
        };
        let mut object = only_object(log);
        let time = object.as_object_mut().unwrap().remove("time").unwrap();
        assert!(chrono::DateTime::parse_from_rfc3339(time.as_str().unwrap()).is_ok());
        let expected = json!({
            "level": "INFO", "target": "axep_net", "message": "link down", "reason": "timed out",
            "hops": 2, "query_id": 7, "member": "studio", "peer": "192.0.2.1:4444",
        });
        assert_eq!(object, expected);
        assert_eq!(
            only_line(LogFormat::Text, log).split_once(' ').unwrap().1,
            r#" INFO link down hops=2 reason="timed out" query_id=7 peer=192.0.2.1:4444 member=studio"#
        );
    }

    #[test]
    fn no_field_overwrites_a_reserved_key() {
        let object = only_object(|| {
            let _span = info_span!("span", message = "a", time = "b").entered();
            info!(target: "axep", level = "c", target = "d", "real");
        });
        assert_eq!(
            [&object["message"], &object["level"], &object["target"]],
            ["real", "INFO", "axep"]
        );
        assert_ne!(object["time"], "b");
        let renamed =
            ["message", "time", "level", "target"].map(|key| &object[format!("field_{key}")]);
        assert_eq!(renamed, ["a", "b", "c", "d"]);
    }

    #[test]
    fn text_from_a_peer_stays_on_one_sanitized_line_of_limited_size() {
        let long = "é\n\u{1b}[2J\u{202e}".repeat(10_000);
        let log = || {
            let _span =
                info_span!("span", a = long, b = long, c = long, member = "studio").entered();
            info!(d = %long, e = ?long, "{long}");
        };
        let text = only_line(LogFormat::Text, log);
        assert!(text.len() <= MAX_LINE_BYTES && !text.contains(sanitize::is_unsafe_char));
        let json = only_line(LogFormat::Json, log);
        assert!(json.len() <= 2 * MAX_LINE_BYTES + 256 && !json.contains(sanitize::is_unsafe_char));
        assert_eq!(only_object(log)["member"], "studio");
    }

    #[test]
    fn a_panic_is_one_sanitized_line_in_either_format() {
        let payload = "title\n\u{1b}[2J".repeat(1000);
        let [text, json] = [LogFormat::Text, LogFormat::Json].map(|format| {
            let mut lines = Vec::new();
            let here = Some(Location::caller());
            panic_lines(format, &payload, here, &Backtrace::disabled(), |line| lines.push(line));
            let [line] = lines.try_into().unwrap();
            assert!(!line.contains(sanitize::is_unsafe_char), "{line}");
            line
        });
        assert!(text.len() <= MAX_LINE_BYTES && text.contains("ERROR panicked at src/cli/log.rs"));
        let object: Value = serde_json::from_str(&json).unwrap();
        assert!(object["message"].as_str().unwrap().contains("title \u{fffd}[2J"));
    }

    #[test]
    fn the_axep_prefix_selects_every_crate_of_the_workspace_and_no_other() {
        macro_rules! log_from {
            ($($target:literal)*) => { $(info!(target: $target, "i"); debug!(target: $target, "d");)* };
        }
        let log = || {
            log_from!("axep::node" "axep_core::tasks" "axep_net::link" "axep_proto::lease");
            log_from!("axep_bittorrent::swarm" "axep_store" "axep_catalog" "axep_webcache");
            log_from!("quinn" "sqlx::query");
        };
        let count = |filter| capture(filter, LogFormat::Text, log).len();
        assert_eq!(count(NODE_FILTER), 8);
        assert_eq!(count("axep=debug"), 16);
        assert_eq!(count("error"), 0);
    }
}
