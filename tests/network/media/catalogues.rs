//! Releases with their files, price sheets, remembered maps and duplicates.

use super::*;
use crate::data::data;

const RELEASE: &str = r#"<ern:NewReleaseMessage xmlns:ern="http://ddex.net/xml/ern/43">
<ResourceList>
  <SoundRecording><ResourceReference>A1</ResourceReference><DisplayTitleText>Ebb</DisplayTitleText>
    <SoundRecordingEdition><ResourceId><ISRC>ZZAAA2600001</ISRC></ResourceId>
    <TechnicalDetails><DeliveryFile><File><URI>audio/1.wav</URI></File></DeliveryFile></TechnicalDetails></SoundRecordingEdition></SoundRecording>
  <SoundRecording><ResourceReference>A2</ResourceReference><DisplayTitleText>Flood</DisplayTitleText>
    <TechnicalDetails><File><URI>audio/2.wav</URI></File></TechnicalDetails></SoundRecording>
  <Image><Type>FrontCoverImage</Type><TechnicalDetails><File><URI>cover.png</URI></File></TechnicalDetails></Image>
</ResourceList>
<ReleaseList><Release><ReleaseReference>R0</ReleaseReference><ReleaseId><ICPN>0123</ICPN></ReleaseId><DisplayTitleText>Tides</DisplayTitleText>
  <ResourceGroup>
    <ResourceGroupContentItem><ReleaseResourceReference>A2</ReleaseResourceReference></ResourceGroupContentItem>
    <ResourceGroupContentItem><ReleaseResourceReference>A1</ReleaseResourceReference></ResourceGroupContentItem>
  </ResourceGroup></Release></ReleaseList>
<DealList><ReleaseDeal><DealReleaseReference>R0</DealReleaseReference><Deal><DealTerms>
  <ExcludedTerritoryCode>US</ExcludedTerritoryCode><UseType>PermanentDownload</UseType>
  <PriceInformation><WholesalePricePerUnit CurrencyCode="EUR">4.50</WholesalePricePerUnit></PriceInformation>
</DealTerms></Deal></ReleaseDeal></DealList></ern:NewReleaseMessage>"#;

#[test]
fn a_release_becomes_a_collection_with_its_files_and_a_price_sheet_changes_only_its_price() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &[]);
    let message = sandbox.write("drop/release.xml", RELEASE);
    sound(&sandbox, "drop/audio/1.wav", 4);
    sound(&sandbox, "drop/audio/2.wav", 5);
    picture(&sandbox, "drop/cover.png", 40, 40);
    assert_eq!(hub.json(&["import", &message])["added"], 3);
    assert_eq!(hub.json(&["import", &message])["unchanged"], 3);
    let album = hub.await_hits("grant(action=download AND territory=DE) AND NOT grant(territory=US)", 1)["hits"][0].clone();
    let axoid = text(&album["axoid"]);
    assert_eq!(
        [&album["thumbnail"]["media_type"], &album["metadata"]["thumbnail"]],
        [&json!("image/png"), &Value::Null]
    );
    let parts = hub.json(&["parts", axoid]);
    assert_eq!(each(&parts, "filename"), json!(["2.wav", "1.wav"]));
    assert_eq!(
        [&parts[1]["metadata"]["isrc"], &parts[1]["metadata"]["duration"]],
        [&json!(["ZZAAA2600001"]), &json!(["4"])]
    );

    let prices = sandbox.write("prices.csv", "identifier,price,title\n0123,3.99,\n9999,1,New\n");
    let merged = hub.run(&["import", &prices, "--merge"]);
    assert!(
        merged.code == 3
            && merged.out.contains("1 updated")
            && merged.err.contains("line 3: no object"),
        "{merged:?}"
    );
    let now = hub.json(&["show", axoid]);
    assert_eq!([&now["metadata"], &now["thumbnail"]], [&album["metadata"], &album["thumbnail"]]);
    assert_eq!(
        now["grants"],
        json!([{ "action": "download", "price": "3.99", "currency": "EUR", "territory": ["Worldwide", "-US"] }])
    );
}

#[test]
fn a_map_is_remembered_and_a_copy_without_it_is_stopped() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &[]);
    let rows = "Inv,title,thumbnail\nA1,Ebb,ebb.png\nA2,Flood,typo.png\nA3,Neap,\n";
    let sheet = sandbox.write("may.csv", rows);
    picture(&sandbox, "ebb.png", 30, 20);
    let first = hub.json(&["import", &sheet, "--map", "Inv=identifier"]);
    assert_eq!(each(&first["warnings"], "line"), json!([3]));
    assert_eq!(hub.await_hits("title=Ebb", 1)["hits"][0]["thumbnail"]["media_type"], "image/png");
    assert_eq!(hub.json(&["import", &sheet])["unchanged"], 3);

    let copy = sandbox.write("june.csv", rows);
    hub.run(&["import", &copy]).failed(1, &["would duplicate", "--allow-duplicates"]);
    assert_eq!(
        hub.json(&["import", &copy, "--catalogue", text(&first["catalogue"])])["unchanged"],
        3
    );
    assert_eq!(hub.json(&["import", &copy, "--forget-map", "--allow-duplicates"])["added"], 3);
}

#[test]
#[ignore = "needs AXEP_TEST_DATA"]
fn the_trades_own_samples_import_whole() {
    let sandbox = Sandbox::new();
    let hub = sandbox.found("hub", &[]);
    for (name, objects) in [
        ("ddex-ern-382-album", 7),
        ("ddex-ern-411", 22),
        ("pbcore-collection", 27),
        ("marcxml-batch", 2),
    ] {
        let file = sandbox.write(&format!("{name}.xml"), data(&format!("trade/{name}.xml")));
        assert_eq!(hub.json(&["import", &file])["added"], objects, "{name}");
    }
    let album = hub.await_hits("identifier=A1UCASE0000000401X", 1);
    let parts = hub.json(&["parts", text(&album["hits"][0]["axoid"])]);
    assert_eq!(
        [&parts[0]["metadata"]["duration"], &parts[5]["metadata"]["track"]],
        [&json!(["811"]), &json!(["6"])]
    );
    hub.await_hits("isrc=JPTO09404900 AND grant(action=stream AND territory=JP)", 1);
    hub.await_hits("title=\"The Great Ray Charles\" AND date=1957 AND language=en", 1);
}
