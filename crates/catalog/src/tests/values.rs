use super::*;

/// What the cells of one column become.
fn column(field: &str, cells: &[&str], options: ImportOptions) -> Vec<Value> {
    let rows = String::from_iter((0..).zip(cells).map(|(n, cell)| format!("{n}\t{cell}\n")));
    let rows = read_with(format!("identifier\t{field}\n{rows}"), options).into_iter();
    rows.map(|row| row.get("metadata").map_or(row.clone(), |all| all[field][0].clone())).collect()
}

#[test]
fn a_date_becomes_iso_and_a_loose_one_stays_as_typed() {
    for (typed, iso) in [
        ("3.4.2005", "2005-04-03"),
        ("31-12-1999", "1999-12-31"),
        ("1999/12/31", "1999-12-31"),
        ("4/4/2005", "2005-04-04"),
        ("31 December 1999", "1999-12-31"),
        ("Sept. 1st, 1999", "1999-09-01"),
        ("31-DEC-1999", "1999-12-31"),
        ("December 1999", "1999-12"),
        ("1999-12-31 00:00:00", "1999-12-31"),
        ("12/31/1999 2:30 PM", "1999-12-31T14:30:00"),
    ] {
        assert_eq!(column("date", &[typed], ImportOptions::default()), [iso], "{typed}");
    }
    let loose = [
        "c. 1850",
        "1914-1918",
        "1914-18",
        "1850s",
        "1999-12",
        "3-4/2005",
        "00.00.1999",
        "n.d.",
        "1999-12-31T10:00:00+01:00",
        "1-3 May 1999",
        "May-June 1999",
        "1914-07-28/1918",
    ];
    assert_eq!(column("date", &loose, ImportOptions::default()), loose);
}

#[test]
fn an_ambiguous_date_follows_its_column_or_is_rejected_with_the_flag() {
    let dates =
        |cells: &[&str], dates| column("date", cells, ImportOptions { dates, ..<_>::default() });
    let far = [&["03/04/2005"][..], &["1999"; 3000], &["31/12/1999"]].concat();
    assert_eq!(dates(&far, None)[0], "2005-04-03");
    assert_eq!(dates(&["03/04/2005", "12/31/1999"], None)[0], "2005-03-04");
    for unsettled in [&["03/04/2005", "05/06/2007"][..], &["03/04/2005", "31/1/1999", "1/31/1999"]]
    {
        assert_rejected(&dates(unsettled, None)[0], &["line 2", "03/04/2005", "--dates dmy"]);
    }
    for (order, read) in [
        (DateOrder::Dmy, "2005-04-03"),
        (DateOrder::Mdy, "2005-03-04"),
        (DateOrder::Keep, "03/04/2005"),
    ] {
        assert_eq!(dates(&["03/04/2005"], Some(order)), [read]);
    }
    assert_rejected(&dates(&["31/12/99"], None)[0], &["no century", "--dates keep"]);
    assert_rejected(&dates(&["36525"], None)[0], &["count of days", "--dates keep"]);
    assert_rejected(&dates(&["31.02.1999"], None)[0], &["not in the calendar"]);
    let json = read("{\"date\":\"03/04/2005\"}\n{\"date\":\"31/12/1999\"}");
    assert_eq!(json[0]["metadata"]["date"], json!(["2005-04-03"]));
}

#[test]
fn a_price_becomes_a_decimal_number_and_an_ambiguous_one_is_rejected_with_the_flag() {
    let prices = |cells: &[&str], decimal| {
        column("price", cells, ImportOptions { decimal, ..<_>::default() })
    };
    for (typed, amount) in [
        ("0,99", "0.99"),
        ("EUR 1.234,50", "1234.50"),
        ("$1,234.50", "1234.50"),
        ("1 234,5", "1234.5"),
        ("1'234.50 CHF", "1234.50"),
        ("1.234.567", "1234567"),
        ("0.125", "0.125"),
        ("5,- €", "5"),
        ("on request", "on request"),
        ("3 or 4", "3 or 4"),
        ("1,2,3", "1,2,3"),
    ] {
        assert_eq!(prices(&[typed], None), [amount], "{typed}");
    }
    assert_eq!(prices(&["1.234", "0,99"], None)[0], "1234");
    assert_eq!(prices(&["1.234", "0.99"], None)[0], "1.234");
    assert_rejected(&prices(&["1,234"], None)[0], &["1,234", "--decimal comma"]);
    assert_eq!(prices(&["1,234"], Some(DecimalMark::Comma)), ["1.234"]);
    assert_eq!(read("title,price\nA,£5")[0]["metadata"]["currency"], json!(["GBP"]));
}

#[test]
fn grants_come_whole_or_from_columns_of_their_parts() {
    let grants = |header: &str, cells: &str| {
        let row = read(format!("title\t{header}\nDawn\t{cells}")).remove(0);
        let Some(grants) = row.get("grants") else { return row };
        let grants: Vec<axep_core::object::Grant> = serde_json::from_value(grants.clone()).unwrap();
        json!(Vec::from_iter(grants.iter().map(ToString::to_string)))
    };
    let play = "play,price=0.99,territory=IT|FR,until=2027-12-31";
    for (header, cells) in [
        ("grants", &*format!("{play}||copy")),
        ("grants", "play, price=0,99, territory=IT|FR, until=Dec 31, 2027 || copy"),
        ("action\tprice\tterritory\tuntil\tgrant2.action", "play\t0,99\tIT, FR\t31.12.2027\tcopy"),
    ] {
        assert_eq!(grants(header, cells), json!([play, "copy"]), "{cells}");
    }
    assert_eq!(grants("grant\tprice", "play||copy\t1"), json!(["play,price=1", "copy,price=1"]));
    assert_eq!(grants("action\tcurrency", "\tEUR"), json!([]));
    assert_rejected(&grants("action\tprice", "\t1"), &["no action"]);
    assert_rejected(&grants("action\tprice", "play\tfree"), &["price", "not a number"]);
    assert_rejected(&grants("action\tprice\tcurrency", "play\t£1\tEUR"), &["GBP", "EUR"]);
    assert_rejected(&grants("grants", "play,colour=red"), &["no field \"colour\""]);
}
