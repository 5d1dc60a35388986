//! Reading records from the three shelves.

use std::collections::HashMap;

use axep_core::object::{Axoid, AxoidPattern, InfoHash, ObjectKey, Sealed, SignedRecord};

use super::sql::FromRow;
use super::{ROWS_PER_STATEMENT, Sql, Store, StoreError, Transaction};

/// The most records that the search index is given at once.
const RECORDS_PER_PAGE: i64 = 1000;

/// Where a node keeps a record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Collection {
    /// AXDBOUT: what this member has published and, on a hub, what its leaves have.
    Published = 0,
    /// AXDBIN: what has been downloaded and verified.
    Inbox = 1,
    /// AXDB: the member's own library.
    Library = 2,
}

/// A selection among the records that have content.
#[derive(Clone, Copy, Debug)]
pub enum Offered {
    /// The open ones that are current on any shelf, or whose content this node still seeds.
    Open,
    /// The current ones in AXDBOUT.
    Current,
    /// Those of them whose content this node does not hold.
    Unheld,
}

/// The part of a log that a page is taken from.
#[derive(Clone, Copy, Debug)]
pub enum Stretch {
    /// The latest entries, or the latest before this one.
    Latest { before: Option<u64> },
    /// The first entries after this one.
    After(u64),
    /// The records whose marks follow this one, in that order: all, or those without a number.
    Above { mark: u64, all: bool },
}

/// A number that the query chooses, then signer, signature and body.
type Row = (i64, i64, Vec<u8>, Vec<u8>);

impl Store {
    pub(super) fn sealed(
        &self,
        (number, signer, signature, body): Row,
    ) -> Result<(u64, Sealed), StoreError> {
        let signer = self.signers.certificate(signer)?;
        Ok((number as u64, Sealed { body: body.into(), signature: signature.into(), signer }))
    }

    /// Reads the rows of `sql`, stopping early once they hold `max_bytes`.
    async fn read(&self, sql: Sql, max_bytes: usize) -> Result<Vec<(u64, Sealed)>, StoreError> {
        let (mut found, mut bytes) = (Vec::new(), 0);
        sql.fetch_while(&self.readers, |row| {
            let row = Row::from_row(row)?;
            bytes += row.3.len();
            found.push(self.sealed(row)?);
            Ok(bytes < max_bytes)
        })
        .await?;
        Ok(found)
    }

    async fn read_opened(&self, sql: Sql) -> Result<Vec<SignedRecord>, StoreError> {
        self.read(sql, usize::MAX).await?.into_iter().map(opened).collect()
    }

    /// The records with these ids. One that has been deleted is left out.
    pub async fn records_by_id(&self, ids: &[u64]) -> Result<HashMap<u64, Sealed>, StoreError> {
        let mut sql = Sql::new("SELECT id, signer, signature, body FROM records WHERE id IN ");
        sql.push_list(ids.iter().map(|id| *id as i64));
        let rows = sql.fetch_all::<Row>(&self.readers).await?;
        rows.into_iter().map(|row| self.sealed(row)).collect()
    }

    /// The newest record, which may be a withdrawal, of each of these objects of `member`.
    pub async fn newest(
        &self,
        member: &str,
        axoids: &[Axoid],
    ) -> Result<HashMap<Axoid, SignedRecord>, StoreError> {
        let mut newest = HashMap::new();
        for chunk in axoids.chunks(ROWS_PER_STATEMENT) {
            let mut sql = select_objects(Collection::Published, member, chunk);
            sql.push(" ORDER BY axoid, precedence");
            newest.extend(self.read_opened(sql).await?.into_iter().map(|r| (r.record.axoid, r)));
        }
        Ok(newest)
    }

    /// A few of the objects whose AXOID matches `pattern`: enough to tell one from several.
    pub async fn objects(
        &self,
        shelf: Collection,
        member: Option<&str>,
        pattern: &AxoidPattern,
    ) -> Result<Vec<ObjectKey>, StoreError> {
        let (lowest, highest) = pattern.bounds();
        let sql = "SELECT DISTINCT axoid, member FROM records WHERE shelf = $1 \
                   AND axoid BETWEEN $2 AND $3 AND member = COALESCE($4, member) \
                   ORDER BY axoid, member LIMIT 10";
        let query = Sql::new(sql).bind(shelf as i64).bind(lowest.to_bytes());
        let rows = query.bind(highest.to_bytes()).bind(member).fetch_all(&self.readers).await?;
        let key = |(axoid, member): (Vec<u8>, String)| {
            let axoid = Axoid::from_bytes(&axoid).ok_or_else(|| StoreError::damaged("an AXOID"))?;
            Ok(ObjectKey { member, axoid })
        };
        rows.into_iter().map(key).collect()
    }

    /// All records of an object, oldest first.
    pub async fn versions(
        &self,
        shelf: Collection,
        key: &ObjectKey,
    ) -> Result<Vec<SignedRecord>, StoreError> {
        let mut sql = select_objects(shelf, &key.member, &[key.axoid]);
        sql.push(" ORDER BY precedence");
        self.read_opened(sql).await
    }

    /// Entries of a publisher's log that follow number `after`, with their numbers.
    pub async fn log_entries(
        &self,
        member: &str,
        after: u64,
        max_entries: usize,
        max_bytes: usize,
    ) -> Result<Vec<(u64, Sealed)>, StoreError> {
        let mut sql = select_log(member);
        sql.push(" AND seq > ").push_bind(after as i64);
        sql.push(" ORDER BY seq LIMIT ").push_bind(max_entries as i64);
        self.read(sql, max_bytes).await
    }

    /// Entries of a publisher, or of one of its objects, that `reader` may see, starting at the
    /// near end of `stretch`.
    pub async fn entries(
        &self,
        reader: &str,
        (member, axoid): (&str, Option<Axoid>),
        stretch: Stretch,
        max_entries: usize,
        max_bytes: usize,
    ) -> Result<Vec<(u64, Sealed)>, StoreError> {
        let mut sql = select_channel(member, axoid);
        super::readers::push_visible(&mut sql, reader);
        let number = |seq: u64| i64::try_from(seq).unwrap_or(i64::MAX);
        match stretch {
            Stretch::After(seq) => {
                sql.push(" AND seq > ").push_bind(number(seq)).push(" ORDER BY seq")
            }
            Stretch::Above { mark, all } => {
                let lowest = [&mark.to_be_bytes()[..], &[u8::MAX; 64]].concat();
                sql.push(if all { "" } else { " AND seq = 0" });
                sql.push(" AND signature > ").push_bind(lowest).push(" ORDER BY signature")
            }
            Stretch::Latest { before } => {
                sql.push(" AND seq < ").push_bind(number(before.unwrap_or(u64::MAX)));
                sql.push(" ORDER BY seq DESC, id DESC")
            }
        };
        sql.push(" LIMIT ").push_bind(max_entries as i64);
        self.read(sql, max_bytes).await
    }

    /// What outsiders may see of those entries, newest first, and whether there is more: the open
    /// versions that have not been withdrawn, and the withdrawals of open versions.
    pub async fn open_entries(
        &self,
        (member, axoid): (&str, Option<Axoid>),
        skip: u64,
        max_entries: usize,
        max_bytes: usize,
    ) -> Result<(Vec<SignedRecord>, bool), StoreError> {
        // Starting from the open records keeps the planner off the rest of a long log.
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
        let more = is_full(&entries, max_entries, max_bytes);
        Ok((entries.into_iter().map(opened).collect::<Result<_, _>>()?, more))
    }

    /// The id and the swarm of each current record of a publisher that has content.
    pub async fn current_swarms(&self, member: &str) -> Result<Vec<(u64, InfoHash)>, StoreError> {
        let sql = "SELECT id, info_hash FROM records \
                   WHERE shelf = 0 AND member = $1 AND current = 1 AND info_hash IS NOT NULL";
        let rows: Vec<(i64, String)> = Sql::new(sql).bind(member).fetch_all(&self.readers).await?;
        let parse =
            |(id, hash): (i64, String)| Ok((id as u64, hash.parse().map_err(StoreError::damaged)?));
        rows.into_iter().map(parse).collect()
    }

    /// Records with content, of one swarm or of all.
    pub async fn offered(
        &self,
        which: Offered,
        hash: Option<InfoHash>,
    ) -> Result<Vec<SignedRecord>, StoreError> {
        let mut sql = Sql::new(SELECT);
        // `shelf + 0` keeps the planner on the small indexes of records with content.
        sql.push(match which {
            Offered::Open => {
                "open = 1 AND (current = 1 OR info_hash IN (SELECT info_hash FROM contents WHERE seeding = 1))"
            }
            Offered::Current => "shelf + 0 = 0 AND current = 1",
            Offered::Unheld => "shelf + 0 = 0 AND current = 1 AND info_hash NOT IN (SELECT info_hash FROM contents)",
        });
        match hash {
            Some(hash) => {
                sql.push(" AND info_hash = ").push_bind(hash.to_string()).push(" ORDER BY id")
            }
            None => sql.push(" AND info_hash > ''"),
        };
        self.read_opened(sql).await
    }

    /// The changes of a shelf as of one moment, for its search index to follow.
    pub async fn changes(&self, shelf: Collection) -> Result<Changes, StoreError> {
        let mut moment = self.readers.begin().await?;
        let sql = "SELECT value FROM counters WHERE name = 'last_record'";
        let last_id: i64 = Sql::new(sql).fetch_one(&mut moment).await?;
        let query = Sql::new("SELECT record FROM retired WHERE shelf = $1");
        let retired: Vec<i64> = query.bind(shelf as i64).fetch_all(&mut moment).await?;
        let retired = retired.into_iter().map(|id| id as u64).collect();
        Ok(Changes { moment, shelf, last_id: last_id as u64, retired })
    }

    /// Notes that the search index has dropped these records for good.
    pub async fn forget_retired(&self, ids: &[u64]) -> Result<(), StoreError> {
        let mut transaction = self.writer.begin().await?;
        for chunk in ids.chunks(ROWS_PER_STATEMENT) {
            let mut sql = Sql::new("DELETE FROM retired WHERE record IN ");
            sql.push_list(chunk.iter().map(|id| *id as i64));
            sql.execute(&mut transaction).await?;
        }
        transaction.commit().await
    }
}

const SELECT: &str = "SELECT seq, signer, signature, body FROM records WHERE ";

fn select_log(member: &str) -> Sql {
    let mut sql = Sql::new(SELECT);
    sql.push("shelf = 0 AND member = ").push_bind(member);
    sql
}

fn select_channel(member: &str, axoid: Option<Axoid>) -> Sql {
    axoid.map_or_else(
        || select_log(member),
        |axoid| select_objects(Collection::Published, member, &[axoid]),
    )
}

fn opened((_, sealed): (u64, Sealed)) -> Result<SignedRecord, StoreError> {
    Ok(SignedRecord { record: sealed.peek().map_err(StoreError::damaged)?, sealed })
}

/// Whether a reading has stopped at one of its bounds.
pub fn is_full(entries: &[(u64, Sealed)], max_entries: usize, max_bytes: usize) -> bool {
    let bytes: usize = entries.iter().map(|(_, sealed)| sealed.body.len()).sum();
    entries.len() >= max_entries || bytes >= max_bytes
}

fn select_objects(shelf: Collection, member: &str, axoids: &[Axoid]) -> Sql {
    let mut sql = Sql::new(SELECT);
    push_objects(&mut sql, shelf, member, axoids);
    sql
}

/// Appends the condition that a record is of one of these objects.
pub(super) fn push_objects(sql: &mut Sql, shelf: Collection, member: &str, axoids: &[Axoid]) {
    sql.push("shelf = ").push_bind(shelf as i64).push(" AND axoid IN ");
    sql.push_list(axoids.iter().map(|axoid| axoid.to_bytes()));
    // The concatenation keeps the planner from walking the member's whole log instead.
    sql.push(" AND member || '' = ").push_bind(member);
}

/// A consistent view of what a shelf has gained and lost.
pub struct Changes {
    moment: Transaction,
    shelf: Collection,
    /// The highest record id given out so far.
    pub last_id: u64,
    /// Records that are no longer current.
    pub retired: Vec<u64>,
}

impl Changes {
    /// The ids and bodies of the next current records after `id`, as the library has mapped them.
    pub async fn added_after(&mut self, id: u64) -> Result<Vec<(i64, Vec<u8>)>, StoreError> {
        // Adding 0 and bounding the ids keep the planners from sorting the whole shelf.
        let sql = "SELECT id, COALESCE(mapped, body) FROM records WHERE id > $1 AND id <= $2 \
                   AND shelf + 0 = $3 AND current = 1 ORDER BY id LIMIT $4";
        let (mut after, mut span) = (id as i64, RECORDS_PER_PAGE);
        while after < self.last_id as i64 {
            let query = Sql::new(sql).bind(after).bind(after + span).bind(self.shelf as i64);
            let added = query.bind(RECORDS_PER_PAGE).fetch_all(&mut self.moment).await?;
            if !added.is_empty() {
                return Ok(added);
            }
            (after, span) = (after + span, span * 2);
        }
        Ok(Vec::new())
    }
}
