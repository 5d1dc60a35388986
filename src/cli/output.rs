//! Printing. Whatever a member has written stays text: it cannot steer the terminal.

use std::borrow::Cow;
use std::fmt::Display;
use std::io::{self, BufWriter, Stdout, Write};

use axep_core::sanitize;
use axep_core::sanitize::steers;
use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;
use unicode_width::{UnicodeWidthChar, UnicodeWidthStr};

use super::{Done, Failure, Outcome};
use crate::node::{Error, ErrorKind};

/// Characters of a query shown on either side of a mistake.
const CONTEXT: usize = 60;

/// `text` on one line, with a stand-in for each character that could steer a terminal.
pub fn plain(text: &str) -> Cow<'_, str> {
    if !text.contains(steers) {
        return text.into();
    }
    let harmless = |c: char| match c {
        _ if !steers(c) => c,
        _ if c.is_whitespace() => ' ',
        _ => char::REPLACEMENT_CHARACTER,
    };
    text.chars().map(harmless).collect()
}

/// `value` as JSON in which no character could steer a terminal.
pub fn json_text(value: &impl Serialize) -> Result<String, Failure> {
    Ok(sanitize::json(value).map_err(Error::failed)?)
}

/// `text` cut or filled to exactly `width` columns.
pub fn fit(text: &str, width: usize) -> String {
    let text = plain(text);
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

/// A size for people.
pub fn size(bytes: u64) -> String {
    bytesize::ByteSize(bytes).to_string()
}

/// `count` of a thing whose plural ends in s.
pub fn several(count: impl TryInto<u64>, thing: &str) -> String {
    match count.try_into().unwrap_or(u64::MAX) {
        1 => format!("1 {thing}"),
        count => format!("{count} {thing}s"),
    }
}

/// A remark on standard error.
pub fn note(text: impl Display) {
    // In one write, so that the lines of processes that share a log do not mix.
    let _ = io::stderr().write_all(format!("{}\n", plain(&text.to_string())).as_bytes());
}

/// Shows a query with a mark under one of its columns, which count from 1.
pub fn point_at(query: &str, column: usize) {
    let skipped = column.saturating_sub(CONTEXT);
    let shown: String = plain(query).chars().skip(skipped).take(CONTEXT * 2).collect();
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

    /// Writes text that has been made safe already.
    pub fn raw(&mut self, text: &str) -> Result<(), Failure> {
        self.bytes(text.as_bytes())
    }

    /// The same for a piece of such text, which may end within a character.
    pub fn bytes(&mut self, piece: &[u8]) -> Result<(), Failure> {
        self.written = true;
        self.stdout.write_all(piece).map_err(Failure::Output)
    }

    pub fn line(&mut self, text: impl Display) -> Result<(), Failure> {
        self.raw(plain(&text.to_string()).trim_end())?;
        self.raw("\n")
    }

    pub fn flush(&mut self) -> Result<(), Failure> {
        self.stdout.flush().map_err(Failure::Output)
    }

    /// Prints `value` as JSON, or else has `for_people` print it.
    pub fn result(
        &mut self,
        value: &impl Serialize,
        for_people: impl FnOnce(&mut Self) -> Result<(), Failure>,
    ) -> Outcome {
        match self.json {
            true => self.raw(&(json_text(value)? + "\n"))?,
            false => for_people(self)?,
        }
        self.flush().map(|()| Done::Fully)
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
        let widest = |column: usize| rows.iter().map(|row| plain(&row[column]).width()).max();
        let widths: Vec<_> = (0..N - 1).map(|column| widest(column).unwrap_or(0)).collect();
        rows.iter().try_for_each(|row| {
            let padded = row.iter().zip(&widths).map(|(cell, width)| fit(cell, *width) + "  ");
            self.line(padded.chain(row.last().cloned()).collect::<String>())
        })
    }

    /// Gives a failure as the one JSON value, if that is wanted and none has been begun.
    pub fn fail_in_json(&mut self, error: &Error) {
        if self.json && !self.written {
            let value = serde_json::json!({ "error": error.to_string(), "kind": error.kind() });
            let _ = self.result(&value, |_| Ok(()));
        }
    }

    /// Reports a failure, to people and in JSON.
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
        assert_eq!(plain(hostile), "a\u{fffd}[2J\u{fffd}b c\u{fffd}");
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
