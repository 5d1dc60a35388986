use axep_core::fuzz::Mutator;

use super::*;

fn in_films() -> ImportOptions {
    ImportOptions { files: ContentFiles::In("/films".into()), ..ImportOptions::default() }
}

#[test]
fn a_bad_row_is_rejected_with_its_line_and_the_others_are_read() {
    let file =
        b"identifier,file,title\n1,a.mkv,Caf\xc3\xa9\n\n1,,Again\n2,,M\xfcller\n3,,Salt,pepper\n\
                 4,,\"Open\n5,,\"Five\"\n6,,Six\n7,,\"Open\n8,,Eight\n";
    let rows = read_with(file, ImportOptions { encoding: Some(encoding_rs::UTF_8), ..in_films() });
    assert_eq!(rows[0]["path"], "/films/a.mkv");
    assert_rejected(&rows[1], &["line 4", "\"1\" is on line 2"]);
    assert_rejected(&rows[2], &["line 5", "title", "UTF-8"]);
    assert_rejected(&rows[3], &["line 6", "column 4"]);
    assert_rejected(&rows[4], &["line 7", "quote"]);
    assert_eq!(rows[5]["metadata"]["title"], json!(["Six"]));
    assert_rejected(&rows[6], &["line 10", "quote"]);
    assert_eq!(rows.len(), 7);
}

#[test]
fn a_bad_json_record_does_not_affect_the_others() {
    let rows = read("{\"title\":\"A\"}\n{\"title\":\"B\n7\n{\"size\":1}\n{\"title\":\"C\"}\n");
    assert_rejected(&rows[1], &["line 2", "not a JSON record"]);
    assert_rejected(&rows[2], &["line 3", "an object"]);
    assert_rejected(&rows[3], &["line 4", "--map 'size="]);
    assert_eq!(rows[4]["metadata"]["title"], json!(["C"]));
    let rows = read("[\n{\"title\": A},\n{\"title\": \"]}\\\"\"}\n]");
    assert_rejected(&rows[0], &["line 2"]);
    assert_eq!(rows[1]["metadata"]["title"], json!(["]}\""]));
}

#[test]
fn a_file_that_is_not_a_catalogue_is_rejected_with_its_cause() {
    for (file, cause) in [
        (&b""[..], "empty"),
        (b"\x1f\x8b\x08\0", "to its end"),
        (b"PK\x03\x04 and no more", "workbook"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\r", "neither text"),
        (b"Nr,Titel\n1,Dawn\n", "--map COLUMN=title"),
        (
            b"Nr,Title,Kind\n1,Low,LP\n2,Language,Media\n",
            "line 1 or line 3: say which with --header",
        ),
        (b"Nr,Titel\n1,Low\n2,Media\n3,Lodger\n", "--header LINE"),
        (b"title,grant.action,grant.prize\n", "not a part of a grant"),
        (b"title,action,from,to\n", "--map 'to=until'"),
        (b"{\"records\": [{\"title\": \"A\"}], \"items\": [ {}]}", "a second list"),
        (b"title,Size\n", "line 1: the field \"size\" is set by the node"),
        (b"[{\"title\": \"A\"},\n{\"title\": \"B\"", "line 2: what starts here is not closed"),
        (b"[{\"title\": \"A\"}", "closing bracket"),
        (b"[{\"title\": \"A\"}]\n[]", "line 2: something follows"),
    ] {
        let error = open("c", file, ImportOptions::default()).unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
    let options = ImportOptions { map: pairs(&[("Titl", "title")]), ..ImportOptions::default() };
    let error = open("c", b"identifier,Titel\n", options).unwrap_err();
    assert!(error.contains("\"Titl\", and the columns are: identifier, Titel"), "{error}");
}

#[test]
fn a_row_names_only_files_inside_its_folder() {
    let sheet = "title,file\nA,../key.pem\nB,/etc/hostname\nC,..\\key.pem\nD,https://a.example/d\n\
                 E,/films/reel/e.mkv\nF,reel\\f.mkv\n";
    let rows = read_with(sheet, in_films());
    rows[..3].iter().for_each(|row| assert_rejected(row, &["is not inside", "--files"]));
    assert_rejected(&rows[3], &["URL", "--metadata-only"]);
    assert_eq!([&rows[4]["path"], &rows[5]["path"]], ["/films/reel/e.mkv", "/films/reel/f.mkv"]);
    assert!(read(sheet).iter().all(|row| row.is_object() && row.get("path").is_none()));
}

#[test]
fn no_mutation_of_a_file_makes_a_reader_panic() {
    let (mut mutator, rounds) = Mutator::new(300);
    let samples = [
        "sep=;\nidentifier;date;action;price;grants\n1;3/4/2005 1:30;play;\"€ 1.234,5\";a,price=0,9\n",
        "axoid,title,custom,to\n0b0e7f5a-3c1d-4e2f-8a9b-1c2d3e4f5a6b,\"[\"\"é\"\"]\",{},a||b\n",
        r#"{"records": [{"date": "May 1, 1999", "a": {"b": [1]}, "grants": [{"action": "x"}]}]}"#,
    ];
    let mut accepted = 0;
    for _ in rounds {
        let sample = mutator.pick(&samples).as_bytes();
        accepted +=
            usize::from(open("c", &mutator.bytes(sample), ImportOptions::default()).is_ok());
    }
    assert!(accepted > 50);
}
