//! Hits as a table, CSV, JSON or AXMEDIS XML, written page by page.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;

use axep_catalog::escape_formula;
use axep_core::object::{AX_INFO, DUBLIN_CORE, Grant, is_standard_field};
use chrono::{DateTime, Utc};
use quick_xml::escape::escape;
use serde::Serialize;
use unicode_width::UnicodeWidthStr;

use super::flags::Format;
use super::outcome::Failure;
use super::output::{Output, fit, json_text, sanitized, size};
use crate::error::Error;
use crate::search::{FacetValue, Hit, Results, Search, Source};

/// The table's columns with their maximum widths.
const COLUMNS: [(&str, usize); 7] = [
    ("AXOID", 13),
    ("VER", 4),
    ("TITLE", 42),
    ("CREATOR", 24),
    ("DATE", 10),
    ("SIZE", 10),
    ("MEMBER", 20),
];

const CSV_FIRST: [&str; 6] = ["axoid", "version", "member", "published", "size", "info_hash"];
const CSV_LAST: [&str; 3] = ["custom", "grants", "sources"];

/// The status of a search, summed over all its pages.
#[derive(Serialize)]
pub struct Totals {
    pub complete: bool,
    pub truncated: bool,
    pub silent_hubs: BTreeSet<String>,
    pub answered_hubs: BTreeSet<String>,
    pub skipped_hubs: BTreeSet<String>,
    pub hints: BTreeSet<String>,
    pub total: u64,
    pub exact_counts: bool,
    pub facets: BTreeMap<String, Vec<FacetValue>>,
    pub suggestion: Option<String>,
    pub absent_hubs: BTreeSet<String>,
    pub outdated_hubs: BTreeSet<String>,
}

impl Default for Totals {
    fn default() -> Self {
        Self {
            complete: true,
            truncated: false,
            silent_hubs: BTreeSet::new(),
            answered_hubs: BTreeSet::new(),
            skipped_hubs: BTreeSet::new(),
            hints: BTreeSet::new(),
            total: 0,
            exact_counts: true,
            facets: BTreeMap::new(),
            suggestion: None,
            absent_hubs: BTreeSet::new(),
            outdated_hubs: BTreeSet::new(),
        }
    }
}

impl Totals {
    pub fn add(&mut self, page: Results) {
        self.complete &= page.complete;
        self.truncated = page.truncated;
        self.total = page.total;
        self.exact_counts &= page.exact_counts;
        self.facets.extend(page.facets);
        self.suggestion = page.suggestion;
        self.absent_hubs.extend(page.absent_hubs);
        self.outdated_hubs.extend(page.outdated_hubs);
        self.silent_hubs.extend(page.silent_hubs);
        self.answered_hubs.extend(page.answered_hubs);
        self.skipped_hubs.extend(page.skipped_hubs);
        self.skipped_hubs.retain(|hub| !self.answered_hubs.contains(hub));
    }
}

/// Prints hits as their pages arrive. A table takes its column widths from the first page.
pub struct Printer {
    format: Format,
    /// Whether JSON is an object with the totals, or only the list.
    with_totals: bool,
    /// Whether held copies are among the hits, which may be of withdrawn objects.
    with_copies: bool,
    has_header: bool,
    printed: usize,
    widths: [usize; COLUMNS.len()],
}

impl Printer {
    pub fn new(format: Format, search: &Search, with_totals: bool) -> Self {
        let with_copies =
            search.sources.iter().any(|it| matches!(it, Source::Inbox | Source::Library));
        Self {
            format,
            with_totals,
            with_copies,
            has_header: false,
            printed: 0,
            widths: Default::default(),
        }
    }

    pub fn is_table(&self) -> bool {
        self.format == Format::Table
    }

    pub fn hits(&mut self, hits: &[Hit], out: &mut Output) -> Result<(), Failure> {
        if !std::mem::replace(&mut self.has_header, true) {
            self.print_header(hits, out)?;
        }
        for hit in hits {
            match self.format {
                Format::Table => out.line(self.table_row(&cells(hit)))?,
                Format::Csv => {
                    let mut cells = csv_cells(hit)?;
                    cells.extend(self.with_copies.then(|| hit.withdrawn.to_string()));
                    out.raw(&csv_row(cells)?)?
                }
                Format::Json => {
                    let separator = if self.printed > 0 { "," } else { "" };
                    out.raw(&format!("{separator}{}", json_text(hit)?))?
                }
                Format::Xml => out.raw(&xml(hit))?,
            }
            self.printed += 1;
        }
        Ok(())
    }

    fn print_header(&mut self, first: &[Hit], out: &mut Output) -> Result<(), Failure> {
        match self.format {
            Format::Table if first.is_empty() => Ok(()),
            Format::Table => {
                let rows: Vec<_> = first.iter().map(cells).collect();
                for (column, (title, max_width)) in COLUMNS.into_iter().enumerate() {
                    let widest = rows.iter().map(|row| row[column].width()).max();
                    self.widths[column] = widest.unwrap_or(0).clamp(title.len(), max_width);
                }
                out.line(self.table_row(&COLUMNS.map(|(title, _)| title.to_owned())))
            }
            Format::Csv => {
                let names = CSV_FIRST.iter().chain(&DUBLIN_CORE).chain(&AX_INFO).chain(&CSV_LAST);
                let names = names.chain(self.with_copies.then_some(&"withdrawn"));
                out.raw(&csv_row(names.map(|name| name.to_string()).collect())?)
            }
            Format::Json => out.raw(if self.with_totals { r#"{"hits":["# } else { "[" }),
            Format::Xml => out.raw("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<queryresults>\n"),
        }
    }

    pub fn finish(&self, totals: &Totals, out: &mut Output) -> Result<(), Failure> {
        match self.format {
            Format::Table | Format::Csv => Ok(()),
            Format::Json if self.with_totals => {
                // Without its opening brace, the object of totals continues the one that has `hits`.
                out.raw(&format!("],{}\n", &json_text(totals)?[1..]))
            }
            Format::Json => out.raw("]\n"),
            Format::Xml => {
                let Totals { complete, truncated, .. } = totals;
                let silent: String =
                    totals.silent_hubs.iter().map(|hub| element("silent", hub)).collect();
                out.raw(&format!("  <status complete=\"{complete}\" truncated=\"{truncated}\">{silent}</status>\n</queryresults>\n"))
            }
        }
    }

    fn table_row(&self, cells: &[String]) -> String {
        let last = cells.last().cloned();
        let padded = cells.iter().zip(self.widths).take(COLUMNS.len() - 1);
        padded.map(|(cell, width)| fit(cell, width) + "  ").chain(last).collect()
    }
}

fn cells(hit: &Hit) -> [String; COLUMNS.len()] {
    let field = |name| hit.metadata.get(name).join("; ");
    let mark = match hit {
        Hit { taken_down: true, .. } => "[taken down] ",
        Hit { withdrawn: true, .. } => "[withdrawn] ",
        Hit { expires: Some(time), .. } if has_passed(time) => "[expired] ",
        Hit { not_before: Some(time), .. } if !has_passed(time) => "[embargoed] ",
        Hit { licensed: true, .. } => "[licensed] ",
        _ => "",
    };
    let bytes = hit.size.map_or_else(|| "-".to_owned(), size);
    [
        super::output::short_id(hit.axoid),
        hit.version.to_string(),
        format!("{mark}{}", field("title")),
        field("creator"),
        field("date"),
        bytes,
        hit.publisher.clone(),
    ]
}

fn has_passed(time: &str) -> bool {
    DateTime::parse_from_rfc3339(time).is_ok_and(|time| time <= Utc::now())
}

fn csv_cells(hit: &Hit) -> Result<Vec<String>, Failure> {
    let mut cells = vec![
        hit.axoid.to_string(),
        hit.version.to_string(),
        hit.publisher.clone(),
        hit.published.clone(),
        hit.size.map(|bytes| bytes.to_string()).unwrap_or_default(),
        hit.info_hash.map(|hash| hash.to_string()).unwrap_or_default(),
    ];
    cells
        .extend(DUBLIN_CORE.iter().chain(&AX_INFO).map(|field| hit.metadata.get(field).join("||")));
    let custom: BTreeMap<_, _> =
        hit.metadata.iter().filter(|(name, _)| !is_standard_field(name)).collect();
    cells.push(if custom.is_empty() { String::new() } else { json_text(&custom)? });
    cells.push(hit.grants.iter().map(Grant::to_string).collect::<Vec<_>>().join("||"));
    cells.push(hit.sources.join("||"));
    Ok(cells)
}

/// Sanitizes text for a terminal and for XML, but keeps line breaks and tabs.
fn multiline(text: &str) -> String {
    let keep = |part: &str| match part.strip_suffix(['\n', '\t']) {
        Some(before) => format!("{}{}", sanitized(before), &part[before.len()..]),
        None => sanitized(part).into_owned(),
    };
    text.split_inclusive(['\n', '\t'])
        .map(keep)
        .collect::<String>()
        .replace(['\u{fffe}', '\u{ffff}'], "\u{fffd}")
}

fn csv_row(cells: Vec<String>) -> Result<String, Failure> {
    let mut writer = csv::Writer::from_writer(Vec::new());
    writer
        .write_record(cells.iter().map(|cell| escape_formula(multiline(cell))))
        .map_err(Error::failed)?;
    Ok(String::from_utf8_lossy(&writer.into_inner().map_err(Error::failed)?).into_owned())
}

fn element(name: &str, text: &str) -> String {
    format!("<{name}>{}</{name}>", escape(multiline(text)))
}

fn xml(hit: &Hit) -> String {
    let peers: String = hit.sources.iter().map(|peer| element("peerID", peer)).collect();
    let mut lines = vec![
        format!("<peers>{peers}</peers>"),
        element("AXOID", &hit.axoid.to_string()),
        element("version", &hit.version.to_string()),
    ];
    lines.extend(hit.size.map(|bytes| element("size", &bytes.to_string())));
    lines.push(element("owner", &hit.publisher));
    lines.extend(hit.info_hash.map(|hash| element("infoHash", &hash.to_string())));
    lines.extend(hit.withdrawn.then(|| element("withdrawn", "true")));
    lines.push("<metadata>".to_owned());
    for (name, values) in hit.metadata.iter() {
        let name = escape(multiline(name));
        lines.extend(
            values.iter().map(|value| {
                format!("  <field name=\"{name}\">{}</field>", escape(multiline(value)))
            }),
        );
    }
    lines.push("</metadata>".to_owned());
    for grant in &hit.grants {
        let parts = Grant::FIELDS
            .iter()
            .flat_map(|name| grant.values(name).iter().map(|value| element(name, value)));
        let exclusive = grant.exclusive.then(|| element("exclusive", "yes"));
        lines.push(format!("<grant>{}</grant>", parts.chain(exclusive).collect::<String>()));
    }
    let mut text = "  <AXObject>\n    <AXEPTOOL>\n".to_owned();
    for line in lines {
        let _ = writeln!(text, "      {line}");
    }
    text + "    </AXEPTOOL>\n  </AXObject>\n"
}
