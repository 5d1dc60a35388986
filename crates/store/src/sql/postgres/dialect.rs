//! Translates SQLite's dialect for PostgreSQL: placeholders, column types and NUL in text.

use std::borrow::Cow;
use std::fmt::Write;

use sqlx::Row;
use sqlx::postgres::PgRow;

/// PostgreSQL's text cannot hold NUL. NUL and this character are each stored as this character
/// followed by a second one, which preserves the sort order.
const ESCAPE: char = '\u{1}';

/// Numbers a statement's `?` placeholders, and removes `INDEXED BY name`.
pub fn statement(text: &str) -> String {
    let mut numbered = String::with_capacity(text.len() * 2);
    for (number, part) in text.split('?').enumerate() {
        if number > 0 {
            let _ = write!(numbered, "${number}");
        }
        numbered.push_str(part);
    }
    while let Some((before, after)) = numbered.split_once(" INDEXED BY ") {
        numbered = format!("{before} {}", after.split_once(' ').unwrap_or_default().1);
    }
    numbered
}

/// Replaces a migration's column types with those that behave as SQLite's do: 64-bit integers, and
/// text that sorts by its bytes whatever the database's locale.
pub fn migration(text: &str) -> String {
    let word = |part: &str| {
        let word = part.trim_end_matches(|c: char| !is_in_word(c));
        let replaced = match word {
            "INTEGER" => "BIGINT",
            "BLOB" => "BYTEA",
            "TEXT" => "TEXT COLLATE \"C\"",
            other => other,
        };
        replaced.to_owned() + &part[word.len()..]
    };
    text.split_inclusive(|c| !is_in_word(c)).map(word).collect()
}

fn is_in_word(c: char) -> bool {
    c.is_alphanumeric() || c == '_'
}

pub fn escaped(text: &str) -> Cow<'_, str> {
    if text.contains(['\0', ESCAPE]) {
        text.replace(ESCAPE, "\u{1}\u{2}").replace('\0', "\u{1}\u{1}").into()
    } else {
        text.into()
    }
}

fn unescaped(text: String) -> String {
    if !text.contains(ESCAPE) {
        return text;
    }
    let mut rest = text.chars();
    let next = || match rest.next()? {
        ESCAPE => Some(if rest.next() == Some(ESCAPE) { '\0' } else { ESCAPE }),
        other => Some(other),
    };
    std::iter::from_fn(next).collect()
}

pub fn text(row: &PgRow, at: usize) -> Result<Option<String>, sqlx::Error> {
    Ok(row.try_get::<Option<String>, _>(at)?.map(unescaped))
}

/// Reads an integer of either width: a column has 64 bits, but a literal has 32.
pub fn integer(row: &PgRow, at: usize) -> Result<Option<i64>, sqlx::Error> {
    row.try_get(at).or_else(|_| Ok(row.try_get::<Option<i32>, _>(at)?.map(i64::from)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn escaping_loses_nothing_and_keeps_the_order() {
        let letters = ["", "\0", "\u{1}", "\u{2}", "é"];
        let pairs = letters.iter().flat_map(|a| letters.map(|b| format!("{a}{b}")));
        let texts = Vec::from_iter(pairs.flat_map(|ab| letters.map(|c| format!("{ab}{c}"))));
        for one in &texts {
            assert!(!escaped(one).contains('\0'));
            assert_eq!(&unescaped(escaped(one).into_owned()), one);
            assert!(texts.iter().all(|other| escaped(one).cmp(&escaped(other)) == one.cmp(other)));
        }
    }

    #[test]
    fn only_placeholders_hints_and_whole_type_names_are_rewritten() {
        let select = statement("SELECT 1 FROM t INDEXED BY i WHERE a IN (?, ?)");
        assert_eq!(select, "SELECT 1 FROM t WHERE a IN ($1, $2)");
        let table = migration("(text TEXT, CONTEXT BLOB,\nn INTEGER)");
        assert_eq!(table, "(text TEXT COLLATE \"C\", CONTEXT BYTEA,\nn BIGINT)");
    }
}
