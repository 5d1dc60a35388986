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

use super::bookmark::{Bookmark, Start};
use super::reading::Hubs;
use super::rss::Page;
use super::{Channel, FeedError, Params};

/// Objects that have left a query's hits and are looked up in one poll. The rest wait for the next.
const LOOKUPS: usize = 200;

/// A poll under way.
pub struct Walk<'a> {
    pub store: &'a Store,
    pub followed: Followed,
    pub mark: Bookmark,
}

fn complete(silent: Vec<String>) -> Result<(), FeedError> {
    if silent.is_empty() { Ok(()) } else { Err(FeedError::Incomplete(silent)) }
}

impl Walk<'_> {
    /// Stores the bookmark. What it has passed has to be stored already.
    pub async fn save(&mut self) -> Result<(), StoreError> {
        let mark = cbor::encode(&self.mark);
        if mark != self.followed.bookmark {
            self.store.set_bookmark(self.followed.id, &mark, false).await?;
            self.followed.bookmark = mark.into();
        }
        Ok(())
    }

    /// Takes in the entries that this channel has not had, and says whether there were any. Of an
    /// object that it has never had, an entry also has to be `of_interest`.
    async fn take(
        &self,
        entries: Vec<(u64, SignedRecord)>,
        of_interest: impl Fn(u64, &SignedRecord) -> bool,
    ) -> Result<bool, StoreError> {
        let axoids: Vec<_> = entries.iter().map(|(_, signed)| signed.record.axoid).collect();
        let heard = self.store.heard(self.followed.id, Some(&axoids)).await?;
        let is_new = |(seq, signed): &(u64, SignedRecord)| match heard.get(&signed.record.key()) {
            Some(known) => *known < signed.record.precedence(),
            None => of_interest(*seq, signed),
        };
        let new: Vec<_> =
            entries.into_iter().rev().filter(is_new).map(|(_, signed)| signed).collect();
        if !new.is_empty() {
            self.store.hear(&self.followed, &new, self.mark.taking()).await?;
        }
        Ok(!new.is_empty())
    }

    /// Reads a member's or an object's channel.
    pub async fn log(&mut self, hubs: &Hubs, channel: &Channel) -> Result<(), FeedError> {
        if self.mark.start == Some(Start::Now) {
            let Page { entries, standing } = hubs.head(channel).await?;
            self.take(entries, |_, _| true).await?;
            self.mark.cursor = Cursor { log: standing.reach.log, seq: standing.reach.last };
            self.mark.start = None;
            return Ok(self.save().await?);
        }
        let (began, since, mut at) = (self.mark.cursor, self.mark.since, self.mark.cursor);
        loop {
            let params = Params { after: Some(at.seq), log: Some(at.log), ..Params::default() };
            let etag = self.mark.etag.take().filter(|_| at == began);
            let Some((Page { entries, standing }, new_etag)) =
                hubs.page(channel, params, etag.as_deref()).await?
            else {
                return Ok(());
            };
            let (reach, first) = (standing.reach, began.log == 0);
            self.take(entries, |seq, signed| match seq > 0 && reach.log == began.log {
                true => seq > began.seq,
                false => first || signed.record.published >= since,
            })
            .await?;
            let next =
                standing.next.and_then(|next| next.after).map(|seq| Cursor { log: reach.log, seq });
            // Entries past what a hub holds whole may have gaps, so they are asked for again.
            let read = Cursor {
                log: reach.log,
                seq: next.map_or(u64::MAX, |next| next.seq).min(reach.whole),
            };
            let cursor = &mut self.mark.cursor;
            if read.seq > if read.log == cursor.log { cursor.seq } else { 0 } {
                *cursor = read;
            }
            match next.filter(|next| next.log != at.log || next.seq > at.seq) {
                Some(next) => at = next,
                None => {
                    let unmoved = at == self.mark.cursor && standing.silent.is_empty();
                    (self.mark.start, self.mark.etag) = (None, new_etag.filter(|_| unmoved));
                    self.save().await?;
                    return complete(standing.silent);
                }
            }
            self.save().await?;
        }
    }

    /// Reads a query's channel. Unless `thorough`, it stops at the first page without news.
    pub async fn query(
        &mut self,
        hubs: &Hubs,
        channel: &Channel,
        thorough: bool,
    ) -> Result<(), FeedError> {
        let Some((mut page, etag)) =
            hubs.page(channel, Params::default(), self.mark.etag.as_deref()).await?
        else {
            return Ok(());
        };
        let (mut hits, mut silent) = (HashSet::new(), Vec::new());
        loop {
            let Page { entries, standing } = page;
            let before = hits.len();
            hits.extend(entries.iter().map(|(_, signed)| signed.record.key()));
            if silent.is_empty() {
                silent = standing.silent;
            }
            let had_news = self.take(entries, |_, _| true).await?;
            let Some(next) = standing.next else { break };
            if !(had_news || thorough || self.mark.start.is_some()) {
                return complete(silent);
            }
            if hits.len() == before {
                let cause = "its pages go round in a circle".to_owned();
                return Err(FeedError::Fetch { url: channel.to_string(), cause });
            }
            page = hubs.page(channel, next, None).await?.map(|(page, _)| page).unwrap_or_default();
        }
        self.mark.start = None;
        let settled = silent.is_empty() && self.look_for_withdrawals(hubs, channel, &hits).await?;
        self.mark.etag = etag.filter(|_| settled);
        self.save().await?;
        complete(silent)
    }

    /// Finds out what has become of the objects that are no longer among the `hits`, and says
    /// whether it got through them.
    async fn look_for_withdrawals(
        &self,
        hubs: &Hubs,
        channel: &Channel,
        hits: &HashSet<ObjectKey>,
    ) -> Result<bool, FeedError> {
        let heard = self.store.heard(self.followed.id, None).await?;
        let is_gone = |(key, precedence): &(ObjectKey, u64)| {
            precedence.is_multiple_of(2) && !hits.contains(key)
        };
        let (mut away, mut lookups) = (HashSet::new(), 0);
        for (key, precedence) in heard.into_iter().filter(is_gone) {
            if away.contains(&key.member) {
                continue;
            }
            if lookups == LOOKUPS {
                return Ok(false);
            }
            lookups += 1;
            let Page { entries, standing } = hubs.head(&Channel::of(key.clone())).await?;
            let records = entries.into_iter().map(|(_, signed)| signed);
            match records.max_by_key(|signed| signed.record.precedence()) {
                // Its publisher is there, so it is no longer for this member.
                None if standing.reach.whole > 0 => {
                    self.store.forget_heard(self.followed.id, &key).await?;
                }
                // Its lease has ended, which is no withdrawal.
                None => drop(away.insert(key.member)),
                Some(newest) if newest.record.precedence() <= precedence => {}
                Some(newest) if channel.admits(&newest.record) => {
                    self.take(vec![(0, newest)], |_, _| true).await?;
                }
                Some(_) => self.store.forget_heard(self.followed.id, &key).await?,
            }
        }
        Ok(true)
    }
}
