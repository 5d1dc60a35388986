//! The values in a cell, and the cell that holds given values.

use std::borrow::Cow;

/// What makes a spreadsheet take a cell for a formula.
const FORMULA: [char; 4] = ['=', '+', '-', '@'];

/// Fields that a bare `--split` leaves whole, since punctuation is part of their one value.
const SINGLE: [&str; 8] =
    ["title", "description", "rights", "source", "identifier", "date", "available_from", "price"];

/// Text as a format gives it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Cell<'a> {
    /// From a table, where bars separate values.
    Typed(Cow<'a, str>),
    /// One value, from a format that has lists of its own.
    Single(Cow<'a, str>),
    /// One value that needs no tidying: a number, a date cell, or what an export has written.
    Exact(Cow<'a, str>),
    /// A number, and the currency that its spreadsheet shows beside it.
    Money(String, String),
    /// What cannot be read, with the reason.
    Faulty(String),
}

impl Cell<'_> {
    pub fn text(&self) -> &str {
        match self {
            Self::Typed(text) | Self::Single(text) | Self::Exact(text) => text,
            Self::Money(amount, _) => amount,
            Self::Faulty(_) => "\u{fffd}",
        }
    }

    pub fn currency(&self) -> Option<String> {
        if let Self::Money(_, currency) = self { Some(currency.clone()) } else { None }
    }

    pub fn is_blank(&self) -> bool {
        self.text().trim().is_empty()
    }
}

/// What separates the values in the cells of one column.
#[derive(Clone, Debug, Default)]
pub struct Separators {
    /// Whether one bar does. Two always do.
    bar: bool,
    given: Option<String>,
}

impl Separators {
    pub fn of(field: &str, split: &[(Option<String>, String)]) -> Self {
        let named = split.iter().rfind(|(name, _)| name.as_deref() == Some(field));
        let bare = split.iter().rfind(|(name, _)| name.is_none() && !SINGLE.contains(&field));
        let given = named.or(bare).map(|(_, separator)| separator.clone());
        let bar = given.is_none() && axep_core::object::is_list_field(field);
        Self { bar, given: given.filter(|separator| !separator.is_empty()) }
    }

    /// Calls `take` with each value of a cell, and with whether that is exact.
    pub fn each(
        &self,
        cell: &Cell<'_>,
        in_export: bool,
        mut take: impl FnMut(&str, bool) -> Result<(), String>,
    ) -> Result<(), String> {
        let (mut text, is_typed) = match cell {
            Cell::Typed(text) => (text.trim(), true),
            Cell::Single(text) => (text.trim(), false),
            Cell::Exact(_) | Cell::Money(..) => return take(cell.text(), true),
            Cell::Faulty(why) => return Err(why.clone()),
        };
        if in_export && is_typed {
            if let Some(values) = listed::<String>(text) {
                return values.iter().try_for_each(|value| take(value, true));
            }
            text = unguarded(text);
        }
        let text: Cow<'_, str> = match text.contains('\r') {
            true => text.replace("\r\n", "\n").replace('\r', "\n").into(),
            false => text.into(),
        };
        // Exports of fixed width fill their cells with zero bytes.
        let mut value = |value: &str| match value.trim_end_matches('\0').trim() {
            "" => Ok(()),
            value => take(value, false),
        };
        let mut part = |part: &str| match &self.given {
            Some(separator) => part.split(separator.as_str()).try_for_each(&mut value),
            None => value(part),
        };
        match is_typed && text.contains('|') {
            true if self.bar => text.split('|').try_for_each(part),
            true => text.split("||").try_for_each(part),
            false => part(&text),
        }
    }
}

/// The items of a cell that an export has written as a JSON list, since bars would not do.
pub fn listed<T: serde::de::DeserializeOwned>(text: &str) -> Option<Vec<T>> {
    text.starts_with('[').then(|| serde_json::from_str(text).ok())?
}

/// `text` as a cell that a spreadsheet shows and does not run.
pub fn guarded(text: String) -> String {
    if text.trim_start().starts_with(FORMULA) { format!("'{text}") } else { text }
}

/// The reverse of [`guarded`].
pub fn unguarded(text: &str) -> &str {
    text.strip_prefix('\'').filter(|rest| rest.starts_with(FORMULA)).unwrap_or(text)
}
