//! The baseline: SQLite FTS5 with a word table, a trigram table, and indexes for all else that the
//! queries test. Its text is folded beforehand, so that it is asked exactly what the hub is.

use std::path::Path;

use axep::internal::{Check, FieldCheck, Query, ValueKind, fold};
use sqlx::sqlite::SqliteConnectOptions;
use sqlx::{AssertSqlSafe, Connection, QueryBuilder, SqliteConnection};

/// The columns of the Tate file that are searched, after `identifier`.
const TEXTS: [&str; 6] = ["title", "creator", "type", "format", "subject", "description"];

/// Those of them that have several values to a cell.
const LISTS: [&str; 2] = ["creator", "subject"];

const TABLES: &str = "
    PRAGMA journal_mode = WAL; PRAGMA synchronous = OFF;
    PRAGMA cache_size = -500000; PRAGMA mmap_size = 8000000000;
    CREATE TABLE works (id INTEGER PRIMARY KEY, title, creator, type, format, subject, description, date INTEGER);
    CREATE TABLE bodies (id INTEGER PRIMARY KEY, body);
    CREATE TABLE lists (field, value, id INTEGER, PRIMARY KEY (field, value, id)) WITHOUT ROWID;
    CREATE VIRTUAL TABLE words USING fts5(title, creator, subject, description, content=works, content_rowid=id);
    CREATE VIRTUAL TABLE trigrams USING fts5(title, format, content=works, content_rowid=id, tokenize=trigram);";

const INDEXES: &str = "
    INSERT INTO words (words) VALUES ('rebuild'); INSERT INTO words (words) VALUES ('optimize');
    INSERT INTO trigrams (trigrams) VALUES ('rebuild'); INSERT INTO trigrams (trigrams) VALUES ('optimize');
    CREATE INDEX by_date ON works (date); CREATE INDEX by_title ON works (title);
    ANALYZE; PRAGMA wal_checkpoint(TRUNCATE);";

pub struct Fts5(SqliteConnection);

/// A date's place on its scale, as SQLite's signed integers order it.
fn signed(place: u64) -> i64 {
    (place ^ 1 << 63).cast_signed()
}

impl Fts5 {
    pub async fn build(path: &Path, table: &Path) -> Self {
        let options = SqliteConnectOptions::new().filename(path).create_if_missing(true);
        let mut db = SqliteConnection::connect_with(&options).await.unwrap();
        sqlx::raw_sql(TABLES).execute(&mut db).await.unwrap();
        let mut reader = csv::Reader::from_path(table).unwrap();
        let header = reader.headers().unwrap().clone();
        let cell = |row: &csv::StringRecord, name: &str| {
            fold(&row[header.iter().position(|h| h == name).unwrap()])
        };
        let mut rows = (1i64..).zip(reader.records().map(Result::unwrap));
        let mut writing = db.begin().await.unwrap();
        while let chunk @ [_, ..] = &rows.by_ref().take(200).collect::<Vec<_>>()[..] {
            let mut works = QueryBuilder::new("INSERT INTO works ");
            let mut bodies = QueryBuilder::new("INSERT INTO bodies ");
            works.push_values(chunk, |mut values, (id, row)| {
                values.push_bind(id);
                TEXTS.iter().for_each(|name| _ = values.push_bind(cell(row, name)));
                values.push_bind(
                    ValueKind::Date
                        .parse_scalar(&cell(row, "date"))
                        .map(|date| signed(date.ordinal())),
                );
            });
            bodies.push_values(chunk, |mut values, (id, row)| {
                _ = values.push_bind(id).push_bind(row.as_slice())
            });
            let mut lists = QueryBuilder::new("INSERT OR IGNORE INTO lists ");
            let mut each = Vec::new();
            for ((id, row), field) in chunk.iter().flat_map(|row| LISTS.map(|field| (row, field))) {
                each.extend(cell(row, field).split('|').map(|v| (field, v.trim().to_owned(), id)));
            }
            lists.push_values(each, |mut values, (field, value, id)| {
                _ = values.push_bind(field).push_bind(value).push_bind(id)
            });
            for mut insert in [works, bodies, lists] {
                insert.build().persistent(false).execute(&mut *writing).await.unwrap();
            }
        }
        writing.commit().await.unwrap();
        sqlx::raw_sql(INDEXES).execute(&mut db).await.unwrap();
        Self(db)
    }

    /// The number of hits among the first `rows` rows.
    pub async fn count(&mut self, query: &Query, rows: u64) -> u64 {
        let sql = format!("SELECT COUNT(*) FROM works WHERE id <= {rows} AND {}", condition(query));
        sqlx::query_scalar(AssertSqlSafe(sql)).fetch_one(&mut self.0).await.unwrap()
    }

    /// The records that a statement from [`top_fifty`] gives.
    pub async fn fetch(&mut self, sql: &str) -> Vec<String> {
        sqlx::query_scalar(AssertSqlSafe(sql)).fetch_all(&mut self.0).await.unwrap()
    }
}

/// The statement for a query. A full-text test that every hit has to pass drives it and, if
/// `ranked`, orders it. Any other query is let off with the first fifty that it meets.
pub fn top_fifty(query: &Query, ranked: bool) -> String {
    let parts =
        if let Query::And(parts) = query { &parts[..] } else { std::slice::from_ref(query) };
    let driver = parts.iter().enumerate().find_map(|(at, part)| Some((at, full_text(part)?)));
    let others = parts
        .iter()
        .enumerate()
        .filter(|(at, _)| Some(*at) != driver.as_ref().map(|driver| driver.0));
    let others: String = others.map(|(_, part)| format!(" AND {}", condition(part))).collect();
    let ids = match driver {
        Some((_, (table, test))) => {
            let join = if others.is_empty() {
                String::new()
            } else {
                format!("CROSS JOIN works ON works.id = {table}.rowid")
            };
            let order = if ranked { "ORDER BY rank" } else { "" };
            format!("SELECT {table}.rowid FROM {table} {join} WHERE {test}{others} {order}")
        }
        None => format!("SELECT id FROM works WHERE 1{others}"),
    };
    format!("SELECT body FROM bodies WHERE id IN ({ids} LIMIT 50)")
}

fn quoted(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

/// The table and the test, if `query` is one that FTS5 answers.
fn full_text(query: &Query) -> Option<(&'static str, String)> {
    let Query::Condition(test) = query else { return None };
    let (table, phrase) = match &test.checks()[0].check {
        Check::Words { words, prefix } => {
            ("words", format!("\"{}\"{}", words.join(" "), if *prefix { "*" } else { "" }))
        }
        Check::Contains(text) => ("trigrams", format!("\"{text}\"")),
        _ => return None,
    };
    let mut columns: Vec<_> = test.checks().iter().map(|target| &*target.field).collect();
    // No Tate query has an identifier as a bare word, so the baseline need not index those.
    columns.retain(|column| *column != "identifier");
    Some((
        table,
        format!("{table} MATCH {}", quoted(&format!("{{{}}}: {phrase}", columns.join(" ")))),
    ))
}

fn condition(query: &Query) -> String {
    let joined = |parts: &[Query], with| {
        format!("({})", parts.iter().map(condition).collect::<Vec<_>>().join(with))
    };
    if let Some((table, test)) = full_text(query) {
        return format!("works.id IN (SELECT rowid FROM {table} WHERE {test})");
    }
    match query {
        Query::And(parts) => joined(parts, " AND "),
        Query::Or(parts) => joined(parts, " OR "),
        Query::Not(inner) => format!("NOT {}", condition(inner)),
        Query::Condition(test) => plain_test(&test.checks()[0]),
        Query::All | Query::Grant(_) => panic!("no Tate query has {query}"),
    }
}

fn plain_test(FieldCheck { field, check, .. }: &FieldCheck) -> String {
    match check {
        Check::Equals(text) if LISTS.contains(&&**field) => format!(
            "works.id IN (SELECT id FROM lists WHERE field = '{field}' AND value = {})",
            quoted(text)
        ),
        Check::Equals(text) => format!("works.{field} = {}", quoted(text)),
        Check::StartsWith(text) => format!(
            "works.{field} BETWEEN {} AND {}",
            quoted(text),
            quoted(&format!("{text}\u{10ffff}"))
        ),
        Check::Within(_, span) => {
            let dates = span.dates.as_ref().expect("the Tate queries compare only dates");
            format!("works.{field} BETWEEN {} AND {}", signed(*dates.start()), signed(*dates.end()))
        }
        other => panic!("no Tate query has {other:?}"),
    }
}
