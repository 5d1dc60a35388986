//! What each column means, and the row that cells make. Every format is read through this.

use std::path::{Component, Path, PathBuf};

use axep_core::object::{Grant, Metadata, field_name};

use super::cells::{Cell, Separators};
use super::grants::{Grants, Origin};
use super::names::{Meaning, tidy};
use super::source::ColumnUse;
use super::{Files, Item, Options, Reading, Row, dates, prices};

struct Column {
    /// As it is written.
    name: String,
    /// Its place among the cells.
    index: usize,
    meaning: Meaning,
    separators: Separators,
}

pub struct Columns {
    /// In the order that their values are taken in.
    columns: Vec<Column>,
    reading: Reading,
    /// An `axoid` column shows that axep has written this, and so how its cells are to be read.
    is_export: bool,
    has_grants: bool,
}

/// A row in the making.
#[derive(Default)]
struct Gathered {
    row: Row,
    grants: Grants,
    /// The currency that stood beside a price which belongs to no grant.
    currency: Option<String>,
}

/// Whether `--map` means this column, with or without its `dc.`.
pub fn is_mapped(from: &str, column: &str) -> bool {
    field_name(&tidy(from)) == field_name(&tidy(column))
}

/// The tidy name that a column is read under.
fn mapped(column: &str, options: &Options) -> String {
    let target = options.map.iter().rfind(|(from, _)| is_mapped(from, column));
    tidy(target.map_or(column, |(_, to)| to))
}

/// How many of these names show that they are a header.
pub fn telling<'a>(names: impl Iterator<Item = &'a str>, options: &Options) -> usize {
    let is_telling = |name: &&str| {
        options.map.iter().any(|(from, _)| is_mapped(from, name))
            || Meaning::of(&tidy(name), false).is_ok_and(|meaning| meaning.is_telling())
    };
    names.filter(is_telling).count()
}

impl Columns {
    pub fn new(names: &[impl AsRef<str>], reading: &Reading) -> Result<Self, String> {
        let options = &*reading.options;
        let is_export = names.iter().any(|name| tidy(name.as_ref()) == "axoid");
        let targets: Vec<_> = names.iter().map(|name| mapped(name.as_ref(), options)).collect();
        // Without an action, `price` or `from` is a column like any other.
        let offers = ["action", "grant", "grant.action"];
        let has_terms = |t: &String| Grant::FIELDS[1..].iter().any(|part| t.ends_with(part));
        let has_offer = !is_export
            && targets.iter().any(|target| offers.contains(&target.as_str()))
            && targets.iter().any(has_terms);
        let column = |(index, target): (usize, &String)| {
            let name = names[index].as_ref().trim().to_owned();
            let meaning = match Grant::FIELDS.into_iter().find(|part| has_offer && part == target) {
                Some(part) => Meaning::GrantPart(1, part),
                None if has_offer
                    && target == "to"
                    && !targets.iter().any(|t| t.ends_with("until")) =>
                {
                    return Err(format!(
                        "the column {name:?} may be a grant's end: give --map '{name}=until', or \
                         keep it as a field with --map '{name}=metadata.to'"
                    ));
                }
                None => Meaning::of(target, is_export).map_err(|why| match options.is_sidecar {
                    true => why,
                    false => {
                        format!("{why}, with --map '{name}=NAME', or drop it with --map '{name}='")
                    }
                })?,
            };
            let separators = match &meaning {
                Meaning::Field(field) | Meaning::Qualified(field) => {
                    Separators::of(field, &options.split)
                }
                _ => Separators::default(),
            };
            Ok(Column { name, index, meaning, separators })
        };
        let mut columns: Vec<_> =
            targets.iter().enumerate().map(column).collect::<Result<_, String>>()?;
        // A field's first value counts most: an identifier names the object, and a title is shown.
        columns.sort_by_key(|Column { name, meaning, .. }| {
            let is_chosen = options.map.iter().any(|(from, _)| is_mapped(from, name));
            (matches!(meaning, Meaning::Qualified(_)), !is_chosen)
        });
        let has_grants =
            columns.iter().any(|c| matches!(c.meaning, Meaning::Grants | Meaning::GrantPart(..)));
        Ok(Self { columns, reading: reading.clone(), is_export, has_grants })
    }

    pub fn uses(&self) -> Vec<ColumnUse> {
        let skips_files = matches!(self.reading.options.files, Files::Skipped);
        let mut columns = Vec::from_iter(&self.columns);
        columns.sort_by_key(|column| column.index);
        let told = |column: &Column| match &column.meaning {
            Meaning::File if skips_files => Meaning::Ignored.of_column(&column.name),
            meaning => meaning.of_column(&column.name),
        };
        columns.into_iter().map(told).collect()
    }

    /// The row whose `cells` are given for each column's number, from 0.
    pub fn row<'a>(&self, cells: impl Fn(usize) -> &'a [Cell<'a>]) -> Item {
        let (mut gathered, mut fault, mut is_certain) = (Gathered::default(), None, true);
        for column in &self.columns {
            // It goes on after a fault, to learn which object the row is.
            for cell in cells(column.index) {
                if let Err(why) = self.take(column, cell, &mut gathered) {
                    fault.get_or_insert_with(|| format!("{}: {why}", column.name));
                    is_certain &= match &column.meaning {
                        Meaning::Field(name) | Meaning::Qualified(name) => name != "identifier",
                        other => *other != Meaning::Axoid,
                    };
                }
            }
        }
        let Gathered { mut row, grants, currency } = gathered;
        if let Some(currency) = currency.filter(|_| row.metadata.get("currency").is_empty()) {
            row.metadata.push("currency", currency);
        }
        match self.has_grants.then(|| grants.finish()).transpose() {
            Ok(grants) => row.grants = grants,
            Err(why) => fault = fault.or(Some(why)),
        }
        let is_empty = row.metadata.is_empty() && row.path.is_none() && row.axoid.is_none();
        match fault {
            Some(reason) => {
                Item::Refusal { reason, of: Some(row).filter(|r| is_certain && r.is_identified()) }
            }
            None if is_empty && !self.reading.options.is_sidecar => {
                Item::refusal("it has no field")
            }
            None => Item::Row(row),
        }
    }

    fn take(&self, column: &Column, cell: &Cell<'_>, into: &mut Gathered) -> Result<(), String> {
        let Gathered { row, grants, currency } = into;
        let Self { reading, is_export: in_export, .. } = self;
        let origin = Origin { column: &column.name, reading, in_export: *in_export };
        match (&column.meaning, cell) {
            (Meaning::Ignored, _) => {}
            (_, Cell::Faulty(why)) => return Err(why.clone()),
            (Meaning::Field(field) | Meaning::Qualified(field), _) => {
                column.separators.each(cell, *in_export, |text, is_exact| {
                    let value = match field.as_str() {
                        "price" if is_exact => {
                            *currency = cell.currency();
                            text.to_owned()
                        }
                        "date" | "available_from" if !(is_exact && *in_export) => {
                            dates::read(text, &column.name, reading)?.into()
                        }
                        _ if is_exact => text.to_owned(),
                        "price" if let Some(price) = prices::read(text, &column.name, reading)? => {
                            *currency = price.currency;
                            price.amount
                        }
                        _ => text.to_owned(),
                    };
                    row.metadata.push(field, value);
                    Ok(())
                })?
            }
            (Meaning::Grants, _) => grants.add_whole(cell, origin)?,
            (Meaning::GrantPart(number, part), _) => {
                grants.add_part((*number, part), cell, origin)?
            }
            _ if cell.is_blank() => {}
            (Meaning::File, _) => {
                let path = match &reading.options.files {
                    Files::In(files) => inside(files, cell.text().trim())?,
                    Files::Skipped => cell.text().trim().replace('\\', "/").into(),
                };
                if row.path.replace(path).is_some() {
                    return Err("a row has one file: put several in a folder, and name that".into());
                }
            }
            (Meaning::Axoid, _) => {
                row.axoid = Some(cell.text().parse().map_err(|why| format!("{why}"))?)
            }
            (Meaning::Member, _) => {
                let member = cell.text().trim();
                if reading.options.member.as_ref().is_some_and(|me| me != member) {
                    return Err(format!(
                        "this is a record of {member}; to publish a copy as your own, give \
                         --map member= --map axoid="
                    ));
                }
            }
            (Meaning::To, _) => column.separators.each(cell, true, |member, _| {
                row.to.push(member.to_owned());
                Ok(())
            })?,
            (Meaning::Custom, _) => {
                let fields = serde_json::from_str::<Metadata>(cell.text());
                row.metadata
                    .overlay(fields.map_err(|why| format!("it is no set of fields: {why}"))?)
            }
        }
        Ok(())
    }
}

/// The path that a cell names. A sheet may come from anybody, so it cannot reach out of `files`.
fn inside(files: &Path, cell: &str) -> Result<PathBuf, String> {
    if cell.contains("://") {
        return Err(format!(
            "{cell:?} is a URL, and files are not downloaded: give --metadata-only, or keep the \
             column as a field with --map"
        ));
    }
    // A sheet from Windows has backslashes between its folders.
    let is_from_windows = cell.contains('\\') && !files.join(cell).exists();
    let cell = &if is_from_windows { cell.replace('\\', "/") } else { cell.to_owned() };
    let path = files.join(cell);
    let within = match (path.canonicalize(), files.canonicalize()) {
        (Ok(real), Ok(files)) => real.starts_with(&files) && real != files,
        _ => {
            path.starts_with(files)
                && !Path::new(cell).components().any(|part| part == Component::ParentDir)
        }
    };
    within.then_some(path).ok_or_else(|| {
        format!("{cell:?} is not inside {}; name its folder with --files", files.display())
    })
}
