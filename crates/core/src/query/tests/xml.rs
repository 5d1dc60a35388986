use super::parse;
use crate::query::XmlQuery;
use crate::query::limits::*;

fn test(field: &str, operator: &str, value: &str) -> String {
    format!(
        "<test><field>{field}</field><operator>{operator}</operator><value>{value}</value></test>"
    )
}

fn document(condition: &str) -> String {
    format!(
        "<query>\n<AXinfoQuery><querycondition>\n{condition}</querycondition></AXinfoQuery></query>"
    )
}

#[test]
fn an_axmedis_document_reads_as_its_text() {
    let xml = format!(
        "\u{feff}<?xml version=\"1.0\"?><!-- saved --><ax:query xmlns:ax=\"urn:example\">
          <source><location>AXEPTOOL</location><location>AXDB</location></source>
          <AXinfoQuery><querycondition><nesting>
            {}<and/><nesting>{}<or/><not/>{}<and/>{}</nesting>
          </nesting></querycondition></AXinfoQuery>
          <PARquery>{}</PARquery>
        </ax:query>",
        test("CREATOR", "CONTAINS", "\n b&#97;ch &amp; <![CDATA[<sons>]]>\n"),
        test("MEDIA", "EQ", "AUDIO"),
        test("dc:title", "startwith", "a"),
        test("language", "NE", "de"),
        test("PRICE", "LE", "5"),
    );
    let query = parse(
        "creator~\"bach & <sons>\" (media=AUDIO OR NOT title^=a language!=de) grant(price<=5)",
    );
    assert_eq!(XmlQuery::parse(&xml).unwrap(), XmlQuery { query, network: true, library: true });
}

#[test]
fn the_wire_form_is_pinned_and_asks_the_network() {
    let xml = parse("sea date:1..2 grant(*)").to_xml();
    let expected = format!(
        "<query><AXinfoQuery><querycondition><nesting>\
         <test><operator>MATCH</operator><value>sea</value></test><and/>\
         <nesting range=\"true\">{}<and/>{}</nesting></nesting></querycondition></AXinfoQuery>\
         <PARquery><querycondition><nesting><test><operator>EXISTS</operator></test></nesting>\
         </querycondition></PARquery></query>",
        test("date", "GE", "1"),
        test("date", "LE", "2"),
    );
    assert_eq!(xml, expected);
    let read = XmlQuery::parse(&xml).unwrap();
    assert!(read.network && !read.library);
}

#[test]
fn a_bad_document_is_rejected_with_its_cause_and_line() {
    let good = test("title", "EQ", "a");
    for (xml, line, cause) in [
        (format!("\n<!DOCTYPE query [<!ENTITY a \"b\">]>{}", document(&good)), 2, "DTD"),
        (document(&test("title", "EQ", "&nbsp;")), 3, "entity \"&nbsp;\""),
        (document(&test("title", "LIKE", "a")), 3, "MATCH, EQ, NE, CONTAINS, STARTWITH, LT"),
        (document(&test("date", "LT", "soon")), 3, "give a date"),
        (document(&test("title", "EQ", "")), 3, "no value"),
        (document("<test><field>a</field></test>"), 3, "add an <operator>"),
        (document(&format!("{good}\n<xor/>{good}")), 4, "<xor>"),
        (document(&format!("<or/>{good}")), 3, "<or>"),
        (document(&format!("<not>{good}</not>")), 3, "between siblings"),
        (document(&format!("{good}<and/>")), 2, "incomplete"),
        (document(&format!("<nesting range=\"true\">{good}</nesting>")), 3, "a GE test"),
        (document(&test("a", "EQ", &"b".repeat(MAX_CONTENT_BYTES + 1))), 3, "length limit"),
        (document("<nesting>"), 3, "not well-formed"),
        (document(&"<nesting>".repeat(10_000)), 3, "depth limit"),
        (document(&"<not/>".repeat(MAX_XML_ELEMENTS + 1)), 3, "cost limit"),
        ("<query><source><location>WEB</location></source></query>".into(), 1, "AXEPTOOL or AXDB"),
        ("<query>".into(), 1, "end tag"),
        ("<rss/>".into(), 1, "expected <query>"),
        ("creator:bach".into(), 1, "expected an element"),
    ] {
        let error = XmlQuery::parse(&xml).unwrap_err().to_string();
        assert!(
            error.contains(cause) && error.contains(&format!("line {line} ")),
            "{cause}: {error}"
        );
    }
}

#[test]
fn xml_is_held_to_the_limits_of_the_tree_and_of_its_length() {
    for (xml, limit) in [
        (document(&test("a", "EQ", "b").repeat(MAX_CONDITIONS + 1)), "256 conditions"),
        (
            document(&test("a", "CONTAINS", "b").repeat(MAX_EXPENSIVE_CONDITIONS + 1)),
            "16 conditions",
        ),
        (" ".repeat(MAX_XML_BYTES + 1), "length limit"),
    ] {
        let error = XmlQuery::parse(&xml).unwrap_err().to_string();
        assert!(error.contains(limit), "{error}");
    }
}
