use super::*;

const DC: &str = "xmlns:dc='http://purl.org/dc/elements/1.1/'";
const OAI_DC: &str = "xmlns:o='http://www.openarchives.org/OAI/2.0/oai_dc/'";

#[test]
fn to_and_open_set_the_audience_in_every_format() {
    let title = "<dc:title>Dawn</dc:title>";
    let formats = |name: &str, values: &[&str]| {
        let elements = String::from_iter(values.iter().map(|it| format!("<{name}>{it}</{name}>")));
        [
            format!("title,{}\nDawn,{}", name.to_uppercase(), values.join("|")),
            format!("title;{name}\nDawn;{}", values.join(", ")),
            json!({ "title": "Dawn", name: values }).to_string(),
            json!([{ "title": "Dawn", name: values.join("||") }]).to_string(),
            format!("<o:dc {DC} {OAI_DC}>{title}{elements}</o:dc>"),
            format!("<all {DC}><film>{elements}{title}</film></all>"),
            format!(
                "<DIDL xmlns='urn:mpeg:mpeg21:2002:02-DIDL-NS' {DC}><Item><Descriptor><Statement>\
                 {title}{elements}</Statement></Descriptor></Item></DIDL>"
            ),
        ]
    };
    for (name, values, expected) in [
        ("to", &["buyer", "shop"][..], json!(["buyer", "shop"])),
        ("open", &["Yes"], json!(true)),
        ("open", &["false"], json!(false)),
    ] {
        for file in formats(name, values) {
            let row = json!({ "metadata": { "title": ["Dawn"] }, name: expected });
            assert_eq!(read(&file), [row], "{file}");
        }
    }
}

#[test]
fn an_audience_that_cannot_be_read_rejects_its_row() {
    let rows = read("title,to,open\nA,Aunt Mary,\nB,;,\nC,,perhaps\nD,buyer,true\nE,,");
    assert_rejected(&rows[0], &["Aunt Mary", "--map 'to=metadata.to'"]);
    assert_rejected(&rows[1], &["not a member's name"]);
    assert_rejected(&rows[2], &["true", "--map 'open=metadata.open'"]);
    assert_rejected(&rows[3], &["both open and for named members"]);
    assert_eq!(rows[4], json!({ "metadata": { "title": ["E"] } }));
    assert_rejected(&read(r#"{"title": "A", "to": [{"name": "buyer"}]}"#)[0], &["plain list"]);

    let record = "<o:dc><dc:title>Dawn</dc:title></o:dc>";
    for inside in [format!("<to>buyer</to>{record}"), format!("{record}<to>buyer</to>")] {
        let file = format!("<film {DC} {OAI_DC}>{inside}</film>");
        let error = open("c", file.as_bytes(), ImportOptions::default()).unwrap_err();
        assert!(error.contains("beside a record"), "{error}");
    }
}

#[test]
fn a_mapping_says_whether_to_is_a_field_or_the_audience() {
    let mapped = |file: &str, target| {
        let map = pairs(&[("to", target)]);
        read_with(file, ImportOptions { map, ..ImportOptions::default() }).remove(0)
    };
    assert_eq!(mapped("title,to\nA,Aunt Mary", "metadata.to")["metadata"]["to"][0], "Aunt Mary");
    assert_eq!(mapped("title,action,from,to\nA,play,2030-01-01,buyer", "to")["to"][0], "buyer");
    assert_eq!(read("title,action,price,to\nA,play,1,buyer")[0]["to"][0], "buyer");
}

#[test]
fn a_harvested_record_does_not_choose_its_audience() {
    let page = format!(
        "<OAI-PMH xmlns='http://www.openarchives.org/OAI/2.0/'><ListRecords><record><header>\
         <identifier>a</identifier></header><metadata><o:dc {DC} {OAI_DC}><dc:open>true</dc:open>\
         </o:dc></metadata></record></ListRecords></OAI-PMH>"
    );
    assert_eq!(read(page), [json!({ "metadata": { "identifier": ["a"], "open": ["true"] } })]);
}
