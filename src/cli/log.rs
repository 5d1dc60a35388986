//! The log on standard error. Each event is one line, which cannot steer a terminal.

use std::fmt;
use std::io::{self, Write};

use axep_core::sanitize;
use tracing::{Event, Subscriber};
use tracing_subscriber::EnvFilter;
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::registry::LookupSpan;

use super::output::note;

/// A line may quote what a peer has sent, and so is cut here.
const MAX_LINE_BYTES: usize = 4096;

#[derive(Clone, Copy, Default, clap::ValueEnum)]
pub enum LogFormat {
    /// For people
    #[default]
    Text,
    /// An object to a line, with time, level, target and message
    Json,
}

/// Logs what `AXEP_LOG` asks for, or else `default`.
pub fn start_logging(default: &str, format: LogFormat) {
    let filter = EnvFilter::try_from_env("AXEP_LOG").unwrap_or_else(|_| EnvFilter::new(default));
    let logger = tracing_subscriber::fmt().with_env_filter(filter).log_internal_errors(false);
    match format {
        LogFormat::Text => logger.with_target(false).with_writer(Line::default).init(),
        LogFormat::Json => logger.event_format(JsonLines).with_writer(io::stderr).init(),
    }
}

struct JsonLines;

impl<S, N> FormatEvent<S, N> for JsonLines
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
{
    fn format_event(
        &self,
        context: &FmtContext<'_, S, N>,
        mut out: Writer<'_>,
        event: &Event<'_>,
    ) -> fmt::Result {
        let mut message = String::new();
        context.format_fields(Writer::new(&mut message), event)?;
        message.truncate(message.floor_char_boundary(MAX_LINE_BYTES));
        let line = serde_json::json!({
            "time": chrono::Utc::now().to_rfc3339_opts(chrono::SecondsFormat::Micros, true),
            "level": event.metadata().level().as_str(),
            "target": event.metadata().target(),
            "message": message,
        });
        writeln!(out, "{}", sanitize::json(&line).map_err(|_| fmt::Error)?)
    }
}

/// One event, which is written when it is whole.
#[derive(Default)]
struct Line(Vec<u8>);

impl Write for Line {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.extend(bytes.iter().take(MAX_LINE_BYTES - self.0.len()));
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Drop for Line {
    fn drop(&mut self) {
        note(String::from_utf8_lossy(&self.0).trim_end());
    }
}
