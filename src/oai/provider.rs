//! Answers a request from the records that its client may see.

use axep_core::object::ObjectKey;
use axep_core::tasks::blocking;
use axep_store::{Datestamp, OaiListEntry, OaiRange, Store, StoreError};
use tokio::sync::Semaphore;

use super::clock::Clock;
use super::request::{ListCursor, OaiError, Start, Verb};
use super::response::{OaiItem, Payload, Repository, Response};
use super::token::Tokens;

/// The most items or sets on a page, and the size of their records at which a page ends early.
const PAGE_ITEMS: usize = 500;
const PAGE_BYTES: usize = 1 << 20;

/// Requests in progress at once, counted separately for outsiders and for members. Searches
/// need the database's other connections.
const MAX_CONCURRENT: usize = 2;

/// A hub's OAI-PMH repository.
pub struct Provider {
    store: Store,
    repository: Repository,
    clock: Clock,
    tokens: Tokens,
    outsider_slots: Semaphore,
    member_slots: Semaphore,
}

/// A protocol error is sent to the harvester as XML, whereas a database error fails the request.
type OaiOutcome = Result<Result<Payload, OaiError>, StoreError>;

impl Provider {
    pub async fn open(store: Store, repository: Repository) -> Result<Self, StoreError> {
        let tokens = Tokens::new(&store.secret("resumption").await?);
        let tokens = tokens.ok_or_else(|| StoreError::damaged("a secret"))?;
        Ok(Self {
            clock: Clock::new(store.clone()),
            store,
            repository,
            tokens,
            outsider_slots: Semaphore::new(MAX_CONCURRENT),
            member_slots: Semaphore::new(MAX_CONCURRENT),
        })
    }

    /// Gives records their datestamps as they arrive. Never returns.
    pub async fn run_clock(&self) {
        self.clock.run().await;
    }

    /// The XML response for the member `reader`, or for an outsider, to a request at the URL `base`.
    pub(super) async fn respond(
        &self,
        reader: Option<&str>,
        base: String,
        arguments: Vec<(String, String)>,
    ) -> Result<String, StoreError> {
        let slots = if reader.is_some() { &self.member_slots } else { &self.outsider_slots };
        let _permit = slots.acquire().await;
        let time = self.clock.now().await?;
        let answer = match Verb::of(&arguments) {
            Ok(verb) => self.answer(reader, verb, time).await?,
            Err(refusal) => Err(refusal),
        };
        Ok(blocking(move || Response { time, base, arguments, answer }.to_string()).await)
    }

    async fn answer(&self, reader: Option<&str>, verb: Verb, now: i64) -> OaiOutcome {
        Ok(match verb {
            Verb::Identify => {
                let earliest = self.store.datestamp_of(0).await?.map_or(now, |first| first.time);
                Ok(Payload::Identify { repository: self.repository.clone(), earliest })
            }
            Verb::ListMetadataFormats(None) => Ok(Payload::Formats),
            Verb::ListMetadataFormats(Some(key)) => {
                match self.store.oai_item(reader, &key).await? {
                    None => Err(OaiError::IdDoesNotExist),
                    Some(OaiListEntry { bytes: None, .. }) => Err(OaiError::NoMetadataFormats),
                    Some(_) => Ok(Payload::Formats),
                }
            }
            Verb::GetRecord(key) => self.record(reader, &key).await?,
            Verb::ListSets { token } => self.sets(reader, token).await?,
            Verb::List { with_metadata, start } => {
                self.list(reader, with_metadata, start, now).await?
            }
        })
    }

    async fn record(&self, reader: Option<&str>, key: &ObjectKey) -> OaiOutcome {
        // This repeats only if the record was removed between the two reads.
        while let Some(item) = self.store.oai_item(reader, key).await? {
            if let Some(entry) = self.entries(vec![item], true).await?.pop() {
                return Ok(Ok(Payload::Record(Box::new(entry))));
            }
        }
        Ok(Err(OaiError::IdDoesNotExist))
    }

    async fn sets(&self, reader: Option<&str>, token: Option<String>) -> OaiOutcome {
        let after = token.as_deref().map(|token| self.tokens.open::<String>("sets", token));
        let Some(after) = after.unwrap_or(Some(String::new())) else {
            return Ok(Err(OaiError::BadResumptionToken));
        };
        let mut sets = Vec::<String>::new();
        let mut next = token.as_ref().map(|_| String::new());
        while let Some(set) =
            self.store.next_publisher(reader, sets.last().unwrap_or(&after)).await?
        {
            if sets.len() == PAGE_ITEMS {
                next = Some(self.tokens.seal("sets", &sets.last()));
                break;
            }
            sets.push(set);
        }
        Ok(match (sets.is_empty(), token) {
            (true, None) => Err(OaiError::NoSetHierarchy),
            (true, Some(_)) => Err(OaiError::BadResumptionToken),
            (false, _) => Ok(Payload::Sets { sets, next }),
        })
    }

    /// An item that changes moves to the end of the list, so a harvest in progress still gets it.
    async fn list(
        &self,
        reader: Option<&str>,
        with_metadata: bool,
        start: Start,
        now: i64,
    ) -> OaiOutcome {
        let list = format!("{with_metadata} {}", reader.unwrap_or_default());
        let (cursor, mut next) = match start {
            Start::First(cursor) => (Some(cursor), None),
            // The last part of a list has an empty token.
            Start::Token(token) => (self.tokens.open(&list, &token), Some(String::new())),
        };
        let Some(cursor) = cursor else { return Ok(Err(OaiError::BadResumptionToken)) };
        let ListCursor { from, until, ref set, after } = cursor;
        if from > Some(now) {
            return Ok(Err(OaiError::NoRecordsMatch));
        }
        let before_first = self.store.last_id_before(from.unwrap_or(i64::MIN)).await?;
        let last = match until.filter(|until| *until < now) {
            Some(until) => self.store.last_id_before(until + 1).await?,
            None => i64::MAX,
        };
        let mut after = i64::from_be_bytes(after).max(before_first);
        let limit = PAGE_ITEMS as u32 + 1;
        // This repeats only if a whole page was removed between the two reads.
        loop {
            let slice = OaiRange { reader, publisher: set.as_deref(), after, last, limit };
            let mut items = self.store.oai_items(slice).await?;
            let found = items.len();
            let mut bytes = 0;
            items.truncate(PAGE_ITEMS);
            items.retain(|item| {
                let has_room = bytes < PAGE_BYTES;
                bytes += if with_metadata { item.bytes.unwrap_or(0) } else { 0 };
                has_room
            });
            let Some(end) = items.last().map(|item| item.id) else { break };
            let has_more = items.len() < found;
            let mut entries = self.entries(items, with_metadata).await?;
            after = end;
            if entries.is_empty() {
                continue;
            }
            let dated = entries.len();
            entries.retain(|entry| until.is_none_or(|until| entry.time <= until));
            if entries.is_empty() {
                break;
            }
            if has_more && entries.len() == dated {
                let rest = ListCursor { after: end.to_be_bytes(), ..cursor.clone() };
                next = Some(self.tokens.seal(&list, &rest));
            }
            return Ok(Ok(Payload::List { with_metadata, entries, next }));
        }
        Ok(Err(OaiError::NoRecordsMatch))
    }

    /// Adds datestamps and records to items. An item whose record was removed meanwhile is left out.
    async fn entries(
        &self,
        items: Vec<OaiListEntry>,
        with_metadata: bool,
    ) -> Result<Vec<OaiItem>, StoreError> {
        let is_wanted = |item: &OaiListEntry| with_metadata && item.bytes.is_some();
        let ids = Vec::from_iter(items.iter().filter(|it| is_wanted(it)).map(|it| it.id as u64));
        let mut records = if ids.is_empty() {
            Default::default()
        } else {
            self.store.records_by_id(&ids).await?
        };
        let mut entries = Vec::new();
        let mut stamp = Datestamp::default();
        for item in items {
            while item.id > stamp.last_id {
                match self.store.datestamp_of(item.id).await? {
                    Some(found) => stamp = found,
                    // The item arrived during this request, so it has to be dated first.
                    None => drop(self.clock.now().await?),
                }
            }
            let record = records.remove(&(item.id as u64)).map(|sealed| sealed.decode_unverified());
            let record = record.transpose().map_err(StoreError::damaged)?;
            if record.is_some() == is_wanted(&item) {
                let is_deleted = item.bytes.is_none();
                entries.push(OaiItem { key: item.key, time: stamp.time, is_deleted, record });
            }
        }
        Ok(entries)
    }
}
