//! Assigns a role to each column, and turns a record's cells into a row. Every format uses this.

use std::path::{Component, Path, PathBuf};

use axep_core::object::{Grant, Metadata, PreviewKind, field_name};

use super::cells::{Cell, Separators};
use super::grants::{CellOrigin, Grants};
use super::names::{ColumnRole, normalize_name};
use super::{ContentFiles, ImportOptions, ParseContext, audience, damage, dates, prices};
use crate::row::{ParsedRecord, Row};

pub struct Column {
    /// The name as the catalogue writes it.
    pub name: String,
    /// Its index among the cells.
    pub index: usize,
    pub role: ColumnRole,
    separators: Separators,
}

/// The columns of a table, or the keys of a record, with their roles.
pub struct Columns {
    /// The columns in the order in which their values are added to a row.
    pub columns: Vec<Column>,
    pub context: ParseContext,
    /// Whether axep wrote the file, which an `axoid` column shows. That changes how cells are read.
    is_export: bool,
    has_grants: bool,
}

/// A row whose cells are still being added.
#[derive(Default)]
struct PartialRow {
    row: Row,
    grants: Grants,
    /// The currency that was written beside a price that belongs to no grant.
    currency: Option<String>,
}

/// Whether `from`, of a `--map` flag, names this column, with or without its `dc.`.
pub fn is_mapped(from: &str, column: &str) -> bool {
    field_name(&normalize_name(from)) == field_name(&normalize_name(column))
}

/// The normalised name of a column after `--map`.
fn mapped(column: &str, options: &ImportOptions) -> String {
    let target = options.map.iter().rfind(|(from, _)| is_mapped(from, column));
    normalize_name(target.map_or(column, |(_, to)| to))
}

impl Columns {
    pub fn new(names: &[impl AsRef<str>], context: &ParseContext) -> Result<Self, String> {
        let options = &*context.options;
        let is_export = names.iter().any(|name| normalize_name(name.as_ref()) == "axoid");
        let targets: Vec<_> = names.iter().map(|name| mapped(name.as_ref(), options)).collect();
        // Without an action, `price` or `from` is a column like any other.
        let action_names = ["action", "grant", "grant.action"];
        let has_terms = |t: &String| Grant::FIELDS[1..].iter().any(|part| t.ends_with(part));
        let has_grant_columns = !is_export
            && targets.iter().any(|target| action_names.contains(&target.as_str()))
            && targets.iter().any(has_terms);
        let to_may_end_a_grant = has_grant_columns
            && targets.iter().any(|target| target == "from")
            && !targets.iter().any(|target| target.ends_with("until"));
        let column = |(index, target): (usize, &String)| {
            let name = names[index].as_ref().trim().to_owned();
            let role = match Grant::FIELDS
                .into_iter()
                .find(|part| has_grant_columns && part == target)
            {
                Some(part) => ColumnRole::GrantPart(1, part),
                None if target == "to"
                    && to_may_end_a_grant
                    && !options.map.iter().any(|(from, _)| is_mapped(from, &name)) =>
                {
                    return Err(if options.is_sidecar {
                        "`to` may be a grant's end: call that `until`, or call its start \
                         `grant.from` if `to` names members"
                            .to_owned()
                    } else {
                        format!(
                            "the column {name:?} may be a grant's end: give --map '{name}=until', \
                             or --map '{name}=to' if it names members"
                        )
                    });
                }
                None => ColumnRole::of(target, is_export).map_err(|cause| {
                    if options.is_sidecar {
                        cause
                    } else {
                        format!(
                            "{cause}, with --map '{name}=NAME', or drop it with --map '{name}='"
                        )
                    }
                })?,
            };
            let separators = match &role {
                ColumnRole::Field(field) | ColumnRole::Qualified(field) => {
                    Separators::of(field, &options.split)
                }
                _ => Separators::default(),
            };
            Ok(Column { name, index, role, separators })
        };
        let mut columns: Vec<_> =
            targets.iter().enumerate().map(column).collect::<Result<_, String>>()?;
        // A field's first value counts most: an identifier names the object, and a title is shown.
        columns.sort_by_key(|Column { name, role, .. }| {
            let is_mapped_explicitly = options.map.iter().any(|(from, _)| is_mapped(from, name));
            (matches!(role, ColumnRole::Qualified(_)), !is_mapped_explicitly)
        });
        let has_grants = columns
            .iter()
            .any(|c| matches!(c.role, ColumnRole::Grants | ColumnRole::GrantPart(..)));
        Ok(Self { columns, context: context.clone(), is_export, has_grants })
    }

    /// Builds a row. `cells` returns the cells of the column with a given index.
    pub fn row<'a>(&self, cells: impl Fn(usize) -> &'a [Cell<'a>]) -> ParsedRecord {
        let mut partial = PartialRow::default();
        let mut rejection = None;
        let mut is_identity_intact = true;
        for column in &self.columns {
            // The loop continues after an error, to learn which object the row is about.
            for cell in cells(column.index) {
                if let Err(cause) = self.add_cell(column, cell, &mut partial) {
                    rejection.get_or_insert_with(|| format!("{}: {cause}", column.name));
                    is_identity_intact &= match &column.role {
                        ColumnRole::Field(name) | ColumnRole::Qualified(name) => {
                            name != "identifier"
                        }
                        other => *other != ColumnRole::Axoid,
                    };
                }
            }
        }
        let PartialRow { mut row, grants, currency } = partial;
        if let Some(currency) = currency
            && row.metadata.get("currency").is_empty()
        {
            row.metadata.push("currency", currency);
        }
        match self.has_grants.then(|| grants.finish()).transpose() {
            Ok(grants) => row.grants = grants,
            Err(cause) => rejection = rejection.or(Some(cause)),
        }
        if row.open == Some(true) && !row.to.is_empty() {
            let why = "it is both open and for named members: clear `open` or `to`";
            rejection.get_or_insert_with(|| why.to_owned());
        }
        let is_empty = row.metadata.is_empty() && row.path.is_none() && row.axoid.is_none();
        match rejection {
            Some(reason) => {
                let of = (is_identity_intact && row.is_identified()).then_some(row);
                ParsedRecord::Rejection { reason, of }
            }
            None if is_empty && !self.context.options.is_sidecar => {
                ParsedRecord::rejection("it has no field")
            }
            None => ParsedRecord::Row(row),
        }
    }

    fn add_cell(
        &self,
        column: &Column,
        cell: &Cell<'_>,
        into: &mut PartialRow,
    ) -> Result<(), String> {
        let PartialRow { row, grants, currency } = into;
        let Self { context, is_export: in_export, .. } = self;
        let origin = CellOrigin { column: &column.name, context, in_export: *in_export };
        match (&column.role, cell) {
            (ColumnRole::Ignored, _) => {}
            (_, Cell::Invalid(cause)) => return Err(cause.clone()),
            (_, Cell::Typed(text)) if !in_export && let Some(cause) = damage::of(text.trim()) => {
                return Err(cause);
            }
            (ColumnRole::Preview(kind), _) => {
                // It stays among the fields for now, because those may be all that identifies the row.
                column.separators.for_each_value(cell, false, |text, _| {
                    row.metadata.push(&kind.to_string(), text.to_owned());
                    Ok(())
                })?;
                if let ContentFiles::In(files) = &context.options.files {
                    let file = resolve_inside(files, cell.text().trim())
                        .ok()
                        .filter(|file| file.is_file());
                    *(if *kind == PreviewKind::Thumbnail {
                        &mut row.thumbnail
                    } else {
                        &mut row.preview
                    }) = file;
                }
            }
            (ColumnRole::Field(field) | ColumnRole::Qualified(field), _) => {
                column.separators.for_each_value(cell, *in_export, |text, is_exact| {
                    let value = match field.as_str() {
                        "price" if is_exact => {
                            *currency = cell.currency();
                            text.to_owned()
                        }
                        "date" | "available_from" if !(is_exact && *in_export) => {
                            dates::read(text, &column.name, context)?.into()
                        }
                        _ if is_exact => text.to_owned(),
                        "price" if let Some(price) = prices::read(text, &column.name, context)? => {
                            *currency = price.currency;
                            price.amount
                        }
                        _ => text.to_owned(),
                    };
                    row.metadata.push(field, value);
                    Ok(())
                })?
            }
            (ColumnRole::Grants, _) => grants.add_whole(cell, origin)?,
            (ColumnRole::GrantPart(number, part), _) => {
                grants.add_part(*number, part, cell, origin)?
            }
            _ if cell.is_blank() => {}
            (ColumnRole::File, _) => {
                let path = match &context.options.files {
                    ContentFiles::In(files) => resolve_inside(files, cell.text().trim())?,
                    ContentFiles::Skipped => cell.text().trim().replace('\\', "/").into(),
                };
                if row.path.replace(path).is_some() {
                    return Err("a row has one file: put several in a folder, and name that".into());
                }
            }
            (ColumnRole::Axoid, _) => {
                row.axoid = Some(cell.text().parse().map_err(|cause| format!("{cause}"))?)
            }
            (ColumnRole::Member, _) => {
                let member = cell.text().trim();
                if context.options.member.as_ref().is_some_and(|me| me != member) {
                    return Err(format!(
                        "this is a record of {member}; to publish a copy as your own, give \
                         --map member= --map axoid="
                    ));
                }
            }
            (ColumnRole::To, _) => row.to.extend(audience::readers(cell, &column.name, context)?),
            (ColumnRole::Open, _) => {
                // Of two values that disagree, the narrower counts.
                let is_open = audience::is_open(cell, &column.name, context)?;
                row.open = Some(is_open && row.open != Some(false));
            }
            (ColumnRole::Licensed, _) => {
                let is_licensed = audience::is_licensed(cell, &column.name, context)?;
                row.licensed = Some(is_licensed || row.licensed == Some(true));
            }
            (ColumnRole::Custom, _) => {
                let fields = serde_json::from_str::<Metadata>(cell.text());
                row.metadata.overlay(
                    fields
                        .map_err(|cause| format!("it is not a JSON object of fields: {cause}"))?,
                )
            }
        }
        Ok(())
    }
}

fn is_bucket_url(text: &str) -> bool {
    text.get(..5).is_some_and(|scheme| scheme.eq_ignore_ascii_case("s3://"))
}

/// The URL of a cell that has a key below `prefix`, or the whole URL of one.
fn resolve_in_bucket(prefix: &str, cell: &str) -> Result<PathBuf, String> {
    let key = if cell.contains("://") {
        cell.strip_prefix(prefix).and_then(|rest| rest.strip_prefix('/')).map(str::to_owned)
    } else {
        Some(cell.replace('\\', "/").trim_start_matches("./").to_owned())
    };
    let is_inside = |key: &String| {
        key.trim_end_matches('/').split('/').all(|name| !["", ".", ".."].contains(&name))
    };
    let url = key.filter(is_inside).map(|key| format!("{prefix}/{key}").into());
    url.ok_or_else(|| format!("{cell:?} is not inside {prefix}; name its prefix with --files"))
}

/// Resolves the path in a cell. A spreadsheet is untrusted, so the path must stay inside `files`.
fn resolve_inside(files: &Path, cell: &str) -> Result<PathBuf, String> {
    if let Some(prefix) = files.to_str().filter(|files| is_bucket_url(files)) {
        return resolve_in_bucket(prefix.trim_end_matches('/'), cell);
    } else if is_bucket_url(cell) {
        return Err(format!(
            "{cell:?} is in a bucket: name that bucket or a prefix of it with --files"
        ));
    } else if cell.contains("://") {
        return Err(format!(
            "{cell:?} is a URL, and files are not downloaded: give --metadata-only, or keep the \
             column as a field with --map"
        ));
    }
    // A sheet from Windows has backslashes between its folders.
    let is_from_windows = cell.contains('\\') && !files.join(cell).exists();
    let cell = &if is_from_windows { cell.replace('\\', "/") } else { cell.to_owned() };
    let path = files.join(cell);
    let is_inside = match (path.canonicalize(), files.canonicalize()) {
        (Ok(real), Ok(files)) => real.starts_with(&files) && real != files,
        _ => {
            path.starts_with(files)
                && !Path::new(cell).components().any(|part| part == Component::ParentDir)
        }
    };
    is_inside.then_some(path).ok_or_else(|| {
        format!("{cell:?} is not inside {}; name its folder with --files", files.display())
    })
}
