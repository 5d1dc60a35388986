//! Writing a channel as RSS 2.0, and reading back which versions it announces.

use chrono::DateTime;
use feed_rs::parser::ParseFeedError;
use quick_xml::escape::escape;
use rss::{Enclosure, Guid, Item};

use super::channel::{Channel, guid, parse_guid};
use crate::object::{Axoid, Record};
use crate::swarm::Magnet;

/// The feed of `records`, which come newest first.
pub fn write<'a>(
    channel: &Channel,
    url: &str,
    records: impl Iterator<Item = &'a Record>,
) -> String {
    let feed = rss::Channel {
        title: format!("axep: {channel}"),
        link: url.to_owned(),
        description: format!("New versions and withdrawals of {channel}"),
        items: records.map(item).collect(),
        ..Default::default()
    };
    feed.to_string()
}

fn item(record: &Record) -> Item {
    let name = record.metadata.first("title").map_or_else(|| record.axoid.to_string(), xml_text);
    let state = if record.withdrawn { "withdrawn at version" } else { "version" };
    Item {
        title: Some(format!("{name} ({state} {})", record.version)),
        // Readers show a description as HTML.
        description: record
            .metadata
            .first("description")
            .map(|text| escape(xml_text(text)).into_owned()),
        guid: Some(Guid { value: guid(record), permalink: false }),
        pub_date: DateTime::from_timestamp(record.published, 0)
            .filter(|date| (1970..10_000).contains(&chrono::Datelike::year(date)))
            .map(|date| date.to_rfc2822()),
        enclosure: record.content.as_ref().map(|content| Enclosure {
            url: Magnet::from(content).to_string(),
            length: content.size.to_string(),
            mime_type: "application/x-bittorrent".to_owned(),
        }),
        ..Default::default()
    }
}

/// XML 1.0 has no way to write most control characters.
fn xml_text(text: &str) -> String {
    let allowed = |c: char| {
        matches!(c, '\t' | '\n') || !(c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}'))
    };
    text.chars().map(|c| if allowed(c) { c } else { ' ' }).collect()
}

/// The object and the precedence of each item of a feed.
pub fn read(xml: &[u8]) -> Result<Vec<(Axoid, u64)>, ParseFeedError> {
    let feed = feed_rs::parser::parse(xml)?;
    Ok(feed.entries.iter().filter_map(|entry| parse_guid(&entry.id)).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_feed_announces_versions_and_withdrawals_and_keeps_markup_as_text() {
        let mut first = Record::new("studio", Axoid::random(), i64::MAX);
        first.metadata.add("title", "</title>\u{1b}[2J & more").unwrap();
        first.metadata.add("description", "]]><script>alert(1)</script>").unwrap();
        let withdrawal = Record { withdrawn: true, ..Record::new("studio", first.axoid, 0) };
        let channel = Channel { member: "studio".into(), axoid: None };
        let xml = write(&channel, "https://hub/feeds/studio", [&withdrawal, &first].into_iter());

        assert!(xml.contains(r#"<rss version="2.0""#) && !xml.contains("<script>"), "{xml}");
        assert_eq!(read(xml.as_bytes()).unwrap(), [(first.axoid, 3), (first.axoid, 2)]);
        let title = feed_rs::parser::parse(xml.as_bytes()).unwrap().entries.remove(1).title;
        assert_eq!(title.unwrap().content, "</title> [2J & more (version 1)");
    }
}
