//! `search`, `list` and `show`.

use std::collections::{BTreeSet, HashSet};
use std::path::{Path, PathBuf};
use std::time::Duration;

use axep_core::object::Metadata;
use axep_core::query::{Query, XmlQuery};
use clap::Args;

use super::flags::{Format, ObjectArgs, SourceArg};
use super::hits::{Printer, Totals};
use super::input::read_input;
use super::outcome::{Completion, Failure, Outcome};
use super::output::{Output, counted, note, size};
use crate::api::Client;
use crate::error::Error;
use crate::home::read_text;
use crate::library::{Details, Loaded};
use crate::search::{Results, Search, Source};

#[derive(Args)]
pub struct SearchArgs {
    /// Words, FIELD:WORD, FIELD=VALUE, FIELD:FROM..TO, with AND, OR, NOT and parentheses
    #[arg(required_unless_present_any = ["xml", "text"])]
    query: Vec<String>,
    /// Search for any text, forgiving word forms and typing errors. A QUERY is then its filter
    #[arg(long, value_name = "WORDS", allow_hyphen_values = true, conflicts_with = "convert")]
    text: Option<String>,
    /// Count the most frequent values of a field among all hits. Can be repeated
    #[arg(long, value_name = "FIELD")]
    facet: Vec<String>,
    /// The number of values for each facet [default: 20]
    #[arg(long, value_name = "N", requires = "facet")]
    facet_limit: Option<usize>,
    /// Read the query as AXMEDIS XML from a file, or from standard input with -
    #[arg(long, value_name = "FILE", conflicts_with = "query")]
    xml: Option<PathBuf>,
    /// Print a text query as XML, or an XML one as text, and do not search
    #[arg(long)]
    convert: bool,
    /// The maximum number of hits to show
    #[arg(long, default_value = "50", value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    limit: u64,
    /// Show every hit
    #[arg(long, conflicts_with = "limit")]
    all: bool,
    /// Sort by a field, in descending order with -FIELD [default: best matches first]
    #[arg(long, value_name = "FIELD", allow_hyphen_values = true)]
    sort: Option<String>,
    /// Where to search [default: network]
    #[arg(long, value_enum, value_delimiter = ',')]
    source: Vec<SourceArg>,
    /// The output format
    #[arg(long, value_enum, default_value = "table")]
    format: Format,
    /// How long to wait for a hub that does not answer [default: search.timeout]
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration)]
    timeout: Option<Duration>,
}

/// The sources that the values of `--source` stand for.
pub fn sources(selected: &[SourceArg]) -> Vec<Source> {
    let all = [
        (SourceArg::Network, Source::Network),
        (SourceArg::Published, Source::Published),
        (SourceArg::Inbox, Source::Inbox),
        (SourceArg::Library, Source::Library),
    ];
    let chosen = all
        .into_iter()
        .filter(|(arg, _)| selected.contains(arg) || selected.contains(&SourceArg::All));
    chosen.map(|(_, source)| source).collect()
}

pub async fn run(home: &Path, args: SearchArgs, out: &mut Output) -> Outcome {
    let mut search = Search {
        sources: sources(&args.source),
        text: args.text,
        facets: args.facet,
        facet_limit: args.facet_limit,
        sort: args.sort,
        timeout_ms: args.timeout.map(|timeout| timeout.as_millis() as u64),
        ..Search::default()
    };
    // The query is parsed here too, so that a syntax error is shown even if the node is down.
    let parsed = if let Some(path) = &args.xml {
        let xml = if path == Path::new("-") { read_input()? } else { read_text(path)? };
        let parsed = XmlQuery::parse(&xml)
            .map_err(|error| Error::usage(format!("{}: {error}", path.display())))?;
        search.xml = Some(xml);
        parsed
    } else {
        let text = if args.query.is_empty() { "*".to_owned() } else { args.query.join(" ") };
        let query = text.parse::<Query>().map_err(|error| match error.column() {
            Some(column) => Failure::Query(error.into(), text.clone(), column),
            None => error.into(),
        })?;
        search.query = Some(text);
        let library = search.sources.contains(&Source::Library);
        XmlQuery { query, network: !library || search.sources.contains(&Source::Network), library }
    };
    if args.convert {
        let text = parsed.query.to_string();
        let xml = parsed.to_xml();
        return out.result(&serde_json::json!({ "query": text, "xml": xml }), |out| {
            match args.xml {
                Some(_) => out.line(&text),
                None => xml.lines().try_for_each(|line| out.line(line)),
            }
        });
    }
    let printer = Printer::new(if out.json { Format::Json } else { args.format }, &search, true);
    let limit = if args.all { u64::MAX } else { args.limit };
    page_through(&Client::connect(home)?, search, limit, printer, out).await
}

pub async fn list(node: &Client, source: SourceArg, format: Format, out: &mut Output) -> Outcome {
    let search =
        Search { sources: sources(&[source]), sort: Some("-published".into()), ..Search::new("*") };
    let printer = Printer::new(if out.json { Format::Json } else { format }, &search, false);
    page_through(node, search, u64::MAX, printer, out).await
}

/// Prints up to `limit` hits as their pages arrive.
async fn page_through(
    node: &Client,
    mut search: Search,
    limit: u64,
    mut printer: Printer,
    out: &mut Output,
) -> Outcome {
    let mut totals = Totals::default();
    let mut listed = HashSet::new();
    let mut hints = BTreeSet::new();
    loop {
        search.limit = Some((limit - listed.len() as u64).min(Search::MAX_LIMIT as u64) as usize);
        let mut page: Results = match node.post(&["search"], &search).await {
            Ok(page) => page,
            // What has been printed stays a well-formed document, which says that it is incomplete.
            Err(error) if search.after.is_some() => {
                note(format!("Incomplete: {error}"));
                totals.complete = false;
                break;
            }
            Err(error) => return Err(error.into()),
        };
        // An object that changes between two pages may move from one to the other.
        page.hits.retain(|hit| listed.insert((hit.axoid, hit.publisher.clone())));
        printer.hits(&page.hits, out)?;
        hints.extend(page.hints.drain(..));
        search.after = page.next.take();
        search.facets.clear();
        totals.add(page);
        if search.after.is_none() || listed.len() as u64 >= limit {
            break;
        }
    }
    totals.hints = hints;
    printer.finish(&totals, out)?;
    out.flush()?;
    if printer.is_table() {
        print_facets(&totals, out)?;
        out.flush()?;
        note(summary(listed.len(), &totals));
    }
    totals.suggestion.iter().for_each(|spelling| note(format!("Did you mean: {spelling}")));
    totals.hints.iter().for_each(|hint| note(format!("Hint: {hint}")));
    report_silent_hubs(&totals.silent_hubs - &totals.absent_hubs);
    if !totals.absent_hubs.is_empty() {
        note(format!(
            "Incomplete: {} has been away for longer than a lease, and no other hub holds the same catalogues. \
             If it is gone for good, the authority can revoke it.",
            Vec::from_iter(totals.absent_hubs).join(", ")
        ));
    }
    Ok(Completion::complete_if(totals.complete))
}

fn print_facets(totals: &Totals, out: &mut Output) -> Result<(), Failure> {
    for (field, values) in totals.facets.iter().filter(|(_, values)| !values.is_empty()) {
        let count = if totals.exact_counts { "HITS" } else { "AT LEAST" };
        out.line("")?;
        let rows = values.iter().map(|it| [it.count.to_string(), it.value.clone()]);
        out.table([count, &field.to_uppercase()], rows)?;
    }
    Ok(())
}

/// Warns that the result is incomplete, if any hubs did not answer.
pub fn report_silent_hubs(hubs: BTreeSet<String>) {
    if !hubs.is_empty() {
        let silent = Vec::from_iter(hubs).join(", ");
        note(format!(
            "Incomplete: {silent} did not answer, and no other hub holds all the same records."
        ));
    }
}

/// The line that follows a table of hits. A hub is skipped if its summary shows that it has no match.
fn summary(hits: usize, totals: &Totals) -> String {
    let found = if totals.truncated {
        let at_least = if totals.exact_counts { "" } else { "at least " };
        let total = counted(totals.total.max(hits as u64) as usize, "hit");
        format!("{hits} of {at_least}{total}. For more, raise --limit or use --all")
    } else {
        counted(hits, "hit")
    };
    let hubs = match (totals.answered_hubs.len(), totals.skipped_hubs.len()) {
        (0, 0) => String::new(),
        (answered, 0) => format!(" Searched {}.", counted(answered, "hub")),
        (0, skipped) => format!(" No match on {}.", counted(skipped, "hub")),
        (answered, skipped) => {
            format!(" Searched {}, and skipped {skipped} with no match.", counted(answered, "hub"))
        }
    };
    format!("{found}.{hubs}")
}

pub async fn show(
    node: &Client,
    ObjectArgs { axoid, from }: ObjectArgs,
    out: &mut Output,
) -> Outcome {
    let details: Details = node.get(&["objects", &axoid], &[("from", from)]).await?;
    let Details { hit, withdrawn, needs_licence, path, pinned, library, versions, warning, .. } =
        &details;
    if let Some(warning) = warning {
        note(warning);
    }
    let gone = match (hit.taken_down, withdrawn) {
        (true, _) => ", taken down by the authority",
        (false, true) => ", withdrawn",
        (false, false) => "",
    };
    let mut rows = vec![
        ("axoid", hit.axoid.to_string()),
        ("version", format!("{}{gone}", hit.version)),
        ("member", hit.publisher.clone()),
    ];
    rows.extend((!hit.to.is_empty()).then(|| ("only for", hit.to.join(", "))));
    if *needs_licence {
        rows.push(("files", "need a licence: `axep request` asks for one".to_owned()));
    } else if hit.licensed {
        rows.push(("files", "are licensed: `axep licence list` shows to whom".to_owned()));
    }
    rows.extend(hit.not_before.clone().map(|time| ("not before", time)));
    rows.extend(hit.expires.clone().map(|time| ("expires", time)));
    rows.extend(
        (!hit.distributors.is_empty()).then(|| ("distributors", hit.distributors.join(", "))),
    );
    rows.extend(fields(&hit.metadata));
    rows.extend((1..).zip(&hit.grants).map(|(number, grant)| {
        ("grant", if hit.licensed { format!("{number}: {grant}") } else { grant.to_string() })
    }));
    rows.extend(
        hit.filename
            .iter()
            .zip(hit.size)
            .map(|(name, bytes)| ("content", format!("{name}, {}", size(bytes)))),
    );
    for (label, file) in [("thumbnail", &hit.thumbnail), ("preview", &hit.preview)] {
        rows.extend(
            file.iter().map(|file| (label, format!("{}, {}", file.media_type, size(file.size)))),
        );
    }
    rows.extend(hit.info_hash.map(|_| ("sources", hit.sources.join(", "))));
    rows.extend(path.iter().map(|path| ("stored at", path.display().to_string())));
    rows.extend(pinned.then(|| ("pinned", "its files are never evicted".to_owned())));
    rows.extend(library.iter().map(|Loaded { version, mapped, outdated, .. }| {
        let how = if *mapped { "mapped as below" } else { "with its original metadata" };
        let since = if *outdated { "; the table has changed since, so load it again" } else { "" };
        ("library", format!("version {version}, {how}{since}"))
    }));
    let history = versions.iter().map(|step| {
        let what = match (step.withdrawn, step.size.zip(step.info_hash)) {
            (true, _) => "withdrawn".to_owned(),
            (false, Some((bytes, hash))) => format!("{hash}, {}", size(bytes)),
            (false, None) => "none".to_owned(),
        };
        [step.version.to_string(), step.published.clone(), what]
    });
    out.result(&details, |out| {
        let row = |(label, value): (&str, String)| [label.to_owned(), value];
        out.table(["", ""], rows.into_iter().map(row))?;
        out.line("")?;
        if let Some(loaded) = library.as_ref().filter(|loaded| loaded.mapped) {
            out.table(["IN THE LIBRARY", ""], fields(&loaded.metadata).map(row))?;
            out.line("")?;
        }
        out.table(["VERSION", "PUBLISHED", "CONTENT"], history)
    })?;
    Ok(Completion::complete_if(warning.is_none()))
}

pub async fn parts(
    node: &Client,
    ObjectArgs { axoid, from }: ObjectArgs,
    out: &mut Output,
) -> Outcome {
    let parts: Vec<crate::search::Hit> =
        node.get(&["objects", &axoid, "parts"], &[("from", from)]).await?;
    out.result(&parts, |out| {
        if parts.is_empty() {
            return out.line("It has no parts.");
        }
        Printer::new(Format::Table, &Search::default(), false).hits(&parts, out)
    })
}

/// Each value with its field.
pub fn fields(metadata: &Metadata) -> impl Iterator<Item = (&str, String)> {
    metadata.iter().flat_map(|(field, all)| all.iter().map(move |value| (field, value.clone())))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hubs_without_a_match_are_not_reported_as_an_outage() {
        let mut totals =
            Totals { skipped_hubs: ["east".into(), "south".into()].into(), ..Totals::default() };
        assert_eq!(summary(0, &totals), "0 hits. No match on 2 hubs.");
        totals.answered_hubs.insert("north".into());
        assert_eq!(summary(1, &totals), "1 hit. Searched 1 hub, and skipped 2 with no match.");
    }
}
