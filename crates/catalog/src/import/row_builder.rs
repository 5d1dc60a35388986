//! Builds rows from records that name their own fields, as those of JSON, TOML and XML do.

use hashlink::LinkedHashMap;

use super::{ColumnUse, Interpretation};
use crate::row::ParsedRecord;
use crate::values::columns::{Columns, is_mapped};
use crate::values::{Cell, ParseContext};

/// The most distinct names that are reported.
const MAX_NAMES: usize = 1000;

/// Builds rows from named values, by the same rules as for a table's columns.
pub struct RowBuilder {
    context: ParseContext,
    /// The columns of the previous record, cached because most records have the same names.
    last: Option<(Vec<String>, Columns)>,
    column_uses: LinkedHashMap<String, ColumnUse>,
}

impl RowBuilder {
    /// Creates a builder that parses values in this context.
    pub fn new(context: &ParseContext) -> Self {
        Self { context: context.clone(), last: None, column_uses: LinkedHashMap::new() }
    }

    pub(super) fn is_sidecar(&self) -> bool {
        self.context.options.is_sidecar
    }

    /// Builds the row of one record. A name may occur more than once.
    pub fn row(&mut self, fields: &[(String, Vec<Cell<'_>>)]) -> ParsedRecord {
        let names = || fields.iter().map(|(name, _)| name);
        let known = self.last.take().filter(|(last, _)| last.iter().eq(names()));
        let (_, columns) = match known {
            Some(known) => self.last.insert(known),
            None => {
                let names: Vec<_> = names().cloned().collect();
                let columns = match Columns::new(&names, &self.context) {
                    Ok(columns) => columns,
                    Err(cause) => return ParsedRecord::rejection(cause),
                };
                let room = MAX_NAMES - self.column_uses.len();
                for column_use in ColumnUse::list(&columns).into_iter().take(room) {
                    self.column_uses.replace(column_use.column.clone(), column_use);
                }
                self.last.insert((names, columns))
            }
        };
        columns.row(|index| &fields[index].1)
    }

    /// Adds the names that have occurred to `interpretation`.
    pub(crate) fn interpretation(&self, mut interpretation: Interpretation) -> Interpretation {
        interpretation.columns = self.column_uses.values().cloned().collect();
        let mut unused = Vec::from_iter(self.context.options.map.iter().map(|(from, _)| from));
        unused.retain(|from| {
            !self.context.options.is_map_remembered
                && !self.column_uses.keys().any(|name| is_mapped(from, name))
        });
        let note = |from| format!("no record has {from:?}, which --map names");
        interpretation.notes.extend(unused.into_iter().map(note));
        interpretation
    }
}
