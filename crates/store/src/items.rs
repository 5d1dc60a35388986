//! AXDBOUT as a harvester sees it: each object once, there or gone, in the order of its last change.

use axep_core::object::{Axoid, ObjectKey};

use super::{Sql, Store, StoreError};

/// An object's current record, or its departure.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Item {
    pub id: i64,
    pub key: ObjectKey,
    /// The size of its record. One that is gone has none.
    pub bytes: Option<usize>,
}

/// A part of the list.
#[derive(Clone, Copy, Debug)]
pub struct Slice<'a> {
    /// The member that asks, or none for an outsider.
    pub reader: Option<&'a str>,
    pub publisher: Option<&'a str>,
    /// The ids after the first, up to the second.
    pub ids: (i64, i64),
    pub limit: u32,
}

const RECORD: &str = "SELECT id, member, axoid, LENGTH(body) AS bytes FROM records shown";
const DEPARTURE: &str = "SELECT id, member, axoid, -1 AS bytes FROM departures shown";

/// In the words of its indexes.
const IS_LISTED: &str = "shelf < 1 AND current > 0";

/// Appends the condition that `reader` may see a row of `table`.
fn push_seen(sql: &mut Sql, table: &str, reader: Option<&str>) {
    let Some(reader) = reader else {
        sql.push(&format!(" AND {table}.open > 0"));
        return;
    };
    let readers = format!("COALESCE({table}.readers, '')");
    // LIKE would take the `_` in a name for any letter.
    sql.push(&format!(" AND ({readers} = '' OR {readers} <> REPLACE({readers}, "));
    sql.push_bind(format!(",{reader},")).push(", ''))");
}

/// Appends the condition that a departure is the last that `reader` may know of its object.
fn push_last_word(sql: &mut Sql, reader: Option<&str>) {
    push_seen(sql, "shown", reader);
    for later in [
        "records later WHERE later.shelf = 0 AND later.current = 1",
        "departures later INDEXED BY departures_by_object WHERE later.id > shown.id",
    ] {
        sql.push(" AND NOT EXISTS (SELECT 1 FROM ").push(later);
        sql.push(" AND later.axoid = shown.axoid AND later.member = shown.member");
        push_seen(sql, "later", reader);
        sql.push(")");
    }
}

/// The name of the index that has just the rows of a table that are asked for, in order.
fn index(table: &str, reader: Option<&str>, of_one_publisher: bool) -> String {
    let open = if reader.is_none() { "open_" } else { "" };
    match format!("{open}{table}{}", if of_one_publisher { "_by_member" } else { "" }) {
        // Its key serves.
        name if name == "departures" => String::new(),
        name => format!(" INDEXED BY {name}"),
    }
}

impl Store {
    /// One statement, so that an object which changes meanwhile is at one place or the other.
    pub async fn items(&self, slice: Slice<'_>) -> Result<Vec<Item>, StoreError> {
        let Slice { reader, publisher, ids: (after, last), limit } = slice;
        let index = |table| index(table, reader, publisher.is_some());
        let push_slice = |sql: &mut Sql| {
            if let Some(publisher) = publisher {
                sql.push(" AND member = ").push_bind(publisher);
            }
            sql.push(" AND id <= ").push_bind(last).push(" ORDER BY id LIMIT ").push_bind(limit);
        };
        let records = index("listed_records");
        let mut sql = Sql::new(format!("SELECT * FROM ({RECORD}{records} WHERE {IS_LISTED}"));
        sql.push(" AND id > ").push_bind(after);
        push_seen(&mut sql, "shown", reader);
        push_slice(&mut sql);
        sql.push(&format!(") there UNION ALL SELECT * FROM ({DEPARTURE}{}", index("departures")));
        sql.push(" WHERE id > ").push_bind(after);
        push_last_word(&mut sql, reader);
        push_slice(&mut sql);
        sql.push(") gone ORDER BY 1 LIMIT ").push_bind(limit);
        self.read_items(sql).await
    }

    /// What `reader` may know of one object.
    pub async fn item(
        &self,
        reader: Option<&str>,
        key: &ObjectKey,
    ) -> Result<Option<Item>, StoreError> {
        let push_key = |sql: &mut Sql| {
            sql.push(" axoid = ").push_bind(key.axoid.to_bytes());
            sql.push(" AND member = ").push_bind(&key.member);
        };
        let mut sql = Sql::new(format!("{RECORD} WHERE shelf = 0 AND current = 1 AND"));
        push_key(&mut sql);
        push_seen(&mut sql, "shown", reader);
        sql.push(&format!(" UNION ALL {DEPARTURE} INDEXED BY departures_by_object WHERE"));
        push_key(&mut sql);
        push_last_word(&mut sql, reader);
        Ok(self.read_items(sql).await?.pop())
    }

    async fn read_items(&self, sql: Sql) -> Result<Vec<Item>, StoreError> {
        let item = |(id, member, axoid, bytes): (i64, String, Vec<u8>, i64)| {
            let axoid = Axoid::from_bytes(&axoid).ok_or_else(|| StoreError::damaged("an AXOID"))?;
            Ok(Item { id, key: ObjectKey { member, axoid }, bytes: bytes.try_into().ok() })
        };
        sql.fetch_all(&self.readers).await?.into_iter().map(item).collect()
    }

    /// The first publisher after the name `after` of whom `reader` may know an item.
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
            push_seen(&mut sql, "shown", reader);
            sql.push(" ORDER BY member LIMIT 1) ").push(index_of).push(end);
        }
        sql.fetch_one(&self.readers).await
    }
}
