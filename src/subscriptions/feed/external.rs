//! RSS and Atom feeds from outside the network: their items, their enclosures and their pages.

use std::collections::HashSet;

use axep_core::tasks::blocking;
use axep_net::http::{Egress, Provenance, redacted_url};
use axep_store::ExternalItem;
use feed_rs::model::{Entry, FeedType};
use reqwest::header;
use url::Url;

use super::FeedError;
use super::client::{body, conditional, header_of};
use super::poll::FeedPoll;

/// The limits on older pages that are read in one poll, and that are queued for the next.
const PAGES_PER_POLL: usize = 100;
const MAX_QUEUED_PAGES: usize = 16;

/// The limits on the characters that are kept of a title, and on the bytes of a URL.
const MAX_TITLE: usize = 1000;
const MAX_URL: usize = 16 << 10;

const ACCEPT: &str = "application/rss+xml, application/atom+xml, application/xml;q=0.9, */*;q=0.5";

/// One page of a feed.
#[derive(Debug)]
struct ExternalPage {
    title: Option<String>,
    /// The items, oldest first if the feed has the usual order.
    items: Vec<ExternalItem>,
    /// The page before it, in the sense of RFC 5005.
    older: Option<String>,
}

fn truncated_title(text: &str) -> Option<String> {
    Some(text.trim().chars().take(MAX_TITLE).collect()).filter(|text: &String| !text.is_empty())
}

/// A URL that an entry names, and that may be worth downloading.
struct EnclosureCandidate {
    url: Url,
    media_type: Option<String>,
    size: Option<u64>,
    /// Whether the feed marks it as the entry's media, and not as an ordinary link.
    is_enclosure: bool,
}

/// What is to be fetched for an entry, with its size: a torrent if it has one, else its first media.
fn enclosure(
    entry: &Entry,
    plain: Option<&rss::Enclosure>,
    at: &Url,
) -> Option<(String, Option<u64>)> {
    let plain = plain.filter(|plain| !plain.url.trim().is_empty()).and_then(|plain| {
        Some(EnclosureCandidate {
            url: at.join(&plain.url).ok()?,
            media_type: Some(plain.mime_type.clone()),
            size: plain.length.parse().ok(),
            is_enclosure: true,
        })
    });
    let media = entry.media.iter().flat_map(|media| &media.content).filter_map(|content| {
        Some(EnclosureCandidate {
            url: content.url.clone()?,
            media_type: content.content_type.as_ref().map(ToString::to_string),
            size: content.size,
            is_enclosure: true,
        })
    });
    let links = entry.links.iter().filter_map(|link| {
        Some(EnclosureCandidate {
            url: link.href.parse().ok()?,
            media_type: link.media_type.clone(),
            size: link.length,
            is_enclosure: link.rel.as_deref() == Some("enclosure"),
        })
    });
    let rank = |EnclosureCandidate { url, media_type, size, is_enclosure }| {
        let kind = media_type.unwrap_or_default().to_ascii_lowercase();
        let is_torrent = kind.starts_with("application/x-bittorrent")
            || url.path().to_ascii_lowercase().ends_with(".torrent");
        // Media RSS also lists players and pictures of the media.
        let is_player = kind.starts_with("text/html") || kind.contains("shockwave");
        let rank = match url.scheme() {
            _ if url.as_str().len() > MAX_URL => return None,
            "http" | "https" if is_torrent => 0,
            "magnet" => 1,
            "http" | "https" if is_enclosure && !is_player => {
                2 + u8::from(kind.starts_with("image/"))
            }
            _ => return None,
        };
        Some((rank, (url.into(), size.filter(|size| *size > 0))))
    };
    plain
        .into_iter()
        .chain(media)
        .chain(links)
        .filter_map(rank)
        .min_by_key(|(rank, _)| *rank)
        .map(|(_, found)| found)
}

/// Reads a page of `feed` that was found at `at`.
fn read(xml: &[u8], feed: &str, at: &Url) -> Result<ExternalPage, String> {
    super::limits::check(xml)?;
    // By default the parser invents a missing guid, and for some items a different one each time.
    let parser = feed_rs::parser::Builder::new().id_generator(|_, _, _| String::new());
    let parsed = parser.base_uri(Some(at)).build().parse(xml);
    let parsed = parsed.map_err(|error| format!("it is not RSS or Atom ({error})"))?;
    if parsed.feed_type == FeedType::JSON && parsed.entries.is_empty() {
        return Err("it is not RSS or Atom".to_owned());
    }
    // `feed_rs` drops the enclosure of an item that also has Media RSS content, such as an avatar,
    // so `rss` parses the page too.
    let plain = rss::Channel::read_from(xml).map(|channel| channel.items).unwrap_or_default();
    let plain = if plain.len() == parsed.entries.len() { plain } else { Vec::new() };
    let item = |(number, entry): (usize, Entry)| {
        let plain = plain.get(number).and_then(rss::Item::enclosure);
        let (enclosure, size) = enclosure(&entry, plain, at).unzip();
        let title = entry.title.and_then(|title| truncated_title(&title.content));
        let link = entry.links.into_iter().next().map(|link| link.href);
        let guid = Some(entry.id).filter(|id| !id.is_empty());
        let guid = guid.or_else(|| enclosure.clone()).or(link).or_else(|| title.clone())?;
        Some(ExternalItem {
            feed: feed.to_owned(),
            guid: guid.chars().take(MAX_URL).collect(),
            title,
            published: entry.published.or(entry.updated).map(|time| time.timestamp()),
            enclosure,
            size: size.flatten(),
        })
    };
    let mut guids = HashSet::new();
    let mut items: Vec<_> = parsed.entries.into_iter().enumerate().filter_map(item).collect();
    items.retain(|item| guids.insert(item.guid.clone()));
    items.reverse();
    let older = parsed
        .links
        .iter()
        .find(|link| matches!(link.rel.as_deref(), Some("next" | "prev-archive")));
    let older = older.and_then(|link| at.join(&link.href).ok());
    let older = older.filter(|url| url.origin() == at.origin() && url.as_str().len() <= MAX_URL);
    let title = parsed.title.and_then(|title| truncated_title(&title.content));
    Ok(ExternalPage { title, items, older: older.map(String::from) })
}

/// The page in a response, unless it has not changed.
async fn page(response: reqwest::Response, feed: &str) -> Result<Option<ExternalPage>, String> {
    let feed = feed.to_owned();
    let at = response.url().clone();
    let Some(xml) = body(response).await? else { return Ok(None) };
    blocking(move || read(&xml, &feed, &at)).await.map(Some)
}

impl FeedPoll<'_> {
    /// Reads an external feed, and its older pages back to one with an item that is known.
    pub async fn external(&mut self, egress: &Egress, url: &str) -> Result<(), FeedError> {
        let egress = egress.with_provenance(&Provenance::Feed(url.to_owned()));
        let get = |url: &str| egress.get(url).header(header::ACCEPT, ACCEPT);
        let failed = |at: &str| {
            let url = redacted_url(at);
            move |cause| FeedError::Fetch { url, cause }
        };
        let bookmark = &self.bookmark;
        let request =
            conditional(get(url), bookmark.etag.as_deref(), bookmark.last_modified.as_deref());
        let response = egress.send(request).await.map_err(failed(url))?;
        let etag = header_of(&response, header::ETAG);
        let last_modified = header_of(&response, header::LAST_MODIFIED);
        if let Some(first) = page(response, url).await.map_err(failed(url))? {
            self.bookmark.title.clone_from(&first.title);
            self.take_page(first).await?;
            self.bookmark.etag = etag;
            self.bookmark.last_modified = last_modified;
            self.bookmark.start = None;
            self.save().await?;
        }
        for _ in 0..PAGES_PER_POLL {
            let Some(older) = self.bookmark.older.pop() else { break };
            let response =
                egress.send(conditional(get(&older), None, None)).await.map_err(failed(&older))?;
            let is_gone = [404, 410].contains(&response.status().as_u16());
            if !is_gone && let Some(page) = page(response, url).await.map_err(failed(&older))? {
                self.take_page(page).await?;
            }
            self.save().await?;
        }
        Ok(())
    }

    async fn take_page(
        &mut self,
        ExternalPage { items, older, .. }: ExternalPage,
    ) -> Result<(), FeedError> {
        let known =
            self.store.ingest_external(&self.followed, &items, self.bookmark.taking()).await?;
        // The archive behind the first page of the first reading is not news.
        let is_gap = known == 0 && !items.is_empty() && self.bookmark.start.is_none();
        if is_gap && self.bookmark.older.len() < MAX_QUEUED_PAGES {
            self.bookmark.older.extend(older);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn page_of(xml: &[u8]) -> ExternalPage {
        read(xml, "feed", &"http://127.0.0.1/dir/feed.xml".parse().unwrap()).unwrap()
    }

    fn only(item: &str) -> ExternalItem {
        let xml = format!(
            r#"<rss version="2.0" xmlns:media="http://search.yahoo.com/mrss/"><channel><item>{item}</item></channel></rss>"#
        );
        page_of(xml.as_bytes()).items.remove(0)
    }

    #[test]
    fn a_torrent_is_preferred_and_nothing_local_is_an_enclosure() {
        let magnet = format!("magnet:?xt=urn:btih:{}", "a".repeat(40));
        let media = r#"<enclosure url="a.mp3" type="audio/mpeg"/>"#;
        let picture = r#"<media:content url="a.jpg" type="image/jpeg"/>"#;
        for (item, expected) in [
            (media.to_owned(), Some("http://127.0.0.1/dir/a.mp3")),
            (format!("{picture}{media}"), Some("http://127.0.0.1/dir/a.mp3")),
            (format!("{media}<link>{magnet}</link>"), Some(&magnet)),
            (format!("<link>/a.torrent</link>{media}"), Some("http://127.0.0.1/a.torrent")),
            ("<link>http://127.0.0.1/article</link>".to_owned(), None),
            (
                r#"<enclosure url="file:///etc/a.torrent" type="application/x-bittorrent"/>"#
                    .to_owned(),
                None,
            ),
        ] {
            assert_eq!(
                only(&format!("<guid>1</guid>{item}")).enclosure.as_deref(),
                expected,
                "{item}"
            );
        }
    }

    #[test]
    fn an_item_without_a_guid_is_known_by_its_enclosure_link_or_title() {
        assert_eq!(
            only(r#"<enclosure url="/a.mp3"/><title>A</title>"#).guid,
            "http://127.0.0.1/a.mp3"
        );
        assert_eq!(only("<link>/a</link><title>A</title>").guid, "http://127.0.0.1/a");
        assert_eq!(only("<title>A</title>").guid, "A");
    }

    #[test]
    fn an_older_page_on_another_site_is_not_followed() {
        for (href, expected) in
            [("?page=2", Some("http://127.0.0.1/dir/feed.xml?page=2")), ("http://127.0.0.2/", None)]
        {
            let xml = format!(
                r#"<feed xmlns="http://www.w3.org/2005/Atom"><link rel="next" href="{href}"/></feed>"#
            );
            assert_eq!(page_of(xml.as_bytes()).older.as_deref(), expected);
        }
    }

    #[test]
    #[ignore = "reads AXEP_TEST_DATA"]
    fn real_feeds_give_their_torrents() {
        let dir = std::env::var("AXEP_TEST_DATA").expect("AXEP_TEST_DATA is not set");
        for (name, items, torrents) in [
            ("ct-archive-torrents.rss", 47, 47),
            ("vodo-torrents.atom", 10, 10),
            ("youtube-mediarss.atom", 1, 0),
        ] {
            let page = page_of(&std::fs::read(format!("{dir}/feeds/{name}")).unwrap());
            let enclosures: Vec<_> =
                page.items.iter().filter_map(|item| item.enclosure.as_ref()).collect();
            assert_eq!((page.items.len(), enclosures.len()), (items, torrents), "{name}");
            assert!(enclosures.iter().all(|url| url.ends_with(".torrent")), "{enclosures:?}");
            assert!(page.title.is_some() && page.items.iter().all(|item| item.title.is_some()));
        }
    }
}
