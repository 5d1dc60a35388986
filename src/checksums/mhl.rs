//! The generations and the chain file of an ASC MHL history, version 2.

use std::collections::BTreeMap;
use std::fmt::Write as _;

use axep_core::object::format_rfc3339;
use quick_xml::escape::{escape, unescape};
use quick_xml::events::Event;

use super::Algorithm;

/// The folder that holds the history of the folder that it is in.
pub const FOLDER: &str = "ascmhl";
pub const CHAIN: &str = "ascmhl_chain.xml";

const XML_DECLARATION: &str = r#"<?xml version="1.0" encoding="UTF-8"?>"#;
const CHAIN_END: &str = "</ascmhldirectory>";

/// The sequence number of a generation, if this is the name of one.
pub fn generation_number(name: &str) -> Option<u32> {
    name.strip_suffix(".mhl")?.split('_').next()?.parse().ok()
}

/// The checksums that a history has of each file, by its path from the history's folder.
#[derive(Default)]
pub struct History(pub BTreeMap<String, BTreeMap<Algorithm, String>>);

impl History {
    /// Adds the next generation. A checksum that it marks as failed does not replace the right one.
    pub fn add(&mut self, xml: &str) -> Result<(), String> {
        let mut reader = quick_xml::Reader::from_str(xml);
        let malformed = |error: quick_xml::Error| error.to_string();
        let mut is_in_hash = false;
        let mut is_complete = false;
        let mut path = None;
        loop {
            let element = match reader.read_event().map_err(malformed)? {
                Event::Start(element) => element,
                Event::End(element) => {
                    is_in_hash &= element.local_name().as_ref() != "hash";
                    is_complete |= element.local_name().as_ref() == "hashlist";
                    continue;
                }
                Event::Eof if is_complete => return Ok(()),
                Event::Eof => return Err("it has no whole <hashlist>".into()),
                _ => continue,
            };
            let name = element.local_name();
            if !is_in_hash {
                is_in_hash = name.as_ref() == "hash";
                path = None;
                continue;
            }
            let raw = reader.read_text(element.name()).map_err(malformed)?;
            let text =
                || unescape(&raw).map(|it| it.into_owned()).map_err(|error| error.to_string());
            let action = element.try_get_attribute("action").ok().flatten();
            let has_failed = action.is_some_and(|action| action.value == "failed");
            match (name.as_ref(), &path) {
                ("path", _) => path = Some(text()?.trim_start_matches("./").to_owned()),
                ("previousPath", Some(path)) if text()? != *path => _ = self.0.remove(&text()?),
                (name, Some(path)) if !has_failed => {
                    if let Some(algorithm) = Algorithm::named(name) {
                        let checksums = self.0.entry(path.clone()).or_default();
                        checksums.insert(algorithm, text()?.trim().to_owned());
                    }
                }
                _ => {}
            }
        }
    }
}

/// One file of a new generation.
pub struct Entry {
    /// From the history's folder.
    pub path: String,
    pub size: u64,
    /// Seconds since 1970.
    pub modified: Option<i64>,
    pub checksums: Vec<(Algorithm, String)>,
    /// Whether an earlier generation has the same checksums.
    pub is_verified: bool,
}

/// The text of a generation that `host` has made at the time `now`.
pub fn generation(entries: &[Entry], host: &str, now: i64) -> String {
    let now = format_rfc3339(now);
    let mut xml = format!(
        r#"{XML_DECLARATION}
<hashlist version="2.0" xmlns="urn:ASC:MHL:v2.0">
  <creatorinfo>
    <creationdate>{now}</creationdate>
    <hostname>{}</hostname>
    <tool version="{}">axep</tool>
  </creatorinfo>
  <processinfo>
    <process>transfer</process>
  </processinfo>
"#,
        escape(host),
        env!("CARGO_PKG_VERSION")
    );
    let mut hashes = String::new();
    for Entry { path, size, modified, checksums, is_verified } in entries {
        let date =
            modified.map(|time| format!(r#" lastmodificationdate="{}""#, format_rfc3339(time)));
        let date = date.unwrap_or_default();
        let _ = writeln!(
            hashes,
            "    <hash>\n      <path size=\"{size}\"{date}>{}</path>",
            escape(path)
        );
        let action = if *is_verified { "verified" } else { "original" };
        for (algorithm, checksum) in checksums {
            let name = algorithm.name();
            let _ = writeln!(
                hashes,
                r#"      <{name} action="{action}" hashdate="{now}">{checksum}</{name}>"#
            );
        }
        hashes.push_str("    </hash>\n");
    }
    if !hashes.is_empty() {
        let _ = write!(xml, "  <hashes>\n{hashes}  </hashes>\n");
    }
    xml + "</hashlist>\n"
}

/// The file name of a generation for `folder`.
pub fn generation_name(number: u32, folder: &str, now: i64) -> String {
    let time = format_rfc3339(now).replace('T', "_").replace(':', "");
    format!("{number:04}_{folder}_{time}.mhl")
}

/// The chain file with one more generation, unless the one that there is has no end.
pub fn extend_chain(
    chain: Option<&str>,
    number: u32,
    name: &str,
    generation: &str,
) -> Option<String> {
    let empty = format!(
        "{XML_DECLARATION}\n<ascmhldirectory xmlns=\"urn:ASC:MHL:DIRECTORY:v2.0\">\n{CHAIN_END}"
    );
    let (earlier, _) = chain.unwrap_or(&empty).rsplit_once(CHAIN_END)?;
    Some(format!(
        "{earlier}  <hashlist sequencenr=\"{number}\">\n    <path>{}</path>\n    <c4>{}</c4>\n  </hashlist>\n{CHAIN_END}\n",
        escape(name),
        Algorithm::C4.of(generation.as_bytes())
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn later_generations_rename_files_and_a_failed_checksum_replaces_none() {
        let entry = |path: &str| Entry {
            path: path.into(),
            size: 1,
            modified: Some(0),
            checksums: vec![(Algorithm::Md5, "aa".into())],
            is_verified: false,
        };
        let mut history = History::default();
        history.add(&generation(&[entry("R&D.mov"), entry("old.mov")], "lab", 0)).unwrap();
        let second = r#"<hashlist><hashes>
            <hash><path>R&amp;D.mov</path><md5 action="failed">bb</md5></hash>
            <directoryhash><path>sub</path><content><md5>cc</md5></content></directoryhash>
            <hash><path>new.mov</path><md5>aa</md5><previousPath>old.mov</previousPath></hash>
            </hashes></hashlist>"#;
        history.add(second).unwrap();
        let expected = ["R&D.mov", "new.mov"]
            .map(|path| (path.into(), [(Algorithm::Md5, "aa".into())].into()));
        assert_eq!(history.0, expected.into());
        assert!(history.add(&second[..60]).is_err());
    }
}
