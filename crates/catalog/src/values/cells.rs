//! Splits a cell into its values, and escapes cells that look like formulas.

use std::borrow::Cow;

/// A spreadsheet takes a cell that starts with one of these for a formula.
const FORMULA_PREFIXES: [char; 4] = ['=', '+', '-', '@'];

/// A bare `--split` does not split these fields, because punctuation is part of their single value.
const SINGLE_VALUE_FIELDS: [&str; 8] =
    ["title", "description", "rights", "source", "identifier", "date", "available_from", "price"];

/// A cell's text, with what its format tells about it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Cell<'a> {
    /// Text from a table, in which pipes separate values.
    Typed(Cow<'a, str>),
    /// One value, from a format that has lists of its own.
    Single(Cow<'a, str>),
    /// One value that needs no normalising: a number, a date cell, or a value from an export.
    Exact(Cow<'a, str>),
    /// A number, and the currency that its spreadsheet shows beside it.
    Money(String, String),
    /// An unreadable cell, with the reason.
    Invalid(String),
}

impl Cell<'_> {
    /// The text of the cell. That of an invalid cell is the replacement character.
    pub fn text(&self) -> &str {
        match self {
            Self::Typed(text) | Self::Single(text) | Self::Exact(text) => text,
            Self::Money(amount, _) => amount,
            Self::Invalid(_) => "\u{fffd}",
        }
    }

    /// The currency of a money cell.
    pub fn currency(&self) -> Option<String> {
        if let Self::Money(_, currency) = self { Some(currency.clone()) } else { None }
    }

    /// Whether the cell has nothing but white space.
    pub fn is_blank(&self) -> bool {
        self.text().trim().is_empty()
    }
}

/// What separates the values in the cells of one column.
#[derive(Clone, Debug, Default)]
pub struct Separators {
    /// Whether `|` separates values. `||` always does.
    single_pipe: bool,
    /// The separator from `--split`.
    custom: Option<String>,
}

impl Separators {
    pub fn of(field: &str, split: &[(Option<String>, String)]) -> Self {
        let named = split.iter().rfind(|(name, _)| name.as_deref() == Some(field));
        let bare =
            split.iter().rfind(|(name, _)| name.is_none() && !SINGLE_VALUE_FIELDS.contains(&field));
        let custom = named.or(bare).map(|(_, separator)| separator.clone());
        let single_pipe = custom.is_none() && axep_core::object::is_list_field(field);
        Self { single_pipe, custom: custom.filter(|separator| !separator.is_empty()) }
    }

    /// Calls `visit` with each value of a cell, and with whether that value is exact.
    pub fn for_each_value(
        &self,
        cell: &Cell<'_>,
        in_export: bool,
        mut visit: impl FnMut(&str, bool) -> Result<(), String>,
    ) -> Result<(), String> {
        let (mut text, is_typed) = match cell {
            Cell::Typed(text) => (text.trim(), true),
            Cell::Single(text) => (text.trim(), false),
            Cell::Exact(_) | Cell::Money(..) => return visit(cell.text(), true),
            Cell::Invalid(cause) => return Err(cause.clone()),
        };
        if in_export && is_typed {
            if let Some(values) = parse_json_list::<String>(text) {
                return values.iter().try_for_each(|value| visit(value, true));
            }
            text = unescape_formula(text);
        }
        let text: Cow<'_, str> = if text.contains('\r') {
            text.replace("\r\n", "\n").replace('\r', "\n").into()
        } else {
            text.into()
        };
        // Fixed-width exports pad their cells with zero bytes.
        let mut value = |value: &str| match value.trim_end_matches('\0').trim() {
            "" => Ok(()),
            value => visit(value, false),
        };
        let mut part = |part: &str| match &self.custom {
            Some(separator) => part.split(separator.as_str()).try_for_each(&mut value),
            None => value(part),
        };
        if !(is_typed && text.contains('|')) {
            part(&text)
        } else if self.single_pipe {
            text.split('|').try_for_each(part)
        } else {
            text.split("||").try_for_each(part)
        }
    }
}

/// Parses a cell that an export has written as a JSON list, because pipes would be ambiguous.
pub fn parse_json_list<T: serde::de::DeserializeOwned>(text: &str) -> Option<Vec<T>> {
    text.starts_with('[').then(|| serde_json::from_str(text).ok())?
}

/// Escapes `text` so that a spreadsheet shows it and does not run it as a formula.
pub fn escape_formula(text: String) -> String {
    if text.trim_start().starts_with(FORMULA_PREFIXES) { format!("'{text}") } else { text }
}

/// The reverse of [`escape_formula`].
pub fn unescape_formula(text: &str) -> &str {
    text.strip_prefix('\'').filter(|rest| rest.starts_with(FORMULA_PREFIXES)).unwrap_or(text)
}
