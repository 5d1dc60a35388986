//! Workbooks made from cells of text: `@` starts a date, `#` a number, `%` one shown with three
//! digits, and `!` is a formula's error. In xlsx `$` starts an amount in pounds, `~` a day that is shown
//! as its month, and `=` a formula without a result, which with `"` has an empty one and with `0` that.

use std::io::{Cursor, Write};

use chrono::NaiveDate;
use zip::write::SimpleFileOptions;

use super::*;

type Lines<'a> = &'a [&'a [&'a str]];

fn archive(files: &[(String, String)]) -> Vec<u8> {
    let mut zip = zip::ZipWriter::new(Cursor::new(Vec::new()));
    let stored = SimpleFileOptions::default().compression_method(zip::CompressionMethod::Stored);
    for (name, text) in files {
        zip.start_file(name, stored).unwrap();
        zip.write_all(text.as_bytes()).unwrap();
    }
    zip.finish().unwrap().into_inner()
}

pub fn xlsx(sheets: &[(&str, Lines<'_>)]) -> Vec<u8> {
    const OFFICE: &str = "http://schemas.openxmlformats.org/officeDocument/2006/relationships";
    let cell = |text: &&str| match text.split_at_checked(1) {
        Some((mark @ ("@" | "~"), date)) => {
            let epoch = NaiveDate::from_ymd_opt(1899, 12, 30).unwrap();
            let days = (date.parse::<NaiveDate>().unwrap() - epoch).num_days();
            format!("<c s='{}'><v>{days}</v></c>", if mark == "@" { 1 } else { 4 })
        }
        Some(("#", number)) => format!("<c><v>{number}</v></c>"),
        Some(("%", number)) => format!("<c s='2'><v>{number}</v></c>"),
        Some(("$", number)) => format!("<c s='3'><v>{number}</v></c>"),
        Some(("=", "\"")) => "<c t='str'><f>A1</f><v></v></c>".to_owned(),
        Some(("=", "0")) => "<c><f>A1</f><v>0</v></c>".to_owned(),
        Some(("=", formula)) => format!("<c><f>{formula}</f><v/></c>"),
        Some(("!", _)) => "<c t='e'><v>#REF!</v></c>".to_owned(),
        _ => format!("<c t='inlineStr'><is><t>{text}</t></is></c>"),
    };
    let mut files = Vec::new();
    let mut parse_json_list = String::new();
    let mut related = String::new();
    for (n, (name, lines)) in (1..).zip(sheets) {
        let row =
            |line: &&[&str]| format!("<row>{}</row>", String::from_iter(line.iter().map(cell)));
        let rows = String::from_iter(lines.iter().map(row));
        let sheet = format!("<worksheet><sheetData>{rows}</sheetData></worksheet>");
        files.push((format!("xl/worksheets/sheet{n}.xml"), sheet));
        parse_json_list += &format!("<sheet name='{name}' sheetId='{n}' r:id='r{n}'/>");
        related += &format!(
            "<Relationship Id='r{n}' Type='{OFFICE}/worksheet' Target='worksheets/sheet{n}.xml'/>"
        );
    }
    let is_unsaved = sheets.iter().any(|(name, _)| *name == "XlsxWriter");
    let calculation = if is_unsaved { r#"<calcPr fullCalcOnLoad="1"/>"# } else { "" };
    let root =
        format!("<Relationship Id='r' Type='{OFFICE}/officeDocument' Target='xl/workbook.xml'/>");
    files.extend(pairs(&[
        ("_rels/.rels", &format!("<Relationships>{root}</Relationships>")),
        ("xl/_rels/workbook.xml.rels", &format!("<Relationships>{related}</Relationships>")),
        (
            "xl/workbook.xml",
            &format!("<workbook xmlns:r='{OFFICE}'><sheets>{parse_json_list}</sheets>{calculation}</workbook>"),
        ),
        (
            "xl/styles.xml",
            "<styleSheet><numFmts><numFmt numFmtId='164' formatCode='000'/>\
             <numFmt numFmtId='165' formatCode='[$£-809]#,##0.00'/>\
             <numFmt numFmtId='166' formatCode='MM/YYYY'/></numFmts><cellXfs>\
             <xf numFmtId='0'/><xf numFmtId='14'/><xf numFmtId='164'/>\
             <xf numFmtId='165'/><xf numFmtId='166'/></cellXfs></styleSheet>",
        ),
    ]));
    archive(&files)
}

pub fn ods(lines: Lines<'_>) -> Vec<u8> {
    let cell = |text: &&str| {
        let (attributes, text) = match text.split_at_checked(1) {
            Some(("@", date)) => (format!("'date' office:date-value='{date}'"), ""),
            Some(("#", number)) => (format!("'float' office:value='{number}'"), ""),
            _ => ("'string'".to_owned(), *text),
        };
        let text = String::from_iter(text.lines().map(|line| format!("<text:p>{line}</text:p>")));
        format!("<table:table-cell office:value-type={attributes}>{text}</table:table-cell>")
    };
    let row = |line: &&[&str]| {
        format!("<table:table-row>{}</table:table-row>", String::from_iter(line.iter().map(cell)))
    };
    let content = format!(
        "<office:document-content><office:body><office:spreadsheet><table:table table:name='Films'>\
         {}</table:table></office:spreadsheet></office:body></office:document-content>",
        String::from_iter(lines.iter().map(row))
    );
    archive(&pairs(&[
        ("mimetype", "application/vnd.oasis.opendocument.spreadsheet"),
        ("META-INF/manifest.xml", "<manifest:manifest></manifest:manifest>"),
        ("content.xml", &content),
    ]))
}

#[test]
fn a_cell_is_read_as_a_spreadsheet_shows_it() {
    let lines: Lines<'_> = &[
        &["identifier", "date", "price", "sum"],
        &["%7", "#1850", "#1.234", "#0.30000000000000004"],
        &[],
        &["#8", "@2005-04-03", "", "!"],
    ];
    let rows = read(xlsx(&[("Films", lines)]));
    let fields =
        json!({ "identifier": ["007"], "date": ["1850"], "price": ["1.234"], "sum": ["0.3"] });
    assert_eq!(rows[0]["metadata"], fields);
    assert_rejected(&rows[1], &["line 4", "sum", "#REF!"]);
}

#[test]
fn a_cells_format_gives_its_currency_or_its_month_and_a_formula_needs_its_result() {
    let lines: Lines<'_> = &[
        &["title", "date", "action", "price", "insured"],
        &["Dawn", "~1999-12-01", "play", "$5", "$900"],
        &["Fog", "=\""],
        &["=A2", "#1850"],
    ];
    let rows = read(xlsx(&[("Films", lines)]));
    let fields = json!({ "title": ["Dawn"], "date": ["1999-12"], "insured": ["900.00"] });
    let grants = json!([{ "action": "play", "price": "5.00", "currency": "GBP" }]);
    assert_eq!(rows[0], json!({ "metadata": fields, "grants": grants }));
    assert_eq!(rows[1]["metadata"], json!({ "title": ["Fog"] }));
    assert_rejected(&rows[2], &["line 4", "title", "no stored result"]);
    let formats =
        ["#,##0.00\\ \"€\";[Red]-0", "\"$\"#,##0_)", "0 [$CHF]", "[$-409]0.0", "General", "0%"];
    let found =
        formats.map(|format| import::number_format::currency_in(format).unwrap_or_default());
    assert_eq!(found, ["EUR", "$", "CHF", "", "", ""]);
}

#[test]
fn a_count_of_days_is_rejected_also_where_it_is_a_number() {
    let lines: Lines<'_> = &[
        &["title", "date", "action", "until"],
        &["Dawn", "#36525"],
        &["Fog", "#1850", "play", "#36525"],
    ];
    let rows =
        [read(xlsx(&[("Films", lines)])), read(r#"[{"title":"Sea","date":36525}]"#)].concat();
    assert_eq!(rows.len(), 3);
    rows.iter().for_each(|row| assert_rejected(row, &["36525", "count of days"]));
    let kept = ImportOptions { dates: Some(DateOrder::Keep), ..ImportOptions::default() };
    assert_eq!(read_with(xlsx(&[("Films", lines)]), kept)[0]["metadata"]["date"], json!(["36525"]));
}

#[test]
fn the_one_sheet_with_a_header_is_read_and_of_two_one_has_to_be_named() {
    let notes: (_, Lines<'_>) = ("Read me", &[&["Fill in the next sheet"]]);
    let films: (_, Lines<'_>) = ("Films", &[&["title"], &["Dawn"]]);
    let tapes: (_, Lines<'_>) = ("Tapes", &[&["title"], &["Fog"]]);
    assert_eq!(read(xlsx(&[notes, films]))[0]["metadata"]["title"], json!(["Dawn"]));
    let both = xlsx(&[notes, films, tapes]);
    assert!(open("c", &both, ImportOptions::default()).unwrap_err().contains("--sheet"));
    let named =
        |sheet: &str| ImportOptions { sheet: Some(sheet.into()), ..ImportOptions::default() };
    for sheet in ["tapes", "3"] {
        assert_eq!(read_with(&both, named(sheet))[0]["metadata"]["title"], json!(["Fog"]));
    }
    assert!(open("c", &both, named("Discs")).unwrap_err().contains("\"Tapes\""));
}

#[test]
fn a_zero_counts_as_a_formulas_result_only_once_a_spreadsheet_has_saved_it() {
    let lines: Lines<'_> =
        &[&["identifier", "price"], &["a", "=0"], &["b", "#0"], &["#1234567890123450", "#1"]];
    let rows = read(xlsx(&[("XlsxWriter", lines)]));
    assert_rejected(&rows[0], &["line 2: price", "no stored result"]);
    assert_eq!(rows[1]["metadata"]["price"], json!(["0"]));
    assert_rejected(&rows[2], &["identifier", "15 of its digits"]);
    assert_eq!(read(xlsx(&[("Saved", lines)]))[0]["metadata"]["price"], json!(["0"]));
}
