//! One poll of one of the network's channels, page by page, so that no item is missed.
//!
//! A publisher's log is read forwards from a cursor. A query's hits have no such order, since a
//! record may reach its hub long after its date. So all of them are read, unless the first page
//! shows that no hub that may match has changed.

use std::collections::HashSet;

use axep_core::cbor;
use axep_core::object::{ObjectKey, SignedRecord};
use axep_proto::messages::Cursor;
use axep_store::{Followed, Store, StoreError};

use super::bookmark::{Bookmark, FeedStart};
use super::client::ChannelClient;
use super::rss::ChannelPage;
use super::{Channel, FeedError, PageParams};

/// The limit on objects that have left a query's hits and are looked up in one poll. The rest wait
/// for the next poll.
const MAX_LOOKUPS: usize = 200;

/// A poll in progress.
pub struct FeedPoll<'a> {
    pub store: &'a Store,
    pub followed: Followed,
    pub bookmark: Bookmark,
}

fn complete(silent: Vec<String>) -> Result<(), FeedError> {
    if silent.is_empty() { Ok(()) } else { Err(FeedError::Incomplete(silent)) }
}

impl FeedPoll<'_> {
    /// Stores the bookmark. The items before it have to be stored already.
    pub async fn save(&mut self) -> Result<(), StoreError> {
        let encoded = cbor::encode(&self.bookmark);
        if encoded != self.followed.bookmark {
            self.store.set_bookmark(self.followed.id, &encoded, false).await?;
            self.followed.bookmark = encoded.into();
        }
        Ok(())
    }

    /// Stores the entries that are new to this channel, and returns whether there were any. An
    /// entry of an unknown object also has to be `of_interest`.
    async fn take(
        &self,
        entries: Vec<(u64, SignedRecord)>,
        of_interest: impl Fn(u64, &SignedRecord) -> bool,
    ) -> Result<bool, StoreError> {
        let axoids: Vec<_> = entries.iter().map(|(_, signed)| signed.record.axoid).collect();
        let heard = self.store.announced(self.followed.id, Some(&axoids)).await?;
        let is_new = |(seq, signed): &(u64, SignedRecord)| match heard.get(&signed.record.key()) {
            Some(known) => *known < signed.record.precedence(),
            None => of_interest(*seq, signed),
        };
        let new: Vec<_> =
            entries.into_iter().rev().filter(is_new).map(|(_, signed)| signed).collect();
        if !new.is_empty() {
            self.store.ingest_records(&self.followed, &new, self.bookmark.taking()).await?;
        }
        Ok(!new.is_empty())
    }

    /// Reads a member's or an object's channel.
    pub async fn log(&mut self, hubs: &ChannelClient, channel: &Channel) -> Result<(), FeedError> {
        if self.bookmark.start == Some(FeedStart::Now) {
            let ChannelPage { entries, info } = hubs.head(channel).await?;
            self.take(entries, |_, _| true).await?;
            self.bookmark.cursor = Cursor { log: info.reach.log, seq: info.reach.last };
            self.bookmark.start = None;
            return Ok(self.save().await?);
        }
        let began = self.bookmark.cursor;
        let since = self.bookmark.since;
        let mut at = self.bookmark.cursor;
        loop {
            let params =
                PageParams { after: Some(at.seq), log: Some(at.log), ..PageParams::default() };
            let stored_etag = self.bookmark.etag.take();
            let etag = if at == began { stored_etag } else { None };
            let Some((ChannelPage { entries, info }, new_etag)) =
                hubs.page(channel, params, etag.as_deref()).await?
            else {
                return Ok(());
            };
            let reach = info.reach;
            let first = began.log == 0;
            self.take(entries, |seq, signed| {
                if seq > 0 && reach.log == began.log {
                    seq > began.seq
                } else {
                    first || signed.record.published >= since
                }
            })
            .await?;
            let next =
                info.next.and_then(|next| next.after).map(|seq| Cursor { log: reach.log, seq });
            // Beyond the part of the log that a hub holds completely there may be gaps, so those
            // entries are requested again.
            let read = Cursor {
                log: reach.log,
                seq: next.map_or(u64::MAX, |next| next.seq).min(reach.whole),
            };
            let cursor = &mut self.bookmark.cursor;
            let read_before = if read.log == cursor.log { cursor.seq } else { 0 };
            if read.seq > read_before {
                *cursor = read;
            }
            match next.filter(|next| next.log != at.log || next.seq > at.seq) {
                Some(next) => at = next,
                None => {
                    let unmoved = at == self.bookmark.cursor && info.silent.is_empty();
                    self.bookmark.start = None;
                    self.bookmark.etag = if unmoved { new_etag } else { None };
                    self.save().await?;
                    return complete(info.silent);
                }
            }
            self.save().await?;
        }
    }

    /// Reads a query's channel. Unless `read_all_pages` is set, it stops at the first page without
    /// news.
    pub async fn query(
        &mut self,
        hubs: &ChannelClient,
        channel: &Channel,
        read_all_pages: bool,
    ) -> Result<(), FeedError> {
        let Some((mut page, etag)) =
            hubs.page(channel, PageParams::default(), self.bookmark.etag.as_deref()).await?
        else {
            return Ok(());
        };
        let mut hits = HashSet::new();
        let mut silent = Vec::new();
        loop {
            let ChannelPage { entries, info } = page;
            let before = hits.len();
            hits.extend(entries.iter().map(|(_, signed)| signed.record.key()));
            if silent.is_empty() {
                silent = info.silent;
            }
            let had_news = self.take(entries, |_, _| true).await?;
            let Some(next) = info.next else { break };
            if !(had_news || read_all_pages || self.bookmark.start.is_some()) {
                return complete(silent);
            }
            if hits.len() == before {
                let cause = "its pages form a loop".to_owned();
                return Err(FeedError::Fetch { url: channel.to_string(), cause });
            }
            page = hubs.page(channel, next, None).await?.map(|(page, _)| page).unwrap_or_default();
        }
        self.bookmark.start = None;
        let settled = silent.is_empty() && self.look_for_withdrawals(hubs, channel, &hits).await?;
        self.bookmark.etag = if settled { etag } else { None };
        self.save().await?;
        complete(silent)
    }

    /// Looks up the objects that are no longer among the `hits`, and returns whether it got through
    /// all of them.
    async fn look_for_withdrawals(
        &self,
        hubs: &ChannelClient,
        channel: &Channel,
        hits: &HashSet<ObjectKey>,
    ) -> Result<bool, FeedError> {
        let heard = self.store.announced(self.followed.id, None).await?;
        let is_gone = |(key, precedence): &(ObjectKey, u64)| {
            precedence.is_multiple_of(2) && !hits.contains(key)
        };
        let mut offline = HashSet::new();
        let mut lookups = 0;
        for (key, precedence) in heard.into_iter().filter(is_gone) {
            if offline.contains(&key.member) {
                continue;
            }
            if lookups == MAX_LOOKUPS {
                return Ok(false);
            }
            lookups += 1;
            let ChannelPage { entries, info } = hubs.head(&Channel::of(key.clone())).await?;
            let records = entries.into_iter().map(|(_, signed)| signed);
            match records.max_by_key(|signed| signed.record.precedence()) {
                // The publisher is online, so the object is now restricted to other members.
                None if info.reach.whole > 0 => {
                    self.store.forget_announced(self.followed.id, &key).await?;
                }
                // The publisher's lease has ended, which is not a withdrawal.
                None => drop(offline.insert(key.member)),
                Some(newest) if newest.record.precedence() <= precedence => {}
                Some(newest) if channel.admits(&newest.record) => {
                    self.take(vec![(0, newest)], |_, _| true).await?;
                }
                Some(_) => self.store.forget_announced(self.followed.id, &key).await?,
            }
        }
        Ok(true)
    }
}
