use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;

use super::parse;
use crate::query::fuzzing::assert_round_trips;
use crate::query::limits::*;
use crate::query::samples::{queries, queries_of, seeded};
use crate::query::{Query, fuzzing};

#[test]
fn not_binds_tighter_than_and_and_and_than_or() {
    assert_eq!(parse("a OR NOT b c AND d").to_string(), "a OR (NOT b AND c AND d)");
    assert_eq!(parse("NOT (a OR b) ((c))").to_string(), "NOT (a OR b) AND c");
}

#[test]
fn what_people_type_is_read_as_they_mean_it() {
    for (typed, meant) in [
        ("bach or handel and not vivaldi", "bach OR (handel AND NOT vivaldi)"),
        ("bach not language=de", "bach AND NOT language=de"),
        ("\u{feff}title:“river thames”", "title:\"river thames\""),
        ("title:'it's so' 'tis", "title:\"it's so\" AND \"'tis\""),
        ("date:1990.. date:..2004 date:>=1991", "date>=1990 AND date<=2004 AND date>=1991"),
        ("a==b c <> d e = f", "a=b AND NOT c=d AND e=f"),
        ("dc:title:sea DC.Creator: x", "title:sea AND creator:x"),
        ("Tom & Jerry - 1940", "Tom AND Jerry AND 1940"),
        ("\"river th\"*", "\"river th*\""),
        ("source=http://a.example/?b=c", "source=\"http://a.example/?b=c\""),
        ("GRANT (action=play,price<5) grant", "grant(action=play AND price<5) AND \"grant\""),
        (r#""Shelf \"Mark\""~"a\\b""#, r#""shelf \"mark\""~"a\\b""#),
    ] {
        assert_eq!(parse(typed).to_string(), meant);
    }
}

#[test]
fn an_error_names_its_cause_and_column() {
    for (typed, column, cause) in [
        ("é (a OR b", 3, "never closed"),
        ("a) b", 2, "closes nothing"),
        ("a ()", 4, "term is missing"),
        ("title:\"open", 7, "quote is never closed"),
        ("title:", 7, "no value"),
        ("title: AND a", 7, "no value"),
        ("title: creator:bach", 7, "no value"),
        ("title=\" \"", 7, "no value"),
        ("=bach", 1, "no field"),
        ("a AND", 3, "lacks a term"),
        ("a AND or b", 7, "lacks a term"),
        ("do not disturb", 4, "word or an operator"),
        ("a || b", 3, "write OR"),
        ("a -b", 3, "write NOT"),
        ("a -(b)", 3, "write NOT"),
        ("date=>1990", 6, "not an operator"),
        ("media:(a OR b)", 7, "repeat the field"),
        ("title:*ing", 7, "end of a word"),
        ("title:\"?\"", 7, "no letter or digit"),
        ("price<cheap", 7, "cannot be compared"),
        ("date>2004-13", 6, "give a date"),
        ("date:2004..1990", 6, "lower end first"),
        ("grant(title:a)", 7, "action, price"),
        ("grant(price<0,99)", 15, "action, price"),
        ("grant(territory=IT|FR)", 17, "with OR"),
        ("grant(grant(*))", 7, "cannot hold a grant"),
    ] {
        let error = typed.parse::<Query>().unwrap_err();
        assert_eq!(error.column(), Some(column), "{typed}: {error}");
        assert!(error.to_string().contains(cause), "{typed}: {error}");
    }
    assert!(" ".parse::<Query>().unwrap_err().to_string().contains("empty"));
}

fn nested(levels: usize, innermost: &str) -> String {
    (0..levels)
        .fold(innermost.into(), |inner, level| format!("a {} ({inner})", ["OR", "AND"][level % 2]))
}

#[test]
fn a_query_over_a_limit_is_rejected_with_the_name_of_the_limit() {
    for (typed, limit) in [
        (" ".repeat(MAX_TEXT_BYTES + 1), "length limit"),
        (format!("a={}", "b".repeat(MAX_CONTENT_BYTES)), "length limit"),
        ("(".repeat(50_000), "depth limit"),
        (nested(MAX_DEPTH + 1, "a"), "depth limit"),
        ("* ".repeat(MAX_CONDITIONS + 1), "256 conditions"),
        ("a~b ".repeat(MAX_EXPENSIVE_CONDITIONS) + "c*", "16 conditions"),
        ("京".repeat(MAX_WORDS + 1), "1024 words"),
    ] {
        let error = typed.parse::<Query>().unwrap_err().to_string();
        assert!(error.contains(limit), "{error}");
    }
}

#[test]
fn the_largest_queries_fit_both_syntaxes() {
    let ranges = "NOT grant(NOT price:1..2) ".repeat(MAX_CONDITIONS - MAX_DEPTH);
    assert_round_trips(&parse(&nested(MAX_DEPTH - 4, &ranges)));
    assert_round_trips(&parse(&nested(MAX_DEPTH, "date:1..2")));
    for filler in ["\x01", "&", "\\\""] {
        assert_round_trips(&parse(&format!("a=\"{}\"", filler.repeat(MAX_CONTENT_BYTES - 1))));
    }
}

const PIECES: [&str; 32] = [
    "(", ")", "\"", "“", "'", "\\", ":", "=", "!", "<", "~", "*", "..", "-", ",", " ", " ", "a",
    "é", "京", "1", "2004", "date", "price", "dc:", "grant(", " OR ", " not ", "\0", "\r",
    "\u{feff}", "&",
];

fn random_text() -> impl Strategy<Value = String> {
    vec(select(&PIECES), 0..8).prop_map(|pieces| pieces.concat())
}

proptest! {
    #![proptest_config(seeded(400))]

    #[test]
    fn every_query_survives_both_syntaxes(
        query in prop_oneof![queries(), queries_of(prop_oneof![random_text(), any::<String>()].boxed())],
    ) {
        assert_round_trips(&query);
    }

    #[test]
    fn any_text_is_parsed_or_rejected_at_a_column_within_it(texts in vec(random_text(), 20)) {
        for text in texts {
            fuzzing::text(text.as_bytes());
        }
    }

    #[test]
    fn mutated_xml_never_panics(query in queries(), at: prop::sample::Index, piece in random_text()) {
        let mut xml: Vec<char> = query.to_xml().chars().collect();
        let at = at.index(xml.len());
        xml.splice(at..=at, piece.chars());
        fuzzing::document(String::from_iter(xml).as_bytes());
    }
}
