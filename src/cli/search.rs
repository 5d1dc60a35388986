//! `search`, `list` and `show`.

use std::collections::{BTreeSet, HashSet};
use std::path::Path;

use axep_core::object::Metadata;
use axep_core::query::{Query, XmlQuery};

use super::args::{Format, Object, Place};
use super::hits::{Printer, Totals};
use super::output::{Output, note, several, size};
use super::{Done, Failure, Outcome, args, read_input};
use crate::api::Client;
use crate::node::{Details, Error, Loaded, Results, Search, Source, read_text};

pub fn sources(places: &[Place]) -> Vec<Source> {
    let all = [
        (Place::Network, Source::Network),
        (Place::Published, Source::Published),
        (Place::Inbox, Source::Inbox),
        (Place::Library, Source::Library),
    ];
    let chosen =
        all.into_iter().filter(|(place, _)| places.contains(place) || places.contains(&Place::All));
    chosen.map(|(_, source)| source).collect()
}

pub async fn run(home: &Path, args: args::Search, out: &mut Output) -> Outcome {
    let mut search = Search {
        sources: sources(&args.source),
        sort: args.sort,
        timeout_ms: args.timeout.map(|timeout| timeout.as_millis() as u64),
        ..Search::default()
    };
    // The query is read here as well, so that a mistake is pointed out even with the node down.
    let read = if let Some(path) = &args.xml {
        let xml = if path == Path::new("-") { read_input()? } else { read_text(path)? };
        let read = XmlQuery::parse(&xml)
            .map_err(|error| Error::usage(format!("{}: {error}", path.display())))?;
        search.xml = Some(xml);
        read
    } else {
        let text = args.query.join(" ");
        let query = text.parse::<Query>().map_err(|error| match error.column() {
            Some(column) => Failure::Query(error.into(), text.clone(), column),
            None => error.into(),
        })?;
        search.query = Some(text);
        let library = search.sources.contains(&Source::Library);
        XmlQuery { query, network: !library || search.sources.contains(&Source::Network), library }
    };
    if args.convert {
        let (text, xml) = (read.query.to_string(), read.to_xml());
        return out.result(&serde_json::json!({ "query": text, "xml": xml }), |out| {
            match args.xml {
                Some(_) => out.line(&text),
                None => xml.lines().try_for_each(|line| out.line(line)),
            }
        });
    }
    let printer = Printer::new(if out.json { Format::Json } else { args.format }, true);
    let limit = if args.all { u64::MAX } else { args.limit };
    page_through(&Client::connect(home)?, search, limit, printer, out).await
}

pub async fn list(node: &Client, source: Place, format: Format, out: &mut Output) -> Outcome {
    let search =
        Search { sources: sources(&[source]), sort: Some("-published".into()), ..Search::new("*") };
    let printer = Printer::new(if out.json { Format::Json } else { format }, false);
    page_through(node, search, u64::MAX, printer, out).await
}

/// Prints up to `limit` hits as their pages come.
async fn page_through(
    node: &Client,
    mut search: Search,
    limit: u64,
    mut printer: Printer,
    out: &mut Output,
) -> Outcome {
    let (mut totals, mut listed, mut hints) = (Totals::default(), HashSet::new(), BTreeSet::new());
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
        // An object that changes between two pages may move from the one to the other.
        page.hits.retain(|hit| listed.insert((hit.axoid, hit.publisher.clone())));
        printer.hits(&page.hits, out)?;
        hints.extend(page.hints.drain(..));
        search.after = page.next.take();
        totals.add(page);
        if search.after.is_none() || listed.len() as u64 >= limit {
            break;
        }
    }
    totals.hints = hints;
    printer.finish(&totals, out)?;
    out.flush()?;
    if printer.is_for_people() {
        note(summary(listed.len(), &totals));
    }
    totals.hints.iter().for_each(|hint| note(format!("Hint: {hint}")));
    name_the_silent(totals.silent_hubs);
    Ok(Done::fully_if(totals.complete))
}

pub fn name_the_silent(hubs: BTreeSet<String>) {
    if !hubs.is_empty() {
        let silent = Vec::from_iter(hubs).join(", ");
        note(format!(
            "Incomplete: {silent} did not answer, and no other hub holds all the same records."
        ));
    }
}

fn summary(hits: usize, totals: &Totals) -> String {
    let more =
        if totals.truncated { ", and there are more: raise --limit or use --all" } else { "" };
    let hubs = match (totals.answered_hubs.len(), totals.skipped_hubs.len()) {
        (0, 0) => String::new(),
        (answered, 0) => format!(" {} answered.", several(answered, "hub")),
        (answered, skipped) => {
            format!(" {} answered, {skipped} ruled out by summary.", several(answered, "hub"))
        }
    };
    format!("{}{more}.{hubs}", several(hits, "hit"))
}

pub async fn show(node: &Client, Object { axoid, from }: Object, out: &mut Output) -> Outcome {
    let details: Details = node.get(&["objects", &axoid], &[("from", from)]).await?;
    let Details { hit, withdrawn, path, library, versions, warning } = &details;
    warning.iter().for_each(note);
    let mut rows = vec![
        ("axoid", hit.axoid.to_string()),
        ("version", format!("{}{}", hit.version, if *withdrawn { ", withdrawn" } else { "" })),
        ("member", hit.publisher.clone()),
    ];
    rows.extend((!hit.to.is_empty()).then(|| ("only for", hit.to.join(", "))));
    rows.extend(fields(&hit.metadata));
    rows.extend(hit.grants.iter().map(|grant| ("grant", grant.to_string())));
    rows.extend(
        hit.filename
            .iter()
            .zip(hit.size)
            .map(|(name, bytes)| ("content", format!("{name}, {}", size(bytes)))),
    );
    rows.extend(hit.info_hash.map(|_| ("sources", hit.sources.join(", "))));
    rows.extend(path.iter().map(|path| ("held at", path.display().to_string())));
    rows.extend(library.iter().map(|Loaded { version, mapped, outdated, .. }| {
        let how = if *mapped { "mapped as below" } else { "as it was signed" };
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
    Ok(Done::fully_if(warning.is_none()))
}

/// Each value with its field.
pub fn fields(metadata: &Metadata) -> impl Iterator<Item = (&str, String)> {
    metadata.iter().flat_map(|(field, all)| all.iter().map(move |value| (field, value.clone())))
}
