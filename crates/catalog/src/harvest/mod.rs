//! A catalogue at a URL: an OAI-PMH repository, which is harvested, or a file, which is downloaded.

mod fetch;
mod selection;
mod spool;

use std::path::PathBuf;
use std::time::Duration;

use axep_core::object::Axoid;
use axep_core::tasks::blocking;
use axep_net::http::{is_http, redacted_url};
use axep_net::link::Proxy;
pub use fetch::HarvestProgress;
use fetch::{FetchError, Fetcher, RequestLimits};
pub use selection::{HarvestSelection, Period};
use spool::Spool;
use tempfile::NamedTempFile;
use url::Url;

use crate::error::CatalogError;
use crate::import::encoding::DecodedText;
use crate::import::input::Input;
use crate::import::xml::{OaiEnvelope, XmlDocument};
use crate::import::{Catalog, Interpretation, formats};
use crate::seen::SeenSet;
use crate::values::ImportOptions;

const HOUR: Duration = Duration::from_secs(3600);

/// A page usually has a few hundred records, and rarely exceeds a megabyte.
const PAGE_LIMITS: RequestLimits =
    RequestLimits { bytes: 64 << 20, time: HOUR, has_responded: true };
const IDENTIFY_LIMITS: RequestLimits =
    RequestLimits { bytes: 1 << 20, time: HOUR, has_responded: false };
const FILE_LIMITS: RequestLimits =
    RequestLimits { bytes: 16 << 30, time: HOUR.saturating_mul(24), has_responded: false };

/// The most consecutive pages without a new record, and the most records in total. Beyond either,
/// the list is taken to be endless.
const MAX_IDLE_PAGES: u32 = 100;
const MAX_RECORDS: u64 = 10_000_000;

/// A URL with one of these extensions is not probed for OAI-PMH, because it may be valid for only
/// one request.
const FILE_EXTENSIONS: [&str; 9] =
    [".csv", ".tsv", ".xlsx", ".xls", ".ods", ".json", ".jsonl", ".ndjson", ".gz"];

/// A catalogue at a URL, and how to fetch it.
pub struct RemoteCatalog<'a> {
    /// The URL of a file or of an OAI-PMH repository.
    pub url: &'a str,
    /// Which records to harvest.
    pub selection: HarvestSelection,
    /// The proxy to use, if any.
    pub proxy: Option<&'a Proxy>,
    /// Called with the progress.
    pub report: &'a (dyn Fn(HarvestProgress) + Sync),
}

impl RemoteCatalog<'_> {
    /// Downloads or harvests the whole catalogue. A harvest that fails midway yields the records so
    /// far, followed by a rejected entry with the cause.
    pub async fn open(self, options: ImportOptions) -> Result<Catalog, CatalogError> {
        let Self { url, mut selection, proxy, report } = self;
        let display_url = PathBuf::from(redacted_url(url));
        let unusable =
            |cause: &dyn ToString| CatalogError::Unusable(display_url.clone(), cause.to_string());
        let base = if is_http(url) { Url::parse(url).ok() } else { None };
        let mut base = base.ok_or_else(|| unusable(&"give a file, or an http or https URL"))?;
        let has_verb = selection.take_from(&mut base).map_err(|cause| unusable(&cause))?;
        let is_repository = has_verb || selection != HarvestSelection::default();
        let fetcher = Fetcher::new(proxy, report).map_err(|error| unusable(&error))?;
        let harvest = Harvest { fetcher, base, display_url: display_url.clone(), options };

        let path = harvest.base.path().to_lowercase();
        if is_repository || !FILE_EXTENSIONS.iter().any(|extension| path.ends_with(extension)) {
            let no_repository =
                "it is not an OAI-PMH repository, which --from, --until and --set need";
            match harvest.fetcher.get(&harvest.url("Identify", Vec::new()), IDENTIFY_LIMITS).await {
                Ok(file) => {
                    let spool = Spool::new().map_err(CatalogError::Scratch)?;
                    let identity = harvest.read_page(file, spool).await.envelope;
                    if identity.is_oai {
                        return harvest.run(&selection, identity).await;
                    }
                    if is_repository {
                        return Err(unusable(&no_repository));
                    }
                }
                Err(FetchError::Status(_) | FetchError::TooLong(_)) if !is_repository => {}
                Err(error) => return Err(unusable(&error)),
            }
        }
        let file = harvest.fetcher.get(&harvest.base, FILE_LIMITS).await;
        let file = file.map_err(|error| unusable(&error))?;
        let options = harvest.options;
        blocking(move || {
            let (source, context) =
                formats::open_input(Input::downloaded(display_url, file).decompressed()?, options)?;
            Ok(Catalog::new(source, &context))
        })
        .await
    }
}

/// The result of reading one OAI-PMH response.
struct ParsedPage {
    /// The spool, with the page's records added.
    spool: Spool,
    envelope: OaiEnvelope,
    /// Why the page could not be read to its end.
    failure: Option<String>,
}

struct Harvest<'a> {
    fetcher: Fetcher<'a>,
    base: Url,
    /// The URL for messages.
    display_url: PathBuf,
    options: ImportOptions,
}

impl Harvest<'_> {
    fn url(&self, verb: &str, arguments: Vec<(&str, String)>) -> Url {
        let mut url = self.base.clone();
        url.query_pairs_mut().append_pair("verb", verb).extend_pairs(arguments);
        url
    }

    /// Adds the records of a page to `spool`, as far as it can be read.
    async fn read_page(&self, page: NamedTempFile, mut spool: Spool) -> ParsedPage {
        let input = Input::downloaded(self.display_url.clone(), page);
        let options = self.options.clone();
        blocking(move || {
            let mut document = match DecodedText::open_oai_response(&input, &options) {
                Ok(text) => XmlDocument::new(text.reader, &options),
                Err(error) => {
                    let cause = match error {
                        CatalogError::Unusable(_, cause) => cause,
                        other => other.to_string(),
                    };
                    return ParsedPage {
                        spool,
                        envelope: OaiEnvelope::default(),
                        failure: Some(cause),
                    };
                }
            };
            let mut read = || {
                while let Some(record) =
                    document.next_record().map_err(|cause| cause.to_string())?
                    && document.envelope.is_oai
                {
                    spool
                        .push(&record)
                        .map_err(|cause| CatalogError::Scratch(cause).to_string())?;
                }
                Ok(())
            };
            let failure = read().err();
            ParsedPage { spool, envelope: document.envelope, failure }
        })
        .await
    }

    async fn run(
        self,
        selection: &HarvestSelection,
        identity: OaiEnvelope,
    ) -> Result<Catalog, CatalogError> {
        let has_seconds = identity.granularity.is_some_and(|granularity| granularity.contains('T'));
        let mut spool = Spool::new().map_err(CatalogError::Scratch)?;
        let mut interpretation = Interpretation {
            format: format!("{} by OAI-PMH", selection.prefix()),
            is_partial: selection.from.is_some()
                || selection.until.is_some()
                || selection.set.is_some(),
            ..Interpretation::default()
        };
        let mut arguments = selection.arguments(has_seconds);
        let mut pagination = Pagination::default();
        let failure = loop {
            pagination.pages += 1;
            let page =
                match self.fetcher.get(&self.url("ListRecords", arguments), PAGE_LIMITS).await {
                    Ok(page) => page,
                    Err(error) => break Some(error.to_string()),
                };
            let ParsedPage { spool: extended, envelope, failure } =
                self.read_page(page, spool).await;
            spool = extended;
            (self.fetcher.report)(HarvestProgress::Records(spool.records, envelope.size));
            if pagination.pages == 1 {
                // The date is from the repository's clock and from before the list was made, so the
                // next harvest misses nothing.
                let date = envelope.date.as_ref().filter(|date| date.parse::<Period>().is_ok());
                if let Some(date) = date
                    && selection.until.is_none()
                {
                    let note = format!("next time, --from {date} imports only the changes");
                    interpretation.notes.push(note);
                }
            }
            // noRecordsMatch ends a list whose remainder has changed, so records may be missing.
            interpretation.is_partial |= envelope.is_empty() && pagination.pages > 1;
            match pagination.next(envelope, failure, &spool) {
                Ok(Some(token)) => arguments = vec![("resumptionToken", token)],
                outcome => break outcome.err(),
            }
        };
        let failure = match failure {
            Some(cause) if spool.records == 0 => {
                return Err(CatalogError::Unusable(self.display_url, cause));
            }
            Some(cause) => {
                interpretation.is_partial = true;
                interpretation.notes.clear();
                Some(format!("the harvest stopped at page {}: {cause}", pagination.pages))
            }
            None => None,
        };
        spool.into_catalog(failure, interpretation, self.options)
    }
}

/// Follows resumption tokens, and detects a list that never ends.
#[derive(Default)]
struct Pagination {
    pages: u64,
    tokens: SeenSet,
    distinct: u64,
    idle_pages: u32,
}

impl Pagination {
    /// Returns the token of the next page, or `None` at the end of the list.
    fn next(
        &mut self,
        page: OaiEnvelope,
        problem: Option<String>,
        spool: &Spool,
    ) -> Result<Option<String>, String> {
        if let Some(cause) = page.failure().or(problem) {
            return Err(cause);
        } else if !page.is_oai || !(page.is_list || page.is_empty()) {
            return Err("it is not an OAI-PMH list of records".into());
        }
        let Some(token) = page.token else { return Ok(None) };
        let is_idle = std::mem::replace(&mut self.distinct, spool.distinct) == spool.distinct;
        self.idle_pages = if is_idle { self.idle_pages + 1 } else { 0 };
        let known = self.tokens.insert(Axoid::derived("", &token).uuid(), self.pages);
        let known = known.map_err(|cause| CatalogError::Scratch(cause).to_string())?;
        // Some repositories keep the cursor themselves and send the same token with every page, so
        // a repeated token is a loop only if the page has no new record.
        Err(match known {
            Some(page) if is_idle => format!("the list loops: it repeats the token of page {page}"),
            _ if self.idle_pages == MAX_IDLE_PAGES => {
                format!("the list has not ended after {MAX_IDLE_PAGES} pages without a new record")
            }
            _ if spool.records >= MAX_RECORDS => {
                format!("the list has over {MAX_RECORDS} records: harvest it in parts with --set")
            }
            _ => return Ok(Some(token)),
        })
    }
}
