//! What a plain text finds, and in which order.

use super::parse;
use crate::object::Record;
use crate::query::plain::{PlainQuery, Tuner};
use crate::query::samples::record;
use crate::query::{Query, Selection, respell};

/// A plain query that is tuned to these records.
fn tuned<'a>(text: &str, records: impl Iterator<Item = &'a Record> + Clone) -> PlainQuery {
    let mut tuner = Tuner::new(PlainQuery::new(text));
    while let Some(query) = tuner.poll() {
        tuner.handle_statistics(&query.statistics(records.clone()));
    }
    tuner.finish()
}

/// The positions of the hits, best first.
fn found(records: &[Record], text: &str) -> Vec<usize> {
    let query = tuned(text, records.iter());
    let mut hits =
        Vec::from_iter(records.iter().zip(0..).filter_map(|(it, at)| Some((query.rank(it)?, at))));
    hits.sort();
    hits.into_iter().map(|(_, at)| at).collect()
}

fn titled(titles: &[&str]) -> Vec<Record> {
    titles.iter().map(|title| record(&[("title", title)])).collect()
}

#[test]
fn word_forms_typing_errors_and_an_unfinished_last_word_are_forgiven() {
    for (values, texts) in [
        (
            &[("title", "The Bridges of Winter")][..],
            &["bridge", "brigdes", "bridges of wi", "winter: \"bridges"][..],
        ),
        (&[("creator", "Andrei Tarkovsky")], &["tarkovski", "tarkowski", "atrkovsky", "tark"]),
        (&[("title", "Die Häuser"), ("language", "ger")], &["haus x"]),
        (&[("title", "Les chevaux"), ("language", "French")], &["cheval x"]),
        (&[("title", "Красный квадрат"), ("language", "ru")], &["красного x"]),
        (&[("subject", "cities")], &["city x"]),
        (&[("shelf mark", "B/7 north"), ("size", "1")], &["north", "river.flac"]),
        (
            &[("identifier", "978-0-306-40615-7")],
            &["9780306406157", "ISBN 0-306-40615-2", "x 9780306406157"],
        ),
        (&[("title", "!!!")], &["!!!"]),
        (&[("title", "The Who")], &["the who"]),
        (&[("title", "東京物語")], &["東京"]),
    ] {
        for text in texts {
            assert_eq!(
                found(&[record(values), record(&[("title", "Other 7")])], text),
                [0],
                "{text}"
            );
        }
    }
}

#[test]
fn a_word_that_exists_a_short_one_and_a_number_are_taken_as_typed() {
    let records = titled(&["Tide", "Time", "Sea", "1998", "Marlin", "Merlin"]);
    for (text, hits) in
        [("tide", &[0][..]), ("tea", &[]), ("1999", &[]), ("the", &[]), ("merlin", &[5, 4])]
    {
        assert_eq!(found(&records, text), hits, "{text}");
    }
}

#[test]
fn an_exact_title_or_identifier_is_first_then_all_the_words_then_most() {
    let records = [
        record(&[("title", "Low"), ("subject", "low")]),
        record(&[("title", "Low tide")]),
        record(&[
            ("title", "Harbour"),
            ("description", "At dawn the tide was low, and so the boats lay dry"),
        ]),
        record(&[("title", "Low tide at dawn in a harbour")]),
        record(&[("title", "Dawn at low tide")]),
        record(&[("title", "Low tide, at dawn")]),
        record(&[("title", "At the harbour")]),
    ];
    assert_eq!(found(&records, "low tide at dawn"), [5, 4, 3, 2, 1, 0]);
    assert_eq!(found(&records, "low tdie at dawn")[2..], [3, 2, 1, 0]);
    let records =
        [record(&[("title", "T 12 T 12")]), record(&[("title", "Mist"), ("identifier", "T-12")])];
    assert_eq!(found(&records, "t-12"), [1, 0]);
}

#[test]
fn a_rare_word_and_an_important_field_weigh_more() {
    let mut records = titled(&["river view", "river bank", "river mouth", "heron view"]);
    assert_eq!(found(&records, "heron river")[0], 3);
    records =
        ["description", "creator", "title"].map(|field| record(&[(field, "grey heron")])).into();
    assert_eq!(found(&records, "heron"), [2, 1, 0]);
}

#[test]
fn no_text_is_refused_and_the_end_of_a_long_one_is_ignored() {
    let long = Vec::from_iter((0..900).map(|number| format!("é{number}"))).join(" ");
    for text in ["", "\0", "NOT (a: \"", "* OR *", &long, &"é".repeat(9000)] {
        assert_eq!(found(&titled(&["Mist"]), text), [0; 0]);
        assert_eq!(PlainQuery::new(text).is_cut(), text.len() > 100);
        assert!(PlainQuery::new(text).to_structured().to_string().parse::<Query>().is_ok());
    }
}

#[test]
fn the_matching_words_are_named_as_the_record_spells_them() {
    let record = record(&[("title", "The Bridges of Łódź"), ("creator", "Andrei Tarkovsky")]);
    let text = Some(tuned("the bridge tarkovski", [&record].into_iter()));
    let selection = Selection { query: parse("title:lodz NOT andrei"), text };
    assert_eq!(Vec::from_iter(selection.matching_words(&record)), ["Bridges", "Tarkovsky", "Łódź"]);
}

#[test]
fn a_spelling_replaces_only_its_word() {
    let correct = |word: &str| (word == "tdie").then(|| "tide".to_owned());
    assert_eq!(respell("Low TDIE, été", &correct), "Low tide, été");
    assert_eq!(
        parse("title:\"low tdie\" NOT tdie").respelled(&correct),
        parse("title:\"low tide\" NOT tdie")
    );
}
