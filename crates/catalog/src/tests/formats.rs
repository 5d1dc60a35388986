use encoding_rs::{UTF_16BE, UTF_16LE, WINDOWS_1251, WINDOWS_1252};

use super::workbooks::{ods, xlsx};
use super::*;

const HEADER: &str = "identifier,title,creator,date,action,price,currency";

const ROWS: &str = "007,\"Müller, M.\",Ann|Zoë,1999-12-31,play,0.99,EUR\n\
                    8,\"Two\nlines\",,c. 1850,,,\n\
                    9,Œuvre – “last”,,1914-1918,,,\n";

fn expected() -> Vec<Value> {
    vec![
        json!({
            "metadata": {
                "identifier": ["007"], "title": ["Müller, M."], "creator": ["Ann", "Zoë"],
                "date": ["1999-12-31"],
            },
            "grants": [{ "action": "play", "price": "0.99", "currency": "EUR" }],
        }),
        json!({
            "metadata": { "identifier": ["8"], "title": ["Two\nlines"], "date": ["c. 1850"] },
            "grants": [],
        }),
        json!({
            "metadata": { "identifier": ["9"], "title": ["Œuvre – “last”"], "date": ["1914-1918"] },
            "grants": [],
        }),
    ]
}

fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes).collect()
}

#[test]
fn each_way_of_saving_a_catalogue_reads_the_same_as_the_clean_file() {
    let clean = format!("{HEADER}\n{ROWS}");
    let with = |mark: &str| clean.replace(',', mark).replace(&format!("{mark} "), ", ");
    let changed = |from: &str, to: &str| {
        assert!(clean.contains(from), "{from}");
        clean.replace(from, to).into_bytes()
    };
    let above = |lines: &str, text: &str| format!("{lines}{text}").into_bytes();
    let records: Vec<_> = expected().iter().map(Value::to_string).collect();
    let flat = r#"{"identifier": "007", "DC.Title": "Müller, M.", "creator": ["Ann", "Zoë"],
            "date": "31.12.1999", "grants": [{"action": "play", "price": "€ 0,99"}], "rights": null}
        {"identifier": 8, "title": "Two\r\nlines", "date": "c. 1850", "grants": []}
        {"identifier": 9, "title": " Œuvre – “last”", "date": "1914-1918", "grants": null}"#;
    let mut zipped = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    std::io::Write::write_all(&mut zipped, clean.as_bytes()).unwrap();
    let cells: [&[&str]; 6] = [
        &["Our films"],
        &[],
        &Vec::from_iter(HEADER.split(',')),
        &["007", "Müller, M.", "Ann|Zoë", "@1999-12-31", "play", "#0.99", "EUR"],
        &["#8", "Two\nlines", "", "c. 1850"],
        &["#9", "Œuvre – “last”", "", "1914-1918"],
    ];

    for (form, bytes) in [
        ("clean", clean.clone().into_bytes()),
        ("a byte-order mark", above("\u{feff}", &clean)),
        ("UTF-16LE", utf16(&format!("\u{feff}{}", with("\t")), u16::to_le_bytes)),
        ("UTF-16BE", utf16(&format!("\u{feff}{clean}"), u16::to_be_bytes)),
        ("Windows-1252", WINDOWS_1252.encode(&clean).0.into_owned()),
        ("semicolons", with(";").into_bytes()),
        ("tabs", with("\t").into_bytes()),
        ("a sep= line", above("sep=;\r\n", &with(";"))),
        ("a quoted sep= line", above("\u{feff}\"sep=;\"\n", &with(";"))),
        ("CRLF", changed("\n", "\r\n")),
        ("CR", changed("\n", "\r")),
        ("no last line end", clean.trim_end().into()),
        ("a title", above("Our films, 2020\n", &clean)),
        ("a title above semicolons", above("Films, tapes, discs\nDate;2020\n;;\n", &with(";"))),
        ("empty rows", changed("\n9,", "\n\n,,,,,,\n \n9,")),
        ("a repeated header", changed("\n9,", &format!("\n{HEADER}\n9,"))),
        ("unnamed columns", changed("currency\n", "currency,,\n")),
        (" DC.Title ", changed("title", " DC.Title ")),
        ("a language", changed("title", "dc.title[en_US]")),
        ("dcterms", changed("title", "dcterms:title")),
        ("dc.date.issued", changed("date", "dc.date.issued")),
        ("dc.contributor.author", changed("creator", "dc.contributor.author[]")),
        (
            "grant columns",
            changed("action,price,currency", "grant.action,Grant Price,grant_currency"),
        ),
        ("31.12.1999", changed("1999-12-31", "31.12.1999")),
        ("31/12/1999", changed("1999-12-31", "31/12/1999")),
        ("12/31/1999", changed("1999-12-31", "12/31/1999 0:00")),
        ("Dec 31, 1999", changed("1999-12-31", "\"Dec 31, 1999\"")),
        ("0,99", changed("0.99", "\"0,99\"")),
        ("€ 0.99", changed("0.99", "€ 0.99")),
        ("0,99 € alone", changed("0.99,EUR", "\"0,99\u{a0}€\",")),
        ("zero bytes as filling", changed("Zoë", "Zoë\0\0")),
        ("an exponent", changed("0.99", "9.9E-01")),
        ("wide digits", changed("0.99", "０．９９")),
        ("gzip", zipped.finish().unwrap()),
        ("xlsx", xlsx(&[("Films", &cells)])),
        ("ods", ods(&cells)),
        ("a JSON list", format!("[{}]", records.join(",")).into_bytes()),
        ("indented JSON", serde_json::to_vec_pretty(&expected()).unwrap()),
        ("wrapped JSON", format!(r#"{{"n":3,"records":[{}],"a":[1]}}"#, records.join(",")).into()),
        ("JSON Lines", above("\u{feff}", &records.join("\r\n\r\n"))),
        ("JSON in UTF-16", utf16(&format!("\u{feff}{}", records.join("\n")), u16::to_le_bytes)),
        ("flat JSON", flat.into()),
    ] {
        assert_eq!(read(bytes), expected(), "{form}");
    }
}

#[test]
fn rows_have_the_lines_that_an_editor_shows() {
    let places = |text: &str| {
        let (entries, _) = open("c", text.as_bytes(), ImportOptions::default()).unwrap();
        Vec::from_iter(entries.iter().map(|entry| entry.location.to_string()))
    };
    let text = format!("sep=,\nOur films\n\n{HEADER}\n\n{ROWS}");
    for end in ["\n", "\r\n", "\r"] {
        assert_eq!(places(&text.replace('\n', end)), ["line 6", "line 7", "line 9"]);
        let list = "[\n{\"title\":\n\"A\"},\n\n{\"title\":\"B\"}]".replace('\n', end);
        assert_eq!(places(&list), ["line 2", "line 5"]);
    }
    assert_eq!(places(r#"[{"title":"A"},{"title":"B"}]"#), ["record 1", "record 2"]);
}

#[test]
fn a_code_page_is_detected_however_late_it_shows_and_is_noted() {
    let rows: String = (0..3000).map(|n| format!("{n},{}\n", "a".repeat(100))).collect();
    let late = WINDOWS_1252.encode(&format!("identifier,title\n{rows}x,Café\n")).0.into_owned();
    let (entries, interpretation) = open("c", &late, ImportOptions::default()).unwrap();
    let ParsedRecord::Row(last) = &entries[3000].item else { panic!("{:?}", entries[3000]) };
    assert_eq!(last.metadata.get("title"), ["Café"]);
    assert!(interpretation.notes[0].contains("read as windows-1252"));

    let russian = WINDOWS_1251.encode("title\nВойна и мир\nПреступление и наказание\n").0;
    let (_, interpretation) = open("c", &russian, ImportOptions::default()).unwrap();
    assert!(interpretation.notes[0].contains("read as windows-1251; --encoding"));
    assert_eq!(read(russian)[0]["metadata"]["title"], json!(["Война и мир"]));
}

#[test]
fn the_encoding_option_overrides_detection_but_not_a_byte_order_mark() {
    let options = ImportOptions { encoding: Some(WINDOWS_1251), ..ImportOptions::default() };
    assert_eq!(read(b"title\nCaf\xe9")[0]["metadata"]["title"], json!(["Café"]));
    let overridden = read_with(b"title\nCaf\xe9", options.clone());
    assert_eq!(overridden[0]["metadata"]["title"], json!(["Cafй"]));
    assert_eq!(read_with("\u{feff}title\nCafé", options)[0]["metadata"]["title"], json!(["Café"]));
}

#[test]
fn utf16_without_a_byte_order_mark_needs_the_encoding_option_and_the_error_says_so() {
    let json = Value::from(expected()).to_string();
    for text in [format!("{HEADER}\n{ROWS}"), json] {
        let little_endian = utf16(&text, u16::to_le_bytes);
        let big_endian = utf16(&text, u16::to_be_bytes);
        for (bytes, encoding) in [(little_endian, UTF_16LE), (big_endian, UTF_16BE)] {
            let error = open("c", &bytes, ImportOptions::default()).unwrap_err();
            assert!(
                error.contains(&format!("--encoding {}", encoding.name().to_lowercase())),
                "{error}"
            );

            let sidecar = ImportOptions { is_sidecar: true, ..ImportOptions::default() };
            let error = open("c", &bytes, sidecar).unwrap_err();
            assert!(error.ends_with("save it as UTF-8"), "{error}");

            let options = ImportOptions { encoding: Some(encoding), ..ImportOptions::default() };
            assert_eq!(read_with(bytes, options), expected());
        }
    }
}

#[test]
fn columns_are_renamed_dropped_split_and_kept_as_custom_fields() {
    let sheet = "Nr;Titel;Size;Tags;type;description;Shelf Mark;;dc.date.accessioned;from\n\
                 1;Dawn;big;\"a; b\";Image/Still;\"x; y\";B 7;loose;2020;Ann\n";
    let map = pairs(&[("nr", "identifier"), ("TITEL", "title"), ("Size", ""), ("Tags", "subject")]);
    let split = vec![(None, ";".to_owned()), (Some("type".to_owned()), "/".to_owned())];
    let options = ImportOptions { map, split, ..ImportOptions::default() };
    let fields = json!({
        "identifier": ["1"], "title": ["Dawn"], "subject": ["a", "b"], "type": ["Image", "Still"],
        "description": ["x; y"], "shelf mark": ["B 7"], "column 8": ["loose"],
        "date.accessioned": ["2020"], "from": ["Ann"],
    });
    assert_eq!(read_with(sheet, options.clone()), [json!({ "metadata": fields })]);
    let (_, interpretation) = open("c", sheet.as_bytes(), options).unwrap();
    assert_eq!(interpretation.format, "CSV with semicolons, UTF-8");
    let kinds = Vec::from_iter(interpretation.columns.iter().map(|used| used.kind));
    assert_eq!(kinds[1..7], ["field", "ignored", "field", "field", "field", "custom field"]);
}

#[test]
fn a_mapped_column_comes_first_and_a_qualified_one_last() {
    let row = &read("dc.title.alternative,dc.identifier.issn,dc.title\nAlba,1234-5678,Dawn")[0];
    let fields = json!({ "title": ["Dawn", "Alba"], "identifier.issn": ["1234-5678"] });
    assert_eq!(row["metadata"], fields);
    let options = ImportOptions { map: pairs(&[("id", "identifier")]), ..ImportOptions::default() };
    let row = &read_with("identifier,id\nB 7,1", options)[0];
    assert_eq!(row["metadata"]["identifier"], json!(["1", "B 7"]));
}

#[test]
fn json_keeps_numbers_as_written_and_pipes_within_the_items_of_a_list() {
    let text = r#"{"subject": ["a|b"], "creator": "c|d", "cut": 1.10, "n": 12345678901234567890123,
        "crew": [{"name": "Ann"}, {"name": "Bo"}]}"#;
    let fields = json!({
        "subject": ["a|b"], "cut": ["1.10"], "n": ["12345678901234567890123"],
        "crew.name": ["Ann", "Bo"], "creator": ["c", "d"],
    });
    assert_eq!(read(text), [json!({ "metadata": fields })]);
}

#[test]
fn the_header_is_not_a_line_of_comments_and_can_be_named() {
    let titles = |text: &str, header| {
        let rows = read_with(text, ImportOptions { header, ..ImportOptions::default() });
        Value::from_iter(rows.iter().map(|row| row["metadata"]["title"][0].clone()))
    };
    assert_eq!(
        titles("Title,Stock,Date,2024\nidentifier,title,creator\n1,Low,Bowie", None),
        json!(["Low"])
    );
    assert_eq!(titles("Title,Stock list,\nNr,Title,Artist\n1,Low,Bowie", None), json!(["Low"]));
    let doubtful = "\nNr,Title,Kind\n1,Low,LP\n2,Language,Media\n";
    assert_eq!(titles(doubtful, Some(2)), json!(["Low", "Language"]));
    let blank = ImportOptions { header: Some(1), ..ImportOptions::default() };
    assert!(open("c", doubtful.as_bytes(), blank).unwrap_err().contains("check --header"));
    let album = br#"{"title": "Low", "items": [{"title": "Warszawa"}]}"#;
    assert!(
        open("c", album, ImportOptions::default()).unwrap().1.notes[0].contains("under \"items\"")
    );
}

#[test]
fn quotes_that_are_part_of_a_value_stay_and_swallow_no_rows() {
    let rows = read(
        "identifier\ttitle\tcreator\n\"1\" \t\"Héros\" (live)\t\"A\"B\n2\t\"Low\tX\n3\t12\"\tY\n",
    );
    let fields =
        json!({ "identifier": ["1"], "title": ["\"Héros\" (live)"], "creator": ["\"A\"B"] });
    assert_eq!(rows[0]["metadata"], fields);
    assert_rejected(&rows[1], &["line 3", "quote"]);
}
