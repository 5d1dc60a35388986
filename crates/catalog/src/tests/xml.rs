use super::*;

const DC: &str = r#"xmlns:dc="http://purl.org/dc/elements/1.1/""#;
const OAI_DC: &str = r#"xmlns:oai_dc="http://www.openarchives.org/OAI/2.0/oai_dc/""#;
const DIDL: &str =
    r#"xmlns="urn:mpeg:mpeg21:2002:02-DIDL-NS" xmlns:i="urn:mpeg:mpeg21:2002:01-DII-NS""#;

const FIELDS: &str = "<dc:title xml:lang='fr'>Marée &amp; <![CDATA[<vent>]]></dc:title>\n\
                      <dc:creator>A|B</dc:creator>\n<dc:date>1999</dc:date>\n";

fn tide() -> Value {
    let metadata = json!({"title": ["Marée & <vent>"], "creator": ["A|B"], "date": ["1999"], "identifier": ["007"]});
    json!({ "metadata": metadata })
}

fn oai_dc(fields: &str) -> String {
    format!("<oai_dc:dc {OAI_DC} {DC}>\n{fields}</oai_dc:dc>\n")
}

fn page(inside: &str) -> String {
    format!("<OAI-PMH xmlns='http://www.openarchives.org/OAI/2.0/'>\n{inside}\n</OAI-PMH>\n")
}

fn record(identifier: &str, rest: &str) -> String {
    format!("<record><header><identifier>{identifier}</identifier></header>{rest}</record>\n")
}

fn statement(inside: &str) -> String {
    format!("<Descriptor><Statement mimeType='text/xml'>{inside}</Statement></Descriptor>\n")
}

const DSPACE: &str = "<dublin_core schema='dc'>\n\
    <dcvalue element='title' qualifier='none' language='fr'>Marée &#38; &lt;vent></dcvalue>\n\
    <dcvalue element='contributor' qualifier='author'>A|B</dcvalue>\n\
    <dcvalue element='date' qualifier='issued'>1999</dcvalue>\n\
    <dcvalue element='identifier' qualifier='uri'>007</dcvalue></dublin_core>\n";

#[test]
fn each_format_reads_as_the_same_record_in_any_encoding_and_under_any_prefix() {
    let whole = format!("{FIELDS}<dc:identifier> 007 </dc:identifier>");
    let identifier = statement("<i:Identifier>007</i:Identifier>");
    let other = oai_dc("<dc:title>No</dc:title>");
    let film = format!(
        "<Component>{}<Resource>{}</Resource></Component>",
        statement(&other),
        "A".repeat(20_000)
    );
    let documents = [
        oai_dc(&whole),
        oai_dc(&whole)
            .replace("oai_dc:dc", "x:dc")
            .replace("xmlns:oai_dc", "xmlns:x")
            .replace("xmlns:dc", "xmlns")
            .replace("dc:", ""),
        format!(
            "<!DOCTYPE all SYSTEM 'all.dtd'><all><title>No</title><one {DC}>{whole}</one></all>"
        ),
        format!(
            "<r:RDF xmlns:r='http://www.w3.org/1999/02/22-rdf-syntax-ns#' {DC}><r:Description>{}\
             <dc:identifier r:resource='007'/></r:Description></r:RDF>",
            FIELDS.replace("A|B", "<r:Seq> <r:li>A|B</r:li> </r:Seq>")
        ),
        page(&record(
            "007",
            &format!("<metadata>{}</metadata><about>{other}</about>", oai_dc(&whole)),
        )),
        DSPACE.to_owned(),
        format!("<DIDL {DIDL} {DC}><Item>{identifier}{}{film}</Item></DIDL>", statement(FIELDS)),
        format!(
            "<DIDL {DIDL}><Container>{}<Item>{identifier}<Item><Component><Resource>{}</Resource>\
             </Component></Item></Item></Container></DIDL>",
            statement(&other),
            oai_dc(FIELDS)
        ),
    ];
    for document in documents {
        let declared = |name| format!("<?xml version='1.0' encoding='{name}'?>\r\n{document}");
        let utf16 = format!("\u{feff}{}", declared("UTF-16"));
        for bytes in [
            document.clone().into_bytes(),
            format!("\u{feff}\n{document}").replace('\n', "\r").into_bytes(),
            utf16.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            encoding_rs::WINDOWS_1252.encode(&declared("UTF-8")).0.into(),
            encoding_rs::MACINTOSH.encode(&declared("macintosh")).0.into(),
        ] {
            assert_eq!(read(bytes), [tide()], "{document}");
        }
    }
}

#[test]
fn a_bad_record_is_rejected_with_its_line_and_the_others_are_read() {
    let described =
        |fields: &str| format!("<metadata>{}</metadata>", oai_dc(fields).replace('\n', ""));
    let records = [
        record("a", &described("<dc:title>&secret;</dc:title>")),
        record("b", "<metadata><mods xmlns='urn:mods'/></metadata>"),
        record("", &described("<dc:title>x</dc:title>")),
        record("c", &described(&"<dc:subject>x</dc:subject>".repeat(150_000))),
        record("d", &described("<dc:axoid>0b0e7f5a-3c1d-4e2f-8a9b-1c2d3e4f5a6b</dc:axoid>")),
        record("e", "").replace("<header>", "<header status='deleted'>"),
        record("f", &described("<dc:identifier>g</dc:identifier><dc:file>key.pem</dc:file>")),
    ];
    let dtd = "<!DOCTYPE OAI-PMH [<!ENTITY secret 'expanded'>]>";
    let entries = read(format!("{dtd}{}", page(&records.concat())).replace('\n', "\r\n"));
    assert_rejected(&entries[0], &["line 2", "&secret; is not expanded"]);
    assert_rejected(&entries[1], &["line 3", "b has no Dublin Core"]);
    assert_rejected(&entries[2], &["line 4", "no identifier"]);
    assert_rejected(&entries[3], &["line 5", "larger than"]);
    assert_rejected(&entries[4], &["line 6", "set by the node"]);
    let last = json!({"metadata": {"identifier": ["f", "g"], "file": ["key.pem"]}});
    assert_eq!(entries[5..], [json!({"deletes": "e"}), last]);
}

#[test]
fn a_document_that_is_malformed_or_not_a_catalogue_is_an_error_with_its_cause() {
    for (document, cause) in [
        (oai_dc("<dc:title>\nx</dc:titel>"), "line 3: expected `</dc:title>`"),
        (oai_dc(FIELDS).replace("</oai_dc:dc>", ""), "it ends inside <dc> of line 1"),
        ("<a>\n<dc:title/></a>".into(), "line 2: the prefix dc: has no namespace"),
        (oai_dc(FIELDS).replace("http://", "urn:"), "its <dc> is not oai_dc"),
        ("<a>".repeat(101), "deeper than 100"),
        (oai_dc(&format!("<dc:title>{}</dc:title>", "x".repeat(9 << 20))), "longer than 8 MiB"),
        ("<!DOCTYPE html><html><p>Sign in<br></html>".into(), "web page"),
        (page("<error code='badArgument'>no\nway</error>"), "badArgument (no way)"),
        (page("<ListIdentifiers><header/></ListIdentifiers>"), "save the response to ListRecords"),
    ] {
        let error = open("a.xml", document.as_bytes(), ImportOptions::default()).unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn content_inside_a_didl_document_is_skipped_whatever_its_size() {
    let resource = format!("<Component><Resource>{}</Resource></Component>", "A".repeat(9 << 20));
    let item = |id: &str| {
        format!(
            "<Item>{resource}{}</Item>",
            statement(&format!("<i:Identifier>{id}</i:Identifier>"))
        )
    };
    let entries = read(format!("<DIDL {DIDL}>{}{}</DIDL>", item("a"), item("b")));
    assert_eq!(entries, ["a", "b"].map(|id| json!({"metadata": {"identifier": [id]}})));
}

#[test]
fn a_saved_page_is_partial_if_it_has_a_token_or_was_a_selective_request() {
    for (inside, is_partial) in [
        ("<request verb='ListRecords'/><ListRecords/>", false),
        ("<request from='2020-01-01'/><error code='noRecordsMatch'/>", true),
        ("<request resumptionToken='2'/><ListRecords><resumptionToken/></ListRecords>", true),
        ("<ListRecords><resumptionToken>2</resumptionToken></ListRecords>", true),
    ] {
        let (_, report) = open("a.xml", page(inside).as_bytes(), ImportOptions::default()).unwrap();
        assert_eq!(report.is_partial, is_partial, "{inside}");
    }
}

#[test]
fn an_archive_gives_each_item_its_original_files_and_none_from_elsewhere() {
    let dir = tempfile::tempdir().unwrap();
    let titled = "<dublin_core><dcvalue element='title'>Two</dcvalue></dublin_core>";
    let thesis = "<dublin_core schema='etd'><dcvalue element='degree' qualifier='level'>MA</dcvalue></dublin_core>";
    for (name, text) in [
        ("1/dublin_core.xml", DSPACE),
        ("1/contents", "a.pdf\tbundle:ORIGINAL\tprimary:true\r\nlicense.txt\tbundle:LICENSE\r\n"),
        ("1/a.pdf", "a"),
        ("2/dublin_core.xml", titled),
        ("2/metadata_etd.xml", thesis),
        ("2/handle", "123/4\n"),
        ("2/contents", "a\nb\n"),
        ("2/a", "a"),
        ("2/b", "b"),
        ("3/dublin_core.xml", titled),
        ("3/contents", "../1/a.pdf"),
        ("4/dublin_core.xml", "<dublin_core>\n<dcvalue>x</dcvalue></dublin_core>"),
        ("5/contents", ""),
    ] {
        let path = dir.path().join(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, text).unwrap();
    }
    let options =
        ImportOptions { files: ContentFiles::In(dir.path().into()), ..ImportOptions::default() };
    let mut archive = Catalog::open(dir.path(), options).unwrap();
    let mut next = || match archive.next_entry().unwrap().unwrap().0.item {
        ParsedRecord::Rejection { reason, .. } => json!(reason),
        ParsedRecord::Row(row) => json!(row),
        ParsedRecord::Deletion(identifier) => panic!("{identifier}"),
    };
    assert_eq!(
        next(),
        json!({"metadata": tide()["metadata"], "path": dir.path().join("1").join("a.pdf")})
    );
    let two = json!({"title": ["Two"], "identifier": ["123/4"], "etd.degree.level": ["MA"]});
    assert_eq!(next(), json!({"metadata": two, "path": dir.path().join("2")}));
    assert_rejected(&next(), &["3: ../1/a.pdf is not inside"]);
    assert_rejected(&next(), &["4: dublin_core.xml", "element=", "line 2"]);
    assert_rejected(&next(), &["5: dublin_core.xml"]);
}
