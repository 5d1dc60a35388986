//! Decides the role of a column, a JSON key or an XML element from its name.

use axep_core::object::{DUBLIN_CORE, Grant, Metadata, PreviewKind, field_name, is_standard_field};

/// A name with this prefix is always a metadata field, even if it would have a special role.
pub const FIELD_PREFIX: &str = "metadata.";

/// Columns that an export or a search writes, and that an import ignores.
const READ_ONLY_COLUMNS: [&str; 8] =
    ["version", "published", "filename", "size", "info_hash", "sources", "hubs", "found_in"];

/// What the values of a column become.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ColumnRole {
    /// A metadata field.
    Field(String),
    /// A field with a qualifier, such as `title.alternative`. Its values follow the field's others.
    Qualified(String),
    /// It names the row's content.
    File,
    /// It names the row's thumbnail or preview, if there is such a file. Otherwise it is a field.
    Preview(PreviewKind),
    /// Whole grants, as `--grant` takes them.
    Grants,
    /// One of the [`grant_parts`], of the grant with this number.
    GrantPart(u32, &'static str),
    Axoid,
    Member,
    /// The members that the object is restricted to.
    To,
    /// Whether outsiders may have the object.
    Open,
    /// Whether its files need a licence.
    Licensed,
    /// The custom fields as one JSON object, as `search --format csv` writes them.
    Custom,
    Ignored,
}

/// Normalises a name for comparison: in lower case, on one line, without invisible characters.
pub fn normalize_name(name: &str) -> String {
    let name = name.trim_matches(|c: char| c.is_whitespace() || "\u{feff}\u{200b}".contains(c));
    if name.contains(char::is_control) {
        Vec::from_iter(name.split_whitespace()).join(" ").to_lowercase()
    } else {
        name.to_lowercase()
    }
}

impl ColumnRole {
    /// The role of a normalised name. In an export, no alternative spellings of fields are
    /// recognised.
    pub fn of(name: &str, in_export: bool) -> Result<Self, String> {
        let (name, is_field) = name.strip_prefix(FIELD_PREFIX).map_or((name, false), |n| (n, true));
        let special = match (&*field_name(name), in_export) {
            _ if is_field => None,
            ("", _) => Some(Self::Ignored),
            ("axoid", _) => Some(Self::Axoid),
            ("member", true) => Some(Self::Member),
            ("to", _) => Some(Self::To),
            ("open", _) => Some(Self::Open),
            ("licensed", _) | ("licenced", false) => Some(Self::Licensed),
            // As a field, a nested `to` would leave the object to every member.
            (nested, false) if nested.starts_with("to.") => {
                return Err(format!(
                    "`to` takes a plain list of members, and {nested:?} is nested in it: give it \
                     another name"
                ));
            }
            ("custom", true) => Some(Self::Custom),
            (name, true) if READ_ONLY_COLUMNS.contains(&name) => Some(Self::Ignored),
            ("file" | "filename" | "file name" | "file_name", _) => Some(Self::File),
            ("thumbnail", false) => Some(Self::Preview(PreviewKind::Thumbnail)),
            ("preview", false) => Some(Self::Preview(PreviewKind::Preview)),
            ("grant" | "grants", _) => Some(Self::Grants),
            (other, false) if has_grant_prefix(other) && grant_part(other).is_none() => {
                let parts = Vec::from_iter(grant_parts()).join(", ");
                return Err(format!(
                    "{other:?} is not a part of a grant ({parts}): give it another name"
                ));
            }
            (other, _) => grant_part(other),
        };
        match special.or_else(|| if in_export { None } else { standard_role(name) }) {
            Some(role) => Ok(role),
            None => {
                Metadata::checked_name(name).map(Self::Field).map_err(|cause| cause.to_string())
            }
        }
    }
}

/// The parts of a grant that can have a column.
pub fn grant_parts() -> impl Iterator<Item = &'static str> {
    Grant::FIELDS.into_iter().chain(["exclusive"])
}

/// `grant.` or `grant2.`, with anything after it.
fn has_grant_prefix(name: &str) -> bool {
    let number = name.strip_prefix("grant").and_then(|rest| rest.split_once('.'));
    number.is_some_and(|(number, _)| number.bytes().all(|byte| byte.is_ascii_digit()))
}

/// `grant.price`, `grant_price` or `grant2.price`.
fn grant_part(name: &str) -> Option<ColumnRole> {
    let (number, part) = name.strip_prefix("grant")?.rsplit_once(['.', '_', ' ', ':'])?;
    let number = match number.trim_start_matches(['s', '.', '_', ' ']) {
        "" => 1,
        digits => digits.parse().ok()?,
    };
    Some(ColumnRole::GrantPart(number, grant_parts().find(|known| *known == part)?))
}

/// Recognises the spellings of standard fields that repositories and people use.
fn standard_role(name: &str) -> Option<ColumnRole> {
    let untagged = name.strip_suffix(']').and_then(|name| name.rsplit_once('['));
    let name = untagged.map_or(name, |(name, _language)| name.trim_end());
    let terms = ["dcterms.", "dcterms:"].iter().find_map(|prefix| name.strip_prefix(prefix));
    let bare = field_name(terms.unwrap_or(name));
    let is_dc = bare != name;
    let underscored = bare.replace([' ', '-'], "_");
    let field = |name: &str| Metadata::checked_name(name).ok().map(ColumnRole::Field);
    let qualified = |name: &str| Some(ColumnRole::Qualified(name.to_owned()));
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
