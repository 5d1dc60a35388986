//! Records that name their own fields, as those of JSON, TOML and XML do.

use hashlink::LinkedHashMap;

use super::columns::{Columns, is_mapped};
use super::source::ColumnUse;
use super::{Cell, Item, Reading, Understanding};

/// Different names that are told of.
const MAX_NAMES: usize = 1000;

/// Makes rows of named values, by the same rules as for a table's columns.
pub struct Named {
    reading: Reading,
    /// Most records have the names of the one before.
    last: Option<(Vec<String>, Columns)>,
    met: LinkedHashMap<String, ColumnUse>,
}

impl Named {
    pub fn new(reading: &Reading) -> Self {
        Self { reading: reading.clone(), last: None, met: LinkedHashMap::new() }
    }

    pub(super) fn is_sidecar(&self) -> bool {
        self.reading.options.is_sidecar
    }

    /// The row of one record. A name may come more than once.
    pub fn row(&mut self, fields: &[(String, Vec<Cell<'_>>)]) -> Item {
        let names = || fields.iter().map(|(name, _)| name);
        let known = self.last.take().filter(|(last, _)| last.iter().eq(names()));
        let (_, columns) = match known {
            Some(known) => self.last.insert(known),
            None => {
                let names: Vec<_> = names().cloned().collect();
                let columns = match Columns::new(&names, &self.reading) {
                    Ok(columns) => columns,
                    Err(why) => return Item::refusal(why),
                };
                for used in columns.uses().into_iter().take(MAX_NAMES - self.met.len()) {
                    self.met.replace(used.column.clone(), used);
                }
                self.last.insert((names, columns))
            }
        };
        columns.row(|index| &fields[index].1)
    }

    /// `so_far`, with the names that have been met.
    pub fn understanding(&self, mut so_far: Understanding) -> Understanding {
        so_far.columns = self.met.values().cloned().collect();
        let mut unused = Vec::from_iter(self.reading.options.map.iter().map(|(from, _)| from));
        unused.retain(|from| !self.met.keys().any(|name| is_mapped(from, name)));
        let note = |from| format!("no record has {from:?}, which --map names");
        so_far.notes.extend(unused.into_iter().map(note));
        so_far
    }
}
