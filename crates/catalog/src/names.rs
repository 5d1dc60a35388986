//! What the name of a column, key or element stands for.

use axep_core::object::{DUBLIN_CORE, Grant, Metadata, field_name, is_standard_field};

use super::source::ColumnUse;

/// Before a name, it says that this is a field and nothing else.
pub const FIELD_PREFIX: &str = "metadata.";

/// What an export or a search's output tells of a record, and an import cannot set.
const TOLD: [&str; 9] = [
    "version",
    "published",
    "filename",
    "size",
    "open",
    "info_hash",
    "sources",
    "hubs",
    "found_in",
];

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Meaning {
    Field(String),
    /// One that a qualifier narrows, as `title.alternative` does. Its values follow the others.
    Qualified(String),
    /// It names the row's content.
    File,
    /// Whole grants, as `--grant` takes them.
    Grants,
    /// One of [`Grant::FIELDS`], of the grant with this number.
    GrantPart(u32, &'static str),
    Axoid,
    Member,
    To,
    /// The custom fields as one JSON object, as `search --format csv` writes them.
    Custom,
    Ignored,
}

/// A name as it is compared: in lower case, on one line, without what cannot be seen.
pub fn tidy(name: &str) -> String {
    let name = name.trim_matches(|c: char| c.is_whitespace() || "\u{feff}\u{200b}".contains(c));
    match name.contains(char::is_control) {
        true => Vec::from_iter(name.split_whitespace()).join(" ").to_lowercase(),
        false => name.to_lowercase(),
    }
}

impl Meaning {
    /// The meaning of a tidy name. In an export, names are taken as they are.
    pub fn of(name: &str, in_export: bool) -> Result<Self, String> {
        let (name, is_field) = name.strip_prefix(FIELD_PREFIX).map_or((name, false), |n| (n, true));
        let special = match (&*field_name(name), in_export) {
            _ if is_field => None,
            ("", _) => Some(Self::Ignored),
            ("axoid", _) => Some(Self::Axoid),
            ("member", true) => Some(Self::Member),
            ("to", true) => Some(Self::To),
            ("custom", true) => Some(Self::Custom),
            (told, true) if TOLD.contains(&told) => Some(Self::Ignored),
            ("file" | "filename" | "file name" | "file_name", _) => Some(Self::File),
            ("grant" | "grants", _) => Some(Self::Grants),
            (other, false) if is_of_grant(other) && grant_part(other).is_none() => {
                let parts = Grant::FIELDS.join(", ");
                return Err(format!(
                    "{other:?} is no part of a grant ({parts}): give it another name"
                ));
            }
            (other, _) => grant_part(other),
        };
        match special.or_else(|| if in_export { None } else { standard(name) }) {
            Some(meaning) => Ok(meaning),
            None => Metadata::checked_name(name).map(Self::Field).map_err(|why| why.to_string()),
        }
    }

    /// Whether a line with this name in it is likely to be a header.
    pub fn is_telling(&self) -> bool {
        match self {
            Self::Field(name) => is_standard_field(name),
            other => *other != Self::Ignored,
        }
    }

    pub fn of_column(&self, column: &str) -> ColumnUse {
        let (read_as, kind) = match self {
            Self::Field(name) if !is_standard_field(name) => (name.clone(), "custom field"),
            Self::Field(name) | Self::Qualified(name) => (name.clone(), "field"),
            Self::File => ("file".into(), "content"),
            Self::Grants => ("grants".into(), "grant"),
            Self::GrantPart(1, part) => (format!("grant.{part}"), "grant"),
            Self::GrantPart(number, part) => (format!("grant{number}.{part}"), "grant"),
            Self::Axoid => ("axoid".into(), "record"),
            Self::Member => ("member".into(), "record"),
            Self::To => ("to".into(), "record"),
            Self::Custom => ("custom".into(), "custom field"),
            Self::Ignored => (String::new(), "ignored"),
        };
        ColumnUse { column: column.to_owned(), read_as, kind }
    }
}

/// `grant.` or `grant2.`, with anything after it.
fn is_of_grant(name: &str) -> bool {
    let number = name.strip_prefix("grant").and_then(|rest| rest.split_once('.'));
    number.is_some_and(|(number, _)| number.bytes().all(|byte| byte.is_ascii_digit()))
}

/// `grant.price`, `grant_price` or `grant2.price`.
fn grant_part(name: &str) -> Option<Meaning> {
    let (number, part) = name.strip_prefix("grant")?.rsplit_once(['.', '_', ' ', ':'])?;
    let number = match number.trim_start_matches(['s', '.', '_', ' ']) {
        "" => 1,
        digits => digits.parse().ok()?,
    };
    Some(Meaning::GrantPart(number, Grant::FIELDS.into_iter().find(|known| *known == part)?))
}

/// The standard field that a repository's or a person's spelling stands for.
fn standard(name: &str) -> Option<Meaning> {
    let untagged = name.strip_suffix(']').and_then(|name| name.rsplit_once('['));
    let name = untagged.map_or(name, |(name, _language)| name.trim_end());
    let terms = ["dcterms.", "dcterms:"].iter().find_map(|prefix| name.strip_prefix(prefix));
    let bare = field_name(terms.unwrap_or(name));
    let (is_dc, underscored) = (bare != name, bare.replace([' ', '-'], "_"));
    let field = |name: &str| Metadata::checked_name(name).ok().map(Meaning::Field);
    let qualified = |name: &str| Some(Meaning::Qualified(name.to_owned()));
    match bare.split_once('.').unwrap_or((&bare, "")) {
        _ if is_standard_field(&underscored) => field(&underscored),
        ("contributor", "author") => qualified("creator"),
        ("date", "issued") => qualified("date"),
        _ if !is_dc => None,
        ("issued", "") => qualified("date"),
        ("abstract", "") => qualified("description"),
        ("alternative", "") => qualified("title"),
        ("identifier", "uri") => qualified("identifier"),
        // The day of a deposit is not the work's date, and all articles of a journal share an ISSN.
        ("date" | "identifier", _) | ("description", "provenance") => field(&bare),
        (element, _) if DUBLIN_CORE.contains(&element) => qualified(element),
        _ if terms.is_some() => None,
        _ => field(&bare),
    }
}
