//! Prints results as text or JSON. All text is sanitized, so that what a member has written cannot
//! inject terminal escape sequences.

use std::borrow::Cow;
use std::fmt::Display;
use std::io::{self, BufWriter, Stdout, Write};

use axep_core::sanitize;
use axep_core::sanitize::is_unsafe_char;
use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;
use unicode_width::{UnicodeWidthChar, UnicodeWidthStr};

use super::outcome::{Completion, Failure, Outcome};
use crate::error::{Error, ErrorKind};

/// Characters of a query shown on either side of a syntax error.
const CONTEXT_CHARS: usize = 60;

/// `text` on one line, with each control or bidirectional-override character replaced.
pub fn sanitized(text: &str) -> Cow<'_, str> {
    if !text.contains(is_unsafe_char) {
        return text.into();
    }
    let replace = |c: char| match c {
        _ if !is_unsafe_char(c) => c,
        _ if c.is_whitespace() => ' ',
        _ => char::REPLACEMENT_CHARACTER,
    };
    text.chars().map(replace).collect()
}

/// `value` as JSON with all such characters escaped.
pub fn json_text(value: &impl Serialize) -> Result<String, Failure> {
    Ok(sanitize::json(value).map_err(Error::failed)?)
}

/// `text` truncated or padded to exactly `width` columns.
pub fn fit(text: &str, width: usize) -> String {
    let text = sanitized(text);
    let room = if text.width() > width { width.saturating_sub(1) } else { width };
    let mut used = 0;
    let fits = |c: &char| {
        used += c.width().unwrap_or(0);
        used <= room
    };
    let mut cell: String = text.chars().take_while(fits).collect();
    cell.extend((room < width).then_some('…'));
    let fill = width.saturating_sub(cell.width());
    cell + &" ".repeat(fill)
}

/// Enough of an AXOID's UUID to be unique among millions. Commands accept it as a prefix.
pub fn short_id(axoid: axep_core::object::Axoid) -> String {
    format!("{:.13}", axoid.uuid().to_string())
}

/// A size in human-readable units.
pub fn size(bytes: u64) -> String {
    bytesize::ByteSize(bytes).to_string()
}

/// `count` with a noun whose plural ends in s, such as "1 hub" or "2 hubs".
pub fn counted(count: impl TryInto<u64>, thing: &str) -> String {
    match count.try_into().unwrap_or(u64::MAX) {
        1 => format!("1 {thing}"),
        count => format!("{count} {thing}s"),
    }
}

/// Prints a notice on standard error.
pub fn note(text: impl Display) {
    // One write per line keeps the lines of processes that share a log from mixing.
    let _ = io::stderr().write_all(format!("{}\n", sanitized(&text.to_string())).as_bytes());
}

/// Shows a query with a mark under one of its columns, which count from 1.
pub fn point_at(query: &str, column: usize) {
    let skipped = column.saturating_sub(CONTEXT_CHARS);
    let shown: String = sanitized(query).chars().skip(skipped).take(CONTEXT_CHARS * 2).collect();
    let before: String = shown.chars().take(column.saturating_sub(skipped + 1)).collect();
    note(format!("  {shown}"));
    note(format!("  {}^", " ".repeat(before.width())));
}

/// A progress bar on standard error, which shows only if that is a terminal.
pub fn progress_bar(length: u64, template: &str) -> ProgressBar {
    let style =
        ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
    ProgressBar::new(length)
        .with_style(style.progress_chars("=> "))
        .with_finish(indicatif::ProgressFinish::AndClear)
}

/// Standard output.
pub struct Output {
    pub json: bool,
    stdout: BufWriter<Stdout>,
    written: bool,
}

impl Output {
    pub fn new(json: bool) -> Self {
        Self { json, stdout: BufWriter::new(io::stdout()), written: false }
    }

    /// Writes text that is already sanitized.
    pub fn raw(&mut self, text: &str) -> Result<(), Failure> {
        self.bytes(text.as_bytes())
    }

    /// Writes a chunk of sanitized text, which may end within a character.
    pub fn bytes(&mut self, piece: &[u8]) -> Result<(), Failure> {
        self.written = true;
        self.stdout.write_all(piece).map_err(Failure::Output)
    }

    pub fn line(&mut self, text: impl Display) -> Result<(), Failure> {
        self.raw(sanitized(&text.to_string()).trim_end())?;
        self.raw("\n")
    }

    pub fn flush(&mut self) -> Result<(), Failure> {
        self.stdout.flush().map_err(Failure::Output)
    }

    /// Prints `value` as JSON, or else calls `print_text`.
    pub fn result(
        &mut self,
        value: &impl Serialize,
        print_text: impl FnOnce(&mut Self) -> Result<(), Failure>,
    ) -> Outcome {
        if self.json {
            self.raw(&(json_text(value)? + "\n"))?
        } else {
            print_text(self)?
        }
        self.flush().map(|()| Completion::Complete)
    }

    /// Prints rows in columns. The first is the heading, unless it is empty.
    pub fn table<const N: usize>(
        &mut self,
        heading: [&str; N],
        rows: impl IntoIterator<Item = [String; N]>,
    ) -> Result<(), Failure> {
        let heading =
            heading.iter().any(|title| !title.is_empty()).then(|| heading.map(str::to_owned));
        let rows: Vec<_> = heading.into_iter().chain(rows).collect();
        let widest = |column: usize| rows.iter().map(|row| sanitized(&row[column]).width()).max();
        let widths: Vec<_> = (0..N - 1).map(|column| widest(column).unwrap_or(0)).collect();
        rows.iter().try_for_each(|row| {
            let padded = row.iter().zip(&widths).map(|(cell, width)| fit(cell, *width) + "  ");
            self.line(padded.chain(row.last().cloned()).collect::<String>())
        })
    }

    /// With `--json`, prints an error as the command's one JSON value, unless output has started.
    pub fn fail_in_json(&mut self, error: &Error) {
        if self.json && !self.written {
            let value = serde_json::json!({ "error": error.to_string(), "kind": error.kind() });
            let _ = self.result(&value, |_| Ok(()));
        }
    }

    /// Reports an error on standard error, and with `--json` also on standard output.
    pub fn fail(&mut self, error: Error) -> ErrorKind {
        self.fail_in_json(&error);
        let _ = self.flush();
        note(format!("error: {error}"));
        error.kind()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn escape_sequences_do_not_reach_the_terminal() {
        let hostile = "a\u{1b}[2J\u{9b}b\nc\u{202e}";
        assert_eq!(sanitized(hostile), "a\u{fffd}[2J\u{fffd}b c\u{fffd}");
        let Ok(json) = json_text(&hostile) else { panic!("a string is JSON") };
        assert!(json.is_ascii());
        assert_eq!(serde_json::from_str::<String>(&json).unwrap(), hostile);
    }

    #[test]
    fn a_cell_has_its_width_whatever_the_script() {
        assert_eq!(fit("東京物語", 6), "東京… ");
        assert_eq!(fit("Miró", 6), "Miró  ");
    }
}
