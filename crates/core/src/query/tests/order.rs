use super::parse;
use crate::query::samples::record;
use crate::query::{Order, Rank, rank};

#[track_caller]
fn assert_order(query: &str, order: &str, records: &[&[(&str, &str)]]) {
    let query = parse(query);
    let order = order.parse().unwrap();
    let ranks: Vec<_> =
        records.iter().map(|values| rank(&query, &order, &record(values))).collect();
    for (index, pair) in ranks.windows(2).enumerate() {
        assert!(pair[0] < pair[1], "{:?} should precede {:?}", records[index], records[index + 1]);
    }
}

#[test]
fn best_puts_whole_titles_first_then_short_ones_then_other_fields() {
    assert_order(
        "bridge",
        "best",
        &[
            &[("title", "Bridge")],
            &[("title", "A Bridge")],
            &[("title", "A Bridge at Dawn")],
            &[("title", "A"), ("creator", "Frank Bridge")],
            &[("title", "A"), ("subject", "bridge")],
            &[("title", "A"), ("description", "bridge")],
        ],
    );
}

#[test]
fn best_puts_more_alternatives_before_better_fields() {
    assert_order("sea OR sky", "best", &[&[("description", "sea and sky")], &[("title", "Sea")]]);
}

#[test]
fn fields_sort_by_their_kind_and_records_without_them_come_last() {
    for (field, values) in [
        ("date", ["c. 900", "1914-1918", "1914-07", "2004"]),
        ("size", ["9", "10", "200", "1000"]),
        ("pages", ["-1", "9", "10", "many"]),
        ("recorded", ["1999", "2004-05-17", "2005", "never"]),
        ("title", ["a", "A b", "Éb", "ec"]),
    ] {
        let [a, b, c, d] = values.map(|value| [(field, value)]);
        assert_order("*", field, &[&a, &b, &c, &d, &[]]);
        assert_order("*", &format!("-{field}"), &[&d, &c, &b, &a, &[]]);
    }
    let cheap = ("grant", "play,price=2");
    let expensive = ("grant", "copy,price=10");
    assert_order("*", "price", &[&[expensive, cheap], &[expensive], &[]]);
}

#[test]
fn two_members_claiming_one_axoid_have_different_ranks() {
    let ours = record(&[]);
    let theirs = crate::object::Record { member: "other".into(), ..ours.clone() };
    assert_ne!(rank(&parse("*"), &Order::Best, &ours), rank(&parse("*"), &Order::Best, &theirs));
}

#[test]
fn an_order_is_read_in_each_spelling() {
    let date = |descending| Ok(Order::Field { name: "date".into(), descending });
    assert_eq!("dc:Date".parse(), date(false));
    assert_eq!("date:asc".parse(), date(false));
    assert_eq!("-date".parse(), date(true));
    assert_eq!("date:DESC".parse(), date(true));
    assert!("-".parse::<Order>().unwrap_err().to_string().contains("not a sort order"));
}

#[test]
fn a_rank_travels_as_a_bounded_byte_string() {
    let longest = record(&[("title", &"x".repeat(500))]);
    let longest = rank(&parse("*"), &"title".parse().unwrap(), &longest);
    let mut wire = Vec::new();
    ciborium::into_writer(&longest, &mut wire).unwrap();
    assert_eq!(wire[..2], [0x58, 106]);
    assert_eq!(ciborium::from_reader::<Rank, _>(&wire[..]).unwrap(), longest);
    wire[1] += 1;
    wire.push(0);
    assert!(ciborium::from_reader::<Rank, _>(&wire[..]).is_err());
}
