//! Plain search, counts and spellings, against the reference.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use axep_core::object::Record;
use axep_core::query::facet::facet_values;
use axep_core::query::plain::{PlainQuery, Statistics, Tuner};
use axep_core::query::{LegacyQuery, Order, Query, Selection};
use axep_proto::holding::publisher_id;
use axep_proto::messages::FacetRequest;
use axep_proto::summary::keys::term_keys;
use axep_proto::summary::terms::analyse;
use axep_proto::summary::{BloomFilter, Probe};
use proptest::collection::vec;
use proptest::prelude::*;

use super::indexed;
use super::samples::*;
use crate::index::Index;

fn deadline() -> Instant {
    Instant::now() + Duration::from_secs(600)
}

/// Runs `check` on an index of `records`, of which some are removed and some are not for `buyer`, with those
/// that `buyer` sees.
fn with_index(
    mut records: Vec<Record>,
    batch: usize,
    check: impl FnOnce(&Index, &[(u64, &Record)]),
) {
    for (at, record) in records.iter_mut().enumerate().filter(|(at, _)| at % 5 == 0) {
        record.restrict([["buyer", "other"][at % 2].to_owned()].into());
    }
    let (index, mut writer, _dir) = indexed(&records, batch);
    let (removed, mut live): (Vec<_>, Vec<_>) =
        (0..).zip(&records).partition(|(id, _)| id % 7 == 6);
    removed.iter().for_each(|(id, _)| writer.remove(*id));
    writer.commit(0).unwrap();
    live.retain(|(_, record)| record.is_visible_to("buyer"));
    check(&index, &live);
}

fn filters() -> impl Strategy<Value = Query> {
    prop_oneof![2 => Just(Query::All), 1 => queries()]
}

fn summary_of(record: &Record) -> BloomFilter {
    let mut summary = BloomFilter::with_capacity(4000);
    analyse(record, |term| term_keys(term, |key| _ = summary.insert(key)));
    summary
}

proptest! {
    #![proptest_config(ProptestConfig { max_shrink_iters: 0, ..seeded(3) })]

    #[test]
    fn statistics_pages_and_totals_are_those_of_the_reference(
        records in records(60..100),
        batch in 20..80usize,
        searches in vec((plain_texts(), filters(), orders(), 5..40usize), 60),
    ) {
        with_index(records, batch, |index, live| {
            let mut with_hits = 0;
            for (text, query, order, limit) in searches {
                let mut tuner = Tuner::new(PlainQuery::new(&text));
                while let Some(round) = tuner.poll() {
                    let mut sums = Statistics(vec![0; Statistics::WORDS + round.words().len()]);
                    index.statistics("buyer", &round, deadline()).unwrap().values().for_each(|it| sums.add(it));
                    assert_eq!(sums, round.statistics(live.iter().map(|(_, it)| *it)), "{text:?}");
                    tuner.handle_statistics(&sums);
                }
                let selection = Selection { query, text: Some(tuner.finish()) };
                let ranked = live.iter().filter_map(|(id, it)| Some((selection.rank(&order, it)?, *id)));
                let expected = Vec::from_iter(BTreeSet::from_iter(ranked));
                let mut hits = Vec::new();
                loop {
                    let after = hits.last().map(|(rank, _)| rank);
                    let page = index.search("buyer", &selection, &order, after, limit, deadline()).unwrap();
                    assert_eq!(page.totals.values().map(|it| it[0]).sum::<u64>(), expected.len() as u64, "{text:?}");
                    hits.extend(page.hits);
                    if !page.more {
                        break;
                    }
                }
                assert_eq!(hits, expected, "{text:?} by {order:?}");
                with_hits += usize::from(!hits.is_empty());
            }
            assert!(with_hits > 30, "only {with_hits} texts had hits");
        });
    }

    #[test]
    fn facets_count_each_hit_of_the_chosen_publishers_once_for_each_value(
        records in records(60..100),
        queries in vec(filters(), 12),
    ) {
        let fields = ["title", "date", "language", "member", "price", "territory", "published"];
        with_index(records, 40, |index, live| {
            for (query, only_of) in queries.into_iter().zip([None, Some("studio")].into_iter().cycle()) {
                let request = FacetRequest {
                    fields: fields.map(str::to_owned).into(),
                    publishers: only_of.map(publisher_id).into_iter().collect(),
                    ..FacetRequest::default()
                };
                let counted = index.facets("buyer", &query.clone().into(), &request, deadline()).unwrap();
                let hits = live.iter().filter(|(_, it)| query.matches(it) && only_of.is_none_or(|name| it.member == name));
                for (field, (values, _)) in fields.iter().zip(counted) {
                    let mut expected = BTreeMap::new();
                    for key in hits.clone().flat_map(|(_, it)| facet_values(it, field).into_keys()) {
                        *expected.entry(key).or_insert(0) += 1;
                    }
                    let values = BTreeMap::from_iter(values.into_iter().map(|(key, count, _)| (key, count)));
                    assert_eq!(values, expected, "{field} of {query}");
                }
            }
        });
    }

    /// Each record gets its own summary, so that no other record's keys can hide a missing one.
    #[test]
    fn a_summary_never_says_no_to_a_text_that_has_a_hit(
        records in records(40..60),
        texts in vec(plain_texts(), 150),
    ) {
        let summaries = Vec::from_iter(records.iter().map(summary_of));
        let mut skipped = 0;
        for text in &texts {
            let mut tuner = Tuner::new(PlainQuery::new(text));
            // Without statistics, every round forgives more.
            while let Some(round) = tuner.poll() {
                let selection = Selection { query: Query::All, text: Some(round) };
                let probe = Probe::for_selection(&selection, "buyer");
                for (record, _) in records.iter().zip(&summaries).filter(|(_, it)| !it.may_match(&probe)) {
                    assert_eq!(selection.rank(&Order::Best, record), None, "{text:?} {record:?}");
                    skipped += 1;
                }
            }
        }
        assert!(skipped > texts.len() * records.len() / 3, "only {skipped} were skipped");
    }

    #[test]
    fn a_summary_has_the_keys_that_an_older_hub_looks_for(
        records in records(40..60),
        queries in vec(queries(), 200),
    ) {
        let summaries = Vec::from_iter(records.iter().map(summary_of));
        for query in &queries {
            let legacy = LegacyQuery::of(query);
            let probe = Probe::of(legacy.tree());
            for (record, summary) in records.iter().zip(&summaries) {
                let is_hit = legacy.matches(record) && query.matches(record);
                let reads_dates_anew = query.to_string().contains("date") || query.to_string().contains("until");
                assert!(summary.may_match(&probe) || !is_hit || reads_dates_anew, "{query} {record:?}");
            }
        }
    }
}

#[test]
fn every_single_typing_error_passes_the_summary_and_is_found() {
    let records = [record(&[("title", "tarkovsky äöüжз")])];
    let summary = summary_of(&records[0]);
    let (index, _writer, _dir) = indexed(&records, 1);
    for word in ["tarkovsky", "aouжз"] {
        let letters = Vec::from_iter(word.chars());
        for at in 0..letters.len() {
            let edits: [fn(&mut Vec<char>, usize); 4] = [
                |it, at| it[at] = 'q',
                |it, at| _ = it.remove(at),
                |it, at| it.insert(at, 'ю'),
                |it, at| it.swap(at, at.max(1) - 1),
            ];
            for edit in edits {
                let mut typed = letters.clone();
                edit(&mut typed, at);
                let typed = [String::from_iter(typed)];
                assert!(summary.may_match(&Probe::for_spellings(&typed, "buyer")), "{typed:?}");
                let spelling = index.spellings("buyer", &typed, deadline()).unwrap().remove(0);
                assert_eq!(spelling.unwrap().word, word);
            }
        }
    }
}

#[test]
fn no_spelling_comes_from_a_record_that_the_reader_may_not_see() {
    let mut secret = record(&[("title", "merger")]);
    secret.restrict(["lawyer".to_owned()].into());
    let (index, _writer, _dir) = indexed(&[secret], 1);
    let spelled =
        |reader| index.spellings(reader, &["mergr".into()], deadline()).unwrap()[0].is_some();
    assert_eq!((spelled("lawyer"), spelled("buyer")), (true, false));
}
