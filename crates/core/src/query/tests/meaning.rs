//! Values that are compared by what they stand for.

use chrono::{TimeDelta, Utc};

use super::matching::check;
use super::parse;
use crate::query::facet::{facet_condition, facet_values};
use crate::query::samples::record;
use crate::query::{LegacyQuery, Query};

#[test]
fn a_grant_covers_the_countries_of_its_regions_unless_it_excludes_them() {
    for (territory, covered, not_covered) in [
        ("IT", &["IT", "it", "Italy", "ITA"][..], &["FR", "EU", "WORLD", "IT, FR", "Tuscany"][..]),
        ("EU", &["IT", "EU", "Benelux", "IT, FR"], &["GB", "Europe", "WORLD"]),
        ("WORLD", &["IT", "EU", "Worldwide", "US-CA", "Tuscany"], &[]),
        ("", &["IT", "WORLD"], &[]),
        ("WORLD|-IT", &["FR", "US"], &["IT", "EU", "WORLD"]),
        ("-EU|IT|WW", &["IT", "CH"], &["FR"]),
        ("!US", &["IT"], &["US", "US-CA"]),
        ("World excluding US|CA", &["MX"], &["US", "CA"]),
        ("WORLD|-US-NY|-Quebec", &["IT"], &["US", "US-NY", "Quebec"]),
        ("UK|US-CA|Tuscany", &["GB", "US-CA", "Tuscany"], &["US", "IT"]),
    ] {
        let record = record(&[("grant", &format!("play,territory={territory}"))]);
        for (names, is_hit) in [(covered, true), (not_covered, false)] {
            for name in names {
                let query = parse(&format!("grant(territory=\"{name}\")"));
                assert_eq!(query.matches(&record), is_hit, "{name} in {territory}");
            }
        }
    }
    check(
        &[("grant", "play,territory=EU|-IT")],
        &["territory:FR"],
        &["territory:IT", "territory=IT"],
    );
    check(&[("title", "No offer")], &[], &["territory=IT"]);
}

#[test]
fn a_grant_is_in_force_from_its_first_day_to_the_end_of_its_last_period() {
    check(
        &[("grant", "play,from=2027-03,until=2027,exclusive")],
        &[
            "grant(on=2027-03-01)",
            "grant(on=2027-12-31)",
            "grant(on:2027-03..2027-06)",
            "grant(exclusive)",
        ],
        &[
            "grant(on=2027-02-28)",
            "grant(on=2028-01-01)",
            "grant(on=2027)",
            "grant(exclusive=no)",
            "on=2027-05",
        ],
    );
    check(
        &[("grant", "play")],
        &["grant(on=today, NOT exclusive)", "grant(on=1900)"],
        &["grant(exclusive=true)"],
    );
    for wrong in ["grant(on=soon)", "grant(on>2027)", "grant(exclusive=perhaps)"] {
        assert!(wrong.parse::<Query>().unwrap_err().to_string().contains("give"), "{wrong}");
    }
}

#[test]
fn a_language_is_found_by_any_of_its_names() {
    for stored in ["en", "en-GB", "en_US", "eng", "English", "English (UK)", "fre; eng"] {
        check(
            &[("language", stored)],
            &["language=en", "language:ENG", "language=english"],
            &["language=de"],
        );
    }
    for stored in ["ger", "deu", "Deutsch", "German"] {
        check(&[("language", stored)], &["language=de"], &["language=de-AT", "NOT language=de"]);
    }
    check(
        &[("language", "en-GB"), ("language", "fr")],
        &["language=eng-gb", "language=\"en, fr\""],
        &["language=en-US"],
    );
}

#[test]
fn an_identifier_is_found_with_or_without_its_hyphens_and_prefixes() {
    let schemes = [
        &[
            "978-0-306-40615-7",
            "9780306406157",
            "urn:isbn:9780306406157",
            "ISBN 0-306-40615-2",
            "isbn:0306406152",
        ][..],
        &["US-S1Z-99-00001", "USS1Z9900001", "ISRC US-S1Z-99-00001"],
        &[
            "ISAN 0000-0000-D07A-0090-Q-0000-0000-X",
            "urn:isan:0000-0000-D07A-0090-Q",
            "00000000D07A0090",
        ],
        &[
            "10.5240/7791-8534-2C23-9030-8610-5",
            "urn:eidr:10.5240:7791-8534-2C23-9030-8610-5",
            "779185342C23903086105",
        ],
        &["10.1000/Ab-1", "doi:10.1000/ab1", "https://doi.org/10.1000/AB-1"],
    ];
    for (scheme, stored) in
        schemes.iter().enumerate().flat_map(|(at, all)| all.iter().map(move |it| (at, it)))
    {
        let record = record(&[("identifier", stored)]);
        for (other, typed) in
            schemes.iter().enumerate().flat_map(|(at, all)| all.iter().map(move |it| (at, it)))
        {
            let pasted = if typed.contains(' ') { format!("{typed:?}") } else { typed.to_string() };
            for query in [format!("identifier={typed:?}"), format!("identifier:{typed:?}"), pasted]
            {
                assert_eq!(parse(&query).matches(&record), scheme == other, "{query} for {stored}");
            }
        }
    }
    check(&[("identifier", "A-12")], &["a-12", "12"], &["identifier=A1-2", "identifier=A12"]);
}

#[test]
fn dates_have_eras_centuries_and_decades() {
    for (date, within, outside) in [
        ("ca. 1850 B.C.", "date:1900BC..1800BC", "date:400..1900"),
        ("1450-1410 BCE", "date=1450BC", "date>1"),
        ("15 March 44 BC", "date=\"44 BC\"", "date=44"),
        ("-0450", "date:-0500..-0400", "date=450"),
        ("10,000 BC", "date<5000BC", "date>5000BC"),
        ("5th century BC", "date:500BC..401BC", "date<500BC"),
        ("AD 79", "date=79", "date<1"),
        ("19th century", "date:1800..1899", "date<1800"),
        ("late nineteenth century", "date>1850", "date>1899"),
        ("XIXe siècle", "date=\"19th century\"", "date=\"20th century\""),
        ("199x", "date=1990s", "date=199"),
        ("1994-05-17", "date:1990s", "date:1980s"),
        ("1803", "date:1800-1805", "date=1804-1805"),
        ("1850 (19th century)", "date=1850", "date=1800"),
    ] {
        check(&[("date", date)], &[within], &[outside]);
        let record = record(&[("date", date)]);
        let label = facet_values(&record, "date").into_values().next().unwrap();
        assert!(parse(&facet_condition("date", &label).unwrap()).matches(&record), "{label}");
    }
}

#[test]
fn now_is_the_time_at_which_a_query_is_resolved() {
    let mut recent = record(&[("title", "Now")]);
    recent.published = (Utc::now() - TimeDelta::days(3)).timestamp();
    for (text, is_hit) in [
        ("published>now-7d", true),
        ("published:now-2d..now", false),
        ("published:today-1w..", true),
        ("title=now", true),
    ] {
        let query = parse(text);
        assert_eq!(
            (query.matches(&recent), query.resolved().matches(&recent)),
            (is_hit, is_hit),
            "{text}"
        );
    }
    let kept = parse("published>now-7d");
    assert_eq!(kept.to_string(), "published>now-7d");
    let year = (Utc::now() - TimeDelta::days(7)).format("published>\"%Y-").to_string();
    assert!(kept.resolved().to_string().starts_with(&year));
}

#[test]
fn a_value_that_is_no_date_is_named() {
    for text in ["date=17/05/2004", "date:yesterday", "published=2004-13", "grant(until=never)"] {
        assert!(
            parse(text).unreadable_date().unwrap().to_string().contains("is not a date"),
            "{text}"
        );
    }
    for text in
        ["date:2004", "date:19*", "date=1990s", "date~circa", "from=Anna", "NOT date=unknown"]
    {
        assert_eq!(parse(text).unreadable_date(), None, "{text}");
    }
}

#[test]
fn durations_compare_as_lengths_of_time() {
    for stored in ["01:35:00", "95:00", "01:35:00:12", "95 min", "95 mins.", "1h 35m", "PT1H35M"] {
        for field in ["duration", "runtime"] {
            let [equal, longer, shorter, range] =
                ["=PT95M", ">01:32:10", "<90min", ":1h..2h"].map(|test| format!("{field}{test}"));
            check(&[(field, stored)], &[&equal, &longer, &range], &[&shorter]);
        }
    }
    check(
        &[("duration", "5700"), ("width", "95 m")],
        &["duration=95min", "duration>90"],
        &["width=95min"],
    );
}

#[test]
fn a_word_before_a_colon_and_a_space_is_a_word_unless_it_names_a_field() {
    let titles = [
        "Tide: a story of the sea",
        "Rome: Open City: Part 2",
        "Verso: (blank)",
        "Ebb:",
        "Tide : “Dawn”",
    ];
    for title in titles {
        check(&[("title", title)], &[title], &["Tide: another"]);
    }
    check(
        &[("regista", "Porto"), ("title", "Creator bach")],
        &["regista: porto"],
        &["creator: bach"],
    );
}

#[test]
fn the_legacy_dialect_compares_values_as_they_are_written() {
    let record =
        record(&[("title", "Straße"), ("date", "500 BC"), ("language", "eng"), ("grant", "play")]);
    for (text, is_hit) in [
        ("straße", true),
        ("strasse", false),
        ("date=500", true),
        ("language=en", false),
        ("territory=IT", false),
    ] {
        assert_eq!(LegacyQuery::of(&parse(text)).matches(&record), is_hit, "{text}");
    }
}

#[test]
fn the_grants_that_have_matched_are_known() {
    let record = record(&[
        ("grant", "play,price=9,territory=US"),
        ("grant", "print,price=1"),
        ("grant", "play,price=2"),
    ]);
    for (text, grants) in [
        ("grant(action=play territory=IT)", &[2][..]),
        ("action=play price<5", &[2]),
        ("price<5", &[1, 2]),
        ("*", &[]),
    ] {
        assert_eq!(parse(text).matching_grants(&record), grants, "{text}");
    }
}
