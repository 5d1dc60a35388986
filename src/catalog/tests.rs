use super::*;

const CLEAN: &str =
    "identifier,title,subject\n007,\"Müller, M.\",a|b\n8,\"Two\nlines\",\n9,Last,\n";

fn read_all(bytes: &[u8]) -> Result<Vec<Line>, String> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    let mut catalog =
        Catalog::open(file.path(), Some("/films".into())).map_err(|e| e.to_string())?;
    Ok(std::iter::from_fn(|| catalog.next_row().unwrap()).collect())
}

#[test]
fn a_clean_file_gives_its_values_as_typed_with_their_lines() {
    let rows = read_all(CLEAN.as_bytes()).unwrap();
    assert_eq!(rows.iter().map(|(line, _)| *line).collect::<Vec<_>>(), [2, 3, 5]);
    let first = serde_json::to_string(rows[0].1.as_ref().unwrap()).unwrap();
    let expected =
        r#"{"metadata":{"identifier":["007"],"subject":["a","b"],"title":["Müller, M."]}}"#;
    assert_eq!(first, expected);
}

#[test]
fn the_ways_that_a_spreadsheet_saves_it_read_the_same() {
    let with =
        |separator: &str| CLEAN.replace(',', separator).replace(&format!("{separator} "), ", ");
    let utf16 =
        format!("\u{feff}{}", with("\t")).encode_utf16().flat_map(u16::to_le_bytes).collect();
    let clean = read_all(CLEAN.as_bytes()).unwrap();
    for same in [
        format!("\u{feff}{CLEAN}").into_bytes(),
        CLEAN.replace('\n', "\r\n").into_bytes(),
        CLEAN.replace('\n', "\r").into_bytes(),
        CLEAN.replace("title,subject", " DC.Title ,Subject,,").into_bytes(),
        with(";").into_bytes(),
        utf16,
    ] {
        assert_eq!(read_all(&same).unwrap(), clean, "{}", String::from_utf8_lossy(&same));
    }
    let shifted = read_all(format!("sep=;\n\n;;\n{}", with(";")).as_bytes()).unwrap();
    assert_eq!(shifted, clean.into_iter().map(|(line, row)| (line + 3, row)).collect::<Vec<_>>());
}

#[test]
fn a_bad_row_is_refused_with_its_line_and_the_others_are_read() {
    let file = b"identifier,title,file\n1,One,a.mkv\n\n1,Again\n2,M\xfcller\n3,Salt,and,pepper\n4,Four\n5,\"Open\n6,Six\n";
    let rows = read_all(file).unwrap();
    assert_eq!(rows[0].1.as_ref().unwrap().path, Some("/films/a.mkv".into()));
    assert!(rows[4].1.is_ok());
    for (at, line, cause) in
        [(1, 4, "on line 2"), (2, 5, "UTF-8"), (3, 6, "column 4"), (5, 8, "quote")]
    {
        assert_eq!(rows[at].0, line);
        assert!(rows[at].1.as_ref().unwrap_err().contains(cause), "{:?}", rows[at]);
    }
}

#[test]
fn a_file_that_is_no_catalogue_is_refused_with_its_cause() {
    for (file, cause) in [
        (&b""[..], "empty"),
        (b"\x1f\x8b\x08\0", "gunzip"),
        (b"Our films, 2020\nidentifier,title\n", "has to be the header"),
        (b"title,size\n", "column 2: the field \"size\" is set by the node"),
    ] {
        let error = read_all(file).unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn a_row_cannot_name_a_file_outside_its_folder() {
    let rows =
        read_all(b"title,file\nA,../key.pem\nB,/etc/hostname\nC,/films/reel/c.mkv\n").unwrap();
    assert!(rows[..2].iter().all(|(_, row)| row.as_ref().unwrap_err().contains("is not inside")));
    assert!(rows[2].1.is_ok());
}
