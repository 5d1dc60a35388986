use super::parse;
use crate::query::Query;
use crate::query::samples::{check_tate_queries, record, tate_records};

#[track_caller]
pub(super) fn check(values: &[(&str, &str)], matching: &[&str], not_matching: &[&str]) {
    let record = record(values);
    matching.iter().for_each(|text| assert!(parse(text).matches(&record), "{text} should find it"));
    not_matching
        .iter()
        .for_each(|text| assert!(!parse(text).matches(&record), "{text} should not"));
}

#[test]
fn each_text_operator_holds_when_some_folded_value_satisfies_it() {
    check(
        &[
            ("title", "The  River Thames"),
            ("title", "Été"),
            ("format", "Oil"),
            ("Shelf Mark", "B/7"),
        ],
        &[
            "title:RIVER",
            "title:\"river, thames\"",
            "title:tha*",
            "title:\"river th*\"",
            "title=\"the river thames\"",
            "DC.Title=ete",
            "title!=river",
            "title~\"ver th\"",
            "title^=\"the ri\"",
            "format:*",
            "thames",
            "\"shelf mark\"=b/7",
            "*",
        ],
        &[
            "title:riv",
            "title:\"thames river\"",
            "title:\"thames ete\"",
            "title:iver*",
            "title=river",
            "title!=ete",
            "title~\"thames e\"",
            "title^=river",
            "creator:*",
            "oil",
        ],
    );
}

#[test]
fn unspaced_scripts_match_on_any_run_of_characters() {
    check(
        &[("title", "東京物語のがっこう"), ("subject", "แม่น้ำเจ้าพระยา")],
        &["京物", "title:語", "がっ", "น้ำ", "เจ้า"],
        &["東物", "京都", "のか", "น้ำพระ"],
    );
}

#[test]
fn a_date_in_a_query_is_a_period_and_in_a_record_an_instant() {
    check(
        &[("date", "2004-12-31T23:59:59Z"), ("available_from", "2004")],
        &[
            "date<=2004",
            "date=2004-12",
            "date:1990..2004",
            "date>2004-12-30",
            "date:900..",
            "available_from<2004-02",
        ],
        &["date<2004", "date>2004", "date:..2003", "date>=2005", "available_from>=2004-02"],
    );
    check(&[("date", "2004-12-31T23:30-02:00")], &["date=2005-01-01"], &["date<=2004"]);
    check(&[], &["published:2004-05-17", "published>2004-05-17T06:29"], &["published:2004-05-18"]);
}

#[test]
fn a_loose_date_counts_by_its_first_year() {
    for date in ["c. 1914", "1914-1918", "1914–18", "28 July 1914", "19140728", "1914-07-28/1918"]
    {
        check(&[("date", date)], &["date=1914"], &["date>1914", "date<1914"]);
    }
    check(&[("date", "unknown")], &["date=unknown", "NOT date<3000"], &["date>0"]);
}

#[test]
fn one_value_must_meet_both_ends_of_a_range() {
    check(&[("date", "1900"), ("date", "2000")], &["date>=1940 date<=1960"], &["date:1940..1960"]);
}

#[test]
fn numbers_and_sizes_compare_by_value_also_in_custom_fields() {
    check(
        &[("size", "10485761"), ("age_min", "9"), ("pages", "120"), ("recorded", "2004-05-17")],
        &[
            "size>10MiB",
            "size<0.5GB",
            "age_min<12",
            "age_min=9.0",
            "pages:99..1000",
            "recorded<=2004",
            "version=1",
        ],
        &["size<=10MiB", "age_min>9", "pages<-1", "pages=120.0", "recorded>2004", "recorded>90"],
    );
}

#[test]
fn the_conditions_of_a_grant_hold_for_one_and_the_same_grant() {
    check(
        &[("grant", "play,price=9,territory=IT|FR"), ("grant", "copy,price=0.50,until=2027-12-31")],
        &[
            "grant(action=play AND territory=fr)",
            "grant(price=0.5, until>=2027)",
            "grant(action=play) grant(price<1)",
            "grant(NOT territory:*)",
            "grant(*)",
        ],
        &["grant(action=play AND price<=5)", "grant(action=play until:*)", "grant(NOT price:*)"],
    );
    check(&[], &["NOT grant(*)"], &["grant(NOT action=play)"]);
}

#[test]
fn a_grant_field_on_its_own_means_any_grant_or_the_custom_field() {
    check(
        &[("grant", "play,price=9"), ("grant", "copy,price=1")],
        &["action=play price<5"],
        &["price>9"],
    );
    check(&[("price", "3")], &["price<5"], &["grant(price<5)"]);
}

#[test]
fn an_axoid_is_found_in_full_by_its_uuid_or_by_a_prefix() {
    let axoid = record(&[]).axoid;
    let uuid = axoid.uuid().to_string();
    let texts = [format!("{axoid}"), format!("axoid={uuid}"), format!("axoid^={}", &uuid[..6])];
    check(&[], &texts.each_ref().map(String::as_str), &[&format!("axoid^={}", &uuid[1..7])]);
}

#[test]
fn built_queries_are_those_that_the_text_gives() {
    let built = Query::equals("Member", "acme").and(Query::starts_with("title", "a b"));
    assert_eq!(built, parse("member=acme title^=\"a b\""));
    assert_eq!(Query::equals("title", " "), parse("NOT *"));
    assert_eq!(Query::starts_with("title", ""), parse("title:*"));
}

#[test]
fn a_query_lists_the_record_fields_that_it_names() {
    let fields = parse("word Titel:a OR NOT dc.date<2000 price<1 grant(action=play)").fields();
    assert_eq!(Vec::from_iter(fields), ["date", "titel"]);
}

#[test]
#[ignore = "needs AXEP_TEST_DATA"]
fn the_matcher_finds_the_known_hits_in_the_tate_catalogue() {
    let records = tate_records();
    check_tate_queries(|query| records.iter().filter(|record| query.matches(record)).collect());
}
