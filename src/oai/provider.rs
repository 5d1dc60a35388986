//! Finding the answer to a request, among what its caller may see.

use axep_core::object::ObjectKey;
use axep_core::tasks::blocking;
use axep_store::{Datestamp, Item, Slice, Store, StoreError};
use tokio::sync::Semaphore;

use super::clock::Clock;
use super::request::{Refusal, Selection, Start, Verb};
use super::response::{Answer, Entry, Response};
use super::token::Tokens;

/// Items or sets to a page, and the bytes of their records after which it ends early.
const PAGE_ITEMS: usize = 500;
const PAGE_BYTES: usize = 1 << 20;

/// Requests that are worked on at once, for outsiders and apart from them for members. Searches
/// need the database's other connections.
const AT_ONCE: usize = 2;

/// What `Identify` says.
#[derive(Clone, Debug)]
pub struct Repository {
    pub name: String,
    pub email: String,
}

pub struct Provider {
    store: Store,
    repository: Repository,
    clock: Clock,
    tokens: Tokens,
    places: [Semaphore; 2],
}

/// The protocol's errors are answers. The database's are not.
type Outcome = Result<Result<Answer, Refusal>, StoreError>;

impl Provider {
    pub async fn open(store: Store, repository: Repository) -> Result<Self, StoreError> {
        let tokens = Tokens::new(&store.secret("resumption").await?);
        let tokens = tokens.ok_or_else(|| StoreError::damaged("a secret"))?;
        let (clock, places) = (Clock::new(store.clone()), [AT_ONCE; 2].map(Semaphore::new));
        Ok(Self { store, repository, clock, tokens, places })
    }

    /// Dates records as they come, for ever.
    pub async fn keep_time(&self) {
        self.clock.run().await;
    }

    /// The XML for the member `reader` or for an outsider, who has asked at the URL `base`.
    pub(super) async fn respond(
        &self,
        reader: Option<&str>,
        base: String,
        arguments: Vec<(String, String)>,
    ) -> Result<String, StoreError> {
        let _place = self.places[usize::from(reader.is_some())].acquire().await;
        let time = self.clock.now().await?;
        let answer = match Verb::of(&arguments) {
            Ok(verb) => self.answer(reader, verb, time).await?,
            Err(refusal) => Err(refusal),
        };
        Ok(blocking(move || Response { time, base, arguments, answer }.to_string()).await)
    }

    async fn answer(&self, reader: Option<&str>, verb: Verb, now: i64) -> Outcome {
        Ok(match verb {
            Verb::Identify => {
                let earliest = self.store.datestamp_of(0).await?.map_or(now, |first| first.time);
                Ok(Answer::Identify { repository: self.repository.clone(), earliest })
            }
            Verb::ListMetadataFormats(None) => Ok(Answer::Formats),
            Verb::ListMetadataFormats(Some(key)) => match self.store.item(reader, &key).await? {
                None => Err(Refusal::IdDoesNotExist),
                Some(Item { bytes: None, .. }) => Err(Refusal::NoMetadataFormats),
                Some(_) => Ok(Answer::Formats),
            },
            Verb::GetRecord(key) => self.record(reader, &key).await?,
            Verb::ListSets { token } => self.sets(reader, token).await?,
            Verb::List { with_metadata, start } => {
                self.list(reader, with_metadata, start, now).await?
            }
        })
    }

    async fn record(&self, reader: Option<&str>, key: &ObjectKey) -> Outcome {
        // Once more only if its record has been dropped between the two readings.
        while let Some(item) = self.store.item(reader, key).await? {
            if let Some(entry) = self.entries(vec![item], true).await?.pop() {
                return Ok(Ok(Answer::Record(Box::new(entry))));
            }
        }
        Ok(Err(Refusal::IdDoesNotExist))
    }

    async fn sets(&self, reader: Option<&str>, token: Option<String>) -> Outcome {
        let after = token.as_deref().map(|token| self.tokens.open::<String>("sets", token));
        let Some(after) = after.unwrap_or(Some(String::new())) else {
            return Ok(Err(Refusal::BadResumptionToken));
        };
        let (mut sets, mut next) = (Vec::<String>::new(), token.as_ref().map(|_| String::new()));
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
            (true, None) => Err(Refusal::NoSetHierarchy),
            (true, Some(_)) => Err(Refusal::BadResumptionToken),
            (false, _) => Ok(Answer::Sets { sets, next }),
        })
    }

    /// An item that changes moves to the end of the list, so a list that is under way has it there.
    async fn list(
        &self,
        reader: Option<&str>,
        with_metadata: bool,
        start: Start,
        now: i64,
    ) -> Outcome {
        let list = format!("{with_metadata} {}", reader.unwrap_or_default());
        let (selection, mut next) = match start {
            Start::Anew(selection) => (Some(selection), None),
            // The last part of a list has an empty token.
            Start::Token(token) => (self.tokens.open(&list, &token), Some(String::new())),
        };
        let Some(selection) = selection else { return Ok(Err(Refusal::BadResumptionToken)) };
        let Selection { from, until, ref set, after } = selection;
        if from > Some(now) {
            return Ok(Err(Refusal::NoRecordsMatch));
        }
        let before_first = self.store.last_id_before(from.unwrap_or(i64::MIN)).await?;
        let last = match until.filter(|until| *until < now) {
            Some(until) => self.store.last_id_before(until + 1).await?,
            None => i64::MAX,
        };
        let (mut after, limit) =
            (i64::from_be_bytes(after).max(before_first), PAGE_ITEMS as u32 + 1);
        // Once more only if a whole page has been dropped between the two readings.
        loop {
            let slice = Slice { reader, publisher: set.as_deref(), ids: (after, last), limit };
            let mut items = self.store.items(slice).await?;
            let (found, mut bytes) = (items.len(), 0);
            items.truncate(PAGE_ITEMS);
            items.retain(|item| {
                let has_room = bytes < PAGE_BYTES;
                bytes += item.bytes.filter(|_| with_metadata).unwrap_or(0);
                has_room
            });
            let Some(end) = items.last().map(|item| item.id) else { break };
            let (goes_on, mut entries) =
                (items.len() < found, self.entries(items, with_metadata).await?);
            after = end;
            if entries.is_empty() {
                continue;
            }
            let dated = entries.len();
            entries.retain(|entry| until.is_none_or(|until| entry.time <= until));
            if entries.is_empty() {
                break;
            }
            if goes_on && entries.len() == dated {
                let rest = Selection { after: end.to_be_bytes(), ..selection.clone() };
                next = Some(self.tokens.seal(&list, &rest));
            }
            return Ok(Ok(Answer::List { with_metadata, entries, next }));
        }
        Ok(Err(Refusal::NoRecordsMatch))
    }

    /// Items with their dates and their records. One whose record has gone meanwhile is left out.
    async fn entries(
        &self,
        items: Vec<Item>,
        with_metadata: bool,
    ) -> Result<Vec<Entry>, StoreError> {
        let is_wanted = |item: &Item| with_metadata && item.bytes.is_some();
        let ids = Vec::from_iter(items.iter().filter(|it| is_wanted(it)).map(|it| it.id as u64));
        let mut records = match ids.is_empty() {
            true => Default::default(),
            false => self.store.records_by_id(&ids).await?,
        };
        let (mut entries, mut stamp) = (Vec::new(), Datestamp::default());
        for item in items {
            while item.id > stamp.last_id {
                match self.store.datestamp_of(item.id).await? {
                    Some(found) => stamp = found,
                    // It has come in during this request.
                    None => drop(self.clock.now().await?),
                }
            }
            let record = records.remove(&(item.id as u64)).map(|sealed| sealed.peek());
            let record = record.transpose().map_err(StoreError::damaged)?;
            if record.is_some() == is_wanted(&item) {
                let is_deleted = item.bytes.is_none();
                entries.push(Entry { key: item.key, time: stamp.time, is_deleted, record });
            }
        }
        Ok(entries)
    }
}
