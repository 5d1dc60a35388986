//! Reads who may have an object: the members in `to`, `open` and `licensed`.
//!
//! A value that cannot be read rejects its row. Ignoring it could show the object to everybody.

use super::ParseContext;
use super::cells::{Cell, parse_json_list};

/// The members that a cell names. The cell is not blank.
pub fn readers(
    cell: &Cell<'_>,
    column: &str,
    context: &ParseContext,
) -> Result<Vec<String>, String> {
    let text = cell.text().trim();
    let names = parse_json_list::<String>(text).unwrap_or_else(|| {
        let names = text.split(['|', ',', ';', '\n', '\r']).map(str::trim);
        let names = Vec::from_iter(names.filter(|name| !name.is_empty()).map(str::to_owned));
        // Separators alone are checked as a name, and so are refused.
        if names.is_empty() { vec![text.to_owned()] } else { names }
    });
    for name in &names {
        if let Err(cause) = axep_certs::check_name(name) {
            let advice = as_field(column, "to", context);
            return Err(format!(
                "{:?} is not a member's name ({cause}); {advice}",
                String::from_iter(name.chars().take(80))
            ));
        }
    }
    Ok(names)
}

/// Whether a cell says yes or no.
fn yes_or_no(cell: &Cell<'_>) -> Option<bool> {
    match cell.text().trim().to_lowercase().as_str() {
        "true" | "yes" | "1" => Some(true),
        "false" | "no" | "0" => Some(false),
        _ => None,
    }
}

/// Reads a cell of the column `open`. The cell is not blank.
pub fn is_open(cell: &Cell<'_>, column: &str, context: &ParseContext) -> Result<bool, String> {
    yes_or_no(cell).ok_or_else(|| {
        let advice = as_field(column, "open", context);
        format!("write true if anybody outside the network may have it, or else false; {advice}")
    })
}

/// Reads a cell of the column `licensed`. The cell is not blank.
pub fn is_licensed(cell: &Cell<'_>, column: &str, context: &ParseContext) -> Result<bool, String> {
    yes_or_no(cell).ok_or_else(|| {
        let advice = as_field(column, "licensed", context);
        format!("write true if its files need a licence, or else false; {advice}")
    })
}

/// How to keep a column that was not meant to set the audience.
fn as_field(column: &str, name: &str, context: &ParseContext) -> String {
    if context.options.is_sidecar {
        format!("if it is only a field, call it metadata.{name}")
    } else {
        format!("if it is only a field, give --map '{column}=metadata.{name}'")
    }
}
