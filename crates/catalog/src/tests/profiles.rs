//! The trades' formats, a house format, and cells that a spreadsheet has damaged.

use super::*;

const DC: &str = r#"xmlns:dc="http://purl.org/dc/elements/1.1/""#;

fn with_profile(toml: &str) -> ImportOptions {
    ImportOptions {
        profile: Some(Profile::parse(toml).unwrap().into()),
        ..ImportOptions::default()
    }
}

#[test]
fn every_built_in_profile_can_be_read() {
    BUILT_IN_PROFILES.iter().for_each(|(name, text)| drop(Profile::parse(text).expect(name)));
}

#[test]
fn onix_3_gives_sales_rights_and_prices_as_grants_and_deletes() {
    let rows = read(
        r#"<ONIXMessage release="3.0" xmlns="http://ns.editeur.org/onix/3.0/reference">
        <Header><DefaultLanguageOfText>eng</DefaultLanguageOfText><DefaultCurrencyCode>GBP</DefaultCurrencyCode></Header>
        <Product><RecordReference>r1</RecordReference>
          <ProductIdentifier><ProductIDType>15</ProductIDType><IDValue>9780000000002</IDValue></ProductIdentifier>
          <DescriptiveDetail><ProductForm>BB</ProductForm>
            <TitleDetail><TitleType>01</TitleType><TitleElement><TitleElementLevel>01</TitleElementLevel>
              <TitlePrefix>The</TitlePrefix><TitleWithoutPrefix>Tide</TitleWithoutPrefix><Subtitle>A Log</Subtitle></TitleElement></TitleDetail>
            <Contributor><ContributorRole>A01</ContributorRole><CorporateName>Harbour Trust</CorporateName></Contributor>
          </DescriptiveDetail>
          <PublishingDetail><PublishingDate><PublishingDateRole>01</PublishingDateRole><Date>20240501</Date></PublishingDate>
            <SalesRights><SalesRightsType>01</SalesRightsType><Territory><CountriesIncluded>GB IE</CountriesIncluded></Territory></SalesRights>
            <SalesRights><SalesRightsType>03</SalesRightsType><Territory><CountriesIncluded>US</CountriesIncluded></Territory></SalesRights>
            <ROWSalesRightsType>02</ROWSalesRightsType></PublishingDetail>
          <ProductSupply><SupplyDetail><Price><PriceAmount>9.99</PriceAmount></Price></SupplyDetail></ProductSupply>
        </Product>
        <Product><RecordReference>r2</RecordReference><NotificationType>05</NotificationType></Product></ONIXMessage>"#,
    );
    let metadata = json!({
        "identifier": ["9780000000002", "r1"], "title": ["The Tide: A Log"], "creator": ["Harbour Trust"],
        "date": ["2024-05-01"], "language": ["eng"], "media": ["text"], "product_form": ["BB"],
    });
    let grants = json!([
        { "action": "sell", "territory": ["GB", "IE"], "exclusive": true },
        { "action": "sell", "territory": ["WORLD", "-GB", "-IE", "-US"] },
        { "action": "buy", "price": "9.99", "currency": "GBP", "territory": ["GB", "IE"] },
    ]);
    assert_eq!(
        rows,
        [json!({ "metadata": metadata, "grants": grants }), json!({ "deletes": "r2" })]
    );
}

#[test]
fn onix_2_is_read_in_short_tags_past_its_doctype() {
    let rows = read(
        r#"<!DOCTYPE ONIXmessage SYSTEM "http://127.0.0.1:9/onix.dtd"><ONIXmessage><product><a001>r1</a001>
        <title><b202>01</b202><b203>Caf&eacute;</b203></title>
        <othertext><d102>01</d102><d104>&lt;p&gt;One.&lt;/p&gt;&lt;p&gt;Two.&lt;/p&gt;</d104></othertext>
        <supplydetail><price><j151>5</j151><j152>EUR</j152><b251>FR</b251></price>
        <price><j151>7</j151><j152>USD</j152><j303>ROW</j303></price></supplydetail></product></ONIXmessage>"#,
    );
    let metadata = json!({ "identifier": ["r1"], "title": ["Café"], "description": ["One. Two."] });
    let grants = json!([
        { "action": "buy", "price": "5", "currency": "EUR", "territory": ["FR"] },
        { "action": "buy", "price": "7", "currency": "USD", "territory": ["WORLD", "-FR"] },
    ]);
    assert_eq!(rows, [json!({ "metadata": metadata, "grants": grants })]);
    assert_eq!(read("<ONIXMessage><Header/></ONIXMessage>"), [Value::Null; 0]);
}

#[test]
fn ebucore_is_one_record_and_a_reader_in_it_restricts() {
    let rows = read(format!(
        r#"<ebuCoreMain xmlns="urn:ebu:metadata-schema:ebucore" {DC}><to>viewer</to><coreMetadata>
        <title><dc:title>News</dc:title></title><description><dc:description>At six</dc:description></description>
        <date><created startDate="2020-02-03"/></date>
        <format><videoFormat><width>1920</width></videoFormat><duration><normalPlayTime>PT1M30S</normalPlayTime></duration></format>
        <identifier><dc:identifier>N1</dc:identifier></identifier></coreMetadata></ebuCoreMain>"#
    ));
    let metadata = json!({
        "identifier": ["N1"], "title": ["News"], "description": ["At six"], "date": ["2020-02-03"],
        "media": ["video"], "width": ["1920"], "duration": ["90"],
    });
    assert_eq!(rows, [json!({ "metadata": metadata, "to": ["viewer"] })]);
}

#[test]
fn marc_needs_no_namespace_and_mods_comes_in_a_harvest() {
    let marc = read(
        r#"<collection><record><leader>00000nam a2200000 a 4500</leader><controlfield tag="001">7</controlfield>
        <controlfield tag="008">100813s9999    xx |||||||||||||||||||| d</controlfield>
        <datafield tag="260"><subfield code="c">03 Nov 2008</subfield></datafield>
        <datafield tag="245"><subfield code="a">Tides :</subfield><subfield code="b">a log /</subfield>
        <subfield code="c">by the Trust.</subfield></datafield></record></collection>"#,
    );
    assert_eq!(
        marc,
        [
            json!({ "metadata": { "identifier": ["7"], "title": ["Tides : a log"], "date": ["2008"], "media": ["text"] } })
        ]
    );
    let mods = read(
        r#"<OAI-PMH xmlns="http://www.openarchives.org/OAI/2.0/"><ListRecords><record><header><identifier>oai:x:1</identifier></header>
        <metadata><mods xmlns="http://www.loc.gov/mods/v3"><titleInfo><nonSort>The </nonSort><title>Quay</title></titleInfo>
        <name><namePart>Harbour Trust</namePart></name><identifier>Q1</identifier>
        <relatedItem type="series"><titleInfo><title>Ports</title></titleInfo></relatedItem></mods></metadata></record></ListRecords></OAI-PMH>"#,
    );
    let metadata = json!({ "identifier": ["oai:x:1", "Q1"], "title": ["The Quay"], "creator": ["Harbour Trust"], "series": ["Ports"] });
    assert_eq!(mods, [json!({ "metadata": metadata })]);
}

#[test]
fn a_house_format_is_refused_by_its_root_until_it_has_a_profile() {
    let xml = format!(
        r#"<films {DC}><film no="F1"><name>Ebb</name><dc:date>1998</dc:date><deal use="play|copy" eur="2"/></film></films>"#
    );
    let error = open("films.xml", xml.as_bytes(), ImportOptions::default()).unwrap_err();
    assert!(error.contains("<films>") && error.contains("--profile"), "{error}");
    let profile = r#"record = "film"
        [[object]]
        fields = { identifier = "@no", title = "name", date = "dc:date" }
        [[object.grant]]
        each = "deal"
        action = "tokenize(@use, '[|]')[1]"
        price = "@eur"
        currency = "'EUR'""#;
    let metadata = json!({ "identifier": ["F1"], "title": ["Ebb"], "date": ["1998"] });
    let grants = json!([{ "action": "play", "price": "2", "currency": "EUR" }]);
    assert_eq!(
        read_with(xml, with_profile(profile)),
        [json!({ "metadata": metadata, "grants": grants })]
    );
}

#[test]
fn a_mistake_in_a_profile_is_named_with_its_key() {
    for (expression, cause) in [
        ("a[b", "a ] is missing"),
        ("$x", "$x is not defined"),
        ("sum(a)", "sum() is not one of"),
        ("'a", "not closed"),
        ("a b", "b is not expected"),
        ("", "ends too soon"),
    ] {
        let error =
            Profile::parse(&format!("record = 'r'\n[[object]]\nfields.title = \"{expression}\""))
                .unwrap_err();
        assert!(error.starts_with("object 1: title: ") && error.contains(cause), "{error}");
    }
}

#[test]
fn a_record_that_is_too_large_or_too_costly_is_rejected_and_the_next_is_read() {
    let profile =
        "record = 'r'\n[[object]]\nfields.title = '$record/a[$record/a = $record/b] otherwise t'";
    let costly = format!("<r>{}{}</r>", "<a>1</a>".repeat(12_000), "<b>2</b>".repeat(12_000));
    let rows = read_with(
        format!("<all>{costly}<r>{}</r><r><t>Ebb</t></r></all>", "<a/>".repeat(200_000)),
        with_profile(profile),
    );
    assert_rejected(&rows[0], &["too many parts"]);
    assert_rejected(&rows[1], &["larger than 8 MiB"]);
    assert_eq!(rows[2]["metadata"]["title"][0], "Ebb");
}

#[test]
fn text_that_a_spreadsheet_has_left_in_place_of_a_value_is_refused_by_its_cell() {
    let rows =
        read("identifier;title\n9,78031E+12;A\n2;#BEZUG!\n3;#####\n4;#1 in E+12\n1E+05;2E10\n");
    assert_rejected(&rows[0], &["line 2: identifier", "rounded"]);
    assert_rejected(&rows[1], &["line 3: title", "#BEZUG!"]);
    assert_rejected(&rows[2], &["too narrow"]);
    assert!(rows[3].is_object() && rows[4].is_object(), "{rows:?}");
}
