//! The service's operations and types, and the WSDL that is written from them.

use axep_catalog::xml::writer::Escaped;

use super::NAMESPACE;

/// Elements, each with its type. A name that ends in `*` may be repeated.
type Elements = &'static [(&'static str, &'static str)];

const STRING: &str = "xsd:string";
const BOOLEAN: &str = "xsd:boolean";
const LONG: &str = "xsd:long";
const MEDIA: (&str, &str) = ("selectedMedia", "tns:SelectedMedia");
const TRACKER: (&str, &str) = ("trackerURL", STRING);

/// Each operation's name, its parameters and the type of `out`.
pub const OPERATIONS: [(&str, Elements, &str); 14] = [
    ("publishObject", &[("AXOID", STRING), TRACKER, ("localBitTorrent", STRING)], BOOLEAN),
    ("downloadObject", &[("torrentFile", STRING)], BOOLEAN),
    ("downloadObject1", &[("axoidfn", STRING), TRACKER], BOOLEAN),
    ("downloadObjectURL", &[("torrentURL", STRING)], BOOLEAN),
    ("controlDownloadingObject", &[MEDIA, ("startstop", STRING)], BOOLEAN),
    ("getPublishedObjectList", &[], "tns:ObjectList"),
    ("getDownloadingObjectList", &[], "tns:ObjectList"),
    ("getVersion", &[], STRING),
    ("getStatus", &[MEDIA], STRING),
    ("getDownloadStatus", &[MEDIA], "tns:DownloadStatus"),
    ("getPublicationStatus", &[MEDIA], "tns:PublicationStatus"),
    ("getDownloadedObjectURL", &[MEDIA], STRING),
    ("removePublishedObject", &[MEDIA], BOOLEAN),
    ("removeDownloadedObject", &[MEDIA], BOOLEAN),
];

const TYPES: [(&str, Elements); 8] = [
    ("SelectedMedia", &[("AXOID", STRING), ("localFileName", STRING)]),
    ("Object", &[("AXOID", STRING), ("infoHash", STRING), ("localFileName", STRING)]),
    ("ObjectList", &[("item*", "tns:Object")]),
    ("PeerList", &[("peer*", STRING)]),
    ("PeerSegments", &[("peer", STRING), ("segments", STRING)]),
    ("SegmentList", &[("item*", "tns:PeerSegments")]),
    (
        "DownloadStatus",
        &[
            ("downloadPercentage", "xsd:double"),
            ("downloadedKBytes", LONG),
            ("elapsed", LONG),
            ("eta", LONG),
            ("numberofSeeds", LONG),
            ("peersList", "tns:PeerList"),
            ("status", STRING),
        ],
    ),
    (
        "PublicationStatus",
        &[
            ("numberOfSeeds", LONG),
            ("peersList", "tns:PeerList"),
            ("segmentsPeers", "tns:SegmentList"),
            ("uploadedKBytes", LONG),
        ],
    ),
];

fn sequence(elements: &[(&str, &str)]) -> String {
    let element = |(name, kind): &(&str, &str)| {
        let (name, max) = name.strip_suffix('*').map_or((*name, "1"), |name| (name, "unbounded"));
        format!(r#"<xsd:element name="{name}" type="{kind}" minOccurs="0" maxOccurs="{max}"/>"#)
    };
    format!("<xsd:sequence>{}</xsd:sequence>", String::from_iter(elements.iter().map(element)))
}

/// The description of the service at `address`.
pub fn document(address: &str) -> String {
    let [mut schema, mut messages, mut port, mut binding] = <[String; 4]>::default();
    for (name, elements) in TYPES {
        schema +=
            &format!("<xsd:complexType name=\"{name}\">{}</xsd:complexType>\n", sequence(elements));
    }
    for (name, parameters, out) in OPERATIONS {
        for (name, elements) in [(name, parameters), (&format!("{name}Response"), &[("out", out)])]
        {
            let kind = format!("<xsd:complexType>{}</xsd:complexType>", sequence(elements));
            schema += &format!("<xsd:element name=\"{name}\">{kind}</xsd:element>\n");
            let part = format!(r#"<part name="parameters" element="tns:{name}"/>"#);
            messages += &format!("<message name=\"{name}\">{part}</message>\n");
        }
        let both =
            format!(r#"<input message="tns:{name}"/><output message="tns:{name}Response"/>"#);
        port += &format!("<operation name=\"{name}\">{both}</operation>\n");
        let body = r#"<soap:body use="literal"/>"#;
        let both = format!(
            r#"<soap:operation soapAction=""/><input>{body}</input><output>{body}</output>"#
        );
        binding += &format!("<operation name=\"{name}\">{both}</operation>\n");
    }
    format!(
        r#"<?xml version="1.0" encoding="UTF-8"?>
<definitions name="P2PMonitoring" targetNamespace="{NAMESPACE}" xmlns:tns="{NAMESPACE}"
 xmlns="http://schemas.xmlsoap.org/wsdl/" xmlns:soap="http://schemas.xmlsoap.org/wsdl/soap/"
 xmlns:xsd="http://www.w3.org/2001/XMLSchema">
<types><xsd:schema targetNamespace="{NAMESPACE}" elementFormDefault="qualified">
{schema}</xsd:schema></types>
{messages}<portType name="P2PMonitoringPortType">
{port}</portType>
<binding name="P2PMonitoringBinding" type="tns:P2PMonitoringPortType">
<soap:binding style="document" transport="http://schemas.xmlsoap.org/soap/http"/>
{binding}</binding>
<service name="P2PMonitoring"><port name="P2PMonitoringPort" binding="tns:P2PMonitoringBinding">
<soap:address location="{}"/></port></service>
</definitions>
"#,
        Escaped(address)
    )
}
