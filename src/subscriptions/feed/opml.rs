//! OPML, the list of subscriptions that feed readers exchange.

use quick_xml::escape::escape;
use quick_xml::events::{BytesStart, Event};

use super::rss::xml_text;

/// This is far more than anybody reads, and as many as a node can poll in a few minutes.
const MAX_OUTLINES: usize = 20_000;

/// One subscription.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct OpmlEntry {
    pub text: String,
    /// Where an ordinary reader finds it.
    pub url: String,
    /// For one of the network's channels, its path, which holds on every node.
    pub channel: Option<String>,
    pub download: bool,
}

pub fn write(outlines: &[OpmlEntry]) -> String {
    let outline = |OpmlEntry { text, url, channel, download }: &OpmlEntry| {
        let own = [
            channel.as_deref().map(|path| ("axepChannel", path)),
            download.then_some(("axepDownload", "true")),
        ];
        let all = [("type", "rss"), ("text", text), ("xmlUrl", url)]
            .into_iter()
            .chain(own.into_iter().flatten());
        let attributes =
            all.map(|(name, value)| format!(" {name}=\"{}\"", escape(xml_text(value))));
        format!("    <outline{}/>\n", attributes.collect::<String>())
    };
    format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<opml version=\"2.0\">\n  \
         <head><title>axep</title></head>\n  <body>\n{}  </body>\n</opml>\n",
        outlines.iter().map(outline).collect::<String>()
    )
}

/// Parses the subscriptions at any depth, each with its line number. An error starts with a line
/// number too.
pub fn read(xml: &str) -> Result<Vec<(usize, OpmlEntry)>, String> {
    let mut reader = quick_xml::Reader::from_str(xml);
    let mut outlines = Vec::new();
    let mut depth = 0usize;
    let mut is_opml = false;
    let mut line = 1;
    let mut counted = 0;
    loop {
        let position = (reader.buffer_position() as usize).clamp(counted, xml.len());
        line += xml.as_bytes()[counted..position].iter().filter(|byte| **byte == b'\n').count();
        counted = position;
        let at_line = |why: &dyn std::fmt::Display| format!("line {line}: {why}");
        let event = reader.read_event().map_err(|error| at_line(&error))?;
        match &event {
            Event::Start(element) | Event::Empty(element) => {
                let is = |name: &str| element.local_name().into_inner().eq_ignore_ascii_case(name);
                is_opml |= depth == 0 && is("opml");
                if !is_opml {
                    return Err(at_line(&"it is not OPML: export the list from a feed reader"));
                }
                depth += usize::from(matches!(event, Event::Start(_)));
                let found = is("outline")
                    .then(|| outline(element))
                    .transpose()
                    .map_err(|why| at_line(&why))?;
                outlines
                    .extend(found.filter(|found| !found.url.is_empty()).map(|found| (line, found)));
                if outlines.len() > MAX_OUTLINES {
                    return Err(at_line(&format!(
                        "it has more than {MAX_OUTLINES} feeds: split it"
                    )));
                }
            }
            Event::End(_) => depth = depth.saturating_sub(1),
            Event::Eof if is_opml && depth == 0 => return Ok(outlines),
            Event::Eof => return Err(at_line(&"it ends before </opml>: export it again")),
            _ => {}
        }
    }
}

fn outline(element: &BytesStart<'_>) -> Result<OpmlEntry, String> {
    let mut outline = OpmlEntry::default();
    for attribute in element.attributes() {
        let attribute = attribute.map_err(|error| error.to_string())?;
        // Some readers do not escape ampersands, so a value that cannot be unescaped is taken as it
        // is.
        let value =
            quick_xml::escape::unescape(&attribute.value).unwrap_or(attribute.value.clone());
        let value = value.trim().to_owned();
        match attribute.key.into_inner().to_ascii_lowercase().as_str() {
            "text" => outline.text = value,
            "xmlurl" => outline.url = value,
            "axepchannel" => outline.channel = Some(value),
            "axepdownload" => outline.download = value == "true",
            _ => {}
        }
    }
    Ok(outline)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_is_read_back_with_its_text_as_text() {
        let outline = OpmlEntry {
            text: r#""/><outline xmlUrl="x"#.into(),
            url: "http://127.0.0.1/?a=1&b=2".into(),
            channel: Some("/feeds/studio".into()),
            download: true,
        };
        assert_eq!(read(&write(std::slice::from_ref(&outline))).unwrap(), [(5, outline)]);
    }

    #[test]
    fn folders_and_bare_ampersands_are_read_and_other_files_are_refused_by_line() {
        let xml = "<opml><body><outline text='Films'>\n<outline xmlurl='http://a/?x=1&y=2'/></outline></body></opml>";
        assert_eq!(
            read(xml).unwrap(),
            [(2, OpmlEntry { url: "http://a/?x=1&y=2".into(), ..OpmlEntry::default() })]
        );
        for (xml, cause) in [
            ("\n<rss/>", "line 2: it is not OPML"),
            ("<opml><body>", "ends before"),
            ("", "ends before"),
        ] {
            assert!(read(xml).unwrap_err().contains(cause), "{xml}");
        }
    }
}
