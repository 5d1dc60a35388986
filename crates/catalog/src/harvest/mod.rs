//! A catalogue at a URL: an OAI-PMH repository, which is harvested, or a file, which is downloaded.

mod fetching;
mod selection;
mod spool;

use std::path::PathBuf;
use std::time::Duration;

use axep_core::object::Axoid;
use axep_core::tasks::blocking;
use axep_net::http::{is_http, shown};
use axep_net::link::Proxy;
pub use fetching::Progress;
use fetching::{Bounds, FetchError, Fetcher};
use selection::Period;
pub use selection::Selection;
use spool::Spool;
use tempfile::NamedTempFile;
use url::Url;

use super::encoding::Text;
use super::input::Input;
use super::xml::{Document, Envelope};
use super::{Catalog, CatalogError, Options, Seen, Understanding, formats};

const HOUR: Duration = Duration::from_secs(3600);

/// A page has some hundred records, and rarely a megabyte.
const PAGE: Bounds = Bounds { bytes: 64 << 20, time: HOUR, is_known: true };
const IDENTIFY: Bounds = Bounds { bytes: 1 << 20, time: HOUR, is_known: false };
const FILE: Bounds = Bounds { bytes: 16 << 30, time: HOUR.saturating_mul(24), is_known: false };

/// Pages in a row without a new record, and records in all. More are taken for a list without end.
const MAX_IDLE_PAGES: u32 = 100;
const MAX_RECORDS: u64 = 10_000_000;

/// A URL that ends so is asked for just once, since it may be good for no more.
const FILE_ENDINGS: [&str; 9] =
    [".csv", ".tsv", ".xlsx", ".xls", ".ods", ".json", ".jsonl", ".ndjson", ".gz"];

/// How a URL is to be read.
pub struct Remote<'a> {
    pub url: &'a str,
    pub selection: Selection,
    pub proxy: Option<&'a Proxy>,
    pub report: &'a (dyn Fn(Progress) + Sync),
}

impl Remote<'_> {
    /// Gets all that is there. A harvest that breaks off gives what it has, and then a refusal.
    pub async fn open(self, options: Options) -> Result<Catalog, CatalogError> {
        let Self { url, mut selection, proxy, report } = self;
        let place = PathBuf::from(shown(url));
        let unusable = |why: &dyn ToString| CatalogError::Unusable(place.clone(), why.to_string());
        let base = Url::parse(url).ok().filter(|_| is_http(url));
        let mut base = base.ok_or_else(|| unusable(&"give a file, or an http or https URL"))?;
        let has_verb = selection.take_from(&mut base).map_err(|why| unusable(&why))?;
        let is_repository = has_verb || selection != Selection::default();
        let fetcher = Fetcher::new(proxy, report).map_err(|error| unusable(&error))?;
        let harvest = Harvest { fetcher, base, place: place.clone(), options };

        let path = harvest.base.path().to_lowercase();
        if is_repository || !FILE_ENDINGS.iter().any(|ending| path.ends_with(ending)) {
            let no_repository = "it is no OAI-PMH repository, which --from, --until and --set need";
            match harvest.fetcher.get(&harvest.url("Identify", Vec::new()), IDENTIFY).await {
                Ok(file) => {
                    match harvest.read(file, Spool::new().map_err(CatalogError::Scratch)?).await {
                        (_, identity, _) if identity.is_oai => {
                            return harvest.run(&selection, identity).await;
                        }
                        _ if is_repository => return Err(unusable(&no_repository)),
                        _ => {}
                    }
                }
                Err(FetchError::Status(_) | FetchError::TooLong(_)) if !is_repository => {}
                Err(error) => return Err(unusable(&error)),
            }
        }
        let file =
            harvest.fetcher.get(&harvest.base, FILE).await.map_err(|error| unusable(&error))?;
        let options = harvest.options;
        blocking(move || {
            let (source, reading) =
                formats::open_input(Input::downloaded(place, file).unpacked()?, options)?;
            Ok(Catalog::new(source, &reading))
        })
        .await
    }
}

struct Harvest<'a> {
    fetcher: Fetcher<'a>,
    base: Url,
    /// The URL for messages.
    place: PathBuf,
    options: Options,
}

impl Harvest<'_> {
    fn url(&self, verb: &str, arguments: Vec<(&str, String)>) -> Url {
        let mut url = self.base.clone();
        url.query_pairs_mut().append_pair("verb", verb).extend_pairs(arguments);
        url
    }

    /// Adds the records of a page to `spool`, as far as it can be read.
    async fn read(
        &self,
        page: NamedTempFile,
        mut spool: Spool,
    ) -> (Spool, Envelope, Option<String>) {
        let (place, options) = (self.place.clone(), self.options.clone());
        blocking(move || {
            let mut document = match Text::open(&Input::downloaded(place, page), &options) {
                Ok(text) => Document::new(text.reader),
                Err(CatalogError::Unusable(_, why)) => {
                    return (spool, Envelope::default(), Some(why));
                }
                Err(error) => return (spool, Envelope::default(), Some(error.to_string())),
            };
            let mut read = || {
                while let Some(found) = document.next_record().map_err(|why| why.to_string())?
                    && document.envelope.is_oai
                {
                    spool.push(&found).map_err(|why| CatalogError::Scratch(why).to_string())?;
                }
                Ok(())
            };
            let failure = read().err();
            (spool, document.envelope, failure)
        })
        .await
    }

    async fn run(self, selection: &Selection, identity: Envelope) -> Result<Catalog, CatalogError> {
        let has_seconds = identity.granularity.is_some_and(|grain| grain.contains('T'));
        let mut spool = Spool::new().map_err(CatalogError::Scratch)?;
        let mut told = Understanding {
            format: "oai_dc by OAI-PMH".into(),
            is_partial: *selection != Selection::default(),
            ..Understanding::default()
        };
        let (mut arguments, mut course) = (selection.arguments(has_seconds), Course::default());
        let failure = loop {
            course.pages += 1;
            let page = match self.fetcher.get(&self.url("ListRecords", arguments), PAGE).await {
                Ok(page) => page,
                Err(error) => break Some(error.to_string()),
            };
            let (envelope, failure);
            (spool, envelope, failure) = self.read(page, spool).await;
            (self.fetcher.report)(Progress::Records(spool.records, envelope.size));
            if course.pages == 1 {
                // By the repository's clock and from before the list was made, so nothing is missed.
                let date = envelope.date.as_ref().filter(|date| date.parse::<Period>().is_ok());
                let date = date.filter(|_| selection.until.is_none());
                told.notes
                    .extend(date.map(|date| format!("--from {date} takes what changes next")));
            }
            // It ends so if the rest of a list has changed, and so may have left something out.
            told.is_partial |= envelope.is_empty() && course.pages > 1;
            match course.next(envelope, failure, &spool) {
                Ok(Some(token)) => arguments = vec![("resumptionToken", token)],
                outcome => break outcome.err(),
            }
        };
        let failure = match failure {
            Some(why) if spool.records == 0 => return Err(CatalogError::Unusable(self.place, why)),
            Some(why) => {
                (told.is_partial, told.notes) = (true, Vec::new());
                Some(format!("the harvest breaks off at page {}: {why}", course.pages))
            }
            None => None,
        };
        spool.into_catalog(failure, told, self.options)
    }
}

/// How a list has gone so far.
#[derive(Default)]
struct Course {
    pages: u64,
    tokens: Seen,
    distinct: u64,
    idle_pages: u32,
}

impl Course {
    /// The token to go on with after a page, or nothing at the end of the list.
    fn next(
        &mut self,
        page: Envelope,
        flaw: Option<String>,
        spool: &Spool,
    ) -> Result<Option<String>, String> {
        if let Some(why) = page.failure().or(flaw) {
            return Err(why);
        } else if !page.is_oai || !(page.is_list || page.is_empty()) {
            return Err("it is no OAI-PMH list of records".into());
        }
        let Some(token) = page.token else { return Ok(None) };
        let is_idle = std::mem::replace(&mut self.distinct, spool.distinct) == spool.distinct;
        self.idle_pages = if is_idle { self.idle_pages + 1 } else { 0 };
        let known = self.tokens.insert(Axoid::derived("", &token).uuid(), self.pages);
        let known = known.map_err(|why| CatalogError::Scratch(why).to_string())?;
        // Some repositories keep their place themselves, and give the same token for every page.
        Err(match known.filter(|_| is_idle) {
            Some(page) => format!("the list goes round in a circle, with the token of page {page}"),
            None if self.idle_pages == MAX_IDLE_PAGES => {
                format!("the list goes on after {MAX_IDLE_PAGES} pages without a new record")
            }
            None if spool.records >= MAX_RECORDS => {
                format!("the list goes on after {MAX_RECORDS} records: take it in parts with --set")
            }
            None => return Ok(Some(token)),
        })
    }
}
