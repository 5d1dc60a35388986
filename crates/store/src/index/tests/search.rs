//! Searching, ranking and paging.

use std::time::Instant;

use axep_core::object::Record;
use axep_core::query::{Order, Query, Rank, rank};
use proptest::collection::vec;
use proptest::prelude::*;

use super::samples::*;
use super::{ids, indexed, page};
use crate::index::{Index, IndexError};

fn expected(records: &[(u64, &Record)], query: &Query, order: &Order) -> Vec<(Rank, u64)> {
    let matching = records.iter().filter(|(_, record)| query.matches(record));
    let mut hits: Vec<_> = matching.map(|(id, record)| (rank(query, order, record), *id)).collect();
    hits.sort();
    hits
}

fn paged(index: &Index, query: &Query, order: &Order, limit: usize) -> Vec<(Rank, u64)> {
    let mut hits: Vec<(Rank, u64)> = Vec::new();
    loop {
        let page = page(index, query, order, hits.last().map(|(rank, _)| rank), limit);
        assert!(page.hits.len() == limit || !page.more);
        assert!(hits.is_empty() || !page.hits.is_empty(), "more was promised");
        hits.extend(page.hits);
        if !page.more {
            return hits;
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig { max_shrink_iters: 0, ..seeded(4) })]

    #[test]
    fn pages_hold_the_hits_of_the_matcher_in_the_order_of_their_ranks(
        records in records(100..160),
        batch in 20..120usize,
        searches in vec((queries(), orders(), 10..60usize), 120),
    ) {
        let (index, mut writer, _dir) = indexed(&records, batch);
        let (removed, live): (Vec<_>, Vec<_>) = (0..).zip(&records).partition(|(id, _)| id % 7 == 6);
        for (id, _) in removed {
            writer.remove(id);
        }
        writer.commit(0).unwrap();
        let mut selective = 0;
        for (query, order, limit) in &searches {
            let hits = expected(&live, query, order);
            assert_eq!(paged(&index, query, order, *limit), hits, "{query} by {order:?}");
            selective += usize::from(!hits.is_empty() && hits.len() < live.len());
        }
        assert!(selective > searches.len() / 3, "only {selective} queries told records apart");
    }
}

#[test]
fn paging_resumes_after_a_rank_that_this_index_never_gave() {
    let records = ["a", "b", "bb", "ccc"].map(|title| record(&[("title", title)]));
    let live: Vec<_> = (0..).zip(&records).collect();
    let (index, _writer, _dir) = indexed(&records, 2);
    for order in ["best", "title", "-title"].map(|text| text.parse().unwrap()) {
        let foreign = rank(&Query::All, &order, &record(&[("title", "ba")]));
        let nonsense = ["[]", "[2]", "[255,255,255,255,255,255,255,255,255,255]"];
        for after in
            nonsense.map(|json| serde_json::from_str(json).unwrap()).iter().chain([&foreign])
        {
            let mut hits = expected(&live, &Query::All, &order);
            hits.retain(|(rank, _)| rank > after);
            assert_eq!(page(&index, &Query::All, &order, Some(after), 9).hits, hits);
        }
    }
}

#[test]
fn no_phrase_or_substring_spans_two_values() {
    let records = [record(&[("title", "old"), ("title", "man")]), record(&[("title", "old man")])];
    let (index, _writer, _dir) = indexed(&records, 9);
    for query in ["\"old man\"", "\"old m*\"", "title~\"d m\"", "title~\"old man\""] {
        assert_eq!(ids(&index, query), [1], "{query}");
    }
    assert!(ids(&index, "title~oldman OR title~dm").is_empty());
}

#[test]
fn very_long_words_and_values_are_matched_to_their_last_character() {
    let long = "x".repeat(640);
    let titles =
        [long.clone(), format!("{long}a"), format!("{long}b c"), "x".repeat(70_000) + "d e"];
    let (index, _writer, _dir) = indexed(&titles.map(|title| record(&[("title", &title)])), 9);
    for (query, hits) in [
        (format!("title={long}"), &[0][..]),
        (format!("title:{long}"), &[0]),
        (format!("title:{long}a"), &[1]),
        (format!("title:\"{long}b c\""), &[2]),
        (format!("title:{long}*"), &[0, 1, 2, 3]),
        (format!("title^={long}x"), &[3]),
        ("title~\"xxd e\"".into(), &[3]),
        ("title:a OR title=a".into(), &[]),
    ] {
        assert_eq!(ids(&index, &query), hits, "{query}");
    }
}

#[test]
fn the_conditions_on_a_grant_are_not_met_by_different_grants() {
    let split = record(&[("grant", "play,price=9"), ("grant", "copy,price=1")]);
    let second = record(&[("grant", "copy,price=9"), ("grant", "play,price=1")]);
    let (index, _writer, _dir) = indexed(&[split, second, record(&[])], 9);
    assert_eq!(ids(&index, "grant(action=play price<5)"), [1]);
    assert_eq!(ids(&index, "grant(NOT action=play)"), [0, 1]);
    assert_eq!(ids(&index, "action=play price<5"), [0, 1]);
}

#[test]
fn a_search_past_its_deadline_times_out() {
    let (index, _writer, _dir) = indexed(&[record(&[])], 1);
    let outcome = index.search("", &Query::All.into(), &Order::Best, None, 1, Instant::now());
    assert!(matches!(outcome, Err(IndexError::Deadline)));
}

#[test]
#[ignore = "needs AXEP_TEST_DATA"]
fn the_index_finds_the_known_hits_in_the_tate_catalogue() {
    let records = tate_records();
    let (index, _writer, _dir) = indexed(&records, 25_000);
    check_tate_queries(|query| {
        let hits = paged(&index, query, &Order::Best, 50);
        let found: Vec<_> = hits.iter().map(|(_, id)| (*id, &records[*id as usize])).collect();
        assert_eq!(hits, expected(&found, query, &Order::Best), "{query}");
        let by_date = "-date".parse().unwrap();
        assert_eq!(
            paged(&index, query, &by_date, 50),
            expected(&found, query, &by_date),
            "{query}"
        );
        found.into_iter().map(|(_, record)| record).collect()
    });
}
