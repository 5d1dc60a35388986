//! The tables `outbox`, `mail` and `encryption_keys`: this member's messages on their way, and what a
//! hub holds for others.

use std::collections::HashMap;

use axep_core::cbor;
use axep_core::document::SealedDocument;
use axep_core::object::Digest;
use axep_proto::messages::MAIL_PAGE_BYTES;
use bytes::Bytes;

use super::{Store, allocate_ids};
use crate::error::StoreError;
use crate::sql::{Sql, Transaction};

/// The bytes that a hub holds of one sender, and of those for one recipient. Mail that one recipient
/// never collects therefore does not block the rest.
const MAX_BYTES_PER_SENDER: i64 = 64 << 20;
const MAX_BYTES_PER_PAIR: i64 = 8 << 20;

/// A message of this member.
#[derive(Clone, Debug)]
pub struct OutgoingMessage {
    /// Whom it is for.
    pub recipient: String,
    /// The encoded [`Envelope`](axep_proto::mail::Envelope).
    pub envelope: Bytes,
    /// Whether it is kept until it is acknowledged, and not just until a hub has it.
    pub needs_ack: bool,
    /// When it is given up, in seconds since 1970.
    pub expires: Option<i64>,
}

impl OutgoingMessage {
    /// What its acknowledgement names it by.
    pub fn digest(&self) -> Digest {
        Digest::of(&self.envelope)
    }
}

/// A verified message for a hub to hold.
pub struct HeldMessage {
    /// Whom it is for.
    pub recipient: String,
    /// The signed envelope.
    pub sealed: SealedDocument,
}

pub(super) async fn update_outbox(
    tx: &mut Transaction,
    new: &[OutgoingMessage],
    acknowledged: &[(String, Digest)],
) -> Result<(), StoreError> {
    for message in new {
        let number = allocate_ids(tx, "last_message", 1).await?;
        let sql = "INSERT INTO outbox (digest, number, recipient, envelope, needs_ack, expires) \
                   VALUES ($1, $2, $3, $4, $5, $6) ON CONFLICT DO NOTHING";
        let query = Sql::new(sql).bind(&message.digest().0[..]).bind(number);
        let query = query.bind(&message.recipient).bind(&message.envelope[..]);
        query.bind(i64::from(message.needs_ack)).bind(message.expires).execute(&mut *tx).await?;
    }
    for (recipient, digest) in acknowledged {
        let query = Sql::new("DELETE FROM outbox WHERE digest = $1 AND recipient = $2");
        query.bind(&digest.0[..]).bind(recipient).execute(&mut *tx).await?;
    }
    Ok(())
}

fn decode(sealed: &[u8]) -> Result<SealedDocument, StoreError> {
    cbor::decode(sealed).map_err(StoreError::damaged)
}

impl Store {
    /// Returns a batch of the messages that are due at `now`, and else when the next one is due.
    pub async fn due_messages(
        &self,
        now: i64,
    ) -> Result<(Vec<OutgoingMessage>, Option<i64>), StoreError> {
        let sql = "SELECT recipient, envelope, needs_ack, expires, due FROM outbox \
                   ORDER BY due, number LIMIT 50";
        let mut batch = Vec::new();
        let mut bytes = 0;
        let mut next = None;
        let each = Sql::new(sql).fetch_while(&self.readers, |row| {
            let due: i64 = row.get(4)?;
            if due > now {
                next = Some(due);
                return Ok(false);
            }
            let envelope = Bytes::from(row.get::<Vec<u8>>(1)?);
            bytes += envelope.len();
            let needs_ack = row.get::<i64>(2)? > 0;
            batch.push(OutgoingMessage {
                recipient: row.get(0)?,
                envelope,
                needs_ack,
                expires: row.get(3)?,
            });
            Ok(bytes < MAIL_PAGE_BYTES / 2)
        });
        each.await?;
        Ok((batch, next))
    }

    /// Records an attempt to post messages: for each, whether a hub holds it and when it is due
    /// again. One that is not due again is deleted.
    pub async fn reschedule_messages(
        &self,
        attempts: &[(Digest, bool, Option<i64>)],
    ) -> Result<(), StoreError> {
        let mut tx = self.writer.begin().await?;
        for (digest, is_held, due) in attempts {
            let update = "UPDATE outbox SET due = $2, posted = posted | $3 WHERE digest = $1";
            let query = match due {
                Some(due) => {
                    Sql::new(update).bind(&digest.0[..]).bind(*due).bind(i64::from(*is_held))
                }
                None => Sql::new("DELETE FROM outbox WHERE digest = $1").bind(&digest.0[..]),
            };
            query.execute(&mut tx).await?;
        }
        tx.commit().await?;
        self.ledger_changed.send_replace(());
        Ok(())
    }

    /// Makes every message due at once.
    pub async fn expedite_messages(&self) -> Result<(), StoreError> {
        let waiting = Sql::new("SELECT 1 FROM outbox WHERE due > 0 LIMIT 1");
        if waiting.fetch_optional::<i64>(&self.readers).await?.is_some() {
            Sql::new("UPDATE outbox SET due = 0").execute(&self.writer).await?;
        }
        Ok(())
    }

    /// Counts the messages in the outbox that no hub holds yet.
    pub async fn count_unposted(&self) -> Result<u64, StoreError> {
        let query = Sql::new("SELECT COUNT(*) FROM outbox WHERE posted = 0");
        Ok(query.fetch_one::<i64>(&self.readers).await? as u64)
    }

    /// Returns whether a hub holds a message, or `None` if the message has left the outbox.
    pub async fn is_posted(&self, message: &Digest) -> Result<Option<bool>, StoreError> {
        let query = Sql::new("SELECT posted FROM outbox WHERE digest = $1").bind(&message.0[..]);
        Ok(query.fetch_optional::<i64>(&self.readers).await?.map(|posted| posted > 0))
    }

    /// Holds those messages of `sender` that fit its limits until `expires`, and returns the digests
    /// of all that are held.
    pub async fn hold_mail(
        &self,
        sender: &str,
        messages: &[HeldMessage],
        expires: i64,
    ) -> Result<Vec<Digest>, StoreError> {
        let mut tx = self.writer.begin().await?;
        let sql = "SELECT recipient, CAST(SUM(size) AS BIGINT) FROM mail WHERE sender = $1 \
                   GROUP BY recipient";
        let used = Sql::new(sql).bind(sender).fetch_all::<(String, i64)>(&mut tx).await?;
        let mut used = HashMap::<_, _>::from_iter(used);
        let mut total: i64 = used.values().sum();
        let mut held = Vec::new();
        for HeldMessage { recipient, sealed } in messages {
            let digest = sealed.digest();
            let encoded = cbor::encode(sealed);
            let size = encoded.len() as i64;
            let pair = used.entry(recipient.clone()).or_default();
            let renew = Sql::new("UPDATE mail SET expires = $2, sealed = $3 WHERE digest = $1");
            let renew = renew.bind(&digest.0[..]).bind(expires).bind(&encoded[..]);
            if renew.execute(&mut tx).await? == 0 {
                if total + size > MAX_BYTES_PER_SENDER || *pair + size > MAX_BYTES_PER_PAIR {
                    continue;
                }
                total += size;
                *pair += size;
                let number = allocate_ids(&mut tx, "last_message", 1).await?;
                let sql = "INSERT INTO mail (digest, number, sender, recipient, size, expires, sealed) \
                           VALUES ($1, $2, $3, $4, $5, $6, $7)";
                let query = Sql::new(sql).bind(&digest.0[..]).bind(number).bind(sender);
                let query = query.bind(recipient).bind(size).bind(expires).bind(&encoded[..]);
                query.execute(&mut tx).await?;
            }
            held.push(digest);
        }
        tx.commit().await.map(|()| held)
    }

    /// Drops the messages that their recipient has handled, and returns a page of its oldest others.
    pub async fn collect_mail(
        &self,
        recipient: &str,
        handled: &[Digest],
    ) -> Result<Vec<SealedDocument>, StoreError> {
        if !handled.is_empty() {
            let mut sql = Sql::new("DELETE FROM mail WHERE recipient = ");
            sql.push_bind(recipient).push(" AND digest IN ");
            sql.push_list(handled.iter().map(|digest| &digest.0[..]));
            sql.execute(&self.writer).await?;
        }
        let sql = "SELECT sealed FROM mail WHERE recipient = $1 ORDER BY number LIMIT 100";
        let mut page = Vec::new();
        let mut bytes = 0;
        let each = Sql::new(sql).bind(recipient).fetch_while(&self.readers, |row| {
            let sealed: Vec<u8> = row.get(0)?;
            bytes += sealed.len();
            let fits = page.is_empty() || bytes <= MAIL_PAGE_BYTES;
            if fits {
                page.push(decode(&sealed)?);
            }
            Ok(fits)
        });
        each.await.map(|()| page)
    }

    /// Drops the held messages that have expired at `now`, and returns the recipients of the rest.
    pub async fn mail_recipients(&self, now: i64) -> Result<Vec<String>, StoreError> {
        let expired = Sql::new("SELECT 1 FROM mail WHERE expires < $1 LIMIT 1").bind(now);
        if expired.fetch_optional::<i64>(&self.readers).await?.is_some() {
            Sql::new("DELETE FROM mail WHERE expires < $1").bind(now).execute(&self.writer).await?;
        }
        Sql::new("SELECT DISTINCT recipient FROM mail").fetch_all(&self.readers).await
    }

    /// Returns a member's signed encryption key.
    pub async fn encryption_key(&self, member: &str) -> Result<Option<SealedDocument>, StoreError> {
        let query = Sql::new("SELECT sealed FROM encryption_keys WHERE member = $1").bind(member);
        query.fetch_optional::<Vec<u8>>(&self.readers).await?.as_deref().map(decode).transpose()
    }

    /// Stores a member's verified encryption key in the place of any other.
    pub async fn set_encryption_key(
        &self,
        member: &str,
        key: &SealedDocument,
    ) -> Result<(), StoreError> {
        let sql = "INSERT INTO encryption_keys (member, sealed) VALUES ($1, $2) \
                   ON CONFLICT (member) DO UPDATE SET sealed = $2";
        Sql::new(sql)
            .bind(member)
            .bind(&cbor::encode(key)[..])
            .execute(&self.writer)
            .await
            .map(drop)
    }
}
