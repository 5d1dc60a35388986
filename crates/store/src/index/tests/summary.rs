//! Summary keys, and the Bloom filter that holds them.

use std::collections::BTreeSet;

use axep_core::object::{Axoid, Digest, Record};
use axep_proto::summary::keys::term_keys;
use axep_proto::summary::terms::analyse;
use axep_proto::summary::{BloomFilter, Probe, named_key};
use proptest::collection::vec;
use proptest::prelude::*;

use super::indexed;
use super::samples::{queries, record, records, seeded};

fn keys_of<'a>(records: impl IntoIterator<Item = &'a Record>) -> BTreeSet<u64> {
    let mut keys = BTreeSet::new();
    for record in records {
        analyse(record, |term| term_keys(term, &mut |key| _ = keys.insert(key)));
    }
    keys
}

fn summary_of(keys: &BTreeSet<u64>, capacity: usize) -> BloomFilter {
    let mut summary = BloomFilter::with_capacity(capacity);
    for &key in keys {
        summary.insert(key);
    }
    BloomFilter::from_bytes(&summary.to_bytes()).unwrap()
}

proptest! {
    #![proptest_config(ProptestConfig { max_shrink_iters: 0, ..seeded(4) })]

    /// Each record gets its own summary, so that no other record's keys can hide a missing one.
    #[test]
    fn a_summary_never_says_no_to_a_query_that_has_a_hit(
        records in records(60..80),
        queries in vec(queries(), 250),
    ) {
        let summaries: Vec<_> = records.iter().map(|one| summary_of(&keys_of([one]), 2000)).collect();
        for query in &queries {
            let probe = Probe::of(query);
            for (record, summary) in records.iter().zip(&summaries) {
                assert!(summary.may_match(&probe) || !query.matches(record), "{query} {record:?}");
            }
        }
    }

    #[test]
    fn the_index_gives_the_keys_of_its_live_records_and_no_others(records in records(30..60)) {
        let (index, mut writer, _dir) = indexed(&records[1..], 20);
        let mut put = BTreeSet::new();
        writer.put(99, &records[0], |key| _ = put.insert(key)).unwrap();
        assert_eq!(put, keys_of(&records[..1]));
        for id in (0..99).step_by(5) {
            writer.remove(id);
        }
        writer.commit(0).unwrap();
        let live = records.iter().enumerate().filter(|(position, _)| position % 5 != 1);
        let mut keys = BTreeSet::new();
        index.keys(|key| _ = keys.insert(key)).unwrap();
        assert_eq!(keys, keys_of(live.map(|(_, record)| record)));
    }
}

#[test]
fn a_summary_rejects_the_queries_that_its_keys_can_decide() {
    let held = record(&[("title", "The River Thames"), ("date", "1850"), ("grant", "play")]);
    let summary = summary_of(&keys_of([&held]), 2000);
    let may_match = |text: &str| summary.may_match(&Probe::of(&text.parse().unwrap()));
    let other = Axoid::derived("acme", "other").uuid().to_string();
    for text in [
        "seine",
        "river seine",
        "title=river",
        "title:sei*",
        "title^=river",
        "title~\"e seine t\"",
        "creator:*",
        "date:1851..1855",
        "date>1900",
        "grant(action=copy)",
        &format!("axoid={other}"),
        &format!("axoid^={}", &other[..8]),
    ] {
        assert!(!may_match(text), "{text}");
    }
    assert!(["NOT river", "title~zzz", "seine OR thames", "axoid^=0"].into_iter().all(may_match));
    assert!(summary.may_match(&Probe::of(&"DC.Title:*".parse().unwrap())));
    assert!(!summary.may_match(&Probe::of(&"titel:*".parse().unwrap())));
}

#[test]
fn a_full_summary_gives_about_one_false_positive_in_a_hundred() {
    let key = |number: u32| named_key("test", &number.to_be_bytes());
    let mut summary = summary_of(&(0..10_000).map(key).collect(), 10_000);
    let passed = (10_000..40_000).filter(|&n| summary.may_match(&Probe::key(key(n)))).count();
    assert!((150..360).contains(&passed), "{passed} of 30,000");
    assert!(!summary.insert(key(1)));
    assert!((0..4).all(|key| BloomFilter::with_capacity(0).insert(key)));
}

#[test]
fn keys_and_bytes_are_the_same_on_every_machine() {
    assert_eq!(named_key("swarm", b"abc"), 0xee44_4842_e077_a6dd);
    let keys = keys_of([&record(&[("title", "Été Bleu"), ("date", "1850"), ("grant", "play")])]);
    for (key, of) in [
        (0x9257_0e9c_6bcc_34de, "the field"),
        (0xce4a_eaa3_e306_260c, "the value"),
        (0xf48f_e135_e4e5_2be5, "the value's start"),
        (0x897f_cd12_3194_6473, "a word"),
        (0x4955_25b1_745d_2552, "a word's start"),
        (0x775e_c1cc_b6ad_64c8, "the century"),
        (0xef86_53d8_f519_4ba0, "a grant's value"),
    ] {
        assert!(keys.contains(&key), "{of}");
    }
    let bytes = summary_of(&BTreeSet::from([1, 2, 3]), 64).to_bytes();
    assert_eq!(Digest::of(&bytes).short(), 0xde1d_d981_3432_1a2b);
}

#[test]
fn a_malformed_summary_is_rejected_with_the_cause() {
    let good = BloomFilter::with_capacity(64).to_bytes();
    let with = |at: usize, byte: u8, length: usize| {
        let mut bytes = good[..length].to_vec();
        bytes[at] = byte;
        bytes
    };
    for (bytes, cause) in [
        (Vec::new(), "malformed"),
        (with(0, 2, good.len()), "malformed"),
        (with(0, 1, good.len() - 1), "malformed"),
        (with(9, 0, good.len()), "malformed"),
        (with(1, 0, 45), "empty bitmap"),
        (with(12, 255, good.len()), "hash functions"),
        (vec![0; (12 << 20) + 1], "over the limit"),
    ] {
        let error = BloomFilter::from_bytes(&bytes).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn our_largest_summary_is_one_that_peers_accept() {
    let summary = BloomFilter::with_capacity(usize::MAX);
    assert_eq!(
        BloomFilter::from_bytes(&summary.to_bytes()).unwrap().byte_len(),
        summary.byte_len()
    );
}
