//! The published collection as a harvester sees it: each object once, as a record or a tombstone,
//! in the order of its last change.

use axep_core::object::ObjectKey;

use crate::database::{Store, parse_axoid};
use crate::error::StoreError;
use crate::sql::Sql;

/// An object's current record, or its tombstone.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct OaiListEntry {
    /// The id of the record or tombstone. Both come from one counter.
    pub id: i64,
    /// The object.
    pub key: ObjectKey,
    /// The size of the record, or `None` for a tombstone.
    pub bytes: Option<usize>,
}

/// Selects a part of the list of items.
#[derive(Clone, Copy, Debug)]
pub struct OaiRange<'a> {
    /// The requesting member, or `None` for an outsider.
    pub reader: Option<&'a str>,
    /// Restricts the list to one publisher.
    pub publisher: Option<&'a str>,
    /// Only ids above this one.
    pub after: i64,
    /// Only ids up to and including this one.
    pub last: i64,
    /// The most items to return.
    pub limit: u32,
}

const RECORD: &str = "SELECT id, member, axoid, LENGTH(body) AS bytes FROM records shown";
const TOMBSTONE: &str = "SELECT id, member, axoid, -1 AS bytes FROM departures shown";

/// The condition for a listed record, spelt exactly as in the partial indexes so that they apply.
const IS_LISTED: &str = "shelf < 1 AND current > 0";

/// Appends the condition that `reader` may see a row of `table`.
fn push_visible_to(sql: &mut Sql, table: &str, reader: Option<&str>) {
    let Some(reader) = reader else {
        sql.push(&format!(" AND {table}.open > 0"));
        return;
    };
    let readers = format!("COALESCE({table}.readers, '')");
    // LIKE would treat the `_` in a name as a wildcard.
    sql.push(&format!(" AND ({readers} = '' OR {readers} <> REPLACE({readers}, "));
    sql.push_bind(format!(",{reader},")).push(", ''))");
}

/// Appends the condition that `reader` can see nothing newer of a tombstone's object.
fn push_is_latest(sql: &mut Sql, reader: Option<&str>) {
    push_visible_to(sql, "shown", reader);
    for later in [
        "records later WHERE later.shelf = 0 AND later.current = 1",
        "departures later INDEXED BY departures_by_object WHERE later.id > shown.id",
    ] {
        sql.push(" AND NOT EXISTS (SELECT 1 FROM ").push(later);
        sql.push(" AND later.axoid = shown.axoid AND later.member = shown.member");
        push_visible_to(sql, "later", reader);
        sql.push(")");
    }
}

/// The `INDEXED BY` clause for the index that has exactly the requested rows of a table, in order.
fn index(table: &str, reader: Option<&str>, of_one_publisher: bool) -> String {
    let open = if reader.is_none() { "open_" } else { "" };
    match format!("{open}{table}{}", if of_one_publisher { "_by_member" } else { "" }) {
        // The primary key serves for this case.
        name if name == "departures" => String::new(),
        name => format!(" INDEXED BY {name}"),
    }
}

impl Store {
    /// Lists records and tombstones in id order. This is one statement, so that an object that
    /// changes meanwhile appears exactly once.
    pub async fn oai_items(&self, range: OaiRange<'_>) -> Result<Vec<OaiListEntry>, StoreError> {
        let OaiRange { reader, publisher, after, last, limit } = range;
        let index = |table| index(table, reader, publisher.is_some());
        let push_range = |sql: &mut Sql| {
            if let Some(publisher) = publisher {
                sql.push(" AND member = ").push_bind(publisher);
            }
            sql.push(" AND id <= ").push_bind(last).push(" ORDER BY id LIMIT ").push_bind(limit);
        };
        let records = index("listed_records");
        let mut sql = Sql::new(format!("SELECT * FROM ({RECORD}{records} WHERE {IS_LISTED}"));
        sql.push(" AND id > ").push_bind(after);
        push_visible_to(&mut sql, "shown", reader);
        push_range(&mut sql);
        sql.push(&format!(") there UNION ALL SELECT * FROM ({TOMBSTONE}{}", index("departures")));
        sql.push(" WHERE id > ").push_bind(after);
        push_is_latest(&mut sql, reader);
        push_range(&mut sql);
        sql.push(") gone ORDER BY 1 LIMIT ").push_bind(limit);
        self.read_items(sql).await
    }

    /// Returns the record or tombstone of one object, if `reader` may see it.
    pub async fn oai_item(
        &self,
        reader: Option<&str>,
        key: &ObjectKey,
    ) -> Result<Option<OaiListEntry>, StoreError> {
        let push_key = |sql: &mut Sql| {
            sql.push(" axoid = ").push_bind(key.axoid.to_bytes());
            sql.push(" AND member = ").push_bind(&key.member);
        };
        let mut sql = Sql::new(format!("{RECORD} WHERE shelf = 0 AND current = 1 AND"));
        push_key(&mut sql);
        push_visible_to(&mut sql, "shown", reader);
        sql.push(&format!(" UNION ALL {TOMBSTONE} INDEXED BY departures_by_object WHERE"));
        push_key(&mut sql);
        push_is_latest(&mut sql, reader);
        Ok(self.read_items(sql).await?.pop())
    }

    async fn read_items(&self, sql: Sql) -> Result<Vec<OaiListEntry>, StoreError> {
        let item = |(id, member, axoid, bytes): (i64, String, Vec<u8>, i64)| {
            let axoid = parse_axoid(&axoid)?;
            Ok(OaiListEntry { id, key: ObjectKey { member, axoid }, bytes: bytes.try_into().ok() })
        };
        sql.fetch_all(&self.readers).await?.into_iter().map(item).collect()
    }

    /// Returns the first publisher whose name sorts after `after` and that has an item that
    /// `reader` may see.
    pub async fn next_publisher(
        &self,
        reader: Option<&str>,
        after: &str,
    ) -> Result<Option<String>, StoreError> {
        let mut sql = Sql::new("SELECT MIN(member) FROM (");
        for (table, index_of, condition, end) in [
            ("records", "listed_records", IS_LISTED, " UNION ALL "),
            ("departures", "departures", "1 = 1", ") both_kinds"),
        ] {
            let index = index(index_of, reader, true);
            sql.push(&format!("SELECT * FROM (SELECT member FROM {table} shown{index} "));
            sql.push(&format!("WHERE {condition} AND member > ")).push_bind(after);
            push_visible_to(&mut sql, "shown", reader);
            sql.push(" ORDER BY member LIMIT 1) ").push(index_of).push(end);
        }
        sql.fetch_one(&self.readers).await
    }
}
