//! Reads records from the three collections.

use std::collections::HashMap;

use axep_core::object::{Axoid, AxoidPattern, InfoHash, ObjectKey, SealedRecord, SignedRecord};
use axep_proto::log::Position;

use super::{Collection, access, push_objects};
use crate::database::{Store, parse_axoid};
use crate::error::StoreError;
use crate::sql::{FromRow, ROWS_PER_STATEMENT, Sql};

/// Selects among the records that have content.
#[derive(Clone, Copy, Debug)]
pub enum ContentFilter {
    /// The open records that are current in any collection, or whose content this node still seeds.
    Open,
    /// The current records in the published collection.
    Current,
    /// The current records in the published collection whose content this node does not hold.
    NotHeld,
}

/// The part of a log from which a page is read.
#[derive(Clone, Copy, Debug)]
pub enum LogRange {
    /// The latest entries, newest first.
    Latest {
        /// Only entries below this sequence number.
        before: Option<u64>,
    },
    /// The first entries after this sequence number.
    After(u64),
    /// Records in the order of their marks.
    AfterMark {
        /// Only records with a higher mark than this.
        mark: u64,
        /// Whether to include the records that have a sequence number.
        all: bool,
    },
}

/// A record's id or sequence number, its signer, its signature and its body.
type Row = (i64, i64, Vec<u8>, Vec<u8>);

impl Store {
    pub(crate) fn sealed_from_row(&self, row: Row) -> Result<(u64, SealedRecord), StoreError> {
        let (number, signer, signature, body) = row;
        let signer = self.signers.certificate(signer)?;
        Ok((number as u64, SealedRecord { body: body.into(), signature: signature.into(), signer }))
    }

    /// Reads the rows of `sql`, stopping early once they hold `max_bytes`.
    pub(super) async fn read(
        &self,
        sql: Sql,
        max_bytes: usize,
    ) -> Result<Vec<(u64, SealedRecord)>, StoreError> {
        let mut found = Vec::new();
        let mut bytes = 0;
        sql.fetch_while(&self.readers, |row| {
            let row = Row::from_row(row)?;
            bytes += row.3.len();
            found.push(self.sealed_from_row(row)?);
            Ok(bytes < max_bytes)
        })
        .await?;
        Ok(found)
    }

    pub(super) async fn read_decoded(&self, sql: Sql) -> Result<Vec<SignedRecord>, StoreError> {
        self.read(sql, usize::MAX).await?.into_iter().map(decode).collect()
    }

    /// Returns the records with these ids, leaving out any that have been deleted.
    pub async fn records_by_id(
        &self,
        ids: &[u64],
    ) -> Result<HashMap<u64, SealedRecord>, StoreError> {
        let mut sql = Sql::new("SELECT id, signer, signature, body FROM records WHERE id IN ");
        sql.push_list(ids.iter().map(|id| *id as i64));
        let rows = sql.fetch_all::<Row>(&self.readers).await?;
        rows.into_iter().map(|row| self.sealed_from_row(row)).collect()
    }

    /// Returns the newest record of each of these objects of `member`. It may be a withdrawal.
    pub async fn newest(
        &self,
        member: &str,
        axoids: &[Axoid],
    ) -> Result<HashMap<Axoid, SignedRecord>, StoreError> {
        let mut newest = HashMap::new();
        for chunk in axoids.chunks(ROWS_PER_STATEMENT) {
            let mut sql = select_objects(Collection::Published, member, chunk);
            sql.push(" ORDER BY axoid, precedence");
            newest.extend(self.read_decoded(sql).await?.into_iter().map(|r| (r.record.axoid, r)));
        }
        Ok(newest)
    }

    /// Returns up to ten objects whose AXOID matches `pattern`, which is enough to detect an
    /// ambiguous one.
    pub async fn objects(
        &self,
        collection: Collection,
        member: Option<&str>,
        pattern: &AxoidPattern,
    ) -> Result<Vec<ObjectKey>, StoreError> {
        let (lowest, highest) = pattern.bounds();
        let sql = "SELECT DISTINCT axoid, member FROM records WHERE shelf = $1 \
                   AND axoid BETWEEN $2 AND $3 AND member = COALESCE($4, member) \
                   ORDER BY axoid, member LIMIT 10";
        let query = Sql::new(sql).bind(collection as i64).bind(lowest.to_bytes());
        let rows = query.bind(highest.to_bytes()).bind(member).fetch_all(&self.readers).await?;
        let key = |(axoid, member): (Vec<u8>, String)| {
            let axoid = parse_axoid(&axoid)?;
            Ok(ObjectKey { member, axoid })
        };
        rows.into_iter().map(key).collect()
    }

    /// Returns all records of an object, oldest first.
    pub async fn versions(
        &self,
        collection: Collection,
        key: &ObjectKey,
    ) -> Result<Vec<SignedRecord>, StoreError> {
        let mut sql = select_objects(collection, &key.member, &[key.axoid]);
        sql.push(" ORDER BY precedence");
        self.read_decoded(sql).await
    }

    /// Returns the newest version in a collection of each object that has one of these AXOIDs.
    pub async fn newest_versions(
        &self,
        collection: Collection,
        axoids: &[Axoid],
    ) -> Result<HashMap<ObjectKey, u32>, StoreError> {
        let mut versions = HashMap::new();
        for chunk in axoids.chunks(ROWS_PER_STATEMENT) {
            let mut sql =
                Sql::new("SELECT member, axoid, MAX(precedence) FROM records WHERE shelf = ");
            sql.push_bind(collection as i64).push(" AND axoid IN ");
            sql.push_list(chunk.iter().map(|axoid| axoid.to_bytes()));
            sql.push(" GROUP BY axoid, member");
            let rows: Vec<(String, Vec<u8>, i64)> = sql.fetch_all(&self.readers).await?;
            for (member, id, precedence) in rows {
                versions.insert(
                    ObjectKey { member, axoid: parse_axoid(&id)? },
                    (precedence / 2) as u32,
                );
            }
        }
        Ok(versions)
    }

    /// Returns the entries of a publisher's log after the sequence number `after`, with their
    /// numbers.
    pub async fn log_entries(
        &self,
        member: &str,
        after: u64,
        max_entries: usize,
        max_bytes: usize,
    ) -> Result<Vec<(u64, SealedRecord)>, StoreError> {
        let mut sql = select_log(member);
        sql.push(" AND seq > ").push_bind(after as i64);
        sql.push(" ORDER BY seq LIMIT ").push_bind(max_entries as i64);
        self.read(sql, max_bytes).await
    }

    /// Returns the position of the last entry of a publisher's log up to the sequence number `seq`.
    pub async fn entry_up_to(&self, member: &str, seq: u64) -> Result<Position, StoreError> {
        let mut sql = select_log(member);
        sql.push(" AND seq > 0 AND seq <= ").push_bind(i64::try_from(seq).unwrap_or(i64::MAX));
        sql.push(" ORDER BY seq DESC LIMIT 1");
        let entry = self.read(sql, usize::MAX).await?.pop();
        Ok(entry
            .map(|(seq, sealed)| Position { seq, mark: sealed.fingerprint() })
            .unwrap_or_default())
    }

    /// Returns the entries in `range` of a publisher's log, or of one of its objects, that `reader`
    /// may see.
    pub async fn visible_entries(
        &self,
        reader: &str,
        member: &str,
        axoid: Option<Axoid>,
        range: LogRange,
        max_entries: usize,
        max_bytes: usize,
    ) -> Result<Vec<(u64, SealedRecord)>, StoreError> {
        let mut sql = select_channel(member, axoid);
        access::push_visible(&mut sql, reader);
        let number = |seq: u64| i64::try_from(seq).unwrap_or(i64::MAX);
        match range {
            LogRange::After(seq) => {
                sql.push(" AND seq > ").push_bind(number(seq)).push(" ORDER BY seq")
            }
            LogRange::AfterMark { mark, all } => {
                let lowest = [&mark.to_be_bytes()[..], &[u8::MAX; 64]].concat();
                if !all {
                    sql.push(" AND seq = 0");
                }
                sql.push(" AND signature > ").push_bind(lowest).push(" ORDER BY signature")
            }
            LogRange::Latest { before } => {
                sql.push(" AND seq < ").push_bind(number(before.unwrap_or(u64::MAX)));
                sql.push(" ORDER BY seq DESC, id DESC")
            }
        };
        sql.push(" LIMIT ").push_bind(max_entries as i64);
        self.read(sql, max_bytes).await
    }

    /// Returns the entries of a publisher's log, or of one of its objects, that outsiders may see,
    /// newest first, and whether there are more.
    ///
    /// These are the open versions that have not been withdrawn, and the withdrawals of open
    /// versions.
    pub async fn open_entries(
        &self,
        member: &str,
        axoid: Option<Axoid>,
        skip: u64,
        max_entries: usize,
        max_bytes: usize,
    ) -> Result<(Vec<SignedRecord>, bool), StoreError> {
        // Starting from the open records keeps the planner from scanning the rest of a long log.
        let mut sql = Sql::new(
            "SELECT shown.seq, shown.signer, shown.signature, shown.body \
             FROM records version INDEXED BY open_records CROSS JOIN records shown \
             WHERE version.open = 1 AND version.shelf = 0 AND version.member = ",
        );
        sql.push_bind(member);
        if let Some(axoid) = axoid {
            sql.push(" AND version.axoid = ").push_bind(axoid.to_bytes());
        }
        sql.push(
            " AND shown.shelf = 0 AND shown.axoid = version.axoid AND shown.member = version.member \
             AND shown.precedence IN (version.precedence, version.precedence + 1) \
             AND NOT EXISTS (SELECT 1 FROM records later WHERE later.shelf = 0 \
             AND later.axoid = shown.axoid AND later.member = shown.member \
             AND later.precedence > shown.precedence AND later.precedence % 2 = 1) \
             ORDER BY shown.seq DESC, shown.id DESC LIMIT ",
        );
        sql.push_bind(max_entries as i64).push(" OFFSET ");
        sql.push_bind(i64::try_from(skip).unwrap_or(i64::MAX));
        let entries = self.read(sql, max_bytes).await?;
        let more = is_page_full(&entries, max_entries, max_bytes);
        Ok((entries.into_iter().map(decode).collect::<Result<_, _>>()?, more))
    }

    /// Returns the id and info-hash of each current record of a publisher that has content.
    pub async fn current_swarms(&self, member: &str) -> Result<Vec<(u64, InfoHash)>, StoreError> {
        let sql = "SELECT id, info_hash FROM records \
                   WHERE shelf = 0 AND member = $1 AND current = 1 AND info_hash IS NOT NULL";
        let rows: Vec<(i64, String)> = Sql::new(sql).bind(member).fetch_all(&self.readers).await?;
        let parse =
            |(id, hash): (i64, String)| Ok((id as u64, hash.parse().map_err(StoreError::damaged)?));
        rows.into_iter().map(parse).collect()
    }

    /// Returns the records with content that `filter` selects, of one swarm or of all.
    pub async fn records_with_content(
        &self,
        filter: ContentFilter,
        hash: Option<InfoHash>,
    ) -> Result<Vec<SignedRecord>, StoreError> {
        let mut sql = Sql::new(SELECT);
        // `shelf + 0` keeps the planner on the small indexes of records with content.
        sql.push(match filter {
            ContentFilter::Open => {
                "open = 1 AND (current = 1 OR info_hash IN (SELECT info_hash FROM contents WHERE seeding = 1))"
            }
            ContentFilter::Current => "shelf + 0 = 0 AND current = 1",
            ContentFilter::NotHeld => "shelf + 0 = 0 AND current = 1 AND info_hash NOT IN (SELECT info_hash FROM contents)",
        });
        match hash {
            Some(hash) => {
                sql.push(" AND info_hash = ").push_bind(hash.to_string()).push(" ORDER BY id")
            }
            None => sql.push(" AND info_hash > ''"),
        };
        self.read_decoded(sql).await
    }
}

const SELECT: &str = "SELECT seq, signer, signature, body FROM records WHERE ";

fn select_log(member: &str) -> Sql {
    let mut sql = Sql::new(SELECT);
    sql.push("shelf = 0 AND member = ").push_bind(member);
    sql
}

fn select_channel(member: &str, axoid: Option<Axoid>) -> Sql {
    match axoid {
        Some(axoid) => select_objects(Collection::Published, member, &[axoid]),
        None => select_log(member),
    }
}

fn decode((_, sealed): (u64, SealedRecord)) -> Result<SignedRecord, StoreError> {
    Ok(SignedRecord { record: sealed.decode_unverified().map_err(StoreError::damaged)?, sealed })
}

/// Whether a page of entries has reached one of its limits, so that more may follow.
pub fn is_page_full(entries: &[(u64, SealedRecord)], max_entries: usize, max_bytes: usize) -> bool {
    let bytes: usize = entries.iter().map(|(_, sealed)| sealed.body.len()).sum();
    entries.len() >= max_entries || bytes >= max_bytes
}

pub(super) fn select_objects(collection: Collection, member: &str, axoids: &[Axoid]) -> Sql {
    let mut sql = Sql::new(SELECT);
    push_objects(&mut sql, collection, member, axoids);
    sql
}
