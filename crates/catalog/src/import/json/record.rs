//! Flattens one JSON object into named values.

use std::borrow::Cow;
use std::fmt;

use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use crate::import::RowBuilder;
use crate::row::ParsedRecord;
use crate::values::Cell;

const MAX_DEPTH: usize = 16;

/// An object's members in their order. Numbers stay as they are written, so 1.10 is not 1.1.
struct ObjectMembers<'a>(Vec<(String, &'a RawValue)>);

impl<'de> Deserialize<'de> for ObjectMembers<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self(Vec::new()))
    }
}

impl<'de> Visitor<'de> for ObjectMembers<'de> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object such as {\"title\": \"Dawn\"}")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(member) = map.next_entry()? {
            self.0.push(member);
        }
        Ok(self)
    }
}

/// Builds a row from the text of one JSON object.
pub fn json_row(text: &str, row_builder: &mut RowBuilder) -> ParsedRecord {
    let read = serde_json::from_str(text).and_then(|ObjectMembers(members)| {
        let has = |key| members.iter().any(|(name, _)| name == key);
        let is_export = has("axoid");
        let has_metadata = has("metadata");
        // A table that was converted to JSON still has pipes between the values of a cell.
        let is_table_row = !(is_export || row_builder.is_sidecar());
        let mut flat = FlatRecord { fields: Vec::new(), is_export };
        for (name, value) in &members {
            // A hit calls its member `publisher`, and has the field of that name in `metadata`.
            let is_member = is_export && has_metadata && name == "publisher";
            if is_table_row && value.get().starts_with('"') {
                flat.put(name, Some(Cell::Typed(string(value)?)));
            } else {
                flat.add(if is_member { "member" } else { name }, value, 0)?;
            }
        }
        Ok(flat.fields)
    });
    match read {
        Ok(fields) => row_builder.row(&fields),
        Err(cause) => ParsedRecord::rejection(match cause.line() {
            0 => cause.to_string(),
            1 => format!("it is not a JSON record: {cause}").replace(" at line 1 ", " at "),
            _ => format!("it is not a JSON record: {cause}")
                .replace(" at line ", " at its own line "),
        }),
    }
}

fn string(value: &RawValue) -> serde_json::Result<Cow<'static, str>> {
    serde_json::from_str::<String>(value.get()).map(Cow::Owned)
}

/// Values by their path, which has dots between its keys.
struct FlatRecord<'a> {
    fields: Vec<(String, Vec<Cell<'a>>)>,
    is_export: bool,
}

impl<'a> FlatRecord<'a> {
    fn add(&mut self, name: &str, value: &'a RawValue, depth: usize) -> serde_json::Result<()> {
        if depth > MAX_DEPTH {
            return Err(serde::de::Error::custom(format!("it nests deeper than {MAX_DEPTH}")));
        }
        let text = value.get();
        let cell = match text.as_bytes().first() {
            Some(b'{') => {
                let ObjectMembers(members) = serde_json::from_str(text)?;
                let add = |(key, value)| self.add(&format!("{name}.{key}"), value, depth + 1);
                return members.into_iter().try_for_each(add);
            }
            Some(b'[') => {
                let items: Vec<&RawValue> = serde_json::from_str(text)?;
                let of_grants =
                    ["grant", "grants"].iter().any(|key| name.eq_ignore_ascii_case(key));
                if items.is_empty() {
                    self.put(name, None);
                }
                return (1..).zip(items).try_for_each(|(number, item)| {
                    if of_grants && item.get().starts_with('{') {
                        self.add(&format!("grant{number}"), item, depth + 1)
                    } else {
                        self.add(name, item, depth + 1)
                    }
                });
            }
            Some(b'"') if self.is_export => Cell::Exact(string(value)?),
            Some(b'"') => Cell::Single(string(value)?),
            Some(b'n') => Cell::Single("".into()),
            _ => Cell::Exact(text.into()),
        };
        self.put(name, Some(cell));
        Ok(())
    }

    fn put(&mut self, name: &str, cell: Option<Cell<'a>>) {
        match self.fields.last_mut() {
            Some((last, cells)) if last == name => cells.extend(cell),
            _ => self.fields.push((name.to_owned(), Vec::from_iter(cell))),
        }
    }
}
