//! Reports how each column is interpreted, for `import --dry-run`.

use axep_core::object::is_standard_field;
use serde::Serialize;

use crate::values::ContentFiles;
use crate::values::columns::Columns;
use crate::values::names::ColumnRole;

/// How one column is interpreted.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct ColumnUse {
    /// The column's name, as the catalogue writes it.
    pub column: String,
    /// The name that it is read as, in the syntax of `--map`. It is empty if the column is ignored.
    pub read_as: String,
    /// `field`, `custom field`, `grant`, `content`, `record` or `ignored`.
    pub kind: &'static str,
}

impl ColumnUse {
    /// Describes all of `columns`, in the order of the file.
    pub(super) fn list(columns: &Columns) -> Vec<Self> {
        let skips_files = matches!(columns.context.options.files, ContentFiles::Skipped);
        let mut columns = Vec::from_iter(&columns.columns);
        columns.sort_by_key(|column| column.index);
        let uses = columns.into_iter().map(|column| match &column.role {
            ColumnRole::File if skips_files => Self::new(&column.name, &ColumnRole::Ignored),
            role => Self::new(&column.name, role),
        });
        uses.collect()
    }

    fn new(column: &str, role: &ColumnRole) -> Self {
        let (read_as, kind) = match role {
            ColumnRole::Field(name) if !is_standard_field(name) => (name.clone(), "custom field"),
            ColumnRole::Field(name) | ColumnRole::Qualified(name) => (name.clone(), "field"),
            ColumnRole::File => ("file".into(), "content"),
            ColumnRole::Preview(kind) => (kind.to_string(), "content"),
            ColumnRole::Grants => ("grants".into(), "grant"),
            ColumnRole::GrantPart(1, part) => (format!("grant.{part}"), "grant"),
            ColumnRole::GrantPart(number, part) => (format!("grant{number}.{part}"), "grant"),
            ColumnRole::Axoid => ("axoid".into(), "record"),
            ColumnRole::Member => ("member".into(), "record"),
            ColumnRole::To => ("to".into(), "record"),
            ColumnRole::Open => ("open".into(), "record"),
            ColumnRole::Licensed => ("licensed".into(), "record"),
            ColumnRole::Custom => ("custom".into(), "custom field"),
            ColumnRole::Ignored => (String::new(), "ignored"),
        };
        Self { column: column.to_owned(), read_as, kind }
    }
}
