//! A page of a channel as RSS 2.0, and reading one back.
//!
//! For a follower, each item also carries its signed record and the channel its [`PageInfo`]. Both
//! are categories, because feed parsers drop foreign namespaces.

use std::collections::BTreeMap;

use axep_core::cbor;
use axep_core::object::{Bundle, Record, RecordError, SignedRecord, Verifier};
use axep_proto::messages::LogExtent;
use chrono::DateTime;
use data_encoding::BASE64;
use quick_xml::escape::escape;
use rss::extension::Extension;
use rss::{Category, Enclosure, Guid, Item};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::channel::{Channel, PageParams, guid};

const RECORD: &str = "urn:axep:record";
const PAGE_INFO: &str = "urn:axep:standing";

/// What a hub reports about a page, besides its items.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct PageInfo {
    /// How much of the publisher's log the hubs hold.
    pub reach: LogExtent,
    /// For a query's channel: a number that changes whenever any of its pages may have.
    pub revision: u64,
    /// The next page.
    pub next: Option<PageParams>,
    /// Hubs that did not answer, and may have more.
    pub silent: Vec<String>,
}

/// A page of a channel.
#[derive(Debug, Default)]
pub struct ChannelPage {
    /// Newest first, each with its number in its publisher's log, or 0.
    pub entries: Vec<(u64, SignedRecord)>,
    pub info: PageInfo,
}

/// Where and for whom a page is served.
pub struct RenderContext<'a> {
    /// Scheme, host and port.
    pub origin: &'a str,
    pub params: &'a PageParams,
    /// Whether that origin has `.torrent` files, which more readers take than magnet links.
    pub has_torrents: bool,
}

fn category(domain: &str, value: &impl Serialize) -> Category {
    Category { name: BASE64.encode(&cbor::encode(value)), domain: Some(domain.to_owned()) }
}

pub fn write(channel: &Channel, page: &ChannelPage, context: &RenderContext<'_>) -> String {
    let PageParams { key, signed, .. } = context.params;
    let url = |page: &PageParams| {
        let page = PageParams { key: key.clone(), signed: *signed, ..page.clone() };
        format!("{}{}", context.origin, channel.path(&page))
    };
    let link = |(relation, page): (&str, &PageParams)| {
        let attrs = [("rel", relation.to_owned()), ("href", url(page))];
        let attrs = attrs.map(|(name, value)| (name.to_owned(), value)).into();
        Extension { name: "atom:link".to_owned(), attrs, ..Extension::default() }
    };
    // RFC 5005 defines the relation "next".
    let next = page.info.next.iter().map(|next| ("next", next));
    let links = [("self", context.params)].into_iter().chain(next).map(link).collect();
    let feed = rss::Channel {
        title: xml_text(&format!("axep: {channel}")),
        link: url(&PageParams::default()),
        description: escape(xml_text(&format!("New versions and withdrawals: {channel}"))).into(),
        categories: Vec::from_iter(signed.then(|| category(PAGE_INFO, &page.info))),
        items: page.entries.iter().map(|entry| item(entry, context)).collect(),
        namespaces: [("atom".to_owned(), "http://www.w3.org/2005/Atom".to_owned())].into(),
        extensions: [("atom".to_owned(), BTreeMap::from([("link".to_owned(), links)]))].into(),
        ..Default::default()
    };
    feed.to_string()
}

fn item(
    (seq, SignedRecord { record, sealed }): &(u64, SignedRecord),
    context: &RenderContext<'_>,
) -> Item {
    let name = record.metadata.first("title").map_or_else(|| record.axoid.to_string(), xml_text);
    let state = if record.withdrawn { "withdrawn at version" } else { "version" };
    let proof = || category(RECORD, &Bundle(vec![(seq, sealed.clone())]));
    Item {
        title: Some(format!("{name} ({state} {})", record.version)),
        // Readers show a description as HTML.
        description: record.metadata.first("description").map(|text| escape(xml_text(text)).into()),
        guid: Some(Guid { value: guid(record), permalink: false }),
        pub_date: DateTime::from_timestamp(record.published, 0)
            .filter(|date| (1970..10_000).contains(&chrono::Datelike::year(date)))
            .map(|date| date.to_rfc2822()),
        enclosure: enclosure(record, context),
        categories: Vec::from_iter(context.params.signed.then(proof)),
        ..Default::default()
    }
}

/// The enclosure of a record with content, as BEP 36 specifies it.
fn enclosure(record: &Record, context: &RenderContext<'_>) -> Option<Enclosure> {
    let content = record.content.as_ref()?;
    let url = if context.has_torrents {
        format!("{}/torrents/{}.torrent", context.origin, content.info_hash)
    } else {
        crate::magnet::for_content(content).to_string()
    };
    let length = content.size.to_string();
    let mime_type = "application/x-bittorrent".to_owned();
    Some(Enclosure { url, length, mime_type })
}

/// Replaces the control characters that XML 1.0 cannot represent.
pub fn xml_text(text: &str) -> String {
    let allowed = |c: char| {
        matches!(c, '\t' | '\n') || !(c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}'))
    };
    text.chars().map(|c| if allowed(c) { c } else { ' ' }).collect()
}

fn decode_category<T: DeserializeOwned>(
    all: &[feed_rs::model::Category],
    domain: &str,
) -> Option<T> {
    let found = all.iter().find(|category| category.scheme.as_deref() == Some(domain))?;
    cbor::decode(&BASE64.decode(found.term.as_bytes()).ok()?).ok()
}

/// Parses a page that was written for a follower. The whole page is rejected if one item lacks its
/// publisher's signature or does not belong in the channel.
pub fn read(xml: &[u8], channel: &Channel, verifier: &Verifier) -> Result<ChannelPage, String> {
    super::limits::check(xml)?;
    let feed = feed_rs::parser::parse(xml).map_err(|error| error.to_string())?;
    let info = decode_category(&feed.categories, PAGE_INFO).ok_or("it is not a hub's channel")?;
    let mut entries = Vec::new();
    for entry in feed.entries {
        let proof =
            decode_category(&entry.categories, RECORD).and_then(|mut b: Bundle<u64>| b.0.pop());
        let (seq, sealed) = proof.ok_or("an item has no signed record")?;
        match verifier.verify(sealed) {
            Ok(signed) if guid(&signed.record) == entry.id && channel.admits(&signed.record) => {
                entries.push((seq, signed));
            }
            Ok(_) => return Err("an item is not what its signed record says".to_owned()),
            Err(error @ RecordError::TooNew(_)) => tracing::warn!("{error}"),
            Err(error) => return Err(error.to_string()),
        }
    }
    Ok(ChannelPage { entries, info })
}

#[cfg(test)]
mod tests {
    use axep_certs::Role;
    use axep_core::fixture::{TestNetwork, signed_version, signed_withdrawal};

    use super::*;

    fn studio() -> Channel {
        Channel::Log { member: "studio".into(), axoid: None }
    }

    fn written(records: Vec<SignedRecord>) -> String {
        let next = Some(PageParams { before: Some(1), ..PageParams::default() });
        let info = PageInfo { next, ..PageInfo::default() };
        let page = ChannelPage { entries: (1..).zip(records).collect(), info };
        let params = PageParams { signed: true, ..PageParams::default() };
        write(
            &studio(),
            &page,
            &RenderContext { origin: "https://hub", params: &params, has_torrents: false },
        )
    }

    #[test]
    fn a_page_announces_versions_and_withdrawals_and_keeps_markup_as_text() {
        let by = TestNetwork::new().member("studio", Role::Leaf);
        let mut first = signed_version(&by, "</title>\u{1b}[2J & more", 1).record;
        first.published = i64::MAX;
        first.metadata.add("description", "]]><script>alert(1)</script>").unwrap();
        let records =
            vec![signed_withdrawal(&by, "gone", 1), SignedRecord::sign(first, &by).unwrap()];
        let xml = written(records.clone());

        assert!(xml.contains(r#"<rss version="2.0""#) && !xml.contains("<script>"), "{xml}");
        let page = read(xml.as_bytes(), &studio(), &Verifier::new(by.trust().clone())).unwrap();
        let entries = page.entries.into_iter().map(|(seq, signed)| (seq, signed.record));
        assert!(entries.eq((1..).zip(records.into_iter().map(|signed| signed.record))));
        let mut plain = feed_rs::parser::parse(xml.as_bytes()).unwrap();
        assert_eq!(
            plain.entries.remove(1).title.unwrap().content,
            "</title> [2J & more (version 1)"
        );
        let next = plain.links.iter().find(|link| link.rel.as_deref() == Some("next")).unwrap();
        assert_eq!(next.href, "https://hub/feeds/studio?signed=true&before=1");
    }

    #[test]
    fn an_item_counts_only_with_its_publishers_signature() {
        let network = TestNetwork::new();
        let [by, other] = ["studio", "other"].map(|name| network.member(name, Role::Leaf));
        let mut altered = signed_version(&by, "tide", 9);
        altered.sealed.signature = signed_version(&by, "tide", 1).sealed.signature;
        let honest = written(vec![signed_version(&by, "tide", 1)]);
        let invented = SignedRecord::sign(signed_version(&by, "tide", 2).record, &other).unwrap();
        for (xml, cause) in [
            (written(vec![altered]), "does not match its signature"),
            (written(vec![invented]), "may not sign"),
            (written(vec![signed_version(&other, "tide", 1)]), "not what its signed record says"),
            (honest.replace("/studio/1<", "/studio/7<"), "not what its signed record says"),
            (honest.replace(RECORD, "other"), "no signed record"),
        ] {
            let verifier = Verifier::new(by.trust().clone());
            let error = read(xml.as_bytes(), &studio(), &verifier).unwrap_err();
            assert!(error.contains(cause), "{error}");
        }
    }
}
