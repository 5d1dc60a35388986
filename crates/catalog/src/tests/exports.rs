use std::io::{Read, Seek};

use axep_core::object::{Axoid, Grant, Metadata};
use proptest::collection::{btree_map, vec};
use proptest::prelude::*;
use proptest::sample::select;

use super::*;

const NAMES: [&str; 15] = [
    "title",
    "identifier",
    "subject",
    "date",
    "price",
    "currency",
    "action",
    "file",
    "grants",
    "to",
    "open",
    "grant.price",
    "title[en]",
    "metadata.x",
    "=sum",
];

const PIECES: [&str; 20] = [
    "a",
    "é",
    "|",
    "||",
    "=",
    "'",
    "-1",
    "@",
    "\"",
    ",",
    ";",
    " ",
    "\n",
    "\r\n",
    "\t",
    "\u{1b}",
    "[\"a\"]",
    "03/04/2005",
    "31.12.1999",
    "€ 0,99",
];

fn listing(metadata: Metadata, grants: Vec<Grant>) -> ExportRecord {
    ExportRecord {
        axoid: Axoid::random(),
        version: 2,
        member: None,
        published: "2020-01-01T00:00:00Z".into(),
        filename: Some("=a.mkv".into()),
        size: Some(1),
        open: false,
        licensed: false,
        to: vec!["buyer".into(), "shop".into()],
        metadata,
        grants,
    }
}

fn export(format: ExportFormat, listings: &[ExportRecord]) -> String {
    let mut file = tempfile::tempfile().unwrap();
    let mut text = String::new();
    let mut writer = format.writer(file.try_clone().unwrap(), &std::env::temp_dir()).unwrap();
    listings.iter().for_each(|listing| writer.write(listing).unwrap());
    writer.finish().unwrap();
    file.rewind().and_then(|()| file.read_to_string(&mut text)).unwrap();
    text
}

fn listings() -> impl Strategy<Value = Vec<ExportRecord>> {
    let text = || vec(select(&PIECES[..]), 1..4).prop_map(|pieces| pieces.concat());
    let metadata = btree_map(select(&NAMES[..]).prop_map(String::from), vec(text(), 1..3), 0..6);
    let grant = (text(), vec(text(), 0..2)).prop_map(|(action, territory)| {
        let mut grant = Grant::default();
        grant.action = action + "x";
        grant.price = Some("1.250".into());
        grant.territory = territory;
        grant
    });
    let one = (metadata, vec(grant, 0..3), any::<bool>()).prop_map(|(fields, grants, open)| {
        let restricted = listing(fields.try_into().unwrap(), grants);
        if open { ExportRecord { open, to: Vec::new(), ..restricted } } else { restricted }
    });
    vec(one, 0..4)
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 200,
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn an_export_reads_back_as_the_same_records_and_no_cell_is_a_formula(listings in listings()) {
        let row = |ExportRecord { axoid, metadata, grants, to, open, .. }| {
            json!(Row { axoid: Some(axoid), metadata, grants: Some(grants), to, open: Some(open), ..Row::default() })
        };
        let rows = Vec::from_iter(listings.iter().cloned().map(row));
        let [sheet, lines] = [ExportFormat::Csv, ExportFormat::Jsonl].map(|f| export(f, &listings));
        let files = ImportOptions { files: ContentFiles::In("/films".into()), ..ImportOptions::default() };
        prop_assert_eq!(&read_with(&sheet, files.clone()), &rows, "{}", sheet);
        if !lines.is_empty() {
            prop_assert_eq!(&read_with(&lines, files), &rows, "{}", lines);
        }
        let xml = export(ExportFormat::OaiDc, &listings);
        prop_assert_eq!(&read(&xml), &rows, "{}", xml);
        prop_assert!(!xml.contains(|c: char| c.is_control() && c != '\n'), "{}", xml);
        prop_assert!(!sheet.contains('\u{1b}') && !lines.contains('\u{1b}'), "an escape is left");
        let cells = csv::ReaderBuilder::new().has_headers(false).from_reader(sheet.as_bytes());
        for line in cells.into_records() {
            let is_formula = |cell: &str| cell.trim_start().starts_with(['=', '+', '-', '@']);
            prop_assert!(!line.unwrap().iter().any(is_formula), "{}", sheet);
        }
    }
}

#[test]
fn a_cell_is_plain_unless_that_would_read_back_otherwise() {
    let fields = json!({
        "identifier": ["007"], "title": ["=1+1", "Either|Or"], "creator": ["A|B"], "file": ["'x"],
    });
    let one =
        listing(serde_json::from_value(fields).unwrap(), vec!["play,price=1".parse().unwrap()]);
    let expected = format!(
        "axoid,identifier,title,creator,metadata.file,grants,to,open,filename,size,version,published\r\n\
         {},007,'=1+1||Either|Or,\"[\"\"A|B\"\"]\",'x,\"play,price=1\",buyer||shop,false,'=a.mkv,1,2,\
         2020-01-01T00:00:00Z\r\n",
        one.axoid
    );
    assert_eq!(export(ExportFormat::Csv, &[one]), expected);
}
