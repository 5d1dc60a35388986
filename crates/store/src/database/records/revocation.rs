//! The effects of a revocation on the database: a revoked member's log and news are deleted, and
//! the node's own log is signed again with its new key.

use std::collections::{BTreeMap, HashMap};

use axep_certs::{Certificate, Identity, Revocations};
use axep_core::object::SealedRecord;
use axep_core::tasks::blocking;

use super::swarm_access::doubt_announced;
use super::write::retire_log;
use crate::database::Store;
use crate::database::feeds::follows::news_key_of;
use crate::database::feeds::news::NewsSubject;
use crate::error::StoreError;
use crate::sql::{ROWS_PER_STATEMENT, Sql};

/// The records that are in memory at once. They take 64 MiB at most.
const RECORDS_PER_PAGE: i64 = 250;

impl Store {
    /// The ids of the stored signers that pass `test`, by member.
    fn signers_where(&self, test: impl Fn(&Certificate) -> bool) -> BTreeMap<String, Vec<i64>> {
        let mut found = BTreeMap::<_, Vec<_>>::new();
        for (id, certificate) in self.signers.all() {
            if test(&certificate)
                && let Ok(member) = certificate.member()
            {
                found.entry(member.name).or_default().push(id);
            }
        }
        found
    }

    /// Returns the members that have a published record signed under a certificate that `list`
    /// revokes.
    pub async fn revoked_publishers(&self, list: &Revocations) -> Result<Vec<String>, StoreError> {
        let mut members = Vec::new();
        for (member, signers) in self.signers_where(|signer| list.names_certificate(signer)) {
            let mut sql = select_signed("SELECT id", &member, &signers);
            sql.push(" LIMIT 1");
            let found: Option<i64> = sql.fetch_optional(&self.readers).await?;
            if found.is_some() {
                members.push(member);
            }
        }
        Ok(members)
    }

    /// Deletes a publisher's whole log. That includes its withdrawals, because one that a thief has
    /// signed must not outrank what the owner publishes under a new key.
    pub async fn erase_log(&self, member: &str) -> Result<(), StoreError> {
        let mut transaction = self.writer.begin().await?;
        retire_log(&mut transaction, member).await?;
        for sql in [
            "DELETE FROM records WHERE shelf = 0 AND member = $1",
            "DELETE FROM retractions WHERE member = $1",
            "DELETE FROM logs WHERE member = $1",
        ] {
            Sql::new(sql).bind(member).execute(&mut transaction).await?;
        }
        self.commit(transaction).await
    }

    /// Deletes the news that was signed under a revoked certificate, and forgets that it was
    /// announced. A forged version is then not downloaded, and does not block the owner's next one.
    pub async fn erase_news(&self, list: &Revocations) -> Result<(), StoreError> {
        // A revocation list only grows, so a list of the same length has been processed already.
        let query = Sql::new("SELECT value FROM counters WHERE name = 'revoked'");
        let processed: i64 = query.fetch_one(&self.readers).await?;
        if processed == list.count() as i64 {
            return Ok(());
        }
        let mut revoked = Vec::new();
        let mut is_revoked = HashMap::new();
        let mut after = 0;
        loop {
            let bounds = [after, RECORDS_PER_PAGE];
            let page = self.read_news("id > $1 ORDER BY id LIMIT $2", &bounds).await?;
            let Some(last) = page.last() else { break };
            after = last.id as i64;
            for news in page {
                if let NewsSubject::Record(signed) = news.subject
                    && *is_revoked
                        .entry(signed.sealed.signer)
                        .or_insert_with_key(|of| list.names_certificate(of))
                {
                    revoked.push((news.id as i64, news_key_of(&signed.record)));
                }
            }
        }
        let mut transaction = self.writer.begin().await?;
        for chunk in revoked.chunks(ROWS_PER_STATEMENT) {
            let mut sql = Sql::new("DELETE FROM news WHERE id IN ");
            sql.push_list(chunk.iter().map(|(id, _)| *id));
            sql.execute(&mut transaction).await?;
            let mut sql = Sql::new("DELETE FROM heard WHERE item IN ");
            sql.push_list(chunk.iter().map(|(_, item)| item.0.to_vec()));
            sql.execute(&mut transaction).await?;
        }
        doubt_announced(&mut transaction, list).await?;
        let query = Sql::new("UPDATE counters SET value = $1 WHERE name = 'revoked'");
        query.bind(list.count() as i64).execute(&mut transaction).await?;
        transaction.commit().await
    }

    /// Signs again those of the node's own records that an earlier key has signed, and returns
    /// their number. If there are any, the log gets a new id, so that hubs and followers read it
    /// from the start.
    pub async fn re_sign_own_records(&self, identity: &Identity) -> Result<u64, StoreError> {
        let member = &identity.member().name;
        let certificate = identity.certificate();
        let mut earlier = self.signers_where(|other| !other.shares_key_with(certificate));
        let Some(earlier) = earlier.remove(member) else { return Ok(0) };
        let signer = self.signers.id(certificate, &self.writer).await?;
        let log = rand::random_range(1..=i64::MAX);
        let mut after = 0i64;
        let mut count = 0;
        loop {
            let mut sql = select_signed("SELECT id, seq, body", member, &earlier);
            sql.push(" AND seq > ").push_bind(after);
            sql.push(" ORDER BY seq LIMIT ").push_bind(RECORDS_PER_PAGE);
            let rows: Vec<(i64, i64, Vec<u8>)> = sql.fetch_all(&self.readers).await?;
            let identity = identity.clone();
            let sign = move |(id, seq, body): (i64, i64, Vec<u8>)| {
                SealedRecord::sign(body.into(), &identity).map(|sealed| (id, seq, sealed))
            };
            let signed =
                blocking(move || rows.into_iter().map(sign).collect::<Result<Vec<_>, _>>());
            let signed = signed.await.map_err(StoreError::damaged)?;
            let Some((_, seq, last)) = signed.last() else { return Ok(count) };

            let mut transaction = self.writer.begin().await?;
            for (id, _, sealed) in &signed {
                let sql = "UPDATE records SET signer = $1, signature = $2 WHERE id = $3";
                let query = Sql::new(sql).bind(signer).bind(&sealed.signature[..]).bind(*id);
                query.execute(&mut transaction).await?;
            }
            let sql = "UPDATE logs SET id = $1, mark = CASE WHEN seq = $2 THEN $3 ELSE mark END \
                       WHERE member = $4";
            let query =
                Sql::new(sql).bind(log).bind(*seq).bind(last.fingerprint() as i64).bind(member);
            query.execute(&mut transaction).await?;
            let sql = "UPDATE counters SET value = 0 WHERE name = 'acknowledged'";
            Sql::new(sql).execute(&mut transaction).await?;
            self.commit(transaction).await?;
            after = *seq;
            count += signed.len() as u64;
        }
    }
}

fn select_signed(select: &'static str, member: &str, signers: &[i64]) -> Sql {
    let mut sql = Sql::new(select);
    sql.push(" FROM records WHERE shelf = 0 AND member = ").push_bind(member);
    sql.push(" AND signer IN ").push_list(signers.iter().copied());
    sql
}
